"""Emission factors that the user gives by generator or by carrier, and the generators that they belong to."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from didiff.power._csv import folded
from didiff.power._factor_table import IMPLAUSIBLE, Factor, read_factor_table
from didiff.power._fuels import Fuel, fuel_of
from didiff.power._messages import first_few, listing, warn

_NEGLIGIBLE = 0.005  # t/MWh; a thousandth of any fuel's factor is less, and the life cycle of wind has more


def read_factors(source: Mapping[str, float] | str | os.PathLike[str]) -> list[Factor]:
    if isinstance(source, str | os.PathLike):
        factors = read_factor_table(Path(source).expanduser())
    else:
        factors = [Factor("either", str(name), float(value)) for name, value in source.items()]
    for factor in factors:
        if not abs(factor.value) < IMPLAUSIBLE:
            raise ValueError(
                f"The emission factor of {factor.label()} is {factor.value:g} t/MWh, which no generator has. Give "
                "tonnes per MWh, or name the unit in the header of a CSV, as in `kg_per_mwh`."
            )
    if 0 < (largest := max((abs(factor.value) for factor in factors), default=0.0)) < _NEGLIGIBLE:
        warn(f"The largest emission factor is only {largest:g} t/MWh. Check its unit.")
    return factors


def match_factors(
    factors: list[Factor],
    names: Sequence[str],
    carriers: Sequence[str],
    *,
    has_factors: bool,
    out_of_service: Sequence[tuple[str, str]],
) -> np.ndarray:
    """Each generator's factor, or NaN. One given by its name comes before one given by its carrier."""
    chosen: dict[int, Factor] = {}
    used: set[Factor] = set()
    for kind, labels in (("carrier", carriers), ("generator", names)):
        positions: dict[str, list[int]] = {}
        for position, label in enumerate(labels):
            positions.setdefault(folded(label), []).append(position)
        given: dict[int, Factor] = {}
        for factor in (factor for factor in factors if factor.kind in (kind, "either")):
            alike = positions.get(folded(factor.name), [])
            for position in [p for p in alike if labels[p] == factor.name] or alike:
                if (first := given.setdefault(position, factor)).value != factor.value:
                    raise ValueError(f"{factor.label()} has two emission factors: {first.value} and {factor.value}.")
                used.add(factor)
        chosen |= given

    idle, strays = _split_unused([factor for factor in factors if factor not in used], out_of_service)
    if not used:
        raise ValueError(
            f"No emission factor ({listing(factor.name for factor in factors) or 'none is given'}) matches the "
            f"network. {f'Those for {_labels(idle)} are for units that are out of service. ' if idle else ''}"
            f"Its carriers are {listing(filter(None, carriers), 30) or 'not named'}, and its generators "
            f"{listing(names)}."
        )
    if idle:
        warn(f"The emission factors for {_labels(idle)} are for units that are out of service, and are not used.")
    if strays:
        unknown = listing(factor.name for factor in strays)
        warn(f"The emission factors for {unknown} match no generator or carrier, and are not used.")
    if not has_factors and len(chosen) < len(names):
        missing = (carriers[g] or names[g] for g in range(len(names)) if g not in chosen)
        warn(f"No emission factor is given for {listing(missing, 30)}: they count as emitting nothing.")
    _report_unlike_fuel((factor, carriers[position]) for position, factor in chosen.items())

    values = np.full(len(names), np.nan)
    values[list(chosen)] = [factor.value for factor in chosen.values()]
    return values


def _split_unused(unused: list[Factor], out_of_service: Sequence[tuple[str, str]]) -> tuple[list[Factor], list[Factor]]:
    """Those that belong to units out of service, and those that belong to nothing."""
    known = {"generator": {folded(name) for name, _ in out_of_service}}
    known["carrier"] = {folded(carrier) for _, carrier in out_of_service}
    known["either"] = known["generator"] | known["carrier"]
    idle = [factor for factor in unused if folded(factor.name) in known[factor.kind]]
    return idle, [factor for factor in unused if folded(factor.name) not in known[factor.kind]]


def _report_unlike_fuel(factors_and_carriers: Iterable[tuple[Factor, str]]) -> None:
    doubtful: dict[Fuel, list[Factor]] = {}
    for factor, carrier in dict.fromkeys(factors_and_carriers):
        fuel = fuel_of(carrier)
        if fuel is not None and not fuel.least <= factor.value <= fuel.most:
            doubtful.setdefault(fuel, []).append(factor)
    for fuel, factors in doubtful.items():
        values = first_few([f"{factor.value:g}" for factor in factors])
        warn(
            f"The emission factor of {_labels(factors)} is {values} t/MWh, but {fuel.name} plants emit {fuel.least:g} "
            f"to {fuel.most:g} per MWh of electricity. It is used as given: check its unit and its decimal mark."
        )


def _labels(factors: list[Factor]) -> str:
    return first_few([factor.label() for factor in factors])
