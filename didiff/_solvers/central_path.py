"""Mehrotra's predictor-corrector steps along the central path, where each slack times its multiplier is the same."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._loop import when, while_loop
from .._model.convex import Evaluation, Point
from .._model.convex_system import ConvexSystem, linearise
from .._model.layout import Dual
from .._model.setting import Mask, Setting
from .._model.units import Units
from .._schur.batched import epsilon
from .._schur.coupling.base import AbstractCoupling

TO_BOUNDARY = 0.99
FIRST_GAP = 0.3  # the least slack times multiplier after the first step, in units of the objective
MAX_BACKTRACKS = 25


class Iterate(NamedTuple):
    """A point with slacks `s`, which are one where a constraint is no inequality.

    Attributes:
        at: the optimality conditions there.
        active: the inequalities whose slack is falling faster than their multiplier.
        fresh: whether the next step is taken whole and then recentred, as the first one is.
        length: the fraction of the last step that was taken.
    """

    point: Point
    s: Dual
    at: Evaluation
    active: Mask
    fresh: Bool[Array, ""]
    length: Float[Array, ""]


class Direction(NamedTuple):
    point: Point
    s: Dual


def cold_start(setting: Setting) -> Iterate:
    units, inequality, layout = setting.units, setting.inequality, setting.model.layout
    room = setting.room
    s = jnp.maximum(room, units.c)
    if not setting.model.is_quadratic:  # The slack of a bound is its true distance, so that x stays inside.
        s = layout.join(layout.split(s)[0], *layout.split(jnp.where(room > 0, room, s))[1:])
    s = jnp.where(inequality, s, 1)
    point = Point(setting.start, jnp.where(inequality, units.f * units.weight / s, 0))
    return Iterate(point, s, setting.evaluate(point), inequality & False, jnp.array(True), jnp.ones_like(units.f))


def warm_start(setting: Setting, point: Point, known: Mask) -> Iterate:
    """An earlier solution, with multipliers where they are `known`. Under smoothing it is moved onto the path."""
    inequality, mu, (lower, upper) = setting.inequality, setting.smoothing, setting.model.box()
    x, y = jnp.clip(point.x, lower, upper), jnp.where(setting.present, point.y, 0)
    room = -setting.model.constraints(x)
    # A small slack must stand in for a missing multiplier. Among many constraints some are small by chance, and
    # holding one of those can leave the equations without a solution.
    negligible = jnp.where(known, epsilon(x) ** 0.75, epsilon(x) ** 0.35)
    active = inequality & (jnp.maximum(y / setting.units.y, negligible) > room / setting.units.c)
    s = jnp.where(inequality, jnp.maximum(room, mu / jnp.maximum(y, jnp.sqrt(mu / setting.units.compliance))), 1)
    point = Point(x, jnp.where(inequality, jnp.maximum(y, jnp.where(mu > 0, mu / s, 0)), y))
    return Iterate(point, s, setting.evaluate(point), active, jnp.array(False), jnp.ones_like(mu))


class Progress(NamedTuple):
    """The errors of an iterate, in units; whether it proves that there is no solution; whether it needs new units."""

    primal: Float[Array, ""]
    dual: Float[Array, ""]
    gap: Float[Array, ""]
    infeasible: Bool[Array, ""]
    outgrown: Bool[Array, ""]

    @property
    def distance(self) -> Float[Array, ""]:
        return jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)


def progress(setting: Setting, iterate: Iterate, before: Iterate, units: Units) -> Progress:
    """The proof is Farkas's. By convexity y . c(x') >= y . c(x) + reaction . (x' - x), which may be positive for
    every x' within reach, and then none of them is feasible.

    Regularisation lets y grow only so fast. If the rows are linear, its last change is the sharper certificate.
    """
    graph, at, (x, y), eps = setting.graph, iterate.at, iterate.point, epsilon(iterate.s)
    dual, primal, gap = _residuals(setting, iterate, units)
    reach, far, dy = units.x + jnp.abs(x), eps**-0.35, y - before.point.y
    excess, change = (weights * at.c - eps**0.7 * jnp.abs(weights) * units.c for weights in (y, dy))
    change = jnp.where(setting.inequality & (dy < 0), far * dy * units.c, change)
    shift = jnp.abs(at.reaction - before.at.reaction) + eps * jnp.abs(at.reaction)
    excess, change, gap, primal = graph.reduce([excess, change, gap], [primal])
    relief, shift, dual, size = graph.reduce([jnp.abs(at.reaction) * reach, shift * reach], [dual, reach / units.x])
    infeasible = (excess > far * relief) | (
        setting.model.is_quadratic & (iterate.length > 0.1) & (change > far * shift)
    )
    return Progress(primal, dual, setting.share * gap, infeasible, size > far)


def advance(
    setting: Setting, iterate: Iterate, units: Units, ceiling: Array, coupling: AbstractCoupling
) -> tuple[Iterate, Array]:
    """One step, and the next `ceiling` on the merit of a nonlinear problem's iterates."""
    inequality, s, y = setting.inequality, iterate.s, iterate.point.y
    compliance = jnp.where(inequality, s / y, 0)
    system = linearise(setting, iterate.point, units, setting.present, compliance, epsilon(s) ** 0.75, coupling)
    direction, reach = _predict_and_correct(setting, iterate, system)
    length = jnp.minimum(1, TO_BOUNDARY * reach)
    active = inequality & (direction.s * y < direction.point.y * s)
    if setting.model.is_quadratic:
        length = jnp.where(iterate.fresh, 1, length)
        point, s = when(iterate.fresh, lambda moved: _recentred(setting, *moved), _moved(iterate, direction, length))
        return Iterate(point, s, setting.evaluate(point), active, jnp.array(False), length), ceiling
    return _backtrack(setting, iterate._replace(active=active), direction, length, units, ceiling)


def merit(setting: Setting, iterate: Iterate, units: Units) -> Float[Array, ""]:
    """A smoother distance, which falls along a Newton direction."""
    graph, (dual, primal, gap) = setting.graph, _residuals(setting, iterate, units)
    primal, gap = graph.reduce([primal**2 / (len(primal) * graph.devices), gap])
    return jnp.sqrt(graph.dot(dual, dual) / (len(dual) * graph.devices)) + jnp.sqrt(primal) + setting.share * gap


def _residuals(setting: Setting, iterate: Iterate, units: Units) -> tuple[Array, Array, Array]:
    s, y, at, mu = jnp.where(setting.inequality, iterate.s, 0), iterate.point.y, iterate.at, setting.smoothing
    gap = jnp.abs(s * y - mu) / jnp.where(mu > 0, jnp.minimum(mu + s * y, units.f), units.f)
    primal = jnp.abs(at.c + s) / (units.c + s)
    return jnp.abs(at.stationarity) / units.gradient, primal, jnp.where(setting.inequality, gap, 0)


def _predict_and_correct(setting: Setting, iterate: Iterate, system: ConvexSystem) -> tuple[Direction, Array]:
    """A direction, and how many times it can be taken before a slack or a multiplier is zero.

    Both solves aim at s y + s dy + y ds = target. The predictor aims at the end of the path. How far it gets sets the
    corrector's target, which also makes up for the predictor's neglected product ds dy.
    """
    graph, inequality, at, mu = setting.graph, setting.inequality, iterate.at, setting.smoothing
    s, y = iterate.s, jnp.where(inequality, iterate.point.y, 1)

    def solve(state: tuple) -> tuple:
        solves, target, _, _ = state
        wanted = jnp.where(inequality, target / y, 0)
        step = system.step(-at.stationarity, -at.c - wanted)
        ds = jnp.where(inequality, wanted - s - system.compliance * step.y, 0)
        products = [jnp.where(inequality, s * y - mu, 0), ds * step.y]
        gap, second, rate = graph.reduce(products, [jnp.where(inequality, jnp.maximum(-ds / s, -step.y / y), 0)])
        gap, reach = setting.share * gap, 1 / rate
        length = jnp.minimum(reach, 1)
        predicted = gap + length * (length * setting.share * second - gap)
        centring = jnp.where(gap > 0, gap * jnp.clip(predicted / gap, 0, 1) ** 3, 0)
        # After a short step the prediction is too poor for its product to help.
        product = jnp.where(iterate.length > 0.1, 1, length) * ds * step.y
        return solves + 1, mu + centring * setting.units.weight - product, Direction(step, ds), reach

    solves = jnp.where(iterate.fresh & setting.model.is_quadratic, 1, 2)
    start = (jnp.array(0), jnp.full_like(s, mu), Direction(iterate.point, s), mu)
    return while_loop(lambda state: state[0] < solves, solve, start, iterate.length)[2:]


def _moved(iterate: Iterate, direction: Direction, length: Array | float) -> tuple[Point, Dual]:
    # A direction that is not finite has the length zero.
    old, change = (iterate.point, iterate.s), tuple(direction)
    return jax.tree.map(lambda value, d: jnp.where(length > 0, value + length * d, value), old, change)


def _recentred(setting: Setting, point: Point, s: Dual) -> tuple[Point, Dual]:
    """After a whole first step, which finds the scale of the solution, make slacks and multipliers positive again."""
    units, inequality, (x, y) = setting.units, setting.inequality, point
    slack, price = s / units.c, y / units.y
    deficit = jnp.maximum(-jnp.minimum(slack, price), 0)
    mean = setting.share * setting.graph.dot(units.weight, jnp.where(inequality, deficit**2, 0))
    mu = jnp.maximum(mean, FIRST_GAP) + setting.smoothing / units.f
    # The two positive numbers whose difference is that of slack and price, and whose product is mu.
    half = (slack - price) / 2
    larger = jnp.abs(half) + jnp.hypot(half, jnp.sqrt(mu))
    slack = jnp.where(half > 0, larger, mu / larger)
    return Point(x, jnp.where(inequality, mu / slack * units.y, y)), jnp.where(inequality, slack * units.c, 1)


def _backtrack(
    setting: Setting, iterate: Iterate, direction: Direction, length: Array, units: Units, ceiling: Array
) -> tuple[Iterate, Array]:
    """Shorten the step until its merit is below the ceiling, which trails the merit and so lets it rise for a while."""

    def trial(state: tuple) -> tuple:
        tries, _, _ = state
        fraction = length * 0.5 ** tries.astype(length.dtype)
        point, s = _moved(iterate, direction, fraction)
        moved = Iterate(point, s, setting.evaluate(point), iterate.active, jnp.array(False), fraction)
        return tries + 1, moved, merit(setting, moved, units)

    def rejected(state: tuple) -> Array:
        return ~(state[2] <= ceiling) & (state[0] < MAX_BACKTRACKS)

    _, moved, reached = while_loop(rejected, trial, (jnp.array(0), iterate, jnp.nan * length), length)
    return moved, (ceiling + reached) / 2
