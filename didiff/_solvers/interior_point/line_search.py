"""What keeps Newton's steps safe on a nonlinear problem: a line search, and added curvature.

The search descends on the barrier objective plus a penalty on infeasibility. A norm of the residual would not do, since
it is flat where the slope saturates. There the Hessian also knows nothing of the bend ahead, and one length cannot suit
all blocks. So each variable gets added curvature: as much as the Hessian failed to foresee in the last step.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._convex.layout import Layout, Primal
from ..._convex.program import Linearisation, Program
from ..._convex.scaling import Scales
from ..._numerics.loop import while_loop
from ..._numerics.tolerances import Tolerances
from .direction import Direction
from .state import Count, Flag, Iterate, Proximal, Scalar

ARMIJO = 0.1  # the share of the predicted descent that a step must achieve
HALVINGS = 4  # after so many, each further try is a tenth as long
MAX_TRIES = 30
CAUTION = 2  # times the curvature that was missed: each overshoot then quarters the step
FADING = 3  # the factor by which added curvature fades in a step that misses none


class _Trial(NamedTuple):
    tries: Count
    length: Scalar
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

    def trial(last: _Trial) -> _Trial:
        length = last.length * jnp.where(last.tries == 0, 1, jnp.where(last.tries <= HALVINGS, 0.5, 0.1))
        x = old.x + length * step.x
        in_rows = jnp.where(interior, penalty * (model.constraints(x) - at.c - length * change), 0)
        bending = graph.total(program.costs(x) - costs) - length * slope + graph.total(layout.split(in_rows)[0])
        accepted = jnp.isfinite(bending) & (bending <= (1 - ARMIJO) * length * jnp.abs(descent) + rounding * noise)
        return _Trial(last.tries + 1, length, accepted | (length == 0))

    first = _Trial(jnp.array(0), longest, jnp.array(False))
    end = while_loop(lambda last: ~last.accepted & (last.tries < MAX_TRIES), trial, first, longest)
    length = jnp.where(end.accepted, end.length, 0)
    predicted = at.stationarity + length * (bend + at.jacobian.vjp(rows) - lower + upper)
    # A step that is cut short of a bend learns nothing of it, and the next would be longer still. So, as in Levenberg
    # and Marquardt's method, the added curvature grows: by the root of the cut, since few blocks may be to blame.
    caution = jnp.where(length > 0, jnp.sqrt(longest / length), 1)
    return length, Proximal(caution * proximal.curvature, length * step.x, predicted)


def adapted(layout: Layout, proximal: Proximal, stationarity: Primal, scales: Scales) -> Proximal:
    """With the curvature that the last move turned out to need."""
    surprise = stationarity - proximal.predicted
    work = surprise * proximal.move
    # A variable that hardly moved was surprised by the others in its block, and is measured by their moves.
    mean_work = layout.block_sums(jnp.abs(work)) / layout.block_sums(jnp.ones_like(work))
    move = jnp.maximum(jnp.abs(proximal.move), layout.spread(mean_work) / jnp.abs(surprise))
    missed = jnp.abs(surprise) / jnp.maximum(move, Tolerances(move).negligible * scales.x)
    missed = jnp.where(layout.spread(layout.block_sums(work) > 0) & jnp.isfinite(missed), missed, 0)
    return proximal._replace(curvature=jnp.maximum(proximal.curvature / FADING, CAUTION * missed))
