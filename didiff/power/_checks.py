"""Refuse a network that has no meaning, in the user's terms rather than the solver's."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from didiff.power._components import is_traced
from didiff.power._messages import listing
from didiff.power._network import Network

_MAY_BE_INFINITE = {"capacity", "power", "energy", "min_flow", "max_flow", "min_pu", "max_pu"}
_NOT_NEGATIVE = {"capacity", "power", "energy", "quadratic_cost", "charge_pu", "discharge_pu", "charge_efficiency"}


def check(network: Network) -> None:
    """Check every shape, and every value that is not traced."""
    hours, buses = len(network.times), len(network.buses)
    if not hours or not buses:
        raise ValueError(f"The network has {buses} buses and {hours} snapshots, and needs at least one of each.")
    _shape("demand", network.demand, (hours, buses))
    _shape("weights", network.weights, (hours,))
    _shape("durations", network.durations, (hours,), (1,))
    _shape("shed_cost", network.shed_cost, (), (1,), (buses,))
    _shape("shed_capacity", network.shed_capacity, (0,), (buses,))
    _shape("regularization", network.regularization, ())
    if not is_traced(network.demand):
        _refuse(~np.isfinite(network.demand), "Demand is missing or infinite at the buses", network.buses, network)
    for name in ("weights", "durations", "shed_cost", "regularization"):
        value = getattr(network, name)
        if not is_traced(value) and not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
            raise ValueError(f"The network's {name} must be positive and finite; the least is {np.min(value)}.")

    generators, lines, links, storage = network.generators, network.lines, network.links, network.storage
    _check_table("generators", generators, generators.names, network)
    _check_table("generators", network.segments, [generators.names[g] for g in network.segments.generator], network)
    _check_table("lines", lines, lines.names, network)
    _check_table("links", links, links.names, network)
    _check_table("storage units", storage, storage.names, network)
    _refuse(~np.isfinite(lines.reactance), "The reactance is missing for the lines", lines.names, network)
    ramps = np.minimum(generators.ramp_up_pu, generators.ramp_down_pu)
    _refuse(~(ramps >= 0), "A ramp limit is negative or missing for the generators", generators.names, network)

    for low, high, problem, names in [
        (generators.min_pu, generators.max_pu, "Minimum output exceeds the maximum for", generators.names),
        (links.min_pu, links.max_pu, "Minimum flow exceeds the maximum for the links", links.names),
        (lines.min_flow, lines.max_flow, "The limits on the angle difference cross for the lines", lines.names),
        (0.0, lines.max_pu, "max_pu is negative for the lines", lines.names),
        (storage.min_level_pu, storage.max_level_pu, "The minimum level exceeds the maximum for", storage.names),
        (1e-9, storage.discharge_efficiency, "discharge_efficiency must be positive for", storage.names),
        (storage.standing_loss, 1.0, "standing_loss is a fraction, but exceeds 1 for", storage.names),
    ]:
        if not is_traced((low, high)):
            _refuse(np.asarray(low) > np.asarray(high), problem, names, network)


def _check_table(kind: str, table: Any, names: Sequence[str], network: Network) -> None:
    for field in dataclasses.fields(table):
        values, count = getattr(table, field.name), len(names)
        if isinstance(values, tuple):
            continue
        shapes = [(1, count), (len(network.times), count)] if "#hours" in str(field.type) else [(count,)]
        _shape(f"{field.name} of the {kind}", values, *shapes)
        if is_traced(values):
            continue
        _refuse(np.isnan(values), f"{field.name} is missing for the {kind}", names, network)
        if field.name not in _MAY_BE_INFINITE:
            _refuse(np.isinf(values), f"{field.name} is infinite for the {kind}", names, network)
        if field.name in _NOT_NEGATIVE:
            _refuse(np.asarray(values) < 0, f"{field.name} is negative for the {kind}", names, network)


def _shape(name: str, values: Any, *allowed: tuple[int, ...]) -> None:
    if np.shape(values) not in allowed:
        raise ValueError(f"{name} must have shape {' or '.join(map(str, allowed))}, but has {np.shape(values)}.")


def _refuse(wrong: np.ndarray, problem: str, names: Sequence[str], network: Network) -> None:
    hours, units = np.nonzero(np.atleast_2d(wrong))
    if len(units):
        when = f", first at {network.times[hours[0]]}" if wrong.ndim == 2 and len(wrong) > 1 else ""
        raise ValueError(f"{problem} {listing(names[unit] for unit in units.tolist())}{when}.")
