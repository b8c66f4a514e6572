"""Measure the progress at a point, ask for the verdict when it may be a solution, and look for proofs that none exists."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._convex import verdict
from ..._convex.certificates import proves_infeasible, is_ray_of_descent
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._convex.scaling import Equilibration, Objective, Units, fitted_to_point
from ..._loop import select, when
from ..._solution import Status, first_status
from ..._tolerances import Tolerances
from .line_search import adapted
from .path import Direction, within_reach
from .state import Flag, Phase, Residuals, Result, State

IMPROVING = 0.7  # a residual that falls by this factor shows progress
SLOW = 0.01  # one that falls by less than this, on a face that stays, calls for better factors
REBALANCING = 30  # the most by which the floor on the curvature moves in one step
INEXACT = 1.5  # times the residual that an exact step would leave: beyond that the factors are to blame
HARMLESS = 1e-4  # an error that is this share of the gap does not hold the path up
LONG_STEP = 1e2  # a step of so many units may be a proof that there is no solution


def judge(
    presolved: Presolved, state: State, at: Linearisation, tol: Array, max_steps: int
) -> tuple[State, Residuals, Flag]:
    """The state with its verdict and new units, the residuals, and whether the last factors can serve again."""
    program, polishing, small = presolved.program, state.polishing, Tolerances(tol)
    running, on_path = ~state.result.done, ~state.is_polishing
    state = state._replace(active=jnp.where(on_path, within_reach(program, at, state.units), state.active))
    residuals = _residuals(program, state, at)

    residual, solved_for = residuals.equations, ~on_path & polishing.same_face
    improving = residual < IMPROVING * polishing.residual
    settled = solved_for & ((residual <= small.exact) | (~improving & (residual <= small.stagnant)))
    smoothed = on_path & (program.smoothing > 0) & (residuals.distance <= state.path.target)
    last = (state.phase == Phase.LAST) | (state.steps >= max_steps)
    asking = running & (settled | smoothed | last | state.result.has_ray)
    errors = when(asking, lambda _: verdict.errors(program, at, tol), state.result.errors)
    unbounded = state.result.has_ray & (errors.primal <= tol)
    solved = ~state.result.has_ray & (errors.largest <= tol) & (on_path | solved_for)
    status = first_status(
        (unbounded, Status.unbounded), (solved, Status.solved), (state.steps >= max_steps, Status.out_of_steps), otherwise=Status.numerical_failure
    )
    result = select(asking, Result(solved | unbounded | last, state.result.has_ray, status, errors), state.result)

    error = jnp.where(asking, errors.largest, polishing.error)
    improving |= error < IMPROVING * polishing.error
    slow = solved_for & ~result.done & (residual > jnp.maximum(SLOW * polishing.residual, small.exact))
    idle = polishing.idle + (solved_for & ~improving).astype(polishing.idle.dtype)
    polishing = polishing._replace(residual=jnp.where(solved_for, residual, jnp.inf), error=error, idle=idle)
    state = state._replace(result=result, polishing=polishing)

    if state.proximal is not None:
        state = state._replace(
            proximal=select(on_path, adapted(program.layout, state.proximal, at.stationarity), state.proximal)
        )
    moved = jnp.where(state.steps == 0, state.warm, on_path)
    units = select(moved & ~result.done, _refitted(program, state, at), state.units)
    units = units._replace(balance=_balance(program, state, residuals, slow))
    return state._replace(units=units), residuals, program.is_quadratic & solved_for & ~slow


def _residuals(program: Program, state: State, at: Linearisation) -> Residuals:
    graph, units, mu = program.graph, state.units, program.smoothing
    s, y = jnp.where(state.is_polishing, 0, state.iterate.s), at.point.y
    interior = program.cones.interior() & state.active
    primal = jnp.where(state.active, jnp.abs(at.c + s) / (units.c + s), 0)
    gap = jnp.where(interior, jnp.abs(s * y - mu) / jnp.where(mu > 0, jnp.minimum(mu + s * y, units.f), units.f), 0)
    gap, weight, primal = graph.reduce([gap, jnp.where(interior, units.weight, 0)], [primal])
    return Residuals(primal, graph.max(jnp.abs(at.stationarity) / units.gradient), gap / jnp.maximum(weight, 1))


def _refitted(program: Program, state: State, at: Linearisation) -> Units:
    """Units at the size of this point. The proportions of a nonlinear problem change with the point too."""
    units, curvature = state.units, at.jacobian.curvature
    if state.proximal is None:
        return fitted_to_point(units, Objective.of(at.gradient, curvature), at.point.x, program.graph)
    objective = Objective.of(at.gradient, curvature + jnp.where(state.is_polishing, 0, state.proximal.curvature))
    lower, upper = program.model.box()
    scaling = Equilibration.of(at.jacobian, program.cones.members, at.point.x)
    units = scaling.swept(units, objective, jnp.where(lower < upper, jnp.maximum(-lower, upper), jnp.inf))
    return fitted_to_point(units, objective, at.point.x, program.graph)


def _balance(program: Program, state: State, residuals: Residuals, slow: Flag) -> Array:
    """The floor on the curvature, moved so as to even out the two errors that the last step should not have left."""
    expected, small = state.path.expected, Tolerances(residuals.gap)
    primal, dual = (
        jnp.where(slow, found, jnp.fmax(found - INEXACT * due, 0)) + HARMLESS * residuals.gap + small.pivot_noise
        for found, due in ((residuals.primal, expected.primal), (residuals.dual, expected.dual))
    )
    factor = jnp.clip(jnp.sqrt(primal / dual), 1 / REBALANCING, REBALANCING)
    measured = slow | (program.is_quadratic & (state.phase == Phase.PATH) & ~state.result.done)
    balance = jnp.clip(jnp.where(measured & ~jnp.isnan(factor), factor, 1) * state.units.balance, *small.balance_range)
    return balance if program.is_quadratic else jnp.where(state.is_polishing, balance, 1)


def refute(presolved: Presolved, state: State, at: Linearisation, direction: Direction) -> Result:
    """The result, which is final if this step along the path proves that there is no solution."""
    program, units, (dx, _, dy), small = presolved.program, state.units, direction.step, Tolerances(at.c)
    graph, (lower, upper) = program.graph, program.model.box()
    longest_x, outgrown = graph.reduce([], [jnp.abs(dx) / units.x, jnp.abs(dx) / presolved.units.x])
    longest_y = graph.max(jnp.abs(dy) / units.y)

    def check(_: tuple[Flag, Flag]) -> tuple[Flag, Flag]:
        # What does not grow with the rest of the step is no part of the proof.
        y = jnp.where(jnp.abs(dy) > small.negligible * longest_y * units.y, program.cones.projected(dy), 0)
        free = jnp.isinf(jnp.where(dx > 0, upper, lower))
        ray = jnp.where(free & (jnp.abs(dx) > small.negligible * longest_x * units.x), dx, 0)
        return proves_infeasible(program, at, y / longest_y), is_ray_of_descent(program, at, ray / longest_x)

    suspect = ~state.result.done & ~state.is_polishing & (jnp.maximum(longest_y, outgrown) > LONG_STEP)
    infeasible, ray = when(suspect, check, (jnp.array(False), jnp.array(False)))
    infeasible, old = suspect & infeasible, state.result
    status = select(infeasible, Status.infeasible, old.status)
    return old._replace(done=old.done | infeasible, has_ray=old.has_ray | (suspect & ray), status=status)
