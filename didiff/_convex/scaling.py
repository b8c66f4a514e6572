"""Typical sizes of the variables, the constraints and the objective.

A Newton step is the same in any units. The start, the regularisation and the measures of progress are not, so they are
taken in these, and the user's matrices never need to be rescaled. No unit grows with the slack of a constraint.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._problem.graph import Graph
from .._tolerances import Tolerances
from .layout import Dual, Jacobian, Layout, Mask, Primal
from .pairs import Pair

SWEEPS = 3
LONG = 10  # a row with more terms than this weighs more than one constraint
EXCESS = 10  # the most that its rows may raise a variable's unit above what the objective asks for
SPREAD = 1e-5  # a slope this far below the mean may be tiny by chance, and says no more about the first units
NEARBY = 1e3  # a slack of more units than this says nothing about the size of the solution
SHRINK = 1e-2  # the most that a unit may shrink in one fit, which keeps it above zero where x is zero


class _Ratios(NamedTuple):
    """The proportions of other units. They are kept, since dividing in every step is slow."""

    y: Dual
    gradient: Primal
    per_y: Dual

    @classmethod
    def of(cls, columns: Primal, rows: Dual, weight: Dual) -> "_Ratios":
        return cls(weight / rows, 1 / columns, rows / weight)


class Units(NamedTuple):
    """Changing one variable by its unit changes its constraints and the objective by about theirs.

    Attributes:
        columns: the units of x, and `rows` those of c, up to the common factor `size`.
        weight: each constraint's share in the duality gap. A row with many terms stands for many constraints.
        f: the unit of the objective, for one variable.
        balance: a factor on the floor under the curvature. A high floor leaves an error in stationarity, and a low
            one leaves rounding error in the constraints.
    """

    columns: Primal
    rows: Dual
    weight: Dual
    ratios: _Ratios
    size: Float[Array, ""]
    f: Float[Array, ""]
    balance: Float[Array, ""]

    @property
    def x(self) -> Primal:
        return self.size * self.columns

    @property
    def c(self) -> Dual:
        return self.size * self.rows

    @property
    def y(self) -> Dual:
        return self.f / self.size * self.ratios.y

    @property
    def pair(self) -> Pair:
        return Pair(self.c, self.y)

    @property
    def gradient(self) -> Primal:
        return self.f / self.size * self.ratios.gradient

    @property
    def curvature(self) -> Primal:
        return self.f / self.size / self.size * self.ratios.gradient * self.ratios.gradient

    @property
    def compliance(self) -> Dual:
        """Of a slack over its multiplier."""
        return self.size / self.f * self.c * self.ratios.per_y


class Objective(NamedTuple):
    """For each variable the size of the objective's slope, its curvature, and the most that the bounds let it be.

    Attributes:
        priced: the share of the variables that have a slope or curvature.
    """

    slope: Primal
    curvature: Primal
    largest: Primal
    priced: Float[Array, ""]

    @classmethod
    def of(cls, layout: Layout, gradient: Primal, curvature: Primal, lower: Primal, upper: Primal) -> "Objective":
        """A variable that is fixed at zero, as padding is, has no part in it."""
        largest = jnp.maximum(jnp.abs(lower), jnp.abs(upper))
        slope, curvature = (jnp.where(largest > 0, part, 0) for part in (jnp.abs(gradient), jnp.maximum(curvature, 0)))
        priced = layout.graph.mean((slope + curvature > 0).astype(slope.dtype))
        return cls(layout.per_block(slope), layout.per_block(curvature), largest, priced)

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

    def swept(self, units: Units, objective: Objective) -> Units:
        """One step of Sinkhorn's scaling, toward equal terms in each row. The objective caps the columns."""
        layout, terms_per_unit = self.magnitudes.layout, jnp.sqrt(self.in_row / self.weight)
        shares = self.magnitudes.vjp(jnp.where(self.used, terms_per_unit / layout.split(units.c)[0], 0))
        by_rows = jnp.where(shares > 0, self.in_column / shares, jnp.inf)
        # f is a mean over all variables, so where few have a cost, each of these stands for more than f.
        by_objective = 1 / objective.steepness(units.f / jnp.where(objective.priced > 0, objective.priced, 1))
        columns = jnp.where(shares > 0, jnp.minimum(by_rows, EXCESS * by_objective), by_objective)
        columns = jnp.where(jnp.isfinite(columns) & (columns > 0), columns, units.x)
        capped = jnp.minimum(columns, objective.largest)
        rows, columns = self.magnitudes.jvp(capped) / terms_per_unit, jnp.where(capped > 0, capped, columns)
        rows = layout.join(jnp.where(rows > 0, rows, 1), columns, columns)
        ratios = _Ratios.of(columns, rows, units.weight)
        return units._replace(columns=columns, rows=rows, ratios=ratios, size=jnp.ones_like(units.size))

    def units(self, objective: Objective, fit: Callable[[Units], Units]) -> Units:
        """Units from nothing. Scaling leaves their overall size open, so `fit` sets that after each sweep."""
        layout, steepness = self.magnitudes.layout, objective.steepness(1.0)
        (mean,) = layout.graph.reduce([steepness / (len(steepness) * layout.graph.devices)], seldom=True)
        columns = 1 / jnp.where(steepness > 0, steepness + SPREAD * mean, jnp.where(mean > 0, mean, 1))
        ones, one = jnp.ones_like(columns), jnp.ones_like(mean)
        weight = layout.join(self.weight, *[layout.scaled_where_shared(ones, layout.sharers)] * 2)

        def sweep(index: Array, units: Units) -> Units:
            # No row has a unit yet in the first sweep, which therefore keeps the columns.
            slope, curvature = (jnp.where(index > 0, part, 0) for part in (objective.slope, objective.curvature))
            return fit(self.swept(units, objective._replace(slope=slope, curvature=curvature)))

        rows = jnp.full_like(weight, jnp.inf)
        first = Units(columns, rows, weight, _Ratios(rows, columns, rows), size=one, f=one, balance=one)
        units = lax.fori_loop(0, SWEEPS, sweep, first)
        return units._replace(ratios=_Ratios.of(units.columns, units.rows, weight))


