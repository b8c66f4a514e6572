"""The least-cost dispatch of a network."""

import dataclasses
import logging
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import didiff as dd
from didiff.power._checks import check
from didiff.power._components import Values, is_traced
from didiff.power._grid import grid_of
from didiff.power._limits import TOLERANCE, Limits, Screen, headroom, possible_limits
from didiff.power._messages import NO_FACTORS, listing, warn
from didiff.power._network import Network
from didiff.power._program import Program, flow_limits, indices, ramp_limits, scaled

_log = logging.getLogger("didiff.power")
SHED_TOLERANCE = 1e-6  # MW


class Dispatch(eqx.Module):
    """The optimum. Arrays have one row for each snapshot, and columns in the order of the network's names."""

    cost: Float[Values, ""]  # with shedding, without the regularization
    prices: Float[Values, "hours buses"]  # per MWh
    shed: Float[Values, "hours buses"]  # MW
    generation: Float[Values, "hours generators"]  # MW
    line_flow: Float[Values, "hours lines"]  # MW, from source to target
    link_flow: Float[Values, "hours links"]  # MW, at the source
    storage_output: Float[Values, "hours storage"]  # MW; negative while charging
    storage_level: Float[Values, "hours storage"]  # MWh, at the end of the snapshot
    _emissions: Float[Values, " hours"] | None
    limits: Limits = eqx.field(static=True, default=Limits((), ()))  # to pass as `limits=` to a later call

    @property
    def snapshot_emissions(self) -> Float[Values, " hours"]:
        """Tonnes of CO2 in each snapshot."""
        if self._emissions is None:
            raise ValueError(NO_FACTORS)
        return self._emissions

    @property
    def emissions(self) -> Float[Values, ""]:
        """Tonnes of CO2 in all."""
        return self.snapshot_emissions.sum()


class Solved(NamedTuple):
    result: Dispatch
    solution: "dd.Solution"
    line_room: Float[Array, " lines"]
    ramp_room: Float[Array, " generators"]


def dispatch(network: Network, *, limits: Limits | None = None) -> Dispatch:
    """Solve the multi-period DC optimal power flow.

    Called eagerly, this works in float64, returns NumPy arrays, and adds line and ramp limits as they are reached,
    starting from `limits` (an earlier result's `.limits`) if given. Under `jit`, `grad` or `vmap` it cannot add any: it
    takes them all, or else only `limits`, and raises an error if the dispatch breaks another.
    """
    if under_transformation(network):
        program, limits = whole_program(network, limits)
        return dataclasses.replace(guarded(program), limits=limits)
    with jax.enable_x64(True):
        return screened(network, limits)[1].result


def under_transformation(network: Network) -> bool:
    if not isinstance(network, Network):
        raise TypeError(f"Expected a didiff.power.Network, such as power.read gives; got {type(network).__name__}.")
    # Inside jit even a constant network cannot be solved eagerly, and any operation there gives a tracer.
    traced = is_traced((network, jnp.negative(0)))
    if traced and jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise ValueError(
            "A dispatch needs float64, which cannot be switched on inside jit, grad or vmap. Call "
            "jax.config.update('jax_enable_x64', True) first, or work inside `with jax.enable_x64(True):`."
        )
    return traced


def whole_program(network: Network, limits: Limits | None) -> tuple[Program, Limits]:
    prepared = _prepared(network, limits)
    limits = limits or possible_limits(network)
    return Program(prepared, grid_of(network), limits.watched()), limits


def guarded(program: Program, **options: Any) -> Dispatch:
    """The dispatch, or an error at run time if it breaks a limit that the program left out."""
    solved = solve(program, **options)
    rooms = zip((solved.line_room, solved.ramp_room), program.watched, strict=True)
    broken = jnp.concatenate([room.at[watched].set(0.0) < -TOLERANCE for room, watched in rooms]).any()
    one = eqx.error_if(
        jnp.ones(()),
        broken,
        "The dispatch breaks a line or ramp limit that is not among `limits`. Take `limits` from an eager "
        "power.dispatch of the present network, or leave it out to enforce them all.",
    )
    # As a factor, the check is part of every derivative too, and so survives where the values are dead code.
    return jax.tree.map(lambda leaf: one * leaf, solved.result)


def screened(network: Network, limits: Limits | None) -> tuple[Program, Solved]:
    """Solve eagerly, again with more limits each time that one is broken."""
    prepared, grid, possible = _prepared(network, limits), grid_of(network), possible_limits(network)
    lines = Screen(possible.lines, limits.lines if limits else None)
    ramps = Screen(possible.ramps, limits.ramps if limits else None)
    while True:
        limits = Limits(lines.watched, ramps.watched)
        _log.info("Solving with %d line limits and %d ramp limits", len(limits.lines), len(limits.ramps))
        program = Program(prepared, grid, limits.watched())
        solved = solve(program, throw=False)
        if not solved.solution.ok:
            raise RuntimeError(_failure(network, solved.solution.status))
        line_room, ramp_room = np.asarray(solved.line_room), np.asarray(solved.ramp_room)
        if not lines.broken(line_room) and not ramps.broken(ramp_room):
            break
        lines.update(line_room)
        ramps.update(ramp_room)
    result = dataclasses.replace(jax.tree.map(lambda leaf: np.array(leaf)[()], solved.result), limits=limits)
    _report_shedding(network, np.asarray(result.shed))
    return program, solved._replace(result=result)


