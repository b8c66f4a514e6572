"""Fit the scales to the present point.

Data alone cannot tell how large a solution is: a sum of 1,000 exponentials has terms of 1e-3, and a penalty may be 1e6
times a loss. The iterate can. A row's scale is the size of its terms, |J| |x|, and that of a variable's force is
the size of the terms of its stationarity, |grad f| + |H| |x| + |J|'|y|.

An entry of x or y that is zero says nothing. So a row's multiplier is given at least the size at which it rivals the
forces on its variables. That is a harmonic mean, since the softest of them give way: beside the force of a stiff one,
the rest would look flat to the regularisation. And each row's work, |y| times its terms, is shared out among its
variables, whose scale is at least the move in which their force does that work.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ..._convex.layout import Jacobian
from ..._convex.pairs import Pair
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._convex.scaling import Scales
from ..._numerics.fusion import together
from ..._numerics.loop import select
from ..._numerics.tolerances import Tolerances
from .state import State

# The share of its last scale that is added to each size. It is above what a step leaves of the way to a boundary, 0.01,
# so that a point which falls to zero is seen to converge.
MEMORY = 0.05


def refitted(presolved: Presolved, state: State, at: Linearisation, old: Scales) -> Scales:
    """The scales at the point that was evaluated."""
    program, first, (in_row, in_column) = presolved.program, presolved.scales, presolved.counts
    layout, magnitudes = program.layout, at.jacobian.map(jnp.abs)
    pattern, curvature = at.jacobian.pattern, jnp.abs(at.jacobian.curvature)
    slack = jnp.where(state.is_polishing, at.c, state.iterate.s)

    def remembered(last: Array, first: Array) -> Array:
        """It would fall for ever beside an entry that stays zero, and stay huge after polishing has run off."""
        small = Tolerances(last)
        return jnp.clip(MEMORY * last, small.rigid * first, first / small.negligible)

    x = jnp.abs(at.point.x) + remembered(old.x, first.x)
    y, lower, upper = layout.split(jnp.where(program.cones.members, jnp.abs(at.point.y), 0))
    x, bend = together(x, curvature * x)
    terms = magnitudes.jvp(x)
    least = remembered(jnp.where(bend > 0, 0, old.gradient), first.gradient)  # With curvature a force cannot vanish.
    pull = jnp.maximum(jnp.abs(at.gradient) + magnitudes.vjp(y) + lower + upper, least)

    yielding = magnitudes.jvp((in_column + 1) / (pull + bend))  # The objective has a share too.
    rivalling = jnp.where(yielding > 0, in_row / yielding, 0)
    pull += MEMORY * magnitudes.vjp(rivalling)
    work = (y + MEMORY * rivalling) * terms + layout.split(jnp.abs(at.point.y * slack))[0]
    force, y = pull + bend, jnp.maximum(y, rivalling)
    share = pattern.vjp(work / jnp.maximum(in_row, 1))
    x = jnp.maximum(x, share / (force + jnp.sqrt(share) * jnp.sqrt(curvature)))  # About force x + H x^2 = share.

    # A row of zeros has no size, and a ratio or product of two sizes may overflow. Those keep their scales.
    new = Pair(layout.join(terms, x, x), layout.join(y, force, force))
    c, y = select(_is_usable(*new), new, old.pair)
    x, force = select(_is_usable(x, force), (x, force), (old.x, old.gradient))
    # One stiff variable must not set the scale of the whole objective. Its terms |H| |x| cancel, and its pull lasts
    # only for the length of Newton's step.
    reach = jnp.fmin(x, jnp.abs(at.point.x) + pull / curvature)
    energies = layout.variables_once(jnp.fmin(x * force, reach * pull + remembered(old.f, first.f)))
    total, count = program.graph.reduce([energies, jnp.ones_like(x)], fused=True)  # one kernel, where `mean` has five
    scales = Scales(x, force, c, y, old.weight, f=total / jnp.maximum(count, 1))
    if program.cones.curved and not program.is_quadratic:  # Only then are they fitted step after step.
        return _held_in_cones(program, at.jacobian, scales, old)
    return scales


def _held_in_cones(program: Program, jacobian: Jacobian, new: Scales, old: Scales) -> Scales:
    """The new scales, except that a variable of a curved cone shrinks only until it is worth the mean.

    Polishing reads a cone's face from s - y in these scales. If they followed s to zero, it would never look small.
    """
    layout = program.layout
    in_cones = jacobian.pattern.vjp(layout.split(program.cones.in_curved)[0].astype(new.x.dtype)) > 0
    x = jnp.maximum(new.x, jnp.where(in_cones, jnp.fmin(old.x, new.f / new.gradient), 0))
    return new._replace(x=x, c=jnp.fmax(new.c, layout.join(jacobian.map(jnp.abs).jvp(x), x, x)))


def _is_usable(primal: Array, dual: Array) -> Array:
    """Whether their product and both their ratios are finite."""
    most = jnp.finfo(primal.dtype).max
    return (primal * dual < most) & (primal < most * dual) & (dual < most * primal)
