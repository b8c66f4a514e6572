"""Between a solution of the lifted problem, whose new variables lie above their corners, and one of the user's.

The lifted problem is a convex relaxation. If no function falls as a new variable rises, then each can be lowered to its
corner at no cost, and the solutions agree. Those signs are often known only at run time.

A new variable is *loose* if no row holds it on its corner: in a slack row, in a losing branch, and under a weight that
is zero or below the precision.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._lifting.family import LiftedFamily
from .._numerics.tolerances import Tolerances
from .._problem.lowering import Lowered
from .layout import Layout, Mask, Primal, Rows, cut, join
from .model import Point
from .program import Linearisation, Program
from .shared import joined, with_copies

Flags = Bool[Array, " variables"]


class Lifting(NamedTuple):
    """The new variables of a problem and the rows that bound them, in the solver's flat vectors."""

    problem: Lowered
    layout: Layout

    @classmethod
    def of(cls, problem: Lowered, layout: Layout) -> "Lifting | None":
        """None if nothing was lifted."""
        lifting = cls(problem, layout)
        return lifting if lifting._families else None

    @property
    def added(self) -> Flags:
        """Which variables stand for corners."""
        return self._of_own_rows(~self.layout.no_rows)

    def loosened(self, held: Mask) -> Lowered:
        """The problem with the corner itself in place of each new variable none of whose rows is `held`.

        Such a variable has no effect. But if it has a weight of zero, the derivative in that weight is the corner's.
        """
        families, rows = list(self.problem.families), self.layout.families(self.layout.split(held)[0])[0]
        for index, family in self._families.items():
            families[index] = family.loosened(~family.largest_of_own(rows[index]))
        return replace(self.problem, families=tuple(families))

    def loose(self, program: Program, at: Linearisation, active: Mask, scale: Primal) -> Flags:
        """The new variables that no row holds, or that miss their corner or an active row by more than rounding.

        A weight below the precision gives its variable a huge scale, in which rows are held without being met.
        """
        layout, x, magnitudes, added = self.layout, at.point.x, at.jacobian.map(jnp.abs), self.added

        def outward(_: Array, size: Primal) -> Primal:
            """A new variable has the size of its rows' terms, once the variables in those have theirs."""
            return jnp.where(added & (size == 0), self._of_own_rows(magnitudes.jvp(size)), size)

        # One huge weight raises every scale. So a variable's is at most its own slope over its own curvature.
        reach = jnp.fmin(scale, jnp.abs(at.gradient / at.jacobian.curvature))
        size = lax.fori_loop(0, self._depth, outward, jnp.where(added, 0, jnp.abs(x) + reach))
        move, (c, *_) = self._tightened(x) - x, layout.split(at.c)
        held, plain = (layout.split(mask)[0] for mask in (program.frames.active(active), program.cones.plain.members))
        unmet = self._of_own_rows(jnp.where(held & plain, jnp.abs(c + at.jacobian.jvp(move)), 0))
        apart = jnp.maximum(jnp.abs(move), unmet) > Tolerances(x).touching * (size + jnp.abs(x))
        return added & (apart | ~self._of_own_rows(held))

    def rows_of(self, flags: Flags) -> Mask:
        """The rows that bound these variables."""
        never = jnp.zeros_like(flags)
        return self.layout.join(self._in_own_rows(flags), never, never)

    def released(self, program: Program, at: Linearisation, loose: Flags) -> Linearisation:
        """The point for the verdict, with the loose variables on their corners and no multipliers in their rows.

        What presses on one has no other force to be compared with. In the user's problem the corner passes it on to
        x through some branch. So it is added to the residuals of x through all of them, and must be rounding error.
        """
        layout, jacobian, (x, y) = self.layout, at.jacobian, at.point
        there, dropped = jnp.where(loose, self._tightened(x), x), jnp.where(self.rows_of(loose), y, 0)
        residual = jnp.abs(at.stationarity - jacobian.vjp(layout.split(dropped)[0]))
        # A variable's slope is negative in its own rows, and positive in those of an outer corner.
        rising, magnitudes = jacobian.map(lambda matrix: jnp.maximum(matrix, 0)), jacobian.map(jnp.abs)

        def inward(_: Array, pressure: Rows) -> Rows:
            return self._in_own_rows(jnp.where(loose, residual + rising.vjp(pressure), 0))

        pressure = lax.fori_loop(0, self._depth, inward, jnp.zeros_like(layout.split(y)[0]))
        residual = jnp.where(loose, 0, residual + magnitudes.vjp(pressure))
        return program.evaluate(Point(there, y - dropped))._replace(stationarity=residual)

    def is_subtracted(self, at: Linearisation) -> Bool[Array, ""]:
        """Whether the objective, or a row other than those that bound it, falls as some new variable rises."""
        negative = at.jacobian.map(lambda matrix: (matrix < 0).astype(matrix.dtype))
        falling = self.layout.blocks(negative.vjp(jnp.ones_like(self.layout.split(at.c)[0])) + (at.gradient < 0))
        found = [
            jnp.any(_new(family, falling[index]) > family.plan.own_rows[None].astype(at.c.dtype))
            for index, family in self._families.items()
        ]
        return self.layout.graph.any(jnp.stack(found))

    def is_tight(self, program: Program, at: Linearisation, scale: Primal) -> Bool[Array, ""]:
        """Whether with each new variable on its corner the rows still hold, and the objective is no higher."""
        layout, move, noise = self.layout, self._tightened(at.point.x) - at.point.x, Tolerances(scale).negligible
        size = jnp.where(move == 0, 0, jnp.abs(at.point.x) + scale)
        # The functions are linear in the new variables.
        change, terms = at.jacobian.jvp(move), at.jacobian.map(jnp.abs).jvp(size)
        room, plain = (layout.split(part)[0] for part in (jnp.maximum(-at.c, 0), program.cones.plain.members))
        rises = at.gradient * move - noise * jnp.abs(at.gradient) * size
        rise, excess = layout.graph.reduce([rises], [jnp.where(plain, change - room - noise * terms, 0)])
        return (rise <= 0) & (excess == 0)

    @property
    def _families(self) -> dict[int, LiftedFamily]:
        return {index: family for index, family in enumerate(self.problem.families) if isinstance(family, LiftedFamily)}

    @property
    def _depth(self) -> int:
        """No corners are nested deeper."""
        return max(len(one.corners) for family in self._families.values() for one in family.plan.functions if one)

    def _tightened(self, x: Primal) -> Primal:
        """With each new variable on its corner."""
        parts = with_copies(self.layout, x)
        for index, family in self._families.items():
            parts[index] = family.tightened(parts[index])
        return joined(self.layout, parts, x[self.layout.own :] if self.layout.shared else None)

    def _of_own_rows(self, values: Array) -> Array:
        """For each new variable the largest value in the rows that bound it, and zero for the user's."""
        parts, local = [jnp.zeros(shape, values.dtype) for shape in self.layout.pieces], self.layout.families(values)[0]
        for index, family in self._families.items():
            users = parts[index].shape[1] - family.plan.added
            parts[index] = jnp.pad(family.largest_of_own(local[index]), ((0, 0), (users, 0)))
        return join(parts)

    def _in_own_rows(self, values: Array) -> Array:
        """Each new variable's value in the rows that bound it, and zero in the user's."""
        local, coupling = self.layout.families(jnp.zeros_like(self.layout.no_rows, values.dtype))
        for index, family in self._families.items():
            local[index] = family.in_own_rows(_new(family, cut(values, self.layout.pieces)[index]))
        return self.layout.rows(local, coupling)


def _new(family: LiftedFamily, values: Array) -> Array:
    """Those of the new variables, among the values of a family's own."""
    return values[:, values.shape[1] - family.plan.added :]
