"""From a point near the solution to the solution itself, by finding its active set.

Each round solves the equations of the present guess. Inequalities that are then violated join the set, and those
with a negative multiplier leave it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._loop import while_loop
from .._model.convex import Evaluation, Point
from .._model.convex_system import ConvexSystem, linearise
from .._model.layout import Primal
from .._model.pieces import clearance
from .._model.setting import Mask, Setting
from .._model.units import Units
from .._schur.batched import epsilon
from .._schur.coupling.base import AbstractCoupling
from .._schur.refine import damping
from .base import select

PATIENCE = 3  # rounds that may go by without progress
SOLVES = 3  # the most with one set of factors
CHURN = 0.2  # a guess is given up if this share of the inequalities would have to change


class Polished(NamedTuple):
    """`point` solves the equations of `held` if `settled`. The rest measures progress."""

    point: Point
    held: Mask
    settled: Bool[Array, ""]
    balance: Float[Array, ""]
    rounds: Int[Array, ""]
    fewest: Float[Array, ""]
    residual: Float[Array, ""]
    idle: Int[Array, ""]

    @property
    def stayed(self) -> Bool[Array, ""]:
        """Whether the last round solved for this very set, and found no sign wrong."""
        return jnp.isfinite(self.residual)


def polish(
    setting: Setting,
    start: Point,
    active: Mask,
    units: Units,
    bold: Array,
    max_rounds: Array,
    coupling: AbstractCoupling,
) -> Polished:
    """Whether the result is a solution is for `inspect` to say.

    A `bold` try damps so little that one solve is usually exact, but dependent rows get noisy multipliers.
    """
    model, inequality, eps = setting.model, setting.inequality, epsilon(start.x)
    softness = jnp.where(bold, eps**0.8, damping(start.x))

    def improve(state: Polished) -> Polished:
        held, point = state.held, _pinned(setting, state.point, state.held)
        balanced = units._replace(balance=state.balance)
        system = linearise(setting, point, balanced, held, jnp.zeros_like(point.y), softness, coupling)
        (x, y), _, changed, changes, primal, dual, _ = _solve(setting, system, point)
        residual, stays = jnp.maximum(primal, dual), changes == 0
        slow = stays & (model.is_quadratic | (residual > 0.01 * state.residual))
        hopeless = changes > 20 + jnp.minimum(2 * state.fewest, CHURN * setting.inequalities)
        progress = jnp.where(stays, residual < 0.7 * state.residual, changes < state.fewest)
        # The equations of a wrong set may have no solution. What that did to the point must not outlive the set.
        if model.is_quadratic:
            point = select(stays, Point(x, y), start)
        else:
            _, lower, upper = model.layout.split(held & changed)
            point = Point(jnp.where(lower | upper, start.x, x), jnp.where(stays, y, start.y))
        return Polished(
            point,
            _one_bound_each(setting, held ^ changed, start),
            stays & ((residual <= eps**0.8) | (~progress & (residual <= eps**0.5))),
            jnp.where(slow, balanced.rebalanced(primal, dual, eps**0.85).balance, state.balance),
            state.rounds + 1,
            jnp.where(stays, state.fewest, jnp.minimum(changes, state.fewest)),
            jnp.where(stays, residual, jnp.inf),
            jnp.where(hopeless, PATIENCE, state.idle + ~progress),
        )

    def unfinished(state: Polished) -> Array:
        return ~state.settled & (state.rounds < max_rounds) & (state.idle < PATIENCE)

    held, none, huge = _one_bound_each(setting, setting.equality | active, start), jnp.array(0), jnp.inf * units.f
    first = Polished(start, held, jnp.array(False), units.balance, none, huge, huge, none)
    end = while_loop(unfinished, improve, first, units.f)
    x, y = _pinned(setting, end.point, end.held)
    return end._replace(point=Point(jnp.clip(x, *model.box()), jnp.where(inequality, jnp.maximum(y, 0), y)))


class _Solved(NamedTuple):
    """A point, the inequalities that should join or leave the set there, and the errors in the set's equations."""

    point: Point
    at: Evaluation
    changed: Mask
    changes: Float[Array, ""]
    primal: Float[Array, ""]
    dual: Float[Array, ""]
    solves: Int[Array, ""]


def _solve(setting: Setting, system: ConvexSystem, start: Point) -> _Solved:
    """A Newton step. If the equations are linear and the set stays, further solves remove the factors' bias."""
    model, graph, held, units, eps = setting.model, setting.graph, system.held, system.units, epsilon(start.x)

    def solve(state: _Solved) -> _Solved:
        dx, dy = system.step(-state.at.stationarity, -jnp.where(held, state.at.c, 0))
        x, y = state.point.x + dx, state.point.y + dy
        if not model.is_quadratic:
            x, below, above = _kept_inside(setting, state.point.x, x)
        at = setting.evaluate(Point(x, y))
        violated = at.c > eps**0.75 * units.c
        if not model.is_quadratic:
            violated = model.layout.join(model.layout.split(violated)[0], below, above)
        changed = setting.inequality & jnp.where(held, y < -(eps**0.75) * units.y, violated)
        changes, primal = graph.reduce([changed], [jnp.where(held, jnp.abs(at.c) / units.c, 0)])
        dual = graph.max(jnp.abs(at.stationarity) / units.gradient)
        return _Solved(Point(x, y), at, changed, changes, primal, dual, state.solves + 1)

    def unfinished(state: _Solved) -> Array:
        return (state.changes == 0) & (jnp.maximum(state.primal, state.dual) > eps**0.8) & (state.solves < SOLVES)

    first = _Solved(start, setting.evaluate(start), held, 0 * units.f, jnp.inf * units.f, 0 * units.f, jnp.array(0))
    return while_loop(unfinished, solve, first, units.f) if model.is_quadratic else solve(first)


def _pinned(setting: Setting, point: Point, held: Mask) -> Point:
    """The point with x exactly on the bounds that are held, and no multiplier for what is not held."""
    (lower, upper), (_, low, high) = setting.model.box(), setting.model.layout.split(held)
    return Point(jnp.where(low, lower, jnp.where(high, upper, point.x)), jnp.where(held, point.y, 0))


def _one_bound_each(setting: Setting, held: Mask, start: Point) -> Mask:
    """Of a variable's two bounds, at most the one with the larger multiplier."""
    layout = setting.model.layout
    if not all(layout.bounded):
        return held
    (rows, low, high), (_, lower, upper) = layout.split(held), layout.split(start.y)
    return layout.join(rows, low & ~(high & (upper > lower)), high & ~(low & (upper <= lower)))


def _kept_inside(setting: Setting, old: Primal, new: Primal) -> tuple[Primal, Array, Array]:
    """A step that would cross a bound, bent to approach it instead; and the lower and upper bounds that it reaches.

    The distance shrinks by exp(-step / distance), which is Newton's step in its logarithm. That finds at once an
    optimum that an entropy keeps just inside, and still reaches in a round or two a bound that is really active.
    """
    reached = []
    for bound, inward in zip(setting.model.box(), (1, -1), strict=True):
        room, outward = inward * (old - bound), inward * (old - new)
        crossing = (outward > 0) & (outward >= room)
        left = room * jnp.exp(-outward / room)
        new = jnp.where(crossing, bound + inward * left, new)
        reached.append(crossing & (left <= clearance(bound)))
    return new, reached[0], reached[1]
