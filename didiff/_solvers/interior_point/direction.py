"""The Newton direction: Mehrotra's predictor-corrector method, on the homogeneous embedding.

Each solve has the matrix of `_convex/kkt`, and meets

    H dx + J'dy = -eta r_d,        J dx + ds = -eta r_p,        s + ds + W dy = aim.

The solves differ in eta and in the aim. They share one loop, so that the back-substitution is compiled once.
docs/method.md derives them.
"""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._convex.cones import Cones
from ..._convex.kkt import KKTSystem
from ..._convex.layout import Dual, Primal
from ..._convex.model import Point
from ..._convex.pairs import Pair
from ..._convex.program import Linearisation, Program
from ..._numerics.fusion import together
from ..._numerics.loop import anywhere, in_place, replaced, select, when, while_loop
from .measuring import Measures
from .state import Count, Flag, Iterate, Phase, Scalar, State

# Mehrotra's correction can jam or cycle (Salahi, Peng and Terlaky, 2007). So after a step that is shorter than this,
# or so many without progress, the affine step's product counts only in proportion to the length.
RELIABLE, CYCLING = 0.1, 7
LAG = 0.1  # In a nonlinear problem the gap stays above this share of |dx|'|r_d|, or the steps jam at the boundary.
FAR = 1e-2  # the distance above which the bias from forgetting multipliers, about the regularisation, is harmless
CENTRED = 0.3  # the scaled r_d above which a search for a certificate must first get back to the path

# Gondzio (1996): a corrector moves the products of a longer trial step into a box around their target.
BOX = 0.1, 10
TRIAL = 2, 0.2  # The trial length is the first times the last length, plus the second.
LONG_ENOUGH, WORTH_KEEPING = 0.9, 0.01  # the length from which none is tried, and the least that one must add


class Direction(NamedTuple):
    """A change of (x, s, y, kappa) and of tau. Its x is that of x / tau, and the rest are those of the embedding.

    Attributes:
        eta: the share of the residuals that the whole step removes.
        longest: the length at which a slack, a multiplier, tau or kappa leaves its cone.
        slope: of the mean of slack times multiplier, which is a quadratic in the length. `bend` is its last term.
    """

    change: Iterate
    dtau: Scalar
    eta: Scalar
    longest: Scalar
    slope: Scalar
    bend: Scalar

    def mu_after(self, mu: Scalar, length: Scalar) -> Scalar:
        return mu + length * (self.slope + length * self.bend)


class _Solve(IntEnum):
    """In their order. Polishing and the first step take only the affine one."""

    TAU = 0  # how the rest moves with tau
    AFFINE = 1  # the predictor, which aims at the end of the path
    COMBINED = 2  # the affine and the centring step together, with the predictor's term of second order
    CORRECTOR = 3
    SECOND_CORRECTOR = 4
    NONE = 5


class _TauColumn(NamedTuple):
    """For dtau = 1 the change of x, and of s and y beyond their growth with tau; and dtau's coefficient in the gap."""

    change: Iterate
    pivot: Scalar


class _Solves(NamedTuple):
    """The next solve and the best direction so far. The next aims at sigma mu, and takes `trust` times its product."""

    next: Count
    direction: Direction
    column: _TauColumn | None
    sigma: Scalar
    trust: Scalar


