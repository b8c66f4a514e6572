"""Mehrotra's predictor-corrector steps along the central path, where each slack times its multiplier is the same."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._convex.kkt import KKTSystem
from ..._convex.layout import Dual, Mask
from ..._convex.model import Point
from ..._convex.pairs import Pair
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._convex.verdict import is_constant
from ..._loop import anywhere, in_place, select, when, while_loop
from ..._tolerances import Tolerances
from .line_search import shortened
from .state import Count, Iterate, Phase, Residuals, Scalar, State

TO_BOUNDARY = 0.99  # the share of the way to the edge of a cone that a step may go
FIRST_GAP = 0.3  # the least slack times multiplier after the first step, in units of the objective
RELIABLE = 0.1  # after a step shorter than this, the predictor is too poor for its whole product to help
LAG = 0.1  # in a nonlinear problem, the gap stays above this share of what the residuals are worth


class Direction(NamedTuple):
    """A Newton step. For a constraint that is not active, only its slack changes.

    Attributes:
        reach: how many times the step can be taken before a slack or a multiplier leaves its cone.
        gap_polynomial: the mean of slack times multiplier, less the smoothing, in the length of the step.
    """

    step: Iterate
    reach: Scalar
    gap_polynomial: tuple[Scalar, Scalar, Scalar]

    def gap_after(self, length: Scalar) -> Scalar:
        now, slope, bend = self.gap_polynomial
        return now + length * (slope + length * bend)


class _Solves(NamedTuple):
    """The last direction, the gap that the next aims at, and the share of the last one's product it makes up for."""

    taken: Count
    direction: Direction
    centring: Scalar
    trust: Scalar


def cold_start(presolved: Presolved) -> Iterate:
    program, units, room = presolved.program, presolved.units, -presolved.c
    least, layout = units.c, program.layout
    if not program.is_quadratic:  # The slack of a bound is its true distance, so that x stays inside.
        least = layout.join(layout.split(least)[0], *layout.split(jnp.where(room > 0, room, least))[1:])
    return Iterate(presolved.start, *program.cones.start(room, least, units.f * units.weight))


def within_reach(program: Program, state: State, at: Linearisation) -> Mask:
    """The constraints that can affect a step. The others stay out of the system, whose factors could not hold them."""
    loose = program.cones.scaling(state.iterate.pair) > Tolerances(at.c).horizon * state.units.compliance
    beyond = loose & (-at.c > state.iterate.s / 2)
    if not program.is_quadratic:
        beyond |= is_constant(at)
    return program.cones.members & ~(beyond & program.cones.plain.interior())


