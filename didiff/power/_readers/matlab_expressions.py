"""The arithmetic that MATPOWER cases use, evaluated with NumPy. Whatever is not listed here is refused."""

import re
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

# A matrix (a scalar is 1 x 1), a string, or the rows of a cell array.
Value: TypeAlias = "np.ndarray | str | list[list[Value]]"

NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"  # the field of a struct is a name with dots
STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""  # right after a value, a quote transposes it
_NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?(?![\w])"
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": True, "false": False}
_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_COMPARISONS = {
    "==": np.equal,
    "~=": np.not_equal,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "<": np.less,
    ">": np.greater,
}
_LONGEST_RANGE = 10**7  # far more rows than any case has, and little enough to hold in memory


class NotUnderstood(ValueError):
    """Its message says what in a statement is beyond this reader."""


class Expression:
    """Evaluates `text` by recursive descent, with one method for each of MATLAB's levels of precedence."""

    def __init__(self, text: str, variables: Mapping[str, Value], *, subject: str, ragged: bool = False) -> None:
        self._text = text
        self._variables = variables
        self._subject = subject  # what is being assigned, for messages
        self._ragged = ragged  # whether short rows are filled up with NaN
        self._position = 0
        self._in_brackets = False  # there, a blank may end an entry
        self._end: int | None = None  # what `end` stands for in a subscript

    def value(self) -> Value:
        value = self._comparison()
        self._expect(r"\Z")
        return value

    def subscripts(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The text as `rows, columns)`: an index into `matrix`."""
        index = self._subscripts(matrix)
        self._expect(r"\Z")
        return index

    def _comparison(self) -> Value:
        left = self._range()
        while operator := self._take("|".join(_COMPARISONS)):
            left = _COMPARISONS[operator](*_conforming(left, self._range()))
        return left

    def _range(self) -> Value:
        first = self._sum()
        if not self._take(":"):
            return first
        start, stop = scalar(first), scalar(self._sum())
        if not stop - start < _LONGEST_RANGE:
            raise NotUnderstood("the range is too long")
        return start + np.arange(np.floor(stop - start) + 1)[None]

    def _sum(self) -> Value:
        left = self._product()
        # [1 -2] has two entries, and [1 - 2] and [1-2] have one.
        while not (self._in_brackets and self._sees(r"[ \t]+[+-]\S")) and (operator := self._take("[+-]")):
            first, second = _conforming(left, self._product())
            left = first + second if operator == "+" else first - second
        return left

    def _product(self) -> Value:
        left = self._signed(self._power)
        while operator := self._take(r"\.?[*/]"):
            first, second = _conforming(left, self._signed(self._power))
            by_entry = operator.startswith(".") or second.size == 1 or (operator == "*" and first.size == 1)
            if not by_entry:
                raise NotUnderstood(f"`{operator}` between matrices is not supported")
            left = first * second if operator.endswith("*") else first / second
        return left

    def _signed(self, operand: Callable[[], Value]) -> Value:
        if sign := self._take("[+-]"):
            return (1.0 if sign == "+" else -1.0) * numeric(self._signed(operand))
        return operand()

    def _power(self) -> Value:
        left = self._operand()
        while operator := self._take(r"\.?\^"):
            base, exponent = _conforming(left, self._signed(self._operand))
            if operator == "^" and max(base.size, exponent.size) > 1:
                raise NotUnderstood("`^` of a matrix is not supported")
            left = base**exponent
        return left

    def _operand(self) -> Value:
        if number := self._take(_NUMBER):
            return np.array([[float(number.lower().replace("d", "e"))]])
        if string := self._take(STRING):
            return string[1:-1].replace(2 * string[0], string[0])
        if name := self._take(NAME):
            return self._named(name)
        opening = self._expect(r"[(\[{]")
        if opening == "(":
            return self._parenthesised()
        value = self._matrix() if opening == "[" else self._rows("}")
        if not self._sees("'"):
            return value
        self._position += 1
        return numeric(value).T if opening == "[" else [list(column) for column in zip(*value, strict=True)]

    def _named(self, name: str) -> Value:
        called = self._sees(r"\(" if self._in_brackets else r"[ \t]*\(") and self._take(r"\(")
        if name in self._variables:
            value = self._variables[name]
            return numeric(value)[self._subscripts(numeric(value))] if called else value
        if called and name in _FUNCTIONS:
            return _FUNCTIONS[name](numeric(self._parenthesised()))
        if called:
            raise NotUnderstood(f"{name!r} is not a known function or matrix")
        if name == "end" and self._end is not None:
            return np.array([[float(self._end)]])
        if name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        raise NotUnderstood(f"it has the undefined {name!r} in place of a number")

    def _parenthesised(self) -> Value:
        outside, self._in_brackets = self._in_brackets, False
        value = self._comparison()
        self._expect(r"\)")
        self._in_brackets = outside
        return value

    def _subscripts(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outside = self._in_brackets, self._end
        self._in_brackets = False
        rows = self._subscript(matrix.shape[0])
        self._expect(",")
        columns = self._subscript(matrix.shape[1])
        self._expect(r"\)")
        self._in_brackets, self._end = outside
        return rows[:, None], columns[None]

    def _subscript(self, length: int) -> np.ndarray:
        if self._take(":"):
            return np.arange(length)
        self._end = length
        index = self._comparison()
        is_mask = isinstance(index, np.ndarray) and index.dtype == bool
        entries = numeric(index).ravel(order="F")
        positions = np.flatnonzero(entries) if is_mask else entries - 1
        if not np.isin(positions, np.arange(length)).all():
            raise NotUnderstood(f"a subscript is not a whole number from 1 to {length}")
        return positions.astype(int)

    def _matrix(self) -> np.ndarray:
        rows = self._plain_rows()
        if rows is None:
            blocks = ([numeric(entry) for entry in row] for row in self._rows("]"))
            rows = [line for row in blocks for line in _side_by_side(row).tolist()]
        width = max(map(len, rows), default=0)
        for number, row in enumerate(rows, 1):
            if len(row) != len(rows[0]) and not self._ragged:
                raise NotUnderstood(
                    f"row {number} of {self._subject} has {len(row)} columns, and row 1 has {len(rows[0])}"
                )
        return np.reshape([row + [np.nan] * (width - len(row)) for row in rows], (len(rows), width))

    def _plain_rows(self) -> list[list[float]] | None:
        """A short cut for a matrix of plain numbers, which may have a million of them."""
        body = re.compile(r"[\d\s.,;eE+-]*\]").match(self._text, self._position)
        if body is None:
            return None
        lines = re.split(r"[;\n]", body[0][:-1].replace(",", " "))
        try:
            rows = [[float(entry) for entry in line.split()] for line in lines]
        except ValueError:
            return None
        self._position = body.end()
        return [row for row in rows if row]

    def _rows(self, closing: str) -> list[list[Value]]:
        outside, self._in_brackets = self._in_brackets, True
        rows: list[list[Value]] = [[]]
        while not self._take(re.escape(closing)):
            if self._take(r"[;\n]"):
                rows.append([])
                continue
            rows[-1].append(self._comparison())
            if not self._take(",") and not self._sees(r"[\s;\]}]"):
                raise self._unexpected()
        self._in_brackets = outside
        return [row for row in rows if row]

    def _sees(self, pattern: str) -> bool:
        return re.compile(pattern).match(self._text, self._position) is not None

    def _take(self, pattern: str) -> str | None:
        """Move past blanks and `pattern`, if that comes next."""
        found = re.compile(rf"[^\S\n]*({pattern})").match(self._text, self._position)
        if found is None:
            return None
        self._position = found.end()
        return found[1]

    def _expect(self, pattern: str) -> str:
        found = self._take(pattern)
        if found is None:
            raise self._unexpected()
        return found

    def _unexpected(self) -> NotUnderstood:
        rest = self._text[self._position :].strip().partition("\n")[0]
        return NotUnderstood(f"`{rest[:20]}` is unexpected" if rest else f"{self._subject} is missing, cut short")


def numeric(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise NotUnderstood("it has text in place of a number")
    return value.astype(float, copy=False)


def scalar(value: Value) -> float:
    if numeric(value).size != 1:
        raise NotUnderstood("it has a matrix in place of a number")
    return numeric(value).item()


def _conforming(left: Value, right: Value) -> tuple[np.ndarray, np.ndarray]:
    first, second = numeric(left), numeric(right)
    if any(m != n and 1 not in (m, n) for m, n in zip(first.shape, second.shape, strict=True)):
        raise NotUnderstood(f"the sizes {first.shape} and {second.shape} do not agree")
    return first, second


def _side_by_side(blocks: list[np.ndarray]) -> np.ndarray:
    blocks = [block for block in blocks if block.size]
    if len({len(block) for block in blocks}) > 1:
        raise NotUnderstood("matrices of different heights stand side by side")
    return np.hstack(blocks) if blocks else np.zeros((0, 0))
