"""The fields that a MATPOWER case file sets.

A case is a MATLAB function. Its assignments are followed in order, which covers the cases that convert their units
after the tables. Any other statement could change the data unseen, so it is refused. Nothing is ever run.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from didiff.power._readers.matlab_expressions import NAME, STRING, Expression, NotUnderstood, Value, numeric, scalar


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's functions return, in their order, which is not always that of the columns.
INDICES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_PIECE = re.compile(
    rf"(?P<comment>%.*)|(?P<continued>\.\.\..*\n?)|{STRING}|(?P<opening>[(\[{{])|(?P<closing>[)\]}}])"
    r"""|(?P<separator>[;,\n])|(?:[^%.'"()\[\]{};,\n]+|\.(?!\.\.))+|."""
)
_HEADER = re.compile(r"function\s+\[?\s*(\w+)\s*\]?\s*=\s*[\w.-]+\s*(?:\(.*\))?")
_ASSIGNMENT = re.compile(rf"(?P<name>{NAME})\s*(?:\((?P<subscripts>.*?\)))?\s*=(?!=)(?P<value>.*)", re.DOTALL)
_UNPACKING = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(?:\(\))?")
_OPENS_BLOCK = re.compile(r"(?:if|for|parfor|while|switch|try)\b")


class Statement(NamedTuple):
    line: int
    text: str


def case_fields(text: str, path: Path) -> dict[str, Value]:
    """The fields of the struct that the file returns, by their names without `mpc.`."""
    statements = list(_statements(text))
    header = _HEADER.fullmatch(statements[0].text) if statements else None
    struct = header[1] if header else "mpc"
    if not any(re.match(rf"{struct}\.bus\s*=", statement.text) for statement in statements):
        raise ValueError(f"{path} is not a MATPOWER case of version 2: it does not set mpc.bus.")
    script = _Script(struct)
    for statement in statements[1 if header else 0 :]:
        try:
            with np.errstate(all="ignore"):  # as in MATLAB, 1/0 is Inf
                script.follow(statement.text)
        except (NotUnderstood, RecursionError) as error:
            beginning = statement.text.partition("\n")[0][:60]
            raise ValueError(
                f"{path}, line {statement.line}: cannot read the MATLAB code `{beginning}`: {error}. Only "
                "assignments and arithmetic are read. If MATPOWER loads the case, write it out there with "
                "savecase('plain.m', loadcase(...)), and read that file."
            ) from None
    prefix = f"{struct}."
    return {name.removeprefix(prefix): value for name, value in script.variables.items() if name.startswith(prefix)}


class _Script:
    """The variables of a file, as its statements are followed one by one."""

    def __init__(self, struct: str) -> None:
        self.variables: dict[str, Value] = {}
        self._struct = struct
        self._blocks: list[bool] = []  # for each open `if`, whether its present branch is taken
        self._returned = False

    def follow(self, statement: str) -> None:
        if self._returned:
            return
        if statement in ("end", "endif", "endfunction"):
            self._end_block()
        elif _OPENS_BLOCK.match(statement):
            self._blocks.append(all(self._blocks) and self._condition(statement))
        elif statement == "else" and self._blocks:
            self._blocks[-1] = not self._blocks[-1]
        elif statement.startswith("else") and not _ASSIGNMENT.fullmatch(statement):
            raise NotUnderstood("only a plain `else` is supported")
        elif all(self._blocks):
            self._execute(statement)

    def _end_block(self) -> None:
        if self._blocks:
            self._blocks.pop()
        else:  # the end of the function, after which only further functions can follow
            self._struct = ""

    def _condition(self, statement: str) -> bool:
        if not re.match(r"if\b", statement):
            raise NotUnderstood("loops and switches are not supported")
        return scalar(Expression(statement[2:], self.variables, subject="the condition").value()) != 0

    def _execute(self, statement: str) -> None:
        if not self._struct:
            raise NotUnderstood("it stands after the end of the function")
        if statement == "return":
            self._returned = True
        elif statement == "define_constants":
            for indices in INDICES.values():
                self._unpack(list(indices), indices)
        elif (unpacking := _UNPACKING.fullmatch(statement)) and unpacking[2] in INDICES:
            self._unpack(unpacking[1].replace(",", " ").split(), INDICES[unpacking[2]])
        elif assignment := _ASSIGNMENT.fullmatch(statement):
            self._assign(assignment["name"], assignment["subscripts"], assignment["value"])
        else:
            raise NotUnderstood("it is not an assignment")

    def _unpack(self, names: list[str], indices: dict[str, int]) -> None:
        for name, number in zip(names, indices.values(), strict=False):
            self.variables[name] = np.array([[float(number)]])

    def _assign(self, name: str, subscripts: str | None, text: str) -> None:
        if name == self._struct and not self.variables and re.fullmatch(r"\s*(struct(\(\))?|\[\])", text):
            return
        ragged = name.endswith(".gencost")  # each of its rows says how long it is
        value = Expression(text, self.variables, subject=name, ragged=ragged).value()
        if name == self._struct:
            raise NotUnderstood("it replaces the whole case")
        if subscripts is None:
            self.variables[name] = value
            return
        if name not in self.variables:
            raise NotUnderstood(f"{name!r} is not defined")
        matrix, entries = numeric(self.variables[name]).copy(), numeric(value)
        index = Expression(subscripts, self.variables, subject=name).subscripts(matrix)
        place = matrix[index]
        if entries.size != 1 and entries.squeeze().shape != place.squeeze().shape:
            raise NotUnderstood(f"it puts a matrix of size {entries.shape} in a place of size {place.shape}")
        matrix[index] = entries if entries.size == 1 else entries.reshape(place.shape)
        self.variables[name] = matrix


def _statements(text: str) -> Iterator[Statement]:
    """The statements, without comments and continuation marks."""
    pieces: list[str] = []
    depth, line, first_line = 0, 1, 1
    for piece in _PIECE.finditer(_without_block_comments(text)):
        kind = piece.lastgroup
        depth += (kind == "opening") - (kind == "closing")
        line += piece[0].endswith("\n")
        if kind == "separator" and depth <= 0:
            if statement := "".join(pieces).strip():
                yield Statement(first_line, statement)
            pieces, first_line = [], line
        elif kind != "comment":
            pieces.append(" " if kind == "continued" else piece[0])
    if statement := "".join(pieces).strip():
        yield Statement(first_line, statement)


def _without_block_comments(text: str) -> str:
    """Empty the lines from `%{` to `%}`, which may be nested."""
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines)
