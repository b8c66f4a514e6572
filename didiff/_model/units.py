"""Typical sizes of the variables, the constraints and the objective.

A Newton step is the same in any units. The start, the regularisation and the tests for convergence are not, so they
are measured in these, and the user's matrices never need to be rescaled.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._problem.graph import Graph
from .._schur.batched import epsilon
from .convex import ConvexModel, Evaluation
from .layout import Dual, Jacobian, Primal

SWEEPS = 4
LONG = 10  # a row with more terms than this weighs more than one constraint
EXCESS = 30  # the most that tiny entries in a column may raise its scale above what an anchor asks for
SHRINK = 1e-3  # the most that a unit may shrink in one fit, which keeps it above zero where x is zero


class Units(NamedTuple):
    """Changing one variable by its unit changes its constraints and the objective by about theirs.

    A row with many terms stands for many constraints. Its `weight` is its share in the duality gap.

    The factors hold curvature above a floor, in proportion to `balance`. A high floor leaves an error in stationarity,
    and a low one leaves rounding error in the constraints.
    """

    x: Primal
    c: Dual
    weight: Dual
    f: Float[Array, ""]
    balance: Float[Array, ""]

    @property
    def gradient(self) -> Primal:
        return self.f / self.x

    @property
    def y(self) -> Dual:
        return self.f * self.weight / self.c

    @property
    def curvature(self) -> Primal:
        return self.gradient / self.x

    @property
    def compliance(self) -> Dual:
        """Of a slack over its multiplier."""
        return self.c / self.y

    def fitted(self, x: Primal, gradient: Primal, curvature: Primal, graph: Graph) -> "Units":
        """The same proportions, at the overall size of a point."""
        bend = jnp.abs(curvature) * self.x
        terms = [jnp.abs(x) / self.x, jnp.abs(gradient) * self.x + bend * jnp.abs(x), bend * self.x]
        size, slope, bend = (total / (len(x) * graph.devices) for total in graph.reduce(terms))
        size, lifted = jnp.maximum(size, SHRINK), jnp.maximum(SHRINK - size, 0)
        f = size * (slope + lifted * bend)
        return Units(size * self.x, size * self.c, self.weight, jnp.where(f > 0, f, self.f), self.balance)

    def rebalanced(self, primal: Array, dual: Array, harmless: Array | float) -> "Units":
        """With the balance moved so as to even out the two errors that a step has left."""
        eps, ratio = epsilon(self.f), (primal + harmless) / (dual + harmless)
        factor = jnp.where(jnp.isfinite(ratio), jnp.clip(jnp.sqrt(ratio), 1 / 30, 30), 1)
        return self._replace(balance=jnp.clip(factor * self.balance, eps**0.45, eps**-0.12))


def measure(model: ConvexModel, equality: Array, x: Primal, at: Evaluation, jacobian: Jacobian) -> tuple[Units, Array]:
    """Units from the data at the start x, and which constraints depend on no variable there."""
    layout, graph, (lower, upper) = model.layout, model.layout.graph, model.box()
    curvature = jnp.abs(jacobian.curvature)
    slope = _denoised(at.gradient)
    columns, entries = _balance(jacobian, [slope, jnp.sqrt(curvature), 1 / (upper - lower)])
    reach = jacobian.map(jnp.abs).push(columns)
    empty = layout.join(reach, columns, columns) == 0
    weight = jnp.maximum(entries / LONG, 1) ** 0.75
    reach = jnp.where(reach > 0, reach * jnp.sqrt(weight / jnp.maximum(entries, 1)), 1)
    rows, weight = layout.join(reach, columns, columns), layout.join(weight, *[jnp.ones_like(columns)] * 2)

    # Balancing leaves one factor open. It is set by the distances to the constraints and to each variable's optimum.
    # Many tiny ones must not hide that some constraints are far from being met.
    distance = jnp.where(empty, 0, at.c / rows)
    unmet = jnp.where(equality, jnp.abs(distance), jnp.maximum(distance, 0))
    logs, count, unmet = graph.reduce([*_logarithm(distance), jnp.where(jnp.isfinite(unmet), unmet, 0)])
    more_logs, more = graph.reduce(_logarithm(jnp.where(x == 0, slope / curvature, x) / columns))
    size = jnp.maximum(jnp.exp((logs + more_logs) / jnp.maximum(count + more, 1)), unmet / jnp.maximum(count, 1))
    units = Units(size * columns, size * rows, weight, jnp.ones_like(size), jnp.ones_like(size))
    return units.fitted(units.x, slope, curvature, graph), empty


def _balance(jacobian: Jacobian, anchors: list[Primal]) -> tuple[Primal, Array]:
    """Column scales that bring the logarithms of the nonzeros near zero (Curtis and Reid), and each row's nonzeros.

    The `anchors` count as further rows. They tie together variables that share no constraint. The first is the slope,
    which may be tiny by chance, and so sets no limit.
    """
    graph, dtype, rough = jacobian.layout.graph, anchors[0].dtype, jnp.float32
    logs = jacobian.map(lambda matrix: _logarithm(_denoised(matrix).astype(rough))[0])
    pattern = jacobian.map(lambda matrix: _logarithm(_denoised(matrix).astype(rough))[1].astype(rough))
    anchors, anchored = zip(*(_logarithm(anchor.astype(rough)) for anchor in anchors), strict=True)  # type: ignore[assignment]
    ones = jnp.ones_like(anchors[0])
    row_logs, row_entries = logs.push(ones), pattern.push(ones)
    column_logs, column_entries = (matrices.pull(jnp.ones_like(row_logs)) for matrices in (logs, pattern))

    def sweep(index: Array, columns: Primal) -> Primal:
        rows = (row_logs + pattern.push(columns)) / jnp.maximum(row_entries, 1)
        totals = graph.reduce(
            [*(jnp.where(known, a + columns, 0) for a, known in zip(anchors, anchored, strict=True)), *anchored]
        )
        asked = [level / count - a for a, level, count in zip(anchors, totals, totals[len(anchors) :], strict=False)]
        total, entries = sum(map(jnp.where, anchored, asked, [0] * len(asked))), sum(ones * known for known in anchored)
        most = jnp.minimum(*map(jnp.where, anchored[1:], asked[1:], [jnp.inf] * 2)) + math.log(EXCESS)
        # The anchors alone follow any change in the units of a variable, so the first sweep uses only them.
        total = jnp.where(index > 0, total + pattern.pull(rows) - column_logs, total)
        return jnp.minimum(total / jnp.maximum(jnp.where(index > 0, entries + column_entries, entries), 1), most)

    return jnp.exp(lax.fori_loop(0, SWEEPS, sweep, 0 * ones).astype(dtype)), row_entries.astype(dtype)


def _denoised(array: Array) -> Array:
    """Magnitudes, without those that are rounding error beside the largest of their row."""
    size = jnp.abs(array)
    return jnp.where(size > 100 * epsilon(size) ** 1.1 * size.max(-1, keepdims=True, initial=0), size, 0)


def _logarithm(array: Array) -> tuple[Array, Array]:
    """log |array| where that is finite and zero elsewhere, and where it is finite."""
    known = (array != 0) & jnp.isfinite(array)
    return jnp.log(jnp.where(known, jnp.abs(array), 1)), known
