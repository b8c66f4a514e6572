"""Order the coupling rows so that the matrix is block tridiagonal, and factor it in one sweep."""

from functools import lru_cache
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.sparse import block_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._numerics.batched import UNROLLED, add_diagonal, einsum, inverse, inverse_root
from ..._numerics.tolerances import Tolerances
from ..._problem.graph import Graph
from .base import MAX_BYTES, AbstractCoupling, CouplingSystem, check_size


class Band(NamedTuple):
    """Row j sits at `position[j]`. Rows that share a block lie in the same or in adjacent groups of `width`."""

    position: np.ndarray
    width: int


class _BandFactors(eqx.Module):
    """S = L U, block bidiagonal. For group k, L has `left[k]`^-1 and `below[k]`, U has `right[k]`^-1 and `above[k]`.

    `below[k]` is in block row k and `above[k]` in block column k; both reach back to group k - 1.
    """

    left: Float[Array, "groups w w"]
    right: Float[Array, "groups w w"]
    below: Float[Array, "groups w w"]
    above: Float[Array, "groups w w"]
    graph: Graph = eqx.field(static=True)


class Banded(AbstractCoupling):
    """Solve the coupling system by reordering it and factoring its band: linear in the length of a chain or ring.

    Args:
        max_bytes: a larger band is refused at trace time.
    """

    max_bytes: float = eqx.field(static=True, default=MAX_BYTES, kw_only=True)

    def factor(self, system: CouplingSystem) -> _BandFactors:
        graph, dtype = system.graph, system.diagonal.dtype
        width = find_band(graph).width
        needed = 3 * -(-graph.size // width) * width**2 * dtype.itemsize
        what = f"{graph.size} coupling rows in a band of width {width}"
        check_size("Banded", what, needed, self.max_bytes, "`Sparse()` or `Krylov(Overlap(1))`")
        floor = Tolerances(system.diagonal).pivot_noise / 2

        def sweep(previous: tuple[Array, Array], blocks: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
            below = _product(blocks[0], previous[1])
            above = below.T if system.symmetric else _product(previous[0], blocks[2])
            pivot = (blocks[1] - _product(below, above))[None]
            if system.symmetric:
                left = inverse_root(pivot, jnp.full((1, width), floor, dtype))[0]
                right = left.T
            else:
                left, right = inverse(pivot, floor)[0], jnp.eye(width, dtype=dtype)
            return (left, right), (left, right, below, above)

        zero = jnp.zeros((width, width), dtype)
        left, right, below, above = lax.scan(sweep, (zero, zero), _assemble(system))[1]
        return _BandFactors(left, right, below, above, graph)

    def solve(self, state: _BandFactors, rhs: Array, transpose: bool) -> Array:
        left, right, below, above = state.left, state.right, state.below, state.above
        if transpose:
            left, right, below, above = right.mT, left.mT, above.mT, below.mT

        def forward(previous: Array, group: tuple[Array, ...]) -> tuple[Array, Array]:
            left, below, rhs = group
            half = _product(left, rhs - _product(below, previous))
            return half, half

        def backward(carried: Array, group: tuple[Array, ...]) -> tuple[Array, Array]:
            right, above, half = group
            solution = _product(right, half - carried)
            return _product(above, solution), solution

        band = find_band(state.graph)
        grouped = _grouped(band, rhs, 0)[:, :, None]
        zero = jnp.zeros_like(grouped[0])
        half = lax.scan(forward, zero, (left, below, grouped))[1]
        solution = lax.scan(backward, zero, (right, above, half), reverse=True)[1].ravel()
        return solution[: len(rhs)] if _in_order(band) else solution[lax.optimization_barrier(band.position)]


@lru_cache(maxsize=16)
def find_band(graph: Graph) -> Band:
    """The narrowest band among three orders: as numbered, by the blocks' own order, and reverse Cuthill-McKee."""
    incidence = graph.incidence()
    blocks = incidence.shape[0]
    along_blocks = (np.arange(blocks) @ incidence) / np.maximum(incidence.sum(0), 1)
    both = reverse_cuthill_mckee(block_array([[None, incidence], [incidence.T, None]], format="csr"), True)
    orders = [np.arange(graph.size), np.argsort(along_blocks, kind="stable"), both[both >= blocks] - blocks]
    starts = incidence.indptr[:-1][np.diff(incidence.indptr) > 0]

    def band(order: np.ndarray) -> Band:
        position = np.argsort(order).astype(np.int32)
        if not len(starts):
            return Band(position, 1)
        touched = position[incidence.indices]
        first, last = np.minimum.reduceat(touched, starts), np.maximum.reduceat(touched, starts)
        span = int(np.max(last - first))
        widths = range(span // 2 + 1, span + 2) if span < 256 else [span]
        return Band(position, next(w for w in widths if np.all(last // w - first // w <= 1)))

    return min(map(band, orders), key=lambda band: band.width)


def _in_order(band: Band) -> bool:
    return np.array_equal(band.position, np.arange(len(band.position)))


def _grouped(band: Band, vector: Float[Array, " rows"], fill: float) -> Float[Array, "groups w"]:
    if not _in_order(band):
        vector = vector[lax.optimization_barrier(np.argsort(band.position).astype(np.int32))]
    return jnp.pad(vector, (0, -len(vector) % band.width), constant_values=fill).reshape(-1, band.width)


def _assemble(system: CouplingSystem) -> Float[Array, "groups 3 w w"]:
    """For each group k the blocks S[k, k - 1], S[k, k] and S[k - 1, k]."""
    graph, band = system.graph, find_band(system.graph)
    diagonal = _grouped(band, system.diagonal, 1)
    groups, width = diagonal.shape
    flat = jnp.zeros(groups * 3 * width**2, diagonal.dtype)
    for family, terms in enumerate(system.terms):
        group, offset = jnp.divmod(graph.local_rows(family, band.position).astype(int), width)
        row, column = group[:, :, None], group[:, None, :]
        later = jnp.maximum(row, column)
        index = ((3 * later + 1 + column - row) * width + offset[:, :, None]) * width + offset[:, None, :]
        flat = flat.at[jnp.where(later < groups, index, len(flat))].add(terms, mode="drop")
    blocks = graph.sum(flat).reshape(groups, 3, width, width)
    return blocks.at[:, 1].set(add_diagonal(blocks[:, 1], diagonal))


def _product(left: Array, right: Array) -> Array:
    """left @ right. Written out when small, so that XLA compiles the whole sweep into one loop."""
    if len(right) > UNROLLED:
        return einsum("ik,kj->ij", left, right)
    return sum(left[:, k, None] * right[None, k] for k in range(len(right)))  # type: ignore[return-value]
