"""Factor the coupling matrix front by front, with the fronts of each level as one batch of dense matrices.

A front is the sum of what its children left on their borders. With its pivots first,

    [ A  B ]   [ left^-1     ] [ right^-1  above ]
    [ C  D ] = [ below     I ] [           rest  ]

and it leaves rest = D - below @ above to its parent. This is the multifrontal method (Duff and Reid, 1983).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._problem.graph import NOWHERE, Graph
from ..._tolerances import Tolerances
from ..batched import add_diagonal, inner, inverse, inverse_root, matvec, rmatvec
from .base import MAX_BYTES, AbstractCoupling, CouplingSystem, check_size
from .dissection import Level, dissect, tree_of


class _Fronts(NamedTuple):
    """One level's factors. If S is symmetric, `right` is the transpose of `left` and `above` is None. Else it is I."""

    left: Float[Array, "fronts pivots pivots"]
    below: Float[Array, "fronts border pivots"]
    above: Float[Array, "fronts pivots border"] | None


class _SparseFactors(eqx.Module):
    levels: list[_Fronts]
    graph: Graph = eqx.field(static=True)


class Sparse(AbstractCoupling):
    """Solve the coupling system exactly by nested dissection: for grids, meshes, networks and trees.

    Args:
        max_bytes: larger factors are refused at trace time.
    """

    max_bytes: float = eqx.field(static=True, default=MAX_BYTES, kw_only=True)

    def factor(self, system: CouplingSystem) -> _SparseFactors:
        graph, shapes = system.graph, tree_of(system.graph).shapes
        what = f"{graph.size} coupling rows in fronts of up to {shapes.largest}"
        check_size("Sparse", what, shapes.entries * system.diagonal.dtype.itemsize, self.max_bytes, "`Krylov()`")
        levels, factors = dissect(graph).levels, list[_Fronts]()
        rest = _assembled(system, at_root=False)
        for level in levels:
            fronts = _merged(rest, level) if factors else rest
            if level is levels[-1] and np.any(dissect(graph).leaf < 0):
                fronts += _assembled(system, at_root=True)
            found, rest = _eliminated(fronts, _taken(system.diagonal, level.pivots, fill=1), system.symmetric)
            factors.append(found)
        return _SparseFactors(factors, graph)

    def solve(self, state: _SparseFactors, rhs: Array, transpose: bool) -> Array:
        levels = dissect(state.graph).levels
        halves, rest = list[Array](), rhs
        for level, fronts in zip(levels, state.levels, strict=True):
            own = jnp.pad(_taken(rhs, level.pivots), ((0, 0), (0, level.border)))
            if halves:
                own += _picked(rest, level.in_child.reshape(len(rest), -1)).reshape(level.in_child.shape).sum(1)
            half, rest = _forward(fronts, own[:, : -level.border], own[:, -level.border :], transpose)
            halves.append(half)

        solved, parents = [], jnp.zeros_like(rest)
        for level, fronts, half in reversed(list(zip(levels, state.levels, halves, strict=True))):
            border = _picked(parents, level.in_parent.reshape(len(parents), -1)).reshape(level.in_parent.shape)
            solved.append(_backward(fronts, half, border, transpose))
            parents = jnp.concatenate([solved[-1], border], axis=1)
        order = np.argsort(np.concatenate([level.pivots.ravel() for level in levels[::-1]]), kind="stable")
        return _taken(jnp.concatenate([part.ravel() for part in solved]), order[: len(rhs)])


def _assembled(system: CouplingSystem, at_root: bool) -> Float[Array, "fronts size size"]:
    """The terms of the small blocks in the leaves, or those of the large ones in the root."""
    graph, (levels, leaf, places) = system.graph, dissect(system.graph)
    level, first = levels[-1 if at_root else 0], 0
    fronts = jnp.zeros((len(level.pivots), level.size, level.size), system.diagonal.dtype)
    for family, terms in enumerate(system.terms):
        rows = graph.rows[family].array
        block = first + np.arange(len(rows))[:, None]
        counts, first = (rows >= 0) & ((leaf[block] < 0) == at_root), first + len(rows)
        if counts.any():
            place = np.full(rows.shape, NOWHERE)
            place[counts] = places[np.broadcast_to(block, rows.shape)[counts], rows[counts]] - 1
            front, at = (graph.local_table(family, table) for table in (np.maximum(leaf[block], 0), place))
            fronts = fronts.at[front[:, :, None], at[:, :, None], at[:, None, :]].add(terms, mode="drop")
    return graph.sum(fronts)


def _merged(rest: Float[Array, "children border border"], level: Level) -> Float[Array, "fronts size size"]:
    """Each front gathers from its children, by rows and then by columns."""
    fronts, children, size = level.in_child.shape
    places = lax.optimization_barrier(level.in_child.reshape(-1, size))

    def spread(matrix: Array, places: Array) -> Array:
        return jnp.pad(matrix, (0, 1)).at[places[:, None], places[None, :]].get(mode="promise_in_bounds")

    parts = jax.vmap(spread)(rest, places).reshape(fronts, children, size, size)
    return sum((parts[:, child] for child in range(1, children)), parts[:, 0])


def _eliminated(fronts: Array, diagonal: Float[Array, "fronts pivots"], symmetric: bool) -> tuple[_Fronts, Array]:
    """The factors, and what is left on the borders."""
    count, floor = diagonal.shape[1], Tolerances(diagonal).pivot_noise / 2
    A, B, C, D = (part for half in jnp.split(fronts, [count], axis=1) for part in jnp.split(half, [count], axis=2))
    if symmetric:
        left = inverse_root(A, jnp.full_like(diagonal, floor), diagonal)
        below = inner(C, left)
        return _Fronts(left, below, None), D - inner(below, below)
    left = inverse(add_diagonal(A, diagonal), floor)
    above = inner(left, B.mT)
    return _Fronts(left, C, above), D - inner(C, above.mT)


def _forward(fronts: _Fronts, own: Array, border: Array, transpose: bool) -> tuple[Array, Array]:
    """Through the first factor of S, or of its transpose: the pivots' part, and what is left on the border."""
    if transpose and fronts.above is not None:
        return own, border - rmatvec(fronts.above, own)
    half = matvec(fronts.left, own)
    return half, border - matvec(fronts.below, half)


def _backward(fronts: _Fronts, half: Array, border: Array, transpose: bool) -> Array:
    """Through the second, given the solution on the border."""
    if transpose or fronts.above is None:
        return rmatvec(fronts.left, half - rmatvec(fronts.below, border))
    return half - matvec(fronts.above, border)


def _taken(vector: Array, places: np.ndarray, fill: float = 0) -> Array:
    # The barrier keeps XLA from folding arithmetic on a large constant.
    table = lax.optimization_barrier(places.astype(np.int32))
    return vector.at[table].get(mode="fill", fill_value=fill, wrap_negative_indices=False)


def _picked(rows: Float[Array, "count width"], places: np.ndarray) -> Array:
    """From each row the entries at its places, or zero beyond its end."""
    count, width = rows.shape
    return _taken(rows.ravel(), np.where(places < width, width * np.arange(count)[:, None] + places, rows.size))