def newton_direction(
    program: Program, state: State, at: Linearisation, measures: Measures, system: KKTSystem
) -> Direction:
    """The direction of any phase."""
    # Polishing takes the active constraints for equalities, so that no cone has a say.
    cones = program.cones.without(~state.active | state.is_polishing)
    follows, mu, weight = state.phase == Phase.PATH, measures.mu, state.scales.weight
    embedded = follows & state.progress.embedded & (mu > 0)
    only_centring = follows & _needs_centring(program, state, at, measures)
    forgotten = None if program.is_quadratic else _forgotten(program, state, at, measures)
    has_correctors = program.is_quadratic and not cones.curved

    def solve(last: _Solves) -> _Solves:
        # Otherwise XLA hoists cheap arithmetic on these out of the loop, and each piece costs a pass over memory.
        this, iterate, c = lax.optimization_barrier((last.next, state.iterate, at.c))
        best, goal, finished = last.direction, last.sigma * mu, this == _Solve.NONE  # It may wait for its batch.
        correcting = (this >= _Solve.CORRECTOR) & ~finished
        eta = jnp.where(embedded | only_centring, 1 - last.sigma, 1)

        aim_kappa = goal - last.trust * best.dtau * best.change.kappa
        this, goal, correcting, eta, aim_kappa = together(this, goal, correcting, eta, aim_kappa)

        predictor = Pair(last.trust * best.change.s, best.change.y)
        aim = cones.aim(iterate.pair, program.mu + goal * weight, predictor)
        if program.is_quadratic:
            aim = jnp.where((this == _Solve.TAU) & cones.interior(), -iterate.s, aim)
        if has_correctors:
            corrected = partial(_corrected_aims, cones, iterate, best, goal, weight)
            aim, aim_kappa = in_place(correcting, lambda _: corrected(), (aim, aim_kappa))

        target = (1 - eta) * measures.r_p - c - aim  # -eta r_p + s - aim, since r_p = c + s
        if forgotten is None:
            change = _solved(program, cones, state, system, -eta * measures.r_d, target, aim)
        else:
            change = _solved(program, cones, state, system, forgotten.x - measures.r_d, target, aim)
            change = change._replace(y=change.y - forgotten.y)

        def with_tau(old: tuple[Iterate, Scalar, _TauColumn]) -> tuple[Iterate, Scalar, _TauColumn]:
            return _with_tau(program, state, measures, this == _Solve.TAU, old[2], old[0], eta, aim, aim_kappa)

        dtau, column = jnp.zeros_like(mu), last.column
        if column is not None:
            change, dtau, column = in_place(embedded, with_tau, (change, dtau, column))
        found = _measured(program, cones, iterate, measures, change, dtau, eta)

        rejected = finished | (correcting & ~(found.longest > best.longest + WORTH_KEEPING))
        found, rejected = together(found, rejected)
        found = replaced(rejected, best, found)
        more = follows & (this < _Solve.COMBINED)
        if has_correctors:
            more |= embedded & ~rejected & (found.longest < LONG_ENOUGH)
        centring = select(this == _Solve.AFFINE, _centring(program, state, measures, found), (last.sigma, last.trust))
        return _Solves(jnp.where(more, this + 1, int(_Solve.NONE)), found, column, *centring)

    zero = jnp.zeros_like(mu)
    nothing = Iterate(jnp.zeros_like(at.gradient), jnp.zeros_like(at.c), jnp.zeros_like(at.c), zero)
    first = jnp.where(embedded, int(_Solve.TAU), jnp.where(only_centring, int(_Solve.COMBINED), int(_Solve.AFFINE)))
    first, sigma = jnp.where(state.is_running, first, int(_Solve.NONE)), jnp.where(only_centring, 1, zero)
    follows, embedded, first = together(follows, embedded, first)
    column = _TauColumn(nothing, zero) if program.is_quadratic else None
    start = _Solves(first, Direction(nothing, zero, zero, zero, zero, zero), column, sigma, zero)
    return while_loop(lambda last: anywhere(last.next < _Solve.NONE), solve, start, state.scales.f).direction


def _needs_centring(program: Program, state: State, at: Linearisation, measures: Measures) -> Flag | bool:
    """Whether to keep r_p and mu as they are, in a nonlinear problem without its objective.

    Such steps converge to the analytic centre of c(x) + s = r_p, where J'y = 0. If y'c > 0 there, y is a certificate.
    """
    if program.is_quadratic:
        return False
    wanted = (measures.dual > CENTRED) | (program.graph.dot(at.point.y, program.layout.constraints_once(at.c)) > 0)
    return state.without_objective & ~state.result.has_ray & wanted


def _solved(
    program: Program, cones: Cones, state: State, system: KKTSystem, force: Primal, target: Dual, aim: Dual
) -> Iterate:
    """The solution of H dx + J'dy = force, J dx - W dy = target and s + ds + W dy = aim, with tau held."""
    frames, (_, held, W, _) = program.frames, system.matrix
    target = frames.slacks(target)
    if cones.curved:  # On a curved face the slack moves with the multiplier: s = -W y.
        target += jnp.where(state.is_polishing, W * frames.multipliers(state.point.y), 0)
    target = jnp.where(held, target, 0)
    dx, dy = when(state.refine, lambda _: system.refined_step(force, target), system.step(force, target))
    ds = jnp.where(cones.interior(), aim - state.iterate.s - frames.restored_slacks(W * dy), 0)
    return Iterate(dx, ds, frames.restored_multipliers(dy), jnp.zeros_like(state.iterate.kappa))