def fitted_to_point(units: Units, objective: Objective, x: Primal, graph: Graph, most: float = jnp.inf) -> Units:
    """The same proportions, at the overall size of a point. No variable counts for more than `most` of its units."""
    return fitted_to_totals(units, graph.reduce(point_sizes(units, objective, x, most)), graph)


def point_sizes(units: Units, objective: Objective, x: Primal, most: float = jnp.inf) -> list[Primal]:
    """What that fit sums, for a caller that has other sums to take at the same time."""
    return [jnp.minimum(jnp.abs(x) * units.ratios.gradient * (1 / units.size), most), *_energies(units, objective)]


def fitted_to_totals(units: Units, totals: Sequence[Array], graph: Graph) -> Units:
    """The fit, from the sums of the `point_sizes`."""
    size, *energies = (total / (len(units.columns) * graph.devices) for total in totals)
    return _resized(units, jnp.maximum(size, SHRINK), *energies)


def fitted_to_data(units: Units, objective: Objective, distances: Primal, c: Dual, unmet: Dual, graph: Graph) -> Units:
    """The same proportions, at the geometric mean of some distances that x may have to go, and of those to constraints.

    Many tiny ones must not hide that some constraints are far from being met.
    """
    telling = ((unmet > 0) | (-c < NEARBY * units.c)) & (jnp.abs(c) > Tolerances(c).data_noise)
    to_rows = jnp.where(telling, jnp.abs(c) / units.c, 0)
    sums = [*_logarithm(to_rows), unmet / units.c, *_logarithm(distances / units.x), *_energies(units, objective)]
    logs, count, far, more_logs, more, *energies = graph.reduce(sums)
    size = jnp.maximum(jnp.exp((logs + more_logs) / jnp.maximum(count + more, 1)), far / jnp.maximum(count, 1))
    return _resized(units, size, *(energy / (len(distances) * graph.devices) for energy in energies))


def _energies(units: Units, objective: Objective) -> list[Primal]:
    return [objective.slope * units.x, objective.curvature * units.x * units.x]


def _resized(units: Units, factor: Array, linear: Array, quadratic: Array) -> Units:
    f = factor * (linear + factor * quadratic)
    usable = jnp.isfinite(f + factor)
    return units._replace(size=units.size * jnp.where(usable, factor, 1), f=jnp.where(usable & (f > 0), f, units.f))


def _logarithm(array: Array) -> tuple[Array, Array]:
    """log(array) where that is finite and zero elsewhere, and where it is finite."""
    known = (array > 0) & jnp.isfinite(array)
    mantissa, exponent = jnp.frexp(jnp.where(known, array, 1))  # Only a single-precision logarithm is vectorised.
    logarithm = jnp.log(mantissa.astype(jnp.float32)).astype(array.dtype) + math.log(2) * exponent.astype(array.dtype)
    return jnp.where(known, logarithm, 0), known.astype(array.dtype)
