"""The default solver for convex and QP blocks: follow the central path, and polish as early as that works."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._model.convex import Point
from .._model.found import ConvexFound
from .._model.guess import Supplied
from .._model.inspection import Errors, inspect
from .._model.layout import join
from .._model.setting import Mask, Setting, is_concave, set_up
from .._model.units import Units
from .._problem.lowering import Lowered
from .._schur.batched import epsilon
from .._schur.coupling.base import AbstractCoupling
from .._solution import Stats, Status, first_status
from .base import AbstractSolver, check_settings, select, tolerance
from .central_path import Iterate, advance, cold_start, distance, merit, proves_infeasible, warm_start
from .polish import polish

HANDOVER = 1e-3  # the distance at which polishing is first tried
TIGHTEN = 1e-2  # and the factor on it after each try that fails
LEG = 15  # the most steps before the units are fitted again
ROUNDS = 20  # the most rounds in one try
PATIENCE = 3  # legs that may go by without progress


class InteriorPoint(AbstractSolver):
    """Primal-dual predictor-corrector steps, then polishing. The default for convex and QP blocks.

    Args:
        tol: the largest error in any optimality condition, relative to the size of its terms. By default 1e-9 in
            float64 and 1e-5 in float32. A polished solution is usually exact to rounding.
        max_steps: the most steps, rounds of polishing included.
        coupling: how each step solves the coupling system. By default `Dense` or `Banded`.
    """

    tol: Any = None
    max_steps: int = eqx.field(static=True, default=200)
    coupling: AbstractCoupling | None = None

    def __check_init__(self) -> None:
        check_settings(self.tol, self.max_steps, self.coupling)

    def prepare(self, problem: Lowered, init: Supplied | None) -> tuple[AbstractSolver, Supplied | None]:
        if not problem.is_convex:
            raise TypeError("`InteriorPoint` needs convex or QP blocks, but a family is `KKTBlocks`. Use `Newton`.")
        return self, init

    def run(self, problem: Lowered, start: Supplied | None) -> ConvexFound:
        setting = set_up(problem)
        point = None if start is None else setting.model.point(start.flattened(problem)[0])
        return self.search(setting, point, self.coupling_for(problem))

    def search(self, setting: Setting, start: Point | None, coupling: AbstractCoupling) -> ConvexFound:
        """Solve from `start` if that works quickly, and otherwise from cold."""
        tol = tolerance(self.tol, setting.start.dtype, 1e-5, 1e-9)
        cold = cold_start(setting)
        first = cold if start is None else warm_start(setting, start)
        exact, eps = setting.smoothing == 0, epsilon(tol)

        def attempt(state: _Search) -> _Search:
            # Follow the path for one leg.
            steps = jnp.where(state.last | (state.warm & exact), 0, jnp.minimum(LEG, self.max_steps - state.steps))
            leg = _follow(setting, state.iterate, state.units, state.target, steps, coupling)
            iterate, steps = leg.iterate, state.steps + leg.steps
            units = setting.fitted(state.units, iterate.point, iterate.at)

            # Polish, and inspect the result. With no round of polishing that is the iterate itself.
            promising = exact & ~state.last & ~leg.infeasible & (state.warm | (leg.distance < 0.1))
            rounds = jnp.where(promising, jnp.minimum(ROUNDS, self.max_steps - steps), 0)
            polished = polish(setting, iterate.point, iterate.active, units, rounds, coupling)
            certified, steps = polished.rounds > 0, steps + polished.rounds
            point = select(certified, polished.point, iterate.point)
            errors = inspect(setting, point, units)
            solved = errors.within(tol) & (certified | ~exact | state.last)
            held = jnp.where(certified, polished.held, setting.present)
            gap = jnp.where(certified | ~setting.inequality, 0, jnp.where(exact, iterate.s * point.y, setting.smoothing))
            result = _Result(point, held, gap, units, errors, solved, certified | ~exact)

            # Decide how to go on. The last attempt only inspects the best iterate.
            better = ~state.warm & (leg.distance < state.best_distance)
            best, best_units = select(better, (iterate, units), (state.best, state.best_units))
            idle = jnp.where(state.warm | (leg.distance < leg.first_distance / 2), 0, state.idle + 1)
            runaway = _is_runaway(setting, iterate) & ~state.warm & ~state.last
            spent = (idle >= PATIENCE) | (leg.distance < eps) | ~jnp.isfinite(leg.distance) | (runaway & (idle > 0))
            last = (spent & ~state.warm) | (steps >= self.max_steps)
            infeasible = leg.infeasible & ~state.warm
            cause = first_status(
                (state.last, state.cause),
                (infeasible, Status.infeasible),
                (runaway, Status.unbounded),
                (steps >= self.max_steps, Status.out_of_steps),
                otherwise=Status.numerical_failure,
            )
            target = jnp.where(leg.distance <= state.target, TIGHTEN * leg.distance, state.target)
            iterate, units = select(last, (best, best_units), (iterate, units))
            if start is not None:
                restart = (cold, setting.units, initial.target)
                iterate, units, target = select(state.warm, restart, (iterate, units, target))
            best_distance = jnp.where(better, leg.distance, state.best_distance)
            done = solved | infeasible | state.last
            warm = jnp.array(False)
            return _Search(
                iterate, units, target, best, best_units, best_distance, result, cause, steps, idle, warm, last, done
            )

        no, none, huge = jnp.array(False), jnp.array(0), jnp.full_like(tol, jnp.inf)
        nothing = _Result(cold.point, setting.present, 0 * cold.s, setting.units, Errors(*[huge] * 5), no, no)
        initial = _Search(
            iterate=first,
            units=setting.units,
            target=jnp.where(exact, HANDOVER, tol / 10),
            best=cold,
            best_units=setting.units,
            best_distance=huge,
            result=nothing,
            cause=Status(jnp.asarray(Status.numerical_failure.code)),
            steps=none,
            idle=none,
            warm=jnp.array(start is not None),
            last=no,
            done=setting.fault != Status.solved,
        )
        end = lax.while_loop(lambda state: ~state.done, attempt, initial)
        return _conclude(setting, end.result, end.cause, end.steps)


class _Result(NamedTuple):
    point: Point
    held: Mask
    gap: Array
    units: Units
    errors: Errors
    solved: Bool[Array, ""]
    certified: Bool[Array, ""]


class _Search(NamedTuple):
    iterate: Iterate
    units: Units
    target: Float[Array, ""]
    best: Iterate
    best_units: Units
    best_distance: Float[Array, ""]
    result: _Result
    cause: Status  # of the failure, should this attempt be the last
    steps: Int[Array, ""]
    idle: Int[Array, ""]
    warm: Bool[Array, ""]
    last: Bool[Array, ""]
    done: Bool[Array, ""]


class _Leg(NamedTuple):
    iterate: Iterate
    distance: Float[Array, ""]
    first_distance: Float[Array, ""]
    ceiling: Float[Array, ""]
    infeasible: Bool[Array, ""]
    steps: Int[Array, ""]


def _follow(
    setting: Setting, iterate: Iterate, units: Units, target: Array, max_steps: Array, coupling: AbstractCoupling
) -> _Leg:
    """Step along the central path until the distance is down to `target`."""

    def step(leg: _Leg) -> _Leg:
        iterate, ceiling = advance(setting, leg.iterate, units, leg.ceiling, coupling)
        reached = distance(setting, iterate, units)
        iterate = select(jnp.isfinite(reached), iterate, leg.iterate)
        return _Leg(iterate, reached, first, ceiling, proves_infeasible(setting, iterate, units), leg.steps + 1)

    def unfinished(leg: _Leg) -> Array:
        going = (leg.distance > target) & jnp.isfinite(leg.distance) & ~leg.infeasible
        return (going | (leg.steps == 0)) & (leg.steps < max_steps)

    first = distance(setting, iterate, units)
    ceiling = first if setting.model.is_quadratic else 10 * merit(setting, iterate, units)
    return lax.while_loop(unfinished, step, _Leg(iterate, first, first, ceiling, jnp.array(False), jnp.array(0)))


def _is_runaway(setting: Setting, iterate: Iterate) -> Bool[Array, ""]:
    """Whether x has gone very far, downhill all the way, and nearly without leaving the feasible set."""
    graph, units, at, x = setting.graph, setting.units, iterate.at, iterate.point.x
    size, far = graph.max(jnp.abs(x) / units.x), epsilon(x) ** -0.35
    violation = graph.max(jnp.where(setting.inequality, at.c, jnp.abs(at.c)) / units.c)
    return (size > far) & (violation < size / far) & (graph.total(at.gradient * x) < 0)


def _conclude(setting: Setting, result: _Result, cause: Status, steps: Array) -> ConvexFound:
    model, layout, (x, y), held = setting.model, setting.model.layout, result.point, result.held
    concave = False if model.is_quadratic else is_concave(model.jacobian(result.point), result.units)
    status = first_status(
        (setting.fault != Status.solved, setting.fault),
        (concave, Status.not_convex),
        (result.solved, Status.solved),
        otherwise=cause,
    )
    if all(layout.bounded):  # A fixed variable's one multiplier belongs to the bound that it presses against.
        (rows, lower, upper), (held_rows, low, high) = layout.split(y), layout.split(held)
        up = layout.split(setting.equality)[1] & (lower < 0)
        y = layout.join(rows, jnp.where(up, 0, lower), jnp.where(up, -lower, upper))
        held = layout.join(held_rows, low & ~up, high | up)
    errors, certified = result.errors, result.certified & (status == Status.solved)
    stats = Stats(steps, errors.primal, errors.dual, certified, errors.margin)
    useful = (status == Status.solved) | (status == Status.out_of_steps)
    u = jnp.where(useful, join([x, y]), join([setting.start, jnp.zeros_like(y)]))
    return ConvexFound(u, status, stats, setting, result.units, held, result.gap)
