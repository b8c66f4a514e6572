"""A start for a nonlinear problem at which its derivatives mean something.

High on an exponential, each Newton step gains one e-fold, and everything else is lost in rounding beside it. So a block
that starts there first walks down, alone, by Newton steps on the logarithm of its curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.loop import select, while_loop
from .assumptions import irregular
from .layout import Dual, Primal
from .model import ConvexModel, Point

STEEP = 1e6  # a curvature from which Newton's method comes down in a few dozen steps, in any usual units
NUDGE = 1e-3  # how far a start is moved off a point where a slope is undefined
TOWARD_BOUND = 0.9  # the share of its distance to a bound that a variable may go
GAIN = 0.5  # the least that a step must take off the logarithm of the curvature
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
    nudge = NUDGE * irregular(lower)

    def attempt(walk: _Walk) -> _Walk:
        # A steep block first tries the origin, which saves it the walk if its start was merely far. An entry that is
        # there already is nudged instead, since the curvature of |x|^1.5 is huge only at zero.
        shortcut = (walk.tries == 1) & jnp.isfinite(walk.steepness) & (walk.steepness > 0)
        home = jnp.where(walk.x == 0, nudge, -walk.x)
        step = jnp.where(layout.spread(shortcut), home, layout.spread(walk.share) * walk.step)
        x = walk.x + jnp.clip(step, TOWARD_BOUND * (lower - walk.x), TOWARD_BOUND * (upper - walk.x))

        slope, curvature = model.evaluate(Point(x, y)).stationarity, model.jacobian(Point(x, y)).curvature
        excess = jnp.log(jnp.maximum(curvature / STEEP, 1))
        steepness = layout.block_sums(jnp.where(jnp.isfinite(slope + excess), excess, jnp.inf))
        downhill = jnp.where(excess > 0, -slope / curvature * (excess + 1), 0)
        # Without derivatives there is no downhill. They overflow far out, and are undefined at the tip of a norm.
        escape = jnp.where(x == 0, nudge, -TOWARD_BOUND * x)
        step = jnp.where(layout.spread(jnp.isfinite(steepness)), downhill, escape)

        better = (steepness < walk.steepness - GAIN) | (steepness == 0) | jnp.isinf(walk.steepness)
        x, step = select(layout.spread(better), (x, step), (walk.x, walk.step))
        steepness = jnp.where(better, steepness, walk.steepness)
        share = jnp.where(better | shortcut, 1, walk.share / 2)
        return _Walk(x, step, steepness, share, walk.tries + 1, layout.graph.any((steepness > 0) & (share >= SHORTEST)))

    x = model.start()
    blocks = jnp.ones(layout.block_count, x.dtype)
    first = _Walk(x, jnp.zeros_like(x), jnp.inf * blocks, blocks, jnp.array(0), jnp.array(True))
    return while_loop(lambda walk: walk.unfinished & (walk.tries < MAX_TRIES), attempt, first, x[0]).x
