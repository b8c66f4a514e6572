"""Emission factors that the user gives by generator or by carrier."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from didiff.power._csv import Table, folded, read_table
from didiff.power._messages import listing, warn

TONNES_PER_POUND = 0.00045359237
_IMPLAUSIBLE = 10.0  # t/MWh; the worst lignite plants emit about 1.5
_KINDS = {"generator": "generator", "gen uid": "generator", "carrier": "carrier", "fuel": "carrier", "name": "either"}
_TONNES = {"t": 1.0, "tonne": 1.0, "ton": 1.0, "kg": 1e-3, "g": 1e-6, "lb": TONNES_PER_POUND}
_MEGAWATT_HOURS = {"kwh": 1e-3, "mwh": 1.0, "gwh": 1e3}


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
    others = [i for i in range(len(table.header)) if i not in kinds]
    likely = [i for i in others if re.search(r"co2|co₂|emission|factor|[kmg]wh", folded(table.header[i]))] or others
    if not kinds or len(likely) != 1:
        raise ValueError(
            f"{table.path} needs a header with a column `carrier` or `generator`, and one column of factors such as "
            f"`t_per_mwh`. It has {listing(table.header, 10)}."
        )
    (column,) = likely
    unit = _unit(table, table.header[column])
    most_specific_first = sorted(kinds, key=lambda i: ("generator", "either", "carrier").index(kinds[i]))
    factors = []
    for row, cells in enumerate(table.rows):
        named = next((i for i in most_specific_first if cells[i]), None)
        if named is None:
            raise ValueError(f"{table.where(row, most_specific_first[0])}: the name is missing.")
        factors.append(Factor(kinds[named], cells[named], unit * table.number(row, column)))
    return factors


def _unit(table: Table, title: str) -> float:
    """The t/MWh in one unit of the column."""
    if folded(title) == "co2 emissions":
        warn(f"{table.path}: {title!r} is read as tonnes per MWh of electricity, not per MWh of fuel as in PyPSA.")
    words = [word.removesuffix("s") for word in re.findall(r"[a-z]+", re.sub("co[2₂]e?", " ", folded(title)))]
    if {"mmbtu", "btu", "gj", "mj", "tj", "th", "mwhth", "thermal", "short"}.intersection(words):
        raise ValueError(f"{table.path}: cannot convert {title!r}. Give metric tonnes per MWh of electricity.")
    mass = next((_TONNES[word] for word in words if word in _TONNES), 1.0)
    return mass / next((_MEGAWATT_HOURS[word] for word in words if word in _MEGAWATT_HOURS), 1.0)
