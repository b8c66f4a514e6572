"""Typical sizes of the variables, the constraints and the objective.

A Newton step is the same in any units. The start, the regularisation and the measures of progress are not, so they are
taken in these, and the user's matrices never need to be rescaled. No scale grows with the slack of a constraint.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.fusion import together
from .._numerics.tolerances import Tolerances
from .._problem.graph import Graph
from .layout import Dual, Jacobian, Layout, Mask, Primal
from .pairs import Pair

SWEEPS = 3
LONG = 10  # a row with more terms than this weighs more than one constraint
EXCESS = 10  # the most that its rows may raise a variable's scale above what the objective asks for
SPREAD = 1e-5  # a slope this far below the mean may be tiny by chance, and says no more about the first scales
NEARBY = 1e3  # a slack of more than this times its scale says nothing about the size of the solution
SHRINK = 1e-2  # the most that a scale may shrink in one fit, which keeps it above zero where x is zero


class Scales(NamedTuple):
    """Typical sizes of x, of the terms of the Lagrangian's gradient, of c, and of y.

    Attributes:
        weight: each constraint's share in the duality gap. A row with many terms stands for many constraints.
        f: of the objective, for one variable: the mean of `x * gradient`.
    """

    x: Primal
    gradient: Primal
    c: Dual
    y: Dual
    weight: Dual
    f: Float[Array, ""]

    @classmethod
    def of(cls, x: Primal, c: Dual, weight: Dual, f: Array, layout: Layout) -> "Scales":
        """With the sizes of the gradient and of y at which each variable and constraint is worth the same."""
        return cls(x, layout.scaled_where_shared(f / x, layout.sharers), c, f * weight / c, weight, f)

    @property
    def pair(self) -> Pair:
        return Pair(self.c, self.y)

    @property
    def curvature(self) -> Primal:
        return self.gradient / self.x

    @property
    def W(self) -> Dual:
        """Of a slack over its multiplier."""
        return self.c / self.y


class Sizes(NamedTuple):
    """The scales of x, of c and of the objective, from which the first `Scales` follow."""

    x: Primal
    c: Dual
    f: Float[Array, ""]


class Objective(NamedTuple):
    """For each variable the size of the objective's slope, its curvature, and the most that the bounds let it be."""

    slope: Primal
    curvature: Primal
    largest: Primal

    @classmethod
    def of(cls, layout: Layout, gradient: Primal, curvature: Primal, lower: Primal, upper: Primal) -> "Objective":
        """A variable that is fixed at zero, as padding is, has no part in it."""
        largest = jnp.maximum(jnp.abs(lower), jnp.abs(upper))
        slope, curvature = (jnp.where(largest > 0, part, 0) for part in (jnp.abs(gradient), jnp.maximum(curvature, 0)))
        return cls(*together(layout.per_block(slope), layout.per_block(curvature), largest))

    def gain(self, graph: Graph) -> Array:
        """What a Newton step in one variable would gain, in geometric mean. Near a solution it is noise."""
        logs, count = graph.reduce(_logarithm(self.slope**2 / self.curvature), fused=True)
        return jnp.exp(logs / jnp.maximum(count, 1))

    def steepness(self, f: Array | float) -> Primal:
        """One over the distance in which each variable changes the objective by f."""
        return self.slope / f + jnp.sqrt(self.curvature / f)


class Equilibration(NamedTuple):
    """The magnitudes of the constraints' Jacobian, and its nonzeros in each row and, of the `used` rows, column."""

    magnitudes: Jacobian
    used: Array
    in_row: Array
    in_column: Primal

    @classmethod
    def of(cls, jacobian: Jacobian, used: Mask, like: Primal) -> "Equilibration":
        # The pattern is NaN where an entry is not finite.
        pattern, used = (
            jacobian.map(lambda matrix: jnp.abs(jnp.sign(matrix)) + 0 * matrix),
            jacobian.layout.split(used)[0],
        )
        in_row, in_column = pattern.jvp(jnp.ones_like(like)), pattern.vjp(used.astype(like.dtype))
        return cls(jacobian.map(jnp.abs), used & (in_row > 0), in_row, in_column)

    @property
    def weight(self) -> Array:
        """Fitted: between one for each row, and one for each of its terms."""
        root = jnp.sqrt(jnp.maximum(self.in_row / LONG, 1))
        return root * jnp.sqrt(root)  # The power 3/4, which is slow to take directly.

    def swept(self, scales: Sizes, objective: Objective, priced: Array) -> Sizes:
        """One step of Sinkhorn's scaling, toward equal terms in each row. The objective caps the columns.

        `priced` is the share of the variables that have a slope or curvature.
        """
        layout, terms_per_scale = self.magnitudes.layout, jnp.sqrt(self.in_row / self.weight)
        shares = self.magnitudes.vjp(jnp.where(self.used, terms_per_scale / layout.split(scales.c)[0], 0))
        # f is a mean over all variables, so where few have a cost, each of these stands for more than f.
        by_objective = objective.steepness(scales.f / priced)
        inverses = jnp.where(shares > 0, jnp.maximum(shares / self.in_column, by_objective / EXCESS), by_objective)
        columns = 1 / inverses
        columns = jnp.where(jnp.isfinite(columns) & (columns > 0), columns, scales.x)
        capped = jnp.minimum(columns, objective.largest)
        rows, columns = self.magnitudes.jvp(capped) / terms_per_scale, jnp.where(capped > 0, capped, columns)
        rows = replace(layout, fused=False).join(jnp.where(rows > 0, rows, 1), columns, columns)
        return scales._replace(x=columns, c=rows)

    def scales(self, objective: Objective, fit: Callable[[Sizes], Sizes], guess: Array | float = 1.0) -> Scales:
        """Scales from a guess of f. Scaling leaves their overall size open, so `fit` sets that after each sweep."""
        layout, steepness = self.magnitudes.layout, objective.steepness(guess)
        count, has_cost = len(steepness) * layout.graph.devices, objective.slope + objective.curvature > 0
        mean, priced = layout.graph.reduce([steepness / count, has_cost], fused=True)
        priced = jnp.where(priced > 0, priced / count, 1)
        columns = 1 / jnp.where(steepness > 0, steepness + SPREAD * mean, jnp.where(mean > 0, mean, 1))
        ones, one = jnp.ones_like(columns), jnp.ones_like(mean)
        weight = layout.join(self.weight, *[layout.scaled_where_shared(ones, layout.sharers)] * 2)

        def sweep(index: Array, scales: Sizes) -> Sizes:
            # No row has a scale yet in the first sweep, which therefore keeps the columns.
            slope, curvature = (jnp.where(index > 0, part, 0) for part in (objective.slope, objective.curvature))
            return fit(self.swept(scales, objective._replace(slope=slope, curvature=curvature), priced))

        rows = jnp.full_like(weight, jnp.inf)
        scales = lax.fori_loop(0, SWEEPS, sweep, Sizes(columns, rows, one))
        f = scales.f
        if layout.shared:  # The sweeps took one block's part in a shared variable's cost. The whole of it counts in f.
            f = jnp.fmax(f, _whole_energy(scales, objective, layout))
        return Scales.of(scales.x, scales.c, weight, f, layout)


