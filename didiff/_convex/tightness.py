"""Between a solution of the lifted problem, whose new variables lie above their corners, and one of the user's.

The lifted problem is a convex relaxation. If no function falls as a new variable rises, then each can be lowered to its
corner at no cost, and the solutions agree. Those signs are often known only at run time.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._lifting.family import LiftedFamily
from .._problem.lowering import Lowered
from .._tolerances import Tolerances
from .layout import Layout, Mask, Primal, join
from .program import Linearisation, Program
from .shared import joined, with_copies


def has_lifted(problem: Lowered) -> bool:
    return any(isinstance(family, LiftedFamily) for family in problem.families)


def is_added(problem: Lowered, layout: Layout) -> Bool[Array, " variables"]:
    """Which variables stand for corners."""
    counts = [family.plan.added if isinstance(family, LiftedFamily) else 0 for family in problem.families]
    pairs = zip(layout.pieces, [*counts, 0], strict=False)  # The shared variables may be a last piece.
    return join([jnp.broadcast_to(jnp.arange(n) >= n - added, (blocks, n)) for (blocks, n), added in pairs])


def loosened(problem: Lowered, layout: Layout, held: Mask) -> Lowered:
    """The problem with the corner itself in place of each new variable none of whose rows is `held`.

    Such a variable is anywhere above its corner, and has no effect. But if it has a weight of zero, then the derivative
    in that weight is that of the corner.
    """
    families = list(problem.families)
    for index, rows in enumerate(layout.families(layout.split(held)[0])[0]):
        if isinstance(family := families[index], LiftedFamily):
            families[index] = family.loosened(~family.any_of_own(rows))
    return replace(problem, families=tuple(families))


def is_subtracted(problem: Lowered, layout: Layout, at: Linearisation) -> Bool[Array, ""]:
    """Whether the objective, or a row other than those that bound it, falls as some new variable rises."""
    negative = at.jacobian.map(lambda matrix: (matrix < 0).astype(matrix.dtype))
    falling = negative.vjp(jnp.ones_like(layout.split(at.c)[0])) + (at.gradient < 0)
    found = [
        jnp.any(counts[:, counts.shape[1] - family.plan.added :] > family.plan.own_rows[None].astype(counts.dtype))
        for family, counts in zip(problem.families, layout.blocks(falling), strict=True)
        if isinstance(family, LiftedFamily)
    ]
    return layout.graph.any(jnp.stack(found))


def misses_a_corner(problem: Lowered, program: Program, at: Linearisation, held: Mask, scale: Primal) -> Array:
    """Whether a row is violated, or `held` without being met, by more than rounding in the user's variables explains.

    A weight below the precision gives its variable a huge scale, beside which the verdict passes any branch.
    """
    layout, size, added = program.layout, jnp.abs(at.point.x), is_added(problem, program.layout)
    magnitudes = at.jacobian.map(jnp.abs)
    own, new = magnitudes.jvp(jnp.where(added, 0, size + scale)), magnitudes.jvp(jnp.where(added, size, 0))
    miss, plain = layout.split(jnp.where(held, jnp.abs(at.c), at.c))[0], layout.split(program.cones.plain.members)[0]
    return program.graph.any(plain & (own > 0) & (miss > Tolerances(scale).touching * (own + new)))


def is_tight(problem: Lowered, program: Program, at: Linearisation, scale: Primal) -> Bool[Array, ""]:
    """Whether with each new variable on its corner the rows still hold, and the objective is no higher."""
    layout, x, noise = program.layout, at.point.x, Tolerances(scale).negligible
    pairs = zip(problem.families, with_copies(layout, x), strict=True)
    parts = [family.tightened(part) if isinstance(family, LiftedFamily) else part for family, part in pairs]
    move = joined(layout, parts, x[layout.own :] if layout.shared else None) - x
    size = jnp.where(move == 0, 0, jnp.abs(x) + scale)

    # The functions are linear in the new variables.
    change, terms = at.jacobian.jvp(move), at.jacobian.map(jnp.abs).jvp(size)
    room, plain = (layout.split(part)[0] for part in (jnp.maximum(-at.c, 0), program.cones.plain.members))
    rise, excess = program.graph.reduce(
        [at.gradient * move - noise * jnp.abs(at.gradient) * size], [jnp.where(plain, change - room - noise * terms, 0)]
    )
    return (rise <= 0) & (excess == 0)
