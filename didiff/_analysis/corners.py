"""The analysis lifts `abs` and `max` as `solve` does, so that a block which rests on a corner is held there."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from .._convex.model import Point
from .._convex.optimum import ConvexOptimum
from .._lifting.family import LiftedFamily, lifted
from .._numerics.tolerances import Tolerances
from .._problem.lowering import Lowered, lower
from .._problem.point import Guess
from .._problem.problem import Problem
from .._schur.coupling.choice import automatic
from .._solvers.base import tolerance
from .._solvers.given import confirm


def lowered_for_analysis(problem: Problem) -> Lowered:
    """The analysis takes no cones, so a family with a 2-norm stays as it is written."""
    plain = lower(problem).cast()
    if not plain.is_convex:
        return plain
    pairs = zip(plain.families, lifted(plain).families, strict=True)
    return replace(plain, families=tuple(old if getattr(new, "runs", ()) else new for old, new in pairs))


def with_hidden_multipliers(problem: Lowered, given: Guess, known: Guess) -> Guess:
    """The point, with the multipliers of the rows that lifting added, which a `Solution` does not hold."""
    if not any(isinstance(family, LiftedFamily) for family in problem.families):
        return given
    found = confirm(problem, given, known, tolerance(None, problem.dtype), True, automatic(problem.graph))
    assert isinstance(found, ConvexOptimum)
    x, y = found.point(found.u)
    pressed = jnp.abs(y) > Tolerances(y).exact * found.scales.y  # A row that only touches is left with rounding error.
    solved = found.guess(found.vector(Point(x, jnp.where(pressed, y, 0))))

    def completed(family: LiftedFamily, z: Array, is_known: Array, hidden: Array) -> Array:
        return jnp.where(is_known | (jnp.arange(z.shape[1]) < family.sizes[0])[None], z, hidden)

    return Guess(tuple(map(completed, problem.families, given.z, known.z, solved.z)), given.y)  # type: ignore[arg-type]


def with_loose_held(family: LiftedFamily, slack: Array, price: Array) -> tuple[Array, Array]:
    """The slacks and prices of the local rows and bounds.

    A new variable on which no row presses is held on its winning branch, and its other rows are moved far away.
    """
    rows = slice(sum(family.sizes[1:]))
    loose, wins = family.winners(slack[:, rows], price[:, rows] != 0)
    far = 1 / Tolerances(price).rigid
    return slack.at[:, rows].add(jnp.where(loose & ~wins, far, 0)), price.at[:, rows].add(jnp.where(wins, far, 0))
