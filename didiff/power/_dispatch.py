"""The least-cost dispatch of a network."""

import dataclasses
import logging
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import didiff as dd
from didiff.power._checks import check
from didiff.power._components import Values, array_module, is_traced, static
from didiff.power._costs import report_false_ties
from didiff.power._grid import Grid, grid_of
from didiff.power._limits import TOLERANCE, Limits, Screen, expected_limits, possible_limits, room_left
from didiff.power._network import Network
from didiff.power._outcome import failure_message, report_oddities
from didiff.power._program import DispatchProgram, Variables
from didiff.power._result import Dispatch, Solved, Start, solve, solve_with_pullback, with_line_flows

_log = logging.getLogger("didiff.power")


class Settled(NamedTuple):
    """A program whose solution keeps every limit of its network, and that solution."""

    program: DispatchProgram
    solved: Solved

    def limits(self) -> Limits:
        return Limits(*map(static, self.program.watched))

    def variables(self) -> Variables:
        return self.program.split(self.solved.solution.x)


# By the id of a network, for as long as it lives, so that rates need not repeat its dispatch. A start is checked like
# any other point. A whole solve is large, so only the latest ones are kept, and serve only the very same values.
_starts: dict[int, Start | None] = {}
_latest: dict[int, Settled] = {}
_LATEST_VARIABLES = 10**6  # in all of them but the last, which then take some 100 MB
_LATEST_COUNT = 8


def dispatch(network: Network, *, init: Dispatch | None = None) -> Dispatch:
    """Solve the multi-period DC optimal power flow.

    Called eagerly, this works in float64, returns NumPy arrays, and adds line and ramp limits as they are reached.
    Under `jit`, `grad` or `vmap` it cannot add any, and so takes them all.

    `init` is an earlier dispatch of a network with the same equipment, to start from. Under a transformation only the
    limits that it needed are then in the problem, which is much faster, and breaking another raises an error.
    """
    start = start_of(init)
    if under_transformation(network):
        return guarded(solve, network, start).result
    return _remembered(network, screened(solve_with_pullback, network, start)).solved.result


def settled(network: Network, start: Start | None) -> Settled:
    """The eager dispatch with its pullback: a recent one if that was of this network, and otherwise a new one."""
    unlabelled = _unlabelled(_prepared(network, start))
    for earlier in list(_latest.values()):
        if _same(earlier.program.network, unlabelled):
            report_oddities(network, earlier.variables())
            return earlier
    return _remembered(network, screened(solve_with_pullback, network, start))


def _same(first: Network, second: Network) -> bool:
    structures = {jax.tree.structure(first), jax.tree.structure(second)}
    return len(structures) == 1 and all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def _remembered(network: Network, outcome: Settled) -> Settled:
    key = id(network)
    if key not in _starts:
        weakref.finalize(network, _starts.pop, key, None)
        weakref.finalize(network, _latest.pop, key, None)
    _starts[key] = outcome.solved.result._start
    _latest.pop(key, None)
    room = _LATEST_VARIABLES
    for age, (other, earlier) in enumerate(reversed(list(_latest.items())), 1):
        room -= earlier.solved.solution.x.size
        if room < 0 or age >= _LATEST_COUNT:
            _latest.pop(other, None)
    _latest[key] = outcome
    return outcome


def start_of(init: Dispatch | None, network: Network | None = None) -> Start | None:
    """Where to start: from `init`, or else from an earlier eager dispatch of this very `network`."""
    if init is None:
        return None if network is None or under_transformation(network) else _starts.get(id(network))
    if not isinstance(init, Dispatch):
        raise TypeError(f"init must be the result of an earlier power.dispatch; got {type(init).__name__}.")
    return init._start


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


def guarded(task: Callable[..., Solved], network: Network, start: Start | None) -> Solved:
    """Call `task`, which is `solve` or a derivative of it, once. Raise at run time if it breaks a limit left out."""
    prepared = _prepared(network, start)
    limits = possible_limits(network) if start is None else start.limits
    grid = grid_of(network)
    program = _program(prepared, grid, limits)
    solved = with_line_flows(task(program, init=_solution_for(program, start)), grid)
    room = room_left(*jax.lax.stop_gradient((prepared, solved.result.line_flow, solved.result.generation))).least()

    def breaks(room: Values, watched: Values) -> Array:
        return (jnp.asarray(room).at[watched].set(0.0) < -TOLERANCE).any()

    one = eqx.error_if(
        jnp.ones(()),
        breaks(room.lines, program.watched.lines) | breaks(room.ramps, program.watched.ramps),
        "The dispatch breaks a line or ramp limit that `init` did not need. Take `init` from an eager "
        "power.dispatch of the present network, or leave it out to enforce every limit.",
    )
    # As a factor, the check is part of every derivative too, and so survives where the values are dead code.
    result, derivative = jax.tree.map(lambda leaf: one * leaf, (solved.result, solved.derivative))
    return _restartable(solved._replace(result=result, derivative=derivative), program, limits)


