"""Mehrotra's predictor-corrector steps along the central path, where each slack times its multiplier is the same."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._convex.cones import Cones, Pair
from ..._convex.kkt import KKTSystem
from ..._convex.layout import Dual, Mask
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._convex.scaling import Units
from ..._convex.verdict import is_constant
from ..._loop import anywhere, select, while_loop
from ..._tolerances import Tolerances
from .line_search import shortened
from .state import Count, Iterate, Phase, Proximal, Scalar, State

TO_BOUNDARY = 0.99  # the share of the way to the edge of a cone that a step may go
FIRST_GAP = 0.3  # the least slack times multiplier after the first step, in units of the objective
RELIABLE = 0.1  # after a step shorter than this, the predictor is too poor for its whole product to help
LAG = 0.1  # in a nonlinear problem, the gap stays above this share of what the residuals are worth


class Direction(NamedTuple):
    """A Newton step.

    Attributes:
        dc: the change in the constraints that are not active.
        reach: how many times the step can be taken before a slack or a multiplier leaves its cone.
        mu: the slack times multiplier that it aims at, for a constraint of weight one.
    """

    step: Iterate
    dc: Dual
    reach: Scalar
    mu: Scalar


class _Solves(NamedTuple):
    count: Count
    mu: Dual
    predictor: Pair
    direction: Direction


def cold_start(presolved: Presolved) -> Iterate:
    program, units, room = presolved.program, presolved.units, -presolved.c
    slack, layout = jnp.maximum(room, units.c), program.layout
    if not program.is_quadratic:  # The slack of a bound is its true distance, so that x stays inside.
        slack = layout.join(layout.split(slack)[0], *layout.split(jnp.where(room > 0, room, slack))[1:])
    return Iterate(presolved.start, *program.cones.start(slack, units.f * units.weight))


def within_reach(program: Program, at: Linearisation, units: Units) -> Mask:
    """The constraints that a step can meet. The others stay out of the system, where they would overflow."""
    beyond = -at.c > Tolerances(at.c).horizon * units.c
    if not program.is_quadratic:
        beyond |= is_constant(at)
    return program.cones.members & ~(beyond & program.cones.interior())


def direction(program: Program, state: State, at: Linearisation, system: KKTSystem) -> Direction:
    """The step of any phase. On the path, the predictor aims at the end, and sets the target of the corrector."""
    graph, units, pair = program.graph, state.units, state.iterate.pair
    # Polishing takes the active constraints for equalities, so that no cone has a say.
    cones = program.cones.without(~state.active | state.is_polishing)
    interior, follows = cones.interior(), state.phase == Phase.PATH

    def solve(last: _Solves) -> _Solves:
        aim = cones.aim(pair, last.mu, last.predictor)
        (dx, dy), dc = system.step(-at.stationarity, jnp.where(state.active, -at.c - aim, 0))
        change = Pair(jnp.where(interior, aim - pair.s - system.matrix.compliance * dy, 0), dy)
        excess = jnp.where(interior, pair.s * pair.y - program.smoothing, 0)
        sums = [excess, change.s * dy, jnp.where(interior, units.weight, 0)]
        gap, product, weight, rate = graph.reduce(sums, [cones.longest_step(pair, change)])

        length = jnp.minimum(1 / rate, 1)
        predicted = (1 - length) * gap + length**2 * product
        centring = jnp.where(gap > 0, gap * jnp.clip(predicted / gap, 0, 1) ** 3, 0)
        if not program.is_quadratic:
            worth = graph.dot(jnp.abs(dx), jnp.abs(at.stationarity))
            centring = jnp.maximum(centring, jnp.minimum(LAG * worth, gap))
        mu = jnp.where(follows, centring / jnp.maximum(weight, 1), 0)
        trust = jnp.where(follows, jnp.where(state.path.length > RELIABLE, 1, length), 0)
        found = Direction(Iterate(dx, *change), dc, 1 / rate, jnp.where(last.count == 0, mu, last.direction.mu))
        return _Solves(last.count + 1, program.smoothing + mu * units.weight, Pair(trust * change.s, dy), found)

    zero, solves = jnp.zeros_like(pair.s), jnp.where(state.result.done, 0, jnp.where(follows, 2, 1))
    nothing = Direction(Iterate(jnp.zeros_like(at.gradient), zero, zero), zero, units.f, units.f)
    first = _Solves(jnp.array(0), zero + program.smoothing, Pair(zero, zero), nothing)
    return while_loop(lambda last: anywhere(last.count < solves), solve, first, units.f).direction


class Advance(NamedTuple):
    """A step along the path, and the active set that it suggests."""

    iterate: Iterate
    length: Scalar
    face: Mask
    proximal: Proximal | None


def advance(program: Program, state: State, at: Linearisation, direction: Direction) -> Advance:
    units, old, step = state.units, state.iterate, direction.step
    cones, whole = program.cones.without(~state.active), state.phase == Phase.START
    length, proximal = jnp.minimum(1, TO_BOUNDARY * direction.reach), state.proximal
    if proximal is not None:
        length, proximal = shortened(program, at, old, step, length, proximal)
    length = jnp.where(whole, 1, length)
    # A direction that is not finite has the length zero.
    new = Iterate(*(jnp.where(length > 0, value + length * d, value) for value, d in zip(old, step, strict=True)))
    pair = select(whole, _recentred(program, cones, new.pair, units), new.pair) if program.is_quadratic else new.pair

    # Constraints that are out of reach keep to the path unseen, and so are ready when the iterate comes near.
    mu = program.smoothing + jnp.where(whole | (length == 0), units.f, direction.mu) * units.weight
    pair = select(state.active, pair, program.cones.start(jnp.maximum(-at.c, units.c), mu))
    return Advance(Iterate(new.x, *pair), length, cones.active_face(old.pair, step.pair), proximal)


def _recentred(program: Program, cones: Cones, pair: Pair, units: Units) -> Pair:
    """Back inside the cones after a whole step, the further the more it overshot them."""
    deficit = jnp.maximum(cones.violation(-pair.s) / units.c, jnp.abs(cones.projected(pair.y) - pair.y) / units.y)
    weights: Array = jnp.where(cones.interior(), units.weight, 0)
    squares, weight = program.graph.reduce([weights * deficit**2, weights])
    mu = jnp.maximum(squares / jnp.maximum(weight, 1), FIRST_GAP) + program.smoothing / units.f
    return cones.recentred(pair, mu, units.pair)
