"""Emission factors that the user gives by generator or by carrier."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from didiff.power._csv import Table, folded, read_table
from didiff.power._messages import listing, warn
from didiff.power._units import tonnes_per_mwh

_IMPLAUSIBLE = 10.0  # t/MWh; the worst lignite plants emit about 1.5
_NEGLIGIBLE = 0.005  # t/MWh; a thousandth of any fuel's factor is less, and the life cycle of wind has more
_KINDS = {"generator": "generator", "gen uid": "generator", "carrier": "carrier", "fuel": "carrier", "name": "either"}
_FACTOR_TITLE = re.compile(r"co2|emission|factor|[kmgt]wh|^value$")
_UNIT_TITLES = ("unit", "units", "uom", "unit of measure")
_SUMMARY = re.compile(r"((grand |sub ?)?totals?|sum|average|mean):?")


class Factor(NamedTuple):
    kind: str  # generator, carrier or either
    name: str
    value: float  # t/MWh


def read_factors(source: Mapping[str, float] | str | os.PathLike[str]) -> list[Factor]:
    if isinstance(source, str | os.PathLike):
        factors = _from_table(read_table(Path(source).expanduser(), [*_KINDS, *(f"{kind}s" for kind in _KINDS)]))
    else:
        factors = [Factor("either", str(name), float(value)) for name, value in source.items()]
    for _, name, value in factors:
        if not abs(value) < _IMPLAUSIBLE:
            raise ValueError(
                f"The emission factor of {name!r} is {value:g} t/MWh, which no generator has. Give tonnes per MWh, "
                "or name the unit in the header of a CSV, as in `kg_per_mwh`."
            )
    if 0 < (largest := max((abs(factor.value) for factor in factors), default=0.0)) < _NEGLIGIBLE:
        warn(f"The largest emission factor is only {largest:g} t/MWh. Check its unit.")
    return factors


def match_factors(
    factors: list[Factor], names: Sequence[str], carriers: Sequence[str], *, has_factors: bool
) -> np.ndarray:
    """Each generator's factor, or NaN. One given by its name comes before one given by its carrier."""
    values, used = np.full(len(names), np.nan), set()
    for kind, labels in (("carrier", carriers), ("generator", names)):
        positions: dict[str, list[int]] = {}
        for position, label in enumerate(labels):
            positions.setdefault(folded(label), []).append(position)
        given: dict[int, float] = {}
        for factor in (factor for factor in factors if factor.kind in (kind, "either")):
            alike = positions.get(folded(factor.name), [])
            for position in [p for p in alike if labels[p] == factor.name] or alike:
                if given.setdefault(position, factor.value) != factor.value:
                    raise ValueError(f"{factor.name!r} has two emission factors: {given[position]} and {factor.value}.")
                used.add(factor)
        values[list(given)] = list(given.values())

    unused = listing(factor.name for factor in factors if factor not in used)
    if not used:
        raise ValueError(
            f"No emission factor ({unused or 'none is given'}) matches the network. Its carriers are "
            f"{listing(filter(None, carriers), 30) or 'not named'}, and its generators {listing(names)}."
        )
    if unused:
        warn(f"The emission factors for {unused} match no generator or carrier, and are not used.")
    if not has_factors and np.isnan(values).any():
        missing = (carriers[g] or names[g] for g in np.flatnonzero(np.isnan(values)).tolist())
        warn(f"No emission factor is given for {listing(missing, 30)}: they count as emitting nothing.")
    return values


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
        unit = _unit(table, [*headings, *(cells[i] for i in unit_columns)])
        without_unit |= unit is None
        factors.append(Factor(kinds[named], cells[named], (unit or 1.0) * table.number(row, column)))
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