def direction(program: Program, state: State, at: Linearisation, residuals: Residuals, system: KKTSystem) -> Direction:
    """The step of any phase. On the path, the predictor aims at the end, and sets the target of the corrector."""
    graph, units, frames, (_, held, compliance, _) = program.graph, state.units, program.frames, system.matrix
    # Polishing takes the active constraints for equalities, so that no cone has a say.
    cones = program.cones.without(~state.active | state.is_polishing)
    interior, follows, now = cones.interior(), state.phase == Phase.PATH, residuals.excess
    # On a curved face the slack moves with the multiplier, so that it is minus the compliance times that.
    give = jnp.where(state.is_polishing, compliance * frames.multipliers(at.point.y), 0) if cones.curved else 0

    def solve(last: _Solves) -> _Solves:
        # Otherwise XLA hoists cheap arithmetic on these out of the loop, and each piece costs a pass over memory.
        taken, pair, c = lax.optimization_barrier((last.taken, state.iterate.pair, at.c))
        predictor = Pair(last.trust * last.direction.step.s, last.direction.step.y)
        aim = cones.aim(pair, program.mu + last.centring * units.weight, predictor)
        target = jnp.where(held, frames.slacks(-c - aim) + give, 0)
        rough = system.step(-at.stationarity, target)
        dx, dy = when(state.needs_refinement, lambda _: refined(target), rough.point)
        ds = aim - pair.s - frames.restored_slacks(compliance * dy)
        ds = jnp.where(interior, ds, jnp.where(state.active, 0, -rough.dc))
        dy = frames.restored_multipliers(dy)

        sums = [jnp.where(interior, term, 0) for term in (pair.s * dy + ds * pair.y, ds * dy)]
        slope, bend, rate = graph.reduce(sums, [cones.exit_rate(pair, Pair(ds, dy))])
        found = Direction(Iterate(dx, ds, dy), 1 / rate, (now, slope / residuals.weight, bend / residuals.weight))

        length = jnp.minimum(found.reach, 1)
        centring = now * jnp.clip(found.gap_after(length) / now, 0, 1) ** 3
        if not program.is_quadratic:
            worth = graph.dot(jnp.abs(dx), jnp.abs(at.stationarity)) / residuals.weight
            centring = jnp.maximum(centring, jnp.minimum(LAG * worth, now))
        trust = jnp.where(state.path.length > RELIABLE, 1, length)
        # In a batch, an element that needs one solve repeats it while the others take two.
        return _Solves(taken + 1, found, jnp.where(follows & (now > 0), centring, 0), jnp.where(follows, trust, 0))

    def refined(target: Dual) -> Point:
        return system.refined_step(-at.stationarity, target, at.point.y)

    zero, zeros = jnp.zeros_like(units.f), jnp.zeros_like(at.c)
    solves = jnp.where(state.is_running, jnp.where(follows, 2, 1), 0)
    none = Direction(Iterate(jnp.zeros_like(at.gradient), zeros, zeros), zero, (zero, zero, zero))
    first = _Solves(jnp.array(0), none, zero, zero)
    return while_loop(lambda last: anywhere(last.taken < solves), solve, first, units.f).direction


def advance(program: Program, state: State, at: Linearisation, direction: Direction) -> State:
    """Unless polishing, step along the path. `active` is then the set that the step suggests."""
    units, old, step, whole = state.units, state.iterate, direction.step, state.phase == Phase.START
    cones, stepping = program.cones.without(~state.active), state.is_running & ~state.is_polishing
    length, proximal = jnp.where(whole, 1, jnp.minimum(1, TO_BOUNDARY * direction.reach)), state.proximal
    if proximal is not None:
        length, proximal = when(stepping, lambda pair: shortened(program, at, old, step, *pair), (length, proximal))

    def moved(before: tuple[Iterate, Mask]) -> tuple[Iterate, Mask]:
        old = before[0]
        x, *pair = (value + length * change for value, change in zip(old, step, strict=True))
        # Constraints that are out of reach keep to the path unseen, and so are ready when the iterate comes near.
        mu = program.mu + jnp.where(whole, units.f, jnp.abs(direction.gap_after(length))) * units.weight
        pair = select(state.active, Pair(*pair), program.cones.plain.start(-at.c, units.c, mu))
        return Iterate(x, *pair), cones.active_face(old.pair, step.pair)

    # A direction that is not finite has the length zero.
    iterate, face = in_place(stepping & (length > 0), moved, (old, state.active))
    if program.is_quadratic:
        iterate = Iterate(iterate.x, *in_place(stepping & whole, partial(_recentred, program, state), iterate.pair))
    path = state.path._replace(length=jnp.where(stepping, length, state.path.length))
    return state._replace(iterate=iterate, active=face, proximal=proximal, path=path)


def _recentred(program: Program, state: State, pair: Pair) -> Pair:
    """Back inside the cones after a whole step, the further the more it overshot them."""
    cones, units = program.cones.without(~state.active), state.units
    deficit = jnp.maximum(cones.violation(-pair.s) / units.c, jnp.abs(cones.projected(pair.y) - pair.y) / units.y)
    weights: Array = jnp.where(cones.interior(), units.weight, 0)
    squares, weight = program.graph.reduce([weights * deficit**2, weights], seldom=True)
    mu = jnp.maximum(squares / jnp.maximum(weight, 1), FIRST_GAP) + program.smoothing / units.f
    return select(state.active, cones.recentred(pair, mu, units.pair), pair)
