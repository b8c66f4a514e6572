"""The default solver for convex and QP blocks: follow the central path, and polish as early as that works."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._loop import while_loop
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
from .central_path import Iterate, cold_start, warm_start
from .leg import follow
from .polish import polish

HANDOVER = 1e-2  # the distance at which polishing is first tried
TIGHTEN = 1e-2  # and the factor on it after each try that fails
PROMISING = 0.1  # the distance below which it is tried at the end of any leg
LEG = 15  # the most steps before the units are fitted again
ROUNDS = 20  # the most rounds in one try
PATIENCE = 4  # legs that may go by without progress
GROWTH = 30  # a leg in which the objective's unit grows this much is still finding the scale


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
        if start is None:
            return self.search(setting, None, self.coupling_for(problem))
        point, known = map(setting.model.point, start.flattened(problem))
        return self.search(setting, warm_start(setting, point, known.y), self.coupling_for(problem))

    def search(self, setting: Setting, start: Iterate | None, coupling: AbstractCoupling) -> ConvexFound:
        """Solve from `start` if that works quickly, and otherwise from cold."""
        tol = tolerance(self.tol, setting.start.dtype, 1e-5, 1e-9)
        cold, exact, eps = cold_start(setting), setting.smoothing == 0, epsilon(tol)
        first_target = jnp.where(exact, HANDOVER, tol / 10)

        def attempt(state: _Search) -> _Search:
            budget = jnp.where(state.last | (state.warm & exact), 0, jnp.minimum(LEG, self.max_steps - state.steps))
            leg = follow(setting, state.iterate, state.units, state.left, state.target, budget, coupling)
            stalled, distance, infeasible = leg.stalled, leg.progress.distance, leg.progress.infeasible
            iterate, steps = leg.iterate._replace(fresh=leg.iterate.fresh | stalled), state.steps + leg.steps
            units = setting.fitted(state.units._replace(balance=leg.balance), iterate.point, iterate.at)

            promising = exact & ~infeasible & (state.warm | leg.closed | ((distance < PROMISING) & ~stalled))
            budget = jnp.where(promising, jnp.minimum(ROUNDS, self.max_steps - steps), 0)
            bold = ~state.warm & (state.target == first_target)
            polished = polish(setting, iterate.point, iterate.active, units, bold, budget, coupling)
            certified, steps = polished.stayed, steps + polished.rounds
            point, held = select(certified, (polished.point, polished.held), (iterate.point, setting.present))
            units = units._replace(balance=jnp.where(polished.settled, polished.balance, units.balance))
            errors = inspect(setting, point, units)
            solved = errors.within(tol) & (certified | ~exact | state.last)

            size, runaway = _runaway(setting, iterate)
            grown = units.f > GROWTH * state.units.f  # Distances before and after then do not compare.
            idle = jnp.where(stalled | (distance >= state.distance / 2), state.idle + ~grown, 0)
            spent = idle >= jnp.where(leg.closed, 2, PATIENCE)
            spent |= (distance < eps**0.85) | (runaway & (size > eps**-0.8))
            status = first_status(
                (solved, Status.solved),
                (infeasible, Status.infeasible),
                (runaway, Status.unbounded),
                (steps >= self.max_steps, Status.out_of_steps),
                otherwise=Status.numerical_failure,
            )
            target = jnp.where(distance <= state.target, TIGHTEN * distance, state.target)
            done, last = solved | infeasible | state.last, spent | (steps >= self.max_steps)
            onward = (iterate, units, target, jnp.where(stalled, huge, distance), leg.left, idle, last, done)
            if start is not None:
                restart = (cold, setting.units, first_target, huge, one, none, steps >= self.max_steps, no)
                onward = select(state.warm & ~solved, restart, onward)
            return _Search(*onward, no, steps, _Result(point, held, errors, certified, status))

        no, none, huge = jnp.array(False), jnp.array(0), jnp.full_like(tol, jnp.inf)
        one = jnp.ones_like(tol)
        first = cold if start is None else start
        nothing = _Result(cold.point, setting.present, Errors(*[huge] * 5), no, setting.fault)
        done, warm = setting.fault != Status.solved, jnp.array(start is not None)
        initial = _Search(first, setting.units, first_target, huge, one, none, no, done, warm, none, nothing)
        return _conclude(setting, while_loop(lambda state: ~state.done, attempt, initial, setting.units.f))


class _Result(NamedTuple):
    """The outcome of an attempt: the polished point if it is `certified`, and otherwise the iterate."""

    point: Point
    held: Mask
    errors: Errors
    certified: Bool[Array, ""]
    status: Status


class _Search(NamedTuple):
    """Each attempt follows the path until the distance is down to `target`, polishes, and inspects the result.

    A `warm` attempt polishes the user's start at once. The `last` one only inspects the iterate.
    """

    iterate: Iterate
    units: Units
    target: Float[Array, ""]
    distance: Float[Array, ""]
    left: Float[Array, ""]
    idle: Int[Array, ""]
    last: Bool[Array, ""]
    done: Bool[Array, ""]
    warm: Bool[Array, ""]
    steps: Int[Array, ""]
    result: _Result


def _runaway(setting: Setting, iterate: Iterate) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """How far x has gone, and whether that is along a ray: very far, downhill, and hardly nearing any constraint."""
    graph, units, at, x = setting.graph, setting.units, iterate.at, iterate.point.x
    (work, size), far = graph.reduce([at.gradient * x], [jnp.abs(x) / units.x]), epsilon(x) ** -0.35
    approach = jnp.where(setting.inequality, at.c + setting.room, jnp.abs(at.c))
    return size, (size > far) & (graph.max(approach / units.c) < size / far) & (work < 0)


def _conclude(setting: Setting, end: _Search) -> ConvexFound:
    model, layout, ((x, y), held, errors, certified, status) = setting.model, setting.model.layout, end.result
    if not model.is_quadratic:
        concave = (setting.fault == Status.solved) & is_concave(model.jacobian(Point(x, y)), end.units)
        # An equality with no slope at the start was left out as a constant, which it is only if it is affine.
        now, before = (model.constraints(point) for point in (x, setting.start))
        bent = (status == Status.solved) & layout.graph.any(layout.split(~setting.present & (now != before))[0])
        status = first_status((concave | bent, Status.not_convex), otherwise=status)
    smooth = setting.smoothing > 0
    gap = jnp.where(certified | ~setting.inequality, 0, jnp.where(smooth, setting.smoothing, end.iterate.s * y))
    if all(layout.bounded):  # A fixed variable's one multiplier belongs to the bound that it presses against.
        (rows, lower, upper), (held_rows, low, high) = layout.split(y), layout.split(held)
        up = layout.split(setting.equality)[1] & (lower < 0)
        y = layout.join(rows, jnp.where(up, 0, lower), jnp.where(up, -lower, upper))
        held = layout.join(held_rows, low & ~up, high | up)
    exact = (certified | smooth) & (status == Status.solved)
    stats = Stats(end.steps, errors.primal, errors.dual, exact, errors.margin)
    useful = (status == Status.solved) | (status == Status.out_of_steps)
    u = jnp.where(useful, join([x, y]), join([setting.start, jnp.zeros_like(y)]))
    return ConvexFound(u, status, stats, setting, end.units, held, gap)
