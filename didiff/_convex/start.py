"""A start for a nonlinear problem at which its derivatives mean something.

High on an exponential, each Newton step gains one e-fold, and everything else is lost in rounding beside it. So a block
that starts there first walks down, alone, by Newton steps on the logarithm of its curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._loop import while_loop
from .assumptions import irregular
from .layout import Dual, Primal
from .model import ConvexModel, Point

STEEP = 1e6  # a curvature from which Newton's method comes down in a few dozen steps, in any usual units
NUDGE = 1e-3  # how far a start is moved off a point where a slope is undefined
TOWARD_BOUND = 0.9  # the share of its distance to a bound that a variable may go
SHORTEST = 2.0**-8  # the share of a step at which a block gives up
MAX_TRIES = 40


class _Walk(NamedTuple):
    """The best point so far, its Newton step, and for each block its steepness and the share of the step to try."""

    x: Primal
    step: Primal
    steepness: Float[Array, " blocks"]
    share: Float[Array, " blocks"]
    tries: Array
    unfinished: Array


def gentle_start(model: ConvexModel, y: Dual) -> Primal:
    """The user's start, moved inside the bounds and off steep walls. `y` is one on the inequality rows."""
    layout, (lower, upper) = model.layout, model.box()

    def attempt(walk: _Walk) -> _Walk:
        step = layout.spread(walk.share) * walk.step
        # A steep block first tries the origin, which saves it the walk if its start was merely far.
        step = jnp.where(
            (walk.tries == 1) & layout.spread(jnp.isfinite(walk.steepness) & (walk.steepness > 0)), -walk.x, step
        )
        x = walk.x + jnp.clip(step, TOWARD_BOUND * (lower - walk.x), TOWARD_BOUND * (upper - walk.x))
        slope, curvature = model.evaluate(Point(x, y)).stationarity, model.jacobian(Point(x, y)).curvature
        excess = jnp.log(jnp.maximum(curvature / STEEP, 1))
        defined = jnp.isfinite(slope + excess)
        step = jnp.where(defined, jnp.where(excess > 0, -slope / curvature * (excess + 1), 0), NUDGE * irregular(x))
        steepness = layout.block_sums(jnp.where(defined, excess, jnp.inf))

        better = (steepness < walk.steepness - 0.5) | (steepness == 0) | (walk.tries == 0)
        x, step = (jnp.where(layout.spread(better), *pair) for pair in ((x, walk.x), (step, walk.step)))
        steepness, share = (
            jnp.where(better, steepness, walk.steepness),
            jnp.where(better, 1, jnp.where(walk.tries == 1, 1, walk.share / 2)),
        )
        return _Walk(x, step, steepness, share, walk.tries + 1, layout.graph.any((steepness > 0) & (share >= SHORTEST)))

    x = model.start()
    blocks = jnp.ones(sum(layout.counts), x.dtype)
    first = _Walk(x, jnp.zeros_like(x), blocks, blocks, jnp.array(0), jnp.array(True))
    return while_loop(lambda walk: walk.unfinished & (walk.tries < MAX_TRIES), attempt, first, x[0]).x
