"""From a point near the solution to the solution itself, by finding its active set.

Each round solves the equations of the present guess. Inequalities that are then violated join the set, and those
with a negative multiplier leave it. For a curved cone a round is a semismooth Newton step on s = projection(s - y),
whose result points to the next face.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._convex.functions import clearance
from ..._convex.layout import Dual, Mask, Primal
from ..._convex.model import Point
from ..._convex.pairs import Pair
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._numerics.loop import select, when
from ..._numerics.tolerances import Tolerances
from .direction import Direction
from .state import Flag, Iterate, Scalar, State

LOCAL = 2  # the longest step on a nonlinear problem, relative to x and its scale
LANDING = 1e-2  # the share of its distance by which a step may miss a bound, and still be taken to aim at it
FALLING = 0.9  # an entry that a step shrinks by this factor may be on its way to zero


class Round(NamedTuple):
    """The first three are the new values of the `State`'s fields.

    Attributes:
        changes: how many constraints joined or left the active set, and `inequalities` how many could.
        too_long: whether the step was too long for Newton's method to be trusted without a line search.
    """

    point: Point
    active: Mask
    anchor: Pair | None
    changes: Scalar
    inequalities: Scalar
    too_long: Flag


def polish(presolved: Presolved, state: State, at: Linearisation, direction: Direction) -> Round:
    """If polishing, take one step and revise the active set."""
    zero = jnp.zeros_like(direction.longest)
    skipped = Round(state.point, state.active, state.anchor, zero, zero, jnp.array(False))
    return when(
        state.is_running & state.is_polishing, lambda _: _round(presolved, state, at, direction.change), skipped
    )


def _round(presolved: Presolved, state: State, at: Linearisation, step: Iterate) -> Round:
    program, scales, old, small = presolved.program, state.scales, at.point, Tolerances(at.c)
    x, y = old.x + step.x, old.y + step.y
    c = at.c + program.layout.join(at.jacobian.jvp(step.x), -step.x, step.x)
    too_long = jnp.array(False)
    if not program.is_quadratic:
        x, c = _kept_inside(program, old.x, x, c, small.eps * presolved.scales.x)
        too_long = program.graph.max(jnp.abs(x - old.x) / (jnp.abs(old.x) + scales.x)) > LOCAL

    anchor = state.anchor and Pair(jnp.where(program.cones.members, -program.model.constraints(x), 0), y)

    # A sign that is wrong by rounding is let pass, until the verdict has found that it matters.
    lenient = ~jnp.isfinite(state.attempt.error)
    leeway = jnp.where(lenient, small.data_noise, 0)
    misplaced = program.cones.is_misplaced(Pair(-c, y), state.active, Pair(leeway * scales.c, leeway * scales.y))
    changes, inequalities = program.graph.reduce([misplaced.astype(x.dtype), program.cones.interior()])

    # A relative test cannot pass near x = 0, so entries that fall far below their scale are set to zero. If that was
    # wrong, the next step goes back. A bound at zero is reached by joining the set instead.
    # A scale follows its entry down, so the rounding of the first scale counts too: up to one, as that may be huge.
    lower, upper = program.model.box()
    tiny = jnp.maximum(small.negligible * scales.x, small.eps * jnp.minimum(presolved.scales.x, 1))
    # Rounding error does not fall, so after the first round without progress all such entries are tried at zero.
    old = select(state.attempt.idle == 1, Point(scales.x, scales.y), old)
    # Likewise a zero stays exact, if the step would only add rounding error to it.
    before = jnp.where(lenient & (old.x == 0), small.polished * scales.x, old.x)
    x = _flushed(before, x, jnp.where((lower < 0) & (upper > 0), tiny, 0))
    signed = program.cones.plain.projected(_flushed(old.y, y, small.negligible * scales.y))
    stepped = Point(x, program.cones.overlaid(signed, lambda _, y: y, y))

    # A wrong set's equations may have no solution, so after one the next round starts from the iterate again.
    origin = state.iterate.point
    if program.cones.curved:  # Here the steps are damped instead, and going back would lose what Newton's have gained.
        origin = Point(stepped.x if program.is_quadratic else origin.x, stepped.y)
    if not program.is_quadratic:  # Newton's method has got nearer, whatever the set.
        _, low, high = program.layout.split(state.active & misplaced)
        origin = Point(jnp.where(low | high, origin.x, x), origin.y)
    return Round(
        select(changes == 0, stepped, origin), state.active ^ misplaced, anchor, changes, inequalities, too_long
    )


def on_face(program: Program, point: Point, active: Mask) -> tuple[Point, Mask]:
    """The point with x exactly on its active bounds and no multiplier for what is not active, and the active set.

    Of a variable's two bounds only that with the larger multiplier stays active.
    """
    layout, (lower, upper) = program.layout.with_fusion, program.model.box()
    (rows, low, high), (_, below, above) = layout.split(active), layout.split(point.y)
    low, high = low & ~(high & (above > below)), high & ~(low & (above <= below))
    active = layout.join(rows, low, high)
    x = jnp.where(low, lower, jnp.where(high, upper, jnp.clip(point.x, lower, upper)))
    return Point(x, jnp.where(active, point.y, 0)), active


def _flushed(old: Dual, new: Dual, tiny: Dual) -> Dual:
    return jnp.where(jnp.abs(new) < jnp.minimum(tiny, FALLING * jnp.abs(old)), 0, new)


def _kept_inside(program: Program, old: Primal, new: Primal, c: Dual, near: Primal) -> tuple[Primal, Dual]:
    """A step that goes over halfway to a bound, bent to stay inside; and c, which is positive where it gets there.

    The distance shrinks by exp(-step / distance), which is Newton's step in its logarithm. That finds at once an
    optimum that an entropy keeps just inside, and still reaches in a round or two a bound that is really active.
    """
    reached = []
    for bound, inward in zip(program.model.box(), (1, -1), strict=True):
        room, outward = jnp.abs(old - bound), inward * (old - new)
        bent = (outward > 0) & (outward >= room / 2)
        # A step that ends right on the bound is forced there by a constraint, such as a total of zero. It goes
        # most of the way at once, until x is `near`. From there the multipliers must be left to catch up.
        forced = (jnp.abs(outward - room) < LANDING * room) & (room > near)
        left = room * jnp.where(forced, LANDING**2, jnp.exp(-outward / room))
        new = jnp.where(bent, bound + inward * left, new)
        reached.append(jnp.where(bent & (left <= clearance(bound)), jnp.inf, jnp.zeros_like(new)))
    return new, program.layout.join(program.layout.split(c)[0], *reached)
