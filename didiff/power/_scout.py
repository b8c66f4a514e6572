"""A rough dispatch, made before anything is compiled, that shows which flow and ramp limits are likely to bind.

The number of limits is part of the compiled program's shape, so it pays to get it right at once. Nothing else is
taken from here: a poor guess costs time, and never changes an answer.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Float

from didiff.power._grid import Grid
from didiff.power._network import Network
from didiff.power._program import flow_limits, indices, ramp_limits, scaled, segment_limits, summed


class Sketch(NamedTuple):
    """A dispatch of consecutive snapshots, in MW."""

    line_flow: Float[np.ndarray, "hours lines"]
    generation: Float[np.ndarray, "hours generators"]


def merit_order(network: Network, grid: Grid) -> Sketch:
    """The cheapest units run, wherever they are, and those that tie share by their size. Storage and links idle."""
    generators, segments = network.generators, network.segments
    most = np.abs(network.demand).sum(axis=1, keepdims=True)
    lower, upper = (np.clip(limit, -most, most) for limit in segment_limits(network))
    cost = np.mean(_mean_cost(network, lower, upper), axis=0)
    stack = np.pad(np.cumsum((upper - lower)[:, np.argsort(cost)], axis=1), ((0, 0), (1, 0)))
    cheaper = stack[:, np.searchsorted(np.sort(cost), cost, "left")]
    tied = stack[:, np.searchsorted(np.sort(cost), cost, "right")] - cheaper
    needed = network.demand.sum(axis=1, keepdims=True) - lower.sum(axis=1, keepdims=True)
    used = np.clip((needed - cheaper) / np.where(tied > 0, tied, 1.0), 0.0, 1.0)
    generation = np.asarray(summed(lower + used * (upper - lower), segments.generator, len(generators.names)))
    injection = summed(generation, generators.bus, len(network.buses)) - network.demand
    return Sketch(np.asarray(grid.flows(injection)), generation)


def linear_dispatch(network: Network, grid: Grid) -> Sketch | None:
    """With every limit, by SciPy's simplex method, if it finds a dispatch. Costs are linear, and storage is cyclic."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and seldom needed

    variables = _variables(network, grid)
    hours = len(network.demand)

    def stacked(field: str) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(getattr(kind, field), (hours, kind.size)).ravel() for kind in variables.values()]
        )

    constraints = []
    for terms, least, most in _constraints(network):
        rows = next(iter(terms.values())).shape[0]
        blocks = [terms.get(name, sparse.coo_array((rows, hours * kind.size))) for name, kind in variables.items()]
        constraints.append(LinearConstraint(sparse.hstack(blocks, format="csr"), least.ravel(), most.ravel()))
    cost = stacked("cost") / network.regularization  # in no currency
    x = milp(cost, constraints=constraints, bounds=Bounds(stacked("lower"), stacked("upper"))).x
    if x is None:
        return None
    ends = np.cumsum([hours * kind.size for kind in variables.values()])
    values = {name: part.reshape(hours, -1) for name, part in zip(variables, np.split(x, ends[:-1]), strict=True)}
    generation = summed(values["segment"], network.segments.generator, len(network.generators.names))
    return Sketch(values["flow"], np.asarray(generation))


class _Kind(NamedTuple):
    """Variables of one kind. The last three fields broadcast to (hours, size)."""

    size: int
    lower: object
    upper: object
    cost: object = 0.0


class _Rows(NamedTuple):
    """least <= the sum of matrices times the variables that they are named after <= most."""

    terms: dict[str, sparse.sparray]
    least: np.ndarray
    most: np.ndarray


def _variables(network: Network, grid: Grid) -> dict[str, _Kind]:
    links, storage, buses = network.links, network.storage, len(network.buses)
    most = np.abs(network.demand).sum(axis=1, keepdims=True)
    lower, upper = segment_limits(network)
    cost = _mean_cost(network, np.clip(lower, -most, most), np.clip(upper, -most, most))
    angle = np.full(buses, np.inf)
    angle[np.argmax(grid.islands, axis=1)] = 0.0
    units = len(storage.names)
    return {
        "segment": _Kind(len(network.segments.generator), lower, upper, cost),
        "shed": _Kind(buses, 0.0, np.maximum(network.demand, 0.0), network.shed_cost),
        "link": _Kind(
            len(links.names), scaled(links.min_pu, links.capacity), scaled(links.max_pu, links.capacity), links.cost
        ),
        "charge": _Kind(units, 0.0, scaled(storage.charge_pu, storage.power), storage.charge_cost),
        "discharge": _Kind(units, 0.0, scaled(storage.discharge_pu, storage.power), storage.discharge_cost),
        "level": _Kind(units, 0.0, storage.energy),
        "flow": _Kind(len(network.lines.names), *flow_limits(network)),
        "angle": _Kind(buses, -angle, angle),
    }


def _constraints(network: Network) -> list[_Rows]:
    generators, lines, links, storage = network.generators, network.lines, network.links, network.storage
    hours, units = len(network.demand), len(storage.names)

    def at(positions: tuple[int, ...], count: int = len(network.buses)) -> sparse.sparray:
        """Adds up each hour's variables by their positions."""
        entries = np.ones(len(positions)), (indices(positions), np.arange(len(positions)))
        return sparse.kron(sparse.eye_array(hours), sparse.coo_array(entries, shape=(count, len(positions))), "csr")

    def times(factors: object, count: int) -> sparse.sparray:
        return sparse.diags_array(np.broadcast_to(np.asarray(factors, float), (hours, count)).ravel())

    output = at(network.segments.generator, len(generators.names))
    incidence = at(lines.source) - at(lines.target)
    balance = {
        "segment": at(generators.bus) @ output,
        "shed": times(1.0, len(network.buses)),
        "link": at(links.target) @ times(links.efficiency, len(links.names)) - at(links.source),
        "charge": -at(storage.bus),
        "discharge": at(storage.bus),
        "flow": -incidence,
    }

    unit = np.mean(np.abs(lines.reactance or 0.0)) or 1.0  # of angle, so that the entries are near 1
    voltage_law = {"flow": times(np.divide(lines.reactance, unit), len(lines.names)), "angle": -incidence.T}
    shift = np.tile(-np.divide(lines.shift, unit), hours)

    change = sparse.eye_array(hours) - sparse.eye_array(hours, k=-1) - sparse.eye_array(hours, k=hours - 1)
    stored = {
        "level": sparse.kron(change, sparse.eye_array(units)),
        "charge": times(-network.durations[:, None] * storage.charge_efficiency, units),
        "discharge": times(network.durations[:, None] / storage.discharge_efficiency, units),
    }
    inflow = np.broadcast_to(network.durations[:, None] * storage.inflow, (hours, units))

    down, up = (np.tile(limit[0], hours - 1) for limit in ramp_limits(network))
    limited = np.isfinite(down) | np.isfinite(up)
    ramp = output[len(generators.names) :] - output[: len(down)]
    return [
        _Rows(balance, np.asarray(network.demand), np.asarray(network.demand)),
        _Rows(voltage_law, shift, shift),
        _Rows(stored, np.minimum(inflow, 0.0), inflow),
        _Rows({"segment": ramp[limited]}, down[limited], up[limited]),
    ]


def _mean_cost(network: Network, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.asarray(network.segments.cost + network.segments.quadratic_cost * (lower + upper))
