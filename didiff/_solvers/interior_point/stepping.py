"""A step along the path, after which the iterate is divided by its tau again."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from ..._convex.layout import Mask
from ..._convex.pairs import Pair
from ..._convex.program import Linearisation, Program
from ..._numerics.fusion import together
from ..._numerics.loop import in_place, select, when
from ..._numerics.tolerances import Tolerances
from .direction import Direction
from .line_search import shortened
from .measuring import Measures
from .state import Flag, Iterate, Phase, Proximal, Scalar, State

TO_BOUNDARY = 0.99  # the share of the way to the edge of a cone that a step may go, as in Clarabel
LEAST_SHIFT = 0.3  # the least scaled mean square by which the first step is moved back inside the cones
JAMMING = 0.5  # Once the gap is down to rounding, a step that is shorter is followed by ever shorter ones.


class Step(NamedTuple):
    """The first three are the new values of the `State`'s fields.

    Attributes:
        length: between 0 and 1, and `tau` the factor by which that changed.
        left: the factor by which a quadratic problem's residuals fell.
        mu: the new mean of slack times multiplier, less the smoothing.
    """

    iterate: Iterate
    face: Mask
    proximal: Proximal | None
    length: Scalar
    tau: Scalar
    left: Scalar
    mu: Scalar


def advance(program: Program, state: State, at: Linearisation, measures: Measures, direction: Direction) -> Step:
    """Unless polishing, take the step."""
    scales, first, stepping = state.scales, state.phase == Phase.START, state.is_on_path
    length = jnp.where(first, 1, jnp.minimum(1, TO_BOUNDARY * direction.longest))
    if program.cones.curved:
        length = jnp.where(_is_cut_by_rounding(program, measures, length), 0, length)
    proximal = state.proximal
    if proximal is not None:
        search = partial(shortened, program, at, state.iterate, direction)
        length, proximal = when(stepping, lambda old: search(*old), (length, proximal))
    tau = 1 + length * direction.dtau
    left, mu = (1 - length * direction.eta) / tau, direction.mu_after(measures.mu, length) / tau**2
    share, moves, recentres = length / tau, stepping & (length > 0), stepping & first
    length, tau, left, mu, share, moves, recentres = together(length, tau, left, mu, share, moves, recentres)

    def moved(before: tuple[Iterate, Mask]) -> tuple[Iterate, Mask]:
        old, change = before[0], direction.change
        _, s, y, kappa = (part / tau for part in old.plus(length, change))
        # Constraints that are too far to matter keep to the path unseen, and so are ready when the iterate comes near.
        # If all are too far there is no path, and they wait at its start: with y = 0 the line search would ignore them.
        pathless = first | (program.smoothing + jnp.abs(mu) == 0)
        unseen = program.mu + jnp.where(pathless, scales.f, jnp.abs(mu)) * scales.weight
        s, y = select(state.active, Pair(s, y), program.cones.plain.start(-at.c, scales.c, unseen))
        # While tau is held, kappa keeps to the path in the same way.
        new = Iterate(old.x + share * change.x, s, y, jnp.where(change.kappa == 0, mu, kappa))
        return new, _face(program, state.active, at, old, new, change)

    # A direction that is not finite has the length zero.
    iterate, face = in_place(moves, moved, (state.iterate, state.face))
    if program.is_quadratic:
        iterate, mu = in_place(recentres, lambda old: _recentred(program, state, old[0]), (iterate, mu))
    return Step(iterate, face, proximal, length, tau, left, mu)


def _is_cut_by_rounding(program: Program, measures: Measures, length: Scalar) -> Flag:
    """Whether this is a short step at the very end of the path, which is better not taken.

    It gains nothing, and leaves a curved cone on its boundary. There polishing and the derivative misread its face.
    """
    small = Tolerances(length)
    at_the_end = (program.smoothing == 0) & (measures.gap < small.rounding) & (measures.equations < small.stagnant)
    return at_the_end & (length < JAMMING)


def _face(program: Program, active: Mask, at: Linearisation, old: Iterate, new: Iterate, change: Iterate) -> Mask:
    """The guess of the active set: where the slack falls faster than the multiplier (Tapia's indicator)."""
    face = program.cones.without(~active).active_face(old.pair, change.pair)
    if program.is_quadratic:
        return face
    # An entropy keeps x just off its bound. It is the curvature that holds x there, and not the bound's y / s.
    layout, curvature = program.layout, at.jacobian.curvature
    stiffness = layout.join(jnp.zeros_like(layout.split(at.c)[0]), curvature, curvature)
    return face & ~(program.cones.plain.interior() & (new.y < new.s * stiffness))


def _recentred(program: Program, state: State, iterate: Iterate) -> tuple[Iterate, Scalar]:
    """Back inside the cones after the whole first step, and the new mu.

    As in Mehrotra (1992), section 7, the slacks and the multipliers are each moved by how far they overshot.
    """
    cones, scales, (x, s, y, _) = program.cones.without(~state.active), state.scales, iterate
    overshoots = cones.violation(-s) / scales.c, jnp.abs(cones.projected(y) - y) / scales.y
    weights = jnp.where(cones.interior(), scales.weight, 0)
    *squares, weight = program.graph.reduce([*(weights * part**2 for part in overshoots), weights], fused=True)
    least = LEAST_SHIFT + program.smoothing / scales.f
    primal, dual = (jnp.sqrt(jnp.maximum(total / jnp.maximum(weight, 1), least)) for total in squares)
    primal, dual, mu = together(primal, dual, jnp.where(weight > 0, primal * dual * scales.f, 0))

    shifts = Pair(primal * scales.c, dual * scales.y)
    centred = cones.measured_in(shifts, s).recentred(iterate.pair, jnp.ones_like(primal), shifts)
    s, y = select(state.active, centred, iterate.pair)
    return Iterate(x, s, y, kappa=mu), mu
