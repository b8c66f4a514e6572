"""What keeps Newton's steps safe on a nonlinear problem: a line search, and added curvature.

The search descends on the barrier objective plus a penalty on infeasibility. A norm of the residual would not do, since
it is flat where the slope saturates. There the Hessian also knows nothing of the bend ahead, and one length cannot suit
all blocks. So each variable gets added curvature: as much as the Hessian missed in the last step.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._convex.layout import Layout
from ..._convex.program import Linearisation, Program
from ..._convex.scaling import Scales
from ..._numerics.loop import select, while_loop
from ..._numerics.tolerances import Tolerances
from .direction import Direction
from .state import Count, Flag, Iterate, Proximal, Scalar

# Goldstein (1965): a step must achieve this share of the predicted descent, and one that was cut must lose as much to
# bending. If it stopped short of the bend that cut it, the next Hessian would know no more, and point the same way.
GOLDSTEIN = 0.1
HALVINGS = 4  # after so many, each further try is a tenth as long
MAX_TRIES = 30
CAUTION = 2  # times the curvature that was missed: each overshoot then quarters the step
FADING = 3  # the factor by which added curvature fades in a step that misses none


class _Bracket(NamedTuple):
    """`low` is the longest length that is known to descend. If `bent`, then `high` does not, and has finite values."""

    tries: Count
    low: Scalar
    high: Scalar
    bent: Flag
    accepted: Flag


def shortened(
    program: Program, at: Linearisation, old: Iterate, direction: Direction, longest: Scalar, proximal: Proximal
) -> tuple[Scalar, Proximal]:
    """A length at which the bending of the functions uses up only part of the descent, and what the step predicts."""
    model, layout, graph, rounding = program.model, program.layout, program.graph, Tolerances(longest).rounding
    step = direction.change
    bend, (rows, lower, upper) = at.jacobian.hvp(step.x), layout.split(step.y)
    interior, change = program.cones.plain.interior(), layout.join(at.jacobian.jvp(step.x), -step.x, step.x)
    penalty = jnp.maximum(jnp.abs(old.y), jnp.abs(old.y + step.y))
    barrier = jnp.where(interior, old.y / old.s * step.s * step.s, 0)
    barrier = program.cones.overlaid(barrier, lambda cone, ds: cone.turned_slack(ds) ** 2 / cone.W(), step.s)
    descent = graph.dot(layout.variables_once(step.x), bend + proximal.curvature * step.x) + graph.total(
        barrier + direction.eta * penalty * jnp.abs(at.c + old.s)
    )
    costs, slope = program.costs(old.x), graph.dot(at.gradient, layout.variables_once(step.x))
    noise = (
        graph.total(jnp.abs(costs))
        + graph.dot(jnp.abs(at.gradient), jnp.abs(old.x))
        + graph.dot(penalty, jnp.abs(at.c))
    )

    def trial(last: _Bracket) -> _Bracket:
        cut = jnp.where(last.tries == 0, 1, jnp.where(last.tries <= HALVINGS, 0.5, 0.1))
        length = jnp.where(last.low > 0, (last.low + last.high) / 2, cut * last.high)
        x, promised = old.x + length * step.x, length * jnp.abs(descent)
        in_rows = jnp.where(interior, penalty * (model.constraints(x) - at.c - length * change), 0)
        bending = graph.total(program.costs(x) - costs) - length * slope + graph.total(layout.split(in_rows)[0])
        descends = jnp.isfinite(bending) & (bending <= (1 - GOLDSTEIN) * promised + rounding * noise)
        too_short = last.bent & (bending < GOLDSTEIN * promised - rounding * noise)
        bracket = select(descends, last._replace(low=length), last._replace(high=length, bent=jnp.isfinite(bending)))
        return bracket._replace(tries=last.tries + 1, accepted=(descends & ~too_short) | (length == 0))

    first = _Bracket(jnp.array(0), jnp.zeros_like(longest), longest, jnp.array(False), jnp.array(False))
    length = while_loop(lambda last: ~last.accepted & (last.tries < MAX_TRIES), trial, first, longest).low
    predicted = at.stationarity + length * (bend + at.jacobian.vjp(rows) - lower + upper)
    # One cut reaches the bend of one block, and the others learn nothing of theirs. So, as in Levenberg and Marquardt's
    # method, the added curvature grows: by the root of the cut, since few blocks may be to blame.
    caution = jnp.where(length > 0, jnp.sqrt(longest / length), 1)
    return length, Proximal(caution * proximal.curvature, length * step.x, predicted)


def adapted(layout: Layout, proximal: Proximal, at: Linearisation, scales: Scales) -> Proximal:
    """With the curvature that the last move turned out to need."""
    surprise = at.stationarity - proximal.predicted
    work = surprise * proximal.move
    # A variable that hardly moved was surprised by the others in its block, and is measured by their moves.
    mean_work = layout.block_sums(jnp.abs(work)) / layout.block_sums(jnp.ones_like(work))
    move = jnp.maximum(jnp.abs(proximal.move), layout.spread(mean_work) / jnp.abs(surprise))
    missed = jnp.abs(surprise) / jnp.maximum(move, Tolerances(move).negligible * scales.x)
    # A move that ended inside a bend has it in the new Hessian. On the diagonal it would block the way along it too.
    known = layout.block_sums(proximal.move * at.jacobian.hvp(proximal.move))
    crossed = layout.block_sums(work) > jnp.maximum(known, 0)
    missed = jnp.where(layout.spread(crossed) & jnp.isfinite(missed), missed, 0)
    return proximal._replace(curvature=jnp.maximum(proximal.curvature / FADING, CAUTION * missed))
