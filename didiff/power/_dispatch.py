"""The least-cost dispatch of a network."""

import dataclasses
import logging
import weakref
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd
from didiff.power._checks import check
from didiff.power._components import is_traced
from didiff.power._grid import grid_of
from didiff.power._limits import TOLERANCE, Limits, Screen, expected_room, possible_limits
from didiff.power._messages import listing, warn
from didiff.power._network import Network
from didiff.power._program import Program, scaled
from didiff.power._result import Dispatch, Solved, Start, solve

_log = logging.getLogger("didiff.power")
SHED_TOLERANCE = 1e-6  # MW

# By id, for as long as the network lives: rates that follow a dispatch start from it. A start is checked like any
# other point, so a network whose arrays were changed in place since still gets its own answer.
_dispatched: dict[int, Start | None] = {}


def dispatch(network: Network, *, init: Dispatch | None = None) -> Dispatch:
    """Solve the multi-period DC optimal power flow.

    Called eagerly, this works in float64, returns NumPy arrays, and adds line and ramp limits as they are reached.
    Under `jit`, `grad` or `vmap` it cannot add any, and so takes them all.

    `init` is an earlier dispatch of a network with the same equipment, to start from. Under a transformation only the
    limits that it needed are then in the problem, which is much faster, and breaking another raises an error.
    """
    result = run(solve, network, start_of(init)).result
    if not is_traced(result):
        if id(network) not in _dispatched:
            weakref.finalize(network, _dispatched.pop, id(network), None)
        _dispatched[id(network)] = result._start
    return result


def start_of(init: Dispatch | None, network: Network | None = None) -> Start | None:
    """Where to start: from `init`, or else from an earlier eager dispatch of this very `network`."""
    if init is None:
        return None if network is None or under_transformation(network) else _dispatched.get(id(network))
    if not isinstance(init, Dispatch):
        raise TypeError(f"init must be the result of an earlier power.dispatch; got {type(init).__name__}.")
    return init._start


def run(task: Callable[..., Solved], network: Network, start: Start | None) -> Solved:
    """Call `task`, which is `solve` or a derivative of it, on a program whose solution keeps every limit."""
    if under_transformation(network):
        return _guarded(task, network, start)
    with jax.enable_x64(True):
        return _screened(task, network, start)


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


def _guarded(task: Callable[..., Solved], network: Network, start: Start | None) -> Solved:
    """Solve once, and raise at run time if that breaks a limit that the program left out."""
    prepared = _prepared(network, start)
    limits = possible_limits(network) if start is None else start.limits
    program = Program(prepared, grid_of(network), limits.watched())
    solved = task(program, init=_solution_for(program, limits, start))
    rooms = zip(solved.room, program.watched, strict=True)
    one = eqx.error_if(
        jnp.ones(()),
        jnp.concatenate([jnp.asarray(room).at[watched].set(0.0) < -TOLERANCE for room, watched in rooms]).any(),
        "The dispatch breaks a line or ramp limit that `init` did not need. Take `init` from an eager "
        "power.dispatch of the present network, or leave it out to enforce every limit.",
    )
    # As a factor, the check is part of every derivative too, and so survives where the values are dead code.
    result, derivative = jax.tree.map(lambda leaf: one * leaf, (solved.result, solved.derivative))
    return _restartable(solved._replace(result=result, derivative=derivative), program, limits)


def _screened(task: Callable[..., Solved], network: Network, start: Start | None) -> Solved:
    """Solve eagerly, again with more limits each time that one is broken."""
    prepared, grid = _prepared(network, start), grid_of(network)
    possible = possible_limits(network)
    if start is None:
        room = jax.device_get(expected_room(Program(prepared, grid, Limits((), ()).watched())))
        lines, ramps = Screen.expecting(possible.lines, room.lines), Screen.expecting(possible.ramps, room.ramps)
    else:
        lines, ramps = Screen(possible.lines, start.limits.lines), Screen(possible.ramps, start.limits.ramps)
    while True:
        limits = Limits(lines.watched, ramps.watched)
        _log.info("Solving with %d line limits and %d ramp limits", len(limits.lines), len(limits.ramps))
        program = Program(prepared, grid, limits.watched())
        solved = jax.tree.map(
            lambda leaf: np.array(leaf)[()], task(program, init=_solution_for(program, limits, start), throw=False)
        )
        room, status = solved.room, solved.solution.status
        if status == dd.Status.unbounded and limits != possible:  # a limit that was left out may bound it
            lines, ramps = Screen(possible.lines, possible.lines), Screen(possible.ramps, possible.ramps)
        elif not solved.solution.ok:
            raise RuntimeError(_failure(network, status))
        elif lines.broken(room.lines) or ramps.broken(room.ramps):
            lines.update(room.lines)
            ramps.update(room.ramps)
        else:
            _report_shedding(network, solved.result.shed)
            return _restartable(solved, program, limits)


def _solution_for(program: Program, limits: Limits, start: Start | None) -> dd.Solution | None:
    return start.solution if start is not None and (start.limits, start.shape) == (limits, program.shape()) else None


def _restartable(solved: Solved, program: Program, limits: Limits) -> Solved:
    start = Start(limits, program.shape(), solved.solution)
    return solved._replace(result=dataclasses.replace(solved.result, _start=start))


def _prepared(network: Network, start: Start | None) -> Network:
    """The checked network in float64, without the labels that would make each window of hours compile anew."""
    check(network)
    if start is not None:
        lines, generators = len(network.lines.names), len(network.generators.names)
        if max(start.limits.lines, default=-1) >= lines or max(start.limits.ramps, default=-1) >= generators:
            raise ValueError("init is the dispatch of another network, with more lines or generators.")
    unlabelled = dataclasses.replace(network, name="", times=())
    # Copies, since JAX may remember a NumPy array's dtype from the user's calls in float32.
    return jax.tree.map(lambda leaf: (jnp if is_traced(leaf) else np).array(leaf, dtype=float), unlabelled)


def _report_shedding(network: Network, shed: np.ndarray) -> None:
    hours, buses = np.nonzero(shed > SHED_TOLERANCE)
    if len(hours):
        warn(
            f"{np.asarray(network.weights) @ shed.sum(axis=1):,.6g} MWh of demand is shed, in {len(set(hours))} of "
            f"{len(shed)} snapshots, at the buses {listing(network.buses[bus] for bus in buses)}. Where further "
            "demand would be shed too, it causes no emissions."
        )


def _failure(network: Network, status: dd.Status) -> str:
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