def screened(task: Callable[..., Solved], network: Network, start: Start | None) -> Settled:
    """Call `task` eagerly, again with other limits each time that one is broken."""
    prepared, grid, possible = _prepared(network, start), grid_of(network), possible_limits(network)
    report_false_ties(prepared)
    if start is None:
        _log.info("Looking for the limits that bind")
        limits = expected_limits(prepared, grid, possible)
    else:
        limits = start.limits
    lines, ramps = Screen(possible.lines, limits.lines), Screen(possible.ramps, limits.ramps)
    _log.info("Solving with %d line limits and %d ramp limits", len(limits.lines), len(limits.ramps))
    while True:
        limits = Limits(lines.watched, ramps.watched)
        program = _program(prepared, grid, limits)
        with jax.enable_x64(True):
            solved = _on_host(task(program, init=_solution_for(program, start), throw=False))
        status = solved.solution.status
        if status == dd.Status.unbounded and limits != possible:  # a limit that was left out may bound it
            _log.info("Solving again, with every limit")
            lines, ramps = Screen(possible.lines, possible.lines), Screen(possible.ramps, possible.ramps)
            continue
        if not solved.solution.ok:
            raise RuntimeError(failure_message(prepared, status))
        solved = with_line_flows(solved, grid)
        room = room_left(prepared, solved.result.line_flow, solved.result.generation).least()
        broken = len(lines.broken(room.lines)) + len(ramps.broken(room.ramps))
        if not broken:
            report_oddities(network, program.split(solved.solution.x))
            return Settled(program, _restartable(solved, program, limits))
        _log.info("Solving again: %d of the limits left out were broken", broken)
        lines.update(room.lines)
        ramps.update(room.ramps)


def _program(network: Network, grid: Grid, limits: Limits) -> DispatchProgram:
    watched = limits.watched()
    return DispatchProgram(_unlabelled(network), grid.rows(watched.lines), watched)


def _on_host(solved: Solved) -> Solved:
    """NumPy arrays for all that a user gets to see."""
    arrays = jax.tree.map(lambda leaf: np.array(leaf)[()], solved._replace(pullback=None))
    return arrays._replace(pullback=solved.pullback)


def _solution_for(program: DispatchProgram, start: Start | None) -> dd.Solution | None:
    """Even if it had other limits: a solve from cold would be another program to compile."""
    return start.solution if start is not None and start.shape == program.shape() else None


def _restartable(solved: Solved, program: DispatchProgram, limits: Limits) -> Solved:
    start = Start(limits, program.shape(), solved.solution)
    return solved._replace(result=dataclasses.replace(solved.result, _start=start))


def _prepared(network: Network, start: Start | None) -> Network:
    """The checked network in float64."""
    check(network)
    if start is not None:
        lines, generators = len(network.lines.names), len(network.generators.names)
        if max(start.limits.lines, default=-1) >= lines or max(start.limits.ramps, default=-1) >= generators:
            raise ValueError("init is the dispatch of another network, with more lines or generators.")
    # Copies, since JAX may remember a NumPy array's dtype from the user's calls in float32.
    return jax.tree.map(lambda leaf: array_module(leaf).array(leaf, dtype=float), network)


def _unlabelled(network: Network) -> Network:
    """Without the names, which would make each window of hours, and each renamed network, compile anew."""

    def blank(names: tuple[str, ...]) -> tuple[str, ...]:
        return ("",) * len(names)

    generators = dataclasses.replace(network.generators, carriers=blank(network.generators.carriers))
    tables: dict[str, Any] = {
        "generators": generators,
        "lines": network.lines,
        "links": network.links,
        "storage": network.storage,
    }
    blanked = {kind: dataclasses.replace(table, names=blank(table.names)) for kind, table in tables.items()}
    return dataclasses.replace(network, name="", times=(), out_of_service=(), buses=blank(network.buses), **blanked)
