"""Factor the coupling matrix front by front, with the fronts of each level as one batch of dense matrices.

A front is the sum of its blocks' terms and of what its children left on their borders. With its pivots first,

    [ A  B ]   [ left^-1     ] [ right^-1  above ]
    [ C  D ] = [ below     I ] [           rest  ]

and it leaves rest = D - below @ above to its parent. This is the multifrontal method (Duff and Reid, 1983).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.batched import STAGED, add_diagonal, inner, inverse, inverse_root, matvec, rmatvec
from ..._numerics.tolerances import Tolerances
from ..._problem.graph import NOWHERE, Graph
from .base import MAX_BYTES, AbstractCoupling, CouplingSystem, check_size
from .dissection import Level, dissect, tree_of
from .window import take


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
        graph, shapes, itemsize = system.graph, tree_of(system.graph).shapes, system.diagonal.dtype.itemsize
        what, limit = f"{graph.size} coupling rows in fronts of up to {shapes.largest}", NOWHERE * itemsize
        check_size("Sparse", what, shapes.entries * itemsize, min(self.max_bytes, limit), "`Krylov()`")

        sources, factors = list(system.terms), []
        for level in dissect(graph):
            fronts = _assembled(level, sources, graph)
            found, rest = _eliminated(fronts, take(system.diagonal, _table(level.pivots), 1), system.symmetric)
            factors.append(found)
            sources.append(rest)
        return _SparseFactors(factors, graph)

    def solve(self, state: _SparseFactors, rhs: Array, transpose: bool) -> Array:
        levels, vector, halves = dissect(state.graph), rhs, []
        for level, fronts in zip(levels, state.levels, strict=True):
            half, change = _forward(fronts, take(vector, _table(level.pivots)), transpose)
            vector = vector.at[_table(level.border)].add(change, mode="drop", wrap_negative_indices=False)
            halves.append(half)
        for level, fronts, half in reversed(list(zip(levels, state.levels, halves, strict=True))):
            solved = _backward(fronts, half, take(vector, _table(level.border)), transpose)
            vector = vector.at[_table(level.pivots)].set(solved, mode="drop", wrap_negative_indices=False)
        return vector


def _assembled(level: Level, sources: list[Array], graph: Graph) -> Float[Array, "fronts size size"]:
    """The fronts, from each family's terms and then from what each earlier level has left."""
    count, size = len(level.pivots), level.pivots.shape[1] + level.border.shape[1]
    # Plain zeros would be made for all levels at once, which doubles the memory.
    flat = jnp.full(count * size**2, 0 * sources[-1].ravel()[:1].sum())
    if of_blocks := [route for route in level.routes if route.source < len(graph.rows)]:
        for source, members, *tables in of_blocks:
            flat = _added(flat, sources[source], members, *(graph.local_table(source, table) for table in tables))
        flat = graph.sum(flat)
    for source, members, *tables in level.routes[len(of_blocks) :]:
        flat = _added(flat, sources[source], members, *map(jnp.asarray, tables))
    return flat.reshape(count, size, size)


def _added(flat: Array, matrices: Array, members: np.ndarray | None, lines: Array, columns: Array) -> Array:
    # Otherwise XLA works out the places once, and keeps them all in memory.
    matrices, lines, columns = lax.optimization_barrier((matrices, lines, columns))
    places = lines[:, :, None] + columns[:, None, :]
    matrices = jnp.broadcast_to(matrices, places.shape) if members is None else matrices[_table(members)]
    return flat.at[places.ravel()].add(matrices.ravel(), mode="drop", wrap_negative_indices=False)


def _eliminated(fronts: Array, diagonal: Float[Array, "fronts pivots"], symmetric: bool) -> tuple[_Fronts, Array]:
    """The factors, and what is left on the borders."""
    count, floor = diagonal.shape[1], Tolerances(diagonal).pivot_noise / 2
    A, B, C, D = (part for half in jnp.split(fronts, [count], axis=1) for part in jnp.split(half, [count], axis=2))
    if symmetric:
        # Row by row, each further stage would have kernels of its own in each level.
        left = inverse_root(A, jnp.full_like(diagonal, floor), diagonal, row_by_row=STAGED)
        below = inner(C, left)
        return _Fronts(left, below, None), D - inner(below, below)
    left = inverse(add_diagonal(A, diagonal), floor)
    above = inner(left, B.mT)
    return _Fronts(left, C, above), D - inner(C, above.mT)


def _forward(fronts: _Fronts, own: Array, transpose: bool) -> tuple[Array, Array]:
    """Through the first factor of S, or of its transpose: the pivots' part, and the change on the border."""
    if transpose and fronts.above is not None:
        return own, -rmatvec(fronts.above, own)
    half = matvec(fronts.left, own)
    return half, -matvec(fronts.below, half)


def _backward(fronts: _Fronts, half: Array, border: Array, transpose: bool) -> Array:
    """Through the second, given the solution on the border."""
    if transpose or fronts.above is None:
        return rmatvec(fronts.left, half - rmatvec(fronts.below, border))
    return half - matvec(fronts.above, border)


def _table(indices: np.ndarray) -> Array:
    return lax.optimization_barrier(indices)  # XLA would otherwise fold arithmetic on a large constant, which is slow.