def _forgotten(program: Program, state: State, at: Linearisation, measures: Measures) -> Point:
    """J'y and y, for the multipliers that a step of a nonlinear problem finds anew instead of changing them.

    They are the equalities', far from the solution. Dependent rows would keep the rounding error of a far start.
    """
    y = jnp.where(state.is_on_path & (measures.distance > FAR) & ~program.cones.interior(), at.point.y, 0)
    rows, fixed, _ = program.layout.split(y)
    return Point(at.jacobian.vjp(rows) - fixed, y)


def _with_tau(
    program: Program,
    state: State,
    measures: Measures,
    is_column: Flag,
    column: _TauColumn,
    change: Iterate,
    eta: Scalar,
    aim: Dual,
    aim_kappa: Scalar,
) -> tuple[Iterate, Scalar, _TauColumn]:
    """The change with its multiple of tau's column, that multiple, and the column, which the change may itself be.

    With g = s'y + kappa, the equation of the gap is  g dtau = dx'r_d - dy'r_p + y'aim + aim_kappa - (1 - eta) g.
    """
    layout, (_, s, y, kappa) = program.layout, state.iterate
    dual, primal, aimed = program.graph.dots(
        (change.x, layout.variables_once(measures.r_d)), (change.y, layout.constraints_once(measures.r_p)), (y, aim)
    )
    gap, work = measures.mu * measures.degree + kappa, dual - primal

    # In exact arithmetic the pivot is kappa plus squares.
    pivot = jnp.where(is_column, jnp.maximum(gap - work, kappa), column.pivot)
    dtau = (work + aimed + aim_kappa - (1 - eta) * gap) / pivot

    # The column's kappa stays zero: that change is in `growth`.
    column = _TauColumn(replaced(is_column, change._replace(kappa=column.change.kappa), column.change), pivot)
    growth = Iterate(jnp.zeros_like(change.x), jnp.where(state.active, s, 0), jnp.where(state.active, y, 0), -kappa)
    change = change._replace(kappa=aim_kappa - kappa)
    return change.plus(dtau, column.change.plus(1, growth)), dtau, column


def _measured(
    program: Program, cones: Cones, iterate: Iterate, measures: Measures, change: Iterate, dtau: Scalar, eta: Scalar
) -> Direction:
    """A change, with how far it can go and what it does to the gap."""
    products = iterate.s * change.y + change.s * iterate.y, change.s * change.y
    sums = [jnp.where(cones.interior(), terms, 0) for terms in products]
    slope, bend, rate = program.graph.reduce(sums, [cones.exit_rate(iterate.pair, change.pair)])
    for value, move in (1, dtau), (iterate.kappa, change.kappa):
        rate = jnp.where((move < 0) & (-move > rate * value), -move / value, rate)
    return Direction(change, dtau, eta, 1 / rate, slope / measures.degree, bend / measures.degree)


def _centring(program: Program, state: State, measures: Measures, affine: Direction) -> tuple[Scalar, Scalar]:
    """Mehrotra's sigma = (mu after the affine step / mu)^3, and the share of that step's product to make up for."""
    mu, length = measures.mu, jnp.minimum(affine.longest, 1)
    sigma = jnp.clip(affine.mu_after(mu, length) / mu, 0, 1) ** 3
    last = state.progress
    jammed = ((last.length > 0) & (last.length < RELIABLE)) | (last.idle > CYCLING)
    trust = jnp.where(jammed, jnp.minimum(length, last.length), 1)
    if not program.is_quadratic:
        lag = program.graph.dot(jnp.abs(affine.change.x), jnp.abs(measures.r_d)) / measures.degree
        sigma = jnp.maximum(sigma, jnp.minimum(LAG * lag / mu, 1))
        # A huge product turns the direction uphill, which the line search does not see. But under smoothing the
        # multipliers must grow as fast as their slacks fall, and the product is what lets them.
        trust = jnp.where(program.smoothing > 0, trust, length)
    return jnp.where(mu > 0, sigma, 0), trust


def _corrected_aims(cones: Cones, iterate: Iterate, last: Direction, goal: Scalar, weight: Dual) -> tuple[Dual, Scalar]:
    """The aims of the last direction, with a push on each product that a longer step would take out of the box."""
    (_, s, y, kappa), (_, ds, dy, dkappa) = iterate, last.change
    trial = iterate.plus(jnp.minimum(TRIAL[0] * last.longest + TRIAL[1], 1), last.change)
    products, (least, most) = trial.s * trial.y, (factor * goal * weight for factor in BOX)
    push = jnp.maximum(jnp.clip(products, least, most) - products, -most)
    return jnp.where(cones.interior(), s + ds + (s * dy + push) / y, 0), kappa + dkappa + kappa * last.dtau
