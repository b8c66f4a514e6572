"""Emission factors from a CSV file."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from didiff.power._csv import Table, folded, read_table
from didiff.power._messages import listing, warn
from didiff.power._units import tonnes_per_mwh

IMPLAUSIBLE = 10.0  # t/MWh; the worst lignite plants emit about 1.5
_KINDS = {"generator": "generator", "gen uid": "generator", "carrier": "carrier", "fuel": "carrier", "name": "either"}
_FACTOR_TITLE = re.compile(r"co2|emission|factor|[kmgt]wh|^value$")
_UNIT_TITLES = ("unit", "units", "uom", "unit of measure")
_SUMMARY = re.compile(r"((grand |sub ?)?totals?|sum|average|mean):?")
_TEXT_TITLE = re.compile(r"note|comment|remark|source|reference|description|info|^units?$|^$")
_YEAR_TITLE = re.compile(r"year|date|vintage")
_WHOLE = re.compile(r"[+-]?\d+")
# What could be the rest of a number, with any words, footnote or unit after it.
_DECIMALS = re.compile(r"\d+(\.\d+)?([eE][+-]?\d+)?([\s(\[*;].*|(t|kg|g|lb)\b.*)?")
_YEAR = re.compile(r"(19|20)\d\d(\s.*)?")
_COARSE = 0.1  # t/MWh; in a unit this large, a factor needs decimals


class Factor(NamedTuple):
    kind: str  # generator, carrier or either
    name: str
    value: float  # t/MWh
    line: int | None = None  # of its file

    def label(self) -> str:
        return repr(self.name) if self.line is None else f"{self.name!r} (line {self.line})"


def read_factor_table(path: Path) -> list[Factor]:
    table = read_table(path, [*_KINDS, *(f"{kind}s" for kind in _KINDS)], notes=True)
    for line, note in table.notes.items():
        warn(f"{path}, line {line}: {note!r} is a note, not a factor, and is skipped.")
    factors = _from_table(table)
    if not factors:
        raise ValueError(f"{path} has a header, but no factors under it. Add a row for each carrier or generator.")
    return factors


def _from_table(table: Table) -> list[Factor]:
    kinds = {
        i: _KINDS[key] for i, title in enumerate(table.header) if (key := folded(title).removesuffix("s")) in _KINDS
    }
    unit_columns = [i for i, title in enumerate(table.header) if folded(title) in _UNIT_TITLES]
    others = [i for i in range(len(table.header)) if i not in [*kinds, *unit_columns]]
    likely = [i for i in others if _FACTOR_TITLE.search(folded(table.header[i]))] or others
    if not kinds or len(likely) != 1:
        raise ValueError(
            f"{table.path} needs a header with a column `carrier` or `generator`, and one column of factors such as "
            f"`t_per_mwh`. It has {listing(table.header, 10)}."
        )
    (column,) = likely
    most_specific_first = sorted(kinds, key=lambda i: ("generator", "either", "carrier").index(kinds[i]))
    rows = list(range(len(table.rows)))
    headings = [table.header[column]]
    if rows and _is_row_of_units(table.rows[0], column, kinds):
        headings.append(table.rows[rows.pop(0)][column])
    if folded(table.header[column]) == "co2 emissions":
        warn(
            f"{table.path}: {headings[0]!r} is read as tonnes per MWh of electricity, not per MWh of fuel as in PyPSA."
        )
    factors, without_unit = [], False
    for row in rows:
        cells = table.rows[row]
        named = next((i for i in most_specific_first if cells[i]), None)
        if named is None:
            raise ValueError(f"{table.where(row, most_specific_first[0])}: the name is missing.")
        if _SUMMARY.fullmatch(folded(cells[named])):
            warn(f"{table.path}, line {table.lines[row]}: the row {cells[named]!r} sums up others, and is skipped.")
            continue
        try:
            unit = _unit(table, [*headings, *(cells[i] for i in unit_columns)])
        except ValueError as error:
            raise ValueError(f"{error} See line {table.lines[row]}.") if unit_columns else error from None
        without_unit |= unit is None
        value = _value(table, row, column, unit or 1.0)
        factors.append(Factor(kinds[named], cells[named], value, table.lines[row]))
    if without_unit:
        warn(f"{table.path}: {headings[0]!r} names no unit, and is read as tonnes per MWh of electricity.")
    return factors


def _is_row_of_units(cells: list[str], column: int, name_columns: Iterable[int]) -> bool:
    unnamed = all(folded(cells[i]).strip("-\N{EN DASH}[]()") in ("", *_UNIT_TITLES, "text") for i in name_columns)
    return unnamed and re.match(r"[\[(]?([A-Za-z]|-[\])]?$)", cells[column]) is not None


def _unit(table: Table, labels: list[str]) -> float | None:
    """The t/MWh in the one unit that the labels of a value name, or None if they name none."""
    units = {unit for label in labels if (unit := tonnes_per_mwh(label, table.path)) is not None}
    if len(units) > 1:
        raise ValueError(f"{table.path} gives two units for one factor: {listing(labels)}.")
    return units.pop() if units else None


def _value(table: Table, row: int, column: int, unit: float) -> float:
    """The factor in t/MWh. A number that could be read as two different factors is refused."""
    cell = table.rows[row][column]
    if sum(map(bool, table.rows[row])) == 1 and not cell:
        raise ValueError(f"{table.where(row, column)}: a number is missing. If this row is a note, remove it.")
    if _may_be_split(table, row, column, unit):
        rest = table.rows[row][column + 1]
        raise ValueError(
            f"{table.where(row, column)}: '{cell},{rest}' could be one number that its comma has split between two "
            f"columns. Write the factor with a decimal point and no comma, or as {cell}.0 if it is {cell}."
        )
    if table.mark_in_doubt(row, column):
        decimal = float(cell.replace(",", "."))
        if abs(1000 * decimal * unit) < IMPLAUSIBLE:
            raise table.doubtful_mark(row, column)
        if "." in cell:  # as thousands it would be no factor at all
            return unit * decimal
    return unit * table.number(row, column)


def _may_be_split(table: Table, row: int, column: int, unit: float) -> bool:
    """Whether a comma that is not quoted, as in `coal,0,98`, may have moved the end of a factor to the next column."""
    if table.delimiter != "," or column + 1 == len(table.header):
        return False
    cell, rest = table.rows[row][column : column + 2]
    if not (_WHOLE.fullmatch(cell) and _DECIMALS.fullmatch(rest)):
        return False

    # The next column may well have numbers of its own. They are believed only if they fit it.
    title = folded(table.header[column + 1])
    rows = [cells for cells in table.rows if cells[column][:1].isdecimal()] or [table.rows[row]]
    neighbours = [cells[column + 1] for cells in rows]
    if _YEAR_TITLE.search(title):
        return not _YEAR.match(rest)
    if _YEAR.fullmatch(rest) and (not rest.isdecimal() or all(map(_YEAR.fullmatch, neighbours))):
        return False
    if _TEXT_TITLE.search(title) or not all(map(_DECIMALS.fullmatch, neighbours)) or re.match(r"0\d", rest):
        return True

    # A split pushes the later cells along, so that the row ends further right than one that is surely whole.
    if with_point := [cells for cells in rows if "." in cells[column]]:
        return _length(table.rows[row]) > max(map(_length, with_point))
    as_thousands = re.fullmatch(r"\d{3}(\.\d+)?", rest) and 0 < abs(1000 * int(cell) * unit) < IMPLAUSIBLE
    return unit >= _COARSE or bool(as_thousands)


def _length(cells: list[str]) -> int:
    return max(position for position, cell in enumerate(cells, 1) if cell)
