"""Typical sizes of the variables, the constraints and the objective.

A Newton step is the same in any units. The start, the regularisation and the tests for convergence are not, so they
are measured in these, and the user's matrices never need to be rescaled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._problem.graph import Graph
from .._schur.batched import epsilon
from .convex import ConvexModel, Evaluation
from .layout import Dual, Jacobian, Primal

SWEEPS = 4
SHRINK = 1e-3  # the most that a unit may shrink in one fit, which keeps it above zero where x is zero


class Units(NamedTuple):
    """Changing one variable by its unit changes its constraints and the objective by about theirs."""

    x: Primal
    c: Dual
    f: Float[Array, ""]

    @property
    def gradient(self) -> Primal:
        return self.f / self.x

    @property
    def y(self) -> Dual:
        return self.f / self.c

    @property
    def curvature(self) -> Primal:
        return self.gradient / self.x

    @property
    def compliance(self) -> Dual:
        """Of a slack over its multiplier."""
        return self.c / self.y

    def fitted(self, x: Primal, gradient: Primal, curvature: Primal, graph: Graph) -> "Units":
        """The same proportions, at the overall size of a point."""
        size = jnp.maximum(graph.mean(jnp.abs(x) / self.x), SHRINK)
        return self.resized(size, gradient, curvature, graph)

    def resized(self, size: Array, gradient: Primal, curvature: Primal, graph: Graph) -> "Units":
        x = size * self.x
        f = graph.mean((jnp.abs(gradient) + jnp.abs(curvature) * x) * x)
        return Units(x, size * self.c, jnp.where(f > 0, f, self.f))


def measure(model: ConvexModel, x: Primal, at: Evaluation, jacobian: Jacobian) -> tuple[Units, Array]:
    """Units from the data at the start x, and which constraints depend on no variable there."""
    layout, graph, (lower, upper) = model.layout, model.layout.graph, model.box()
    curvature = jnp.abs(jacobian.curvature)
    slope = _denoised(at.gradient)
    columns, entries = _balance(jacobian, jnp.stack([jnp.sqrt(curvature), slope, 1 / (upper - lower)]))
    reach = jacobian.map(jnp.abs).push(columns)
    empty = layout.join(reach, columns, columns) == 0
    rows = layout.join(jnp.where(reach > 0, reach * lax.rsqrt(jnp.maximum(entries, 1)), 1), columns, columns)

    # Balancing leaves one factor open. It is set by the distances to the constraints and to each variable's optimum.
    distances = jnp.concatenate([jnp.where(empty, 0, at.c / rows), x / columns, slope / curvature / columns])
    logs, known = _logarithm(distances)
    size = jnp.exp(graph.mean(logs, known))
    return Units(columns, rows, jnp.ones_like(size)).resized(size, slope, curvature, graph), empty


def _balance(jacobian: Jacobian, anchors: Float[Array, "3 variables"]) -> tuple[Primal, Array]:
    """Column scales that bring the logarithms of the nonzeros near zero (Curtis and Reid), and each row's nonzeros.

    The `anchors` count as three further rows. They tie together variables that share no constraint.
    """
    graph = jacobian.layout.graph
    logs = jacobian.map(lambda matrix: _logarithm(_denoised(matrix))[0])
    pattern = jacobian.map(lambda matrix: (_denoised(matrix) > 0).astype(matrix.dtype))
    anchors, anchored = _logarithm(anchors)
    ones = jnp.ones_like(anchors[0])
    row_logs, row_entries = logs.push(ones), pattern.push(ones)
    column_logs = logs.pull(jnp.ones_like(row_logs)) + anchors.sum(0)
    column_entries = pattern.pull(jnp.ones_like(row_logs)) + anchored.sum(0, dtype=ones.dtype)

    def sweep(_: int, columns: Primal) -> Primal:
        rows = (row_logs + pattern.push(columns)) / jnp.maximum(row_entries, 1)
        levels = graph.mean(anchors + columns[None], anchored)
        total = pattern.pull(rows) + jnp.where(anchored, levels[:, None], 0).sum(0)
        return (total - column_logs) / jnp.maximum(column_entries, 1)

    # The anchors alone already follow any change in the units of a variable, so the sweeps have little left to do.
    centred = jnp.where(anchored, graph.mean(anchors, anchored)[:, None] - anchors, 0)
    start = centred.sum(0) / jnp.maximum(anchored.sum(0, dtype=ones.dtype), 1)
    return jnp.exp(lax.fori_loop(0, SWEEPS, sweep, start)), row_entries


def _denoised(array: Array) -> Array:
    """Magnitudes, without those that are rounding error beside the largest of their row."""
    size = jnp.abs(array)
    return jnp.where(size > 100 * epsilon(size) ** 1.1 * size.max(-1, keepdims=True, initial=0), size, 0)


def _logarithm(array: Array) -> tuple[Array, Array]:
    """log |array| where that is finite and zero elsewhere, and where it is finite."""
    known = (array != 0) & jnp.isfinite(array)
    return jnp.log(jnp.where(known, jnp.abs(array), 1)), known