def fitted_to_point(scales: Sizes, objective: Objective, x: Primal, graph: Graph) -> Sizes:
    """The same proportions, at the overall size of a point."""
    totals = graph.reduce([jnp.abs(x) / scales.x, *_energies(scales, objective)])
    size, *energies = (total / (len(x) * graph.devices) for total in totals)
    return _resized(scales, jnp.maximum(size, SHRINK), *energies)


def within(moves: Primal, scales: Scales, objective: Objective, layout: Layout) -> Scales:
    """With an objective that changes by no more than it does in these moves."""
    f = _whole_energy(Sizes(jnp.minimum(scales.x, moves), scales.c, scales.f), objective, layout)
    return Scales.of(scales.x, scales.c, scales.weight, jnp.where(f > 0, jnp.fmin(f, scales.f), scales.f), layout)


def fitted_to_data(scales: Sizes, objective: Objective, distances: Primal, c: Dual, unmet: Dual, graph: Graph) -> Sizes:
    """The same proportions, at the geometric mean of some distances that x may have to go, and of those to constraints.

    Many tiny ones must not hide that some constraints are far from being met.
    """
    c, unmet, _ = lax.optimization_barrier((c, unmet, scales.f))  # or XLA makes kernels of what no sweep changes
    telling = ((unmet > 0) | (-c < NEARBY * scales.c)) & (jnp.abs(c) > Tolerances(c).data_noise)
    to_rows = jnp.where(telling, jnp.abs(c) / scales.c, 0)
    sums = [*_logarithm(to_rows), unmet / scales.c, *_logarithm(distances / scales.x), *_energies(scales, objective)]
    logs, count, far, more_logs, more, *energies = graph.reduce(sums)
    size = jnp.maximum(jnp.exp((logs + more_logs) / jnp.maximum(count + more, 1)), far / jnp.maximum(count, 1))
    return _resized(scales, size, *(energy / (len(distances) * graph.devices) for energy in energies))


def _energies(scales: Sizes, objective: Objective) -> list[Primal]:
    return [objective.slope * scales.x, objective.curvature * scales.x * scales.x]


def _whole_energy(scales: Sizes, objective: Objective, layout: Layout) -> Array:
    """The mean over the variables, with all blocks' parts in a shared one."""
    energies = layout.scaled_where_shared(jnp.add(*_energies(scales, objective)), layout.sharers)
    return layout.graph.mean(layout.variables_once(energies))


def _resized(scales: Sizes, factor: Array, linear: Array, quadratic: Array) -> Sizes:
    f = factor * (linear + factor * quadratic)
    usable = jnp.isfinite(f + factor)
    factor, f = together(jnp.where(usable, factor, 1), jnp.where(usable & (f > 0), f, scales.f))
    return Sizes(factor * scales.x, factor * scales.c, f)


def _logarithm(array: Array) -> tuple[Array, Array]:
    """log(array) where that is finite and zero elsewhere, and where it is finite."""
    known = (array > 0) & jnp.isfinite(array)
    # Only a single-precision logarithm is vectorised, so the exponent is taken out. `frexp` is ten times as much code.
    info = jnp.finfo(array.dtype)
    bits = lax.bitcast_convert_type(array, f"int{info.bits}")
    exponent = (bits >> info.nmant) + (info.minexp - 1)
    mantissa = lax.bitcast_convert_type(bits - (exponent << info.nmant), array.dtype)
    logarithm = jnp.log(mantissa.astype(jnp.float32)).astype(array.dtype) + math.log(2) * exponent.astype(array.dtype)
    return jnp.where(known, logarithm, 0), known.astype(array.dtype)