@eqx.filter_jit
def solve(program: Program, **options: Any) -> Solved:
    network, grid = program.network, program.grid
    generators, links, storage = network.generators, network.links, network.storage
    solution = dd.solve(program.problem(), **options)
    x = program.split(solution.x)

    generation = _summed(x.segment, network.segments.generator, len(generators.names))
    injection = x.shed - network.demand
    for power, bus in [
        (generation, generators.bus),
        (x.discharge - x.charge, storage.bus),
        (-x.link, links.source),
        (links.efficiency * x.link, links.target),
    ]:
        injection += _summed(power, bus, len(network.buses))
    line_flow = injection @ grid.ptdf.T + grid.loop_flow[None]

    linear, quadratic = program.costs()
    hourly_cost = jnp.sum(solution.x * (linear + quadratic * solution.x), axis=1) + generators.fixed_cost.sum()
    result = Dispatch(
        cost=network.weights @ hourly_cost,
        prices=_prices(program, solution.z.eq),
        shed=x.shed,
        generation=generation,
        line_flow=line_flow,
        link_flow=x.link,
        storage_output=x.discharge - x.charge,
        storage_level=x.level,
        _emissions=network.weights * jnp.sum(network.segments.co2 * x.segment, axis=1) if network.has_factors else None,
    )
    line_room = headroom(line_flow, *flow_limits(network))
    ramp_room = headroom(jnp.diff(generation, axis=0), *ramp_limits(network))
    return Solved(result, solution, *jax.lax.stop_gradient((line_room, ramp_room)))


def _prices(program: Program, multipliers: Float[Array, "hours rows"]) -> Float[Array, "hours buses"]:
    network, islands = program.network, program.grid.islands
    prices = -(multipliers @ program.local_rows()) / network.weights[:, None]
    # Further demand can always be shed, and must be on an island with no equipment, whose multiplier is arbitrary.
    equipped = indices(network.generators.bus + network.storage.bus + network.links.source + network.links.target)
    supplied = islands[:, equipped].sum(axis=1) @ islands > 0
    return jnp.minimum(jnp.where(supplied[None], prices, jnp.inf), jnp.atleast_2d(network.shed_cost))


def _summed(values: Float[Array, "hours n"], group: tuple[int, ...], groups: int) -> Float[Array, "hours groups"]:
    return jnp.zeros((len(values), groups)).at[:, indices(group)].add(values)


def _prepared(network: Network, limits: Limits | None) -> Network:
    """The checked network in float64, without the labels that would make each window of hours compile anew."""
    check(network)
    if limits is not None:
        if not isinstance(limits, Limits):
            raise TypeError(f"limits must be the `.limits` of an earlier dispatch; got {type(limits).__name__}.")
        lines, generators = len(network.lines.names), len(network.generators.names)
        if max(limits.lines, default=-1) >= lines or max(limits.ramps, default=-1) >= generators:
            raise ValueError("limits come from the dispatch of another network, with more lines or generators.")
    unlabelled = dataclasses.replace(network, name="", times=())
    return jax.tree.map(lambda leaf: (jnp if is_traced(leaf) else np).asarray(leaf, dtype=float), unlabelled)


def _report_shedding(network: Network, shed: np.ndarray) -> None:
    hours, buses = np.nonzero(shed > SHED_TOLERANCE)
    if len(hours):
        warn(
            f"{np.asarray(network.weights) @ shed.sum(axis=1):,.6g} MWh of demand is shed, in {len(set(hours))} of "
            f"{len(shed)} snapshots, at the buses {listing(network.buses[bus] for bus in buses)}. Where further "
            "demand would be shed too, it causes no emissions."
        )


def _failure(network: Network, status: "dd.Status") -> str:
    # Shedding covers any shortage, so a network is infeasible only by what it forces to happen.
    generators, storage = network.generators, network.storage
    forced = scaled(generators.min_pu, generators.capacity).sum(axis=1)
    surplus = forced - network.demand.sum(axis=1) - scaled(storage.charge_pu, storage.power).sum(axis=1)
    hour = int(surplus.argmax())
    if surplus[hour] > 0 and np.all(network.links.efficiency == 1):  # losses could take up a surplus
        return (
            f"The dispatch is infeasible: at {network.times[hour]}, minimum outputs exceed what demand and storage can "
            f"take by {surplus[hour]:,.6g} MW. Lower the generators' minimum outputs."
        )
    if status == dd.Status.infeasible:
        return (
            "The dispatch is infeasible. Look for minimum outputs, negative loads or storage levels that the limits "
            "on lines, links and ramps cannot allow."
        )
    if status == dd.Status.unbounded:
        return "The dispatch is unbounded. Look for units of unlimited capacity that run at a profit."
    return f"No dispatch was found ({status.name}). Try a larger `regularization` or a lower `shed_cost`."
