"""Dense kernels over a leading axis of blocks. An axis of length 1 stands for a matrix that all blocks share."""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from .loop import apart, traced_once
from .reductions import SHORT_SUM, any_of, short_sum

einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)
_dot = partial(lax.dot_general, precision=lax.Precision.HIGHEST)  # quicker to trace

Entries = dict[tuple[int, int], Float[Array, " N"]]  # of each block's matrix, by row and column

# Up to these sizes, a factorisation written out entry by entry, or built row by row, beats LAPACK.
UNROLLED = 4
ROW_BY_ROW = 160
TINY_PRODUCT = 600  # multiplications in a matrix product, below which a library call costs more than it saves
TINY_MATRIX = 160  # entries, up to which a product with a vector is as fast when it joins the kernel around it
PORTION = 2**18  # bytes, so that matrices and their factors fit the cache of one core
STAGED = 32  # above this size the first two thirds of the rows are built apart, on less than half of the matrix


def matvec(matrix: Float[Array, "#N m n"], vector: Float[Array, "#N n"], fused: bool = False) -> Float[Array, "#N m"]:
    """Each block's matrix times its vector. If `fused`, it joins the kernel around it, and so is slower."""
    return _contract(matrix, vector, 2, fused)


def rmatvec(matrix: Float[Array, "#N m n"], vector: Float[Array, "#N m"], fused: bool = False) -> Float[Array, "#N n"]:
    """Each block's transposed matrix times its vector."""
    return _contract(matrix, vector, 1, fused)


@partial(traced_once, static_argnames=("axis", "fused"))
def _contract(matrix: Array, vector: Array, axis: int, fused: bool) -> Array:
    if not matrix.size:
        return jnp.zeros((max(len(matrix), len(vector)), matrix.shape[3 - axis]), vector.dtype)
    tiny = matrix.shape[1] * matrix.shape[2] <= TINY_MATRIX and matrix.shape[axis] <= SHORT_SUM
    if len(matrix) > 1 and (fused or tiny):
        return short_sum(matrix * lax.expand_dims(vector, [3 - axis]), axis)
    return _contract_apart(matrix, vector, axis)


def _contract_apart(matrix: Array, vector: Array, axis: int) -> Array:
    """In a kernel of its own, which XLA compiles anew for each use."""
    if len(matrix) == 1:
        return _dot(vector, matrix[0], (([1], [axis - 1]), ([], [])))
    return _dot(matrix, jnp.broadcast_to(vector, (len(matrix), vector.shape[1])), (([axis], [1]), ([0], [0])))


def inner(left: Float[Array, "#N i k"], right: Float[Array, "#N j k"]) -> Float[Array, "#N i j"]:
    """Each block's left @ right.T."""
    (count, i, k), j = left.shape, right.shape[1]
    if count == len(right) > 1 and 0 < k <= UNROLLED:
        return sum(left[:, :, None, at] * right[:, None, :, at] for at in range(k))  # type: ignore[return-value]
    if count == len(right) > 1 and j > 1 and i * j * k <= TINY_PRODUCT:
        return short_sum(left[:, :, None] * right[:, None], 3)
    return einsum("...ik,...jk->...ij", left, right)


def diagonal(matrix: Float[Array, "*N n n"]) -> Float[Array, "*N n"]:
    """Each block's diagonal, as a strided slice, which is cheaper than the gather in `jnp.diagonal`."""
    n = matrix.shape[-1]
    flat = matrix.reshape(*matrix.shape[:-2], n * n)
    return lax.slice_in_dim(flat, 0, n * n, n + 1, axis=flat.ndim - 1)


def add_diagonal(matrix: Float[Array, "#N n n"], values: Float[Array, "#N n"]) -> Float[Array, "N n n"]:
    """Each block's matrix + diag(values)."""
    return matrix + jnp.where(jnp.eye(matrix.shape[-1], dtype=bool)[None], values[:, None, :], 0)


def cholesky(matrix: Float[Array, "N n n"], floor: Float[Array, "N n"]) -> Float[Array, "N n n"]:
    """The Cholesky factor of matrix + diag(shift), with no shift unless a pivot would fall below `floor`."""

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, shift, _ = state
        factor = lax.linalg.cholesky(add_diagonal(matrix, shift[:, None] * floor), symmetrize_input=False)
        failed = ~jnp.all(diagonal(factor) ** 2 >= floor / 2, axis=1)
        return factor, jnp.where(failed, 1 + 30 * shift, shift), jnp.any(failed & (shift < 1e9))

    start = (jnp.zeros_like(matrix), jnp.zeros(len(matrix), matrix.dtype), jnp.array(True))
    return lax.while_loop(lambda state: state[2], attempt, start)[0]


def inverse_root(
    matrix: Float[Array, "#N n n"],
    floor: Float[Array, "N n"],
    added: Float[Array, "N n"] | None = None,
    row_by_row: int = ROW_BY_ROW,
) -> Float[Array, "N n n"]:
    """The inverse V of a Cholesky factor, so that V'V inverts matrix + diag(added), with pivots held above `floor`.

    Multiplying by V costs a tenth of a batched triangular solve. See also `is_definite`. LAPACK takes the
    matrices that are larger than `row_by_row`.
    """
    n, added = matrix.shape[-1], jnp.zeros_like(floor) if added is None else added
    count = max(len(matrix), len(floor), len(added))
    matrix = jnp.broadcast_to(matrix, (count, n, n))
    floor, added = jnp.broadcast_to(floor, (count, n)), jnp.broadcast_to(added, (count, n))
    if n == 0:
        return matrix
    if n <= 2:
        return _triangle(_unrolled_inverse_root(add_diagonal(matrix, added), floor))
    if n <= UNROLLED and count > 1:
        return apart(partial(_unrolled_in_two_kernels, floor=floor), add_diagonal(matrix, added))
    if n <= row_by_row:
        return _row_by_row(matrix, floor, added)
    identity = jnp.broadcast_to(jnp.eye(n, dtype=matrix.dtype), matrix.shape)
    factor = cholesky(add_diagonal(matrix, added), floor)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def is_definite(root: Float[Array, "N n n"]) -> Bool[Array, ""] | bool:
    """Whether `inverse_root` is known to have met only pivots above the floor. It negates the row of any other."""
    return root.shape[-1] <= ROW_BY_ROW and ~any_of(~(diagonal(root) > 0))


def rsqrt(values: Array) -> Array:
    """One over the square root. `1 / sqrt` would become `lax.rsqrt`, which a CPU takes one entry at a time."""
    return jnp.sqrt(1 / values)


def _signed_scale(pivot: Array, floor: Array) -> Array:
    scale = rsqrt(jnp.maximum(jnp.abs(pivot), floor))
    return jnp.where(pivot > floor, scale, -scale)


@custom_vmap
def _row_by_row(matrix: Array, floor: Array, added: Array) -> Array:
    return _in_portions(_bordered_inverse_root, matrix, floor, added)


@_row_by_row.def_vmap
def _row_by_row_in_batch(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
    """A batch is more blocks. `vmap` itself would write each row by a scatter, which copies all the others."""
    whole = [array if flag else lax.broadcast(array, [size]) for array, flag in zip(arrays, batched, strict=True)]
    return _row_by_row(*(lax.collapse(array, 0, 2) for array in whole)).reshape(whole[0].shape), True


def _in_portions(function: Callable[..., Array], matrix: Array, *vectors: Array) -> Array:
    """A function that passes over its matrices many times, on as many of them at once as stay in the cache."""
    count, portions = len(matrix), matrix.size * matrix.dtype.itemsize // PORTION
    if portions < 4 or count < portions:
        return function(matrix, *vectors)
    size = -(-count // portions)

    def portion(index: Array, results: Array) -> Array:
        # The last portion is moved back to fit, and so overlaps the one before it.
        parts = (_rows(array, index * size, size, 0) for array in (matrix, *vectors))
        return lax.dynamic_update_slice_in_dim(results, function(*parts), index * size, 0, allow_negative_indices=False)

    def on_cpu() -> Array:
        return lax.fori_loop(0, -(-count // size), portion, matrix)

    return lax.platform_dependent(cpu=on_cpu, default=lambda: function(matrix, *vectors))


def _bordered_inverse_root(matrix: Array, floor: Array, added: Array) -> Array:
    """Row k of V is the unit vector, made orthogonal to the earlier rows in the matrix's inner product."""
    n = matrix.shape[-1]
    columns, done = np.arange(n, dtype=np.int32)[None], 2 * n // 3 if n > STAGED and len(matrix) > 1 else 0

    def add_row(k: Array, V: Array) -> Array:
        row = _entry(matrix, k)[:, 0]
        overlaps = _contract_apart(V, row, 2)
        pivot = _entry(row, k) + _entry(added, k) - _squared_norm(overlaps)
        earlier = _contract_apart(V, overlaps, 1)  # Fused into the update of V, it would write out all its terms.
        new = _signed_scale(pivot, _entry(floor, k)) * jnp.where(columns == k, 1, -earlier)
        return lax.dynamic_update_index_in_dim(V, new, k, 1, allow_negative_indices=False)

    if not done:
        return lax.fori_loop(0, n, add_row, jnp.zeros_like(matrix))
    corner = inverse_root(matrix[:, :done, :done], floor[:, :done], added[:, :done])
    return lax.fori_loop(done, n, add_row, jnp.pad(corner, ((0, 0), (0, n - done), (0, n - done))))


_rows = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)


def _entry(array: Array, k: Array) -> Array:
    return _rows(array, k, 1, 1)


def _squared_norm(rows: Float[Array, "N n"]) -> Float[Array, "N 1"]:
    return matvec(rows[:, None], rows) if rows.shape[1] > SHORT_SUM else short_sum(rows**2, 1)[:, None]


def _unrolled_inverse_root(matrix: Array, floor: Array, scales: Array | None = None) -> Entries:
    """The same, entry by entry. `scales` is its diagonal, if that is known."""
    n = matrix.shape[-1]
    L: Entries = {}
    V: Entries = {}
    for i in range(n):
        for j in range(i):
            L[i, j] = (matrix[:, i, j] - sum(L[i, k] * L[j, k] for k in range(j))) * V[j, j]
        pivot = matrix[:, i, i] - sum(L[i, k] ** 2 for k in range(i))
        V[i, i] = _signed_scale(pivot, floor[:, i]) if scales is None else scales[:, i]
        for j in range(i):
            V[i, j] = -V[i, i] * sum(L[i, k] * V[k, j] for k in range(j, i))
    return V


def _unrolled_in_two_kernels(matrix: Array, floor: Array) -> Array:
    """A kernel computes each of its entries afresh. So the diagonal, with its square roots, has one of its own."""

    def scales(_: Array) -> Array:
        V = _unrolled_inverse_root(matrix, floor)
        return jnp.stack([V[i, i] for i in range(matrix.shape[-1])], axis=1)

    return _triangle(_unrolled_inverse_root(matrix, floor, apart(scales, floor)))


def _triangle(entries: Entries) -> Float[Array, "N n n"]:
    n, zero = 1 + max(entries)[0], jnp.zeros_like(entries[0, 0])
    return jnp.stack([jnp.stack([entries.get((i, j), zero) for j in range(n)], axis=1) for i in range(n)], axis=1)


def pivoted_lu(matrix: Float[Array, "N n n"], floor: float) -> tuple[Float[Array, "N n n"], Array]:
    """An LU factorisation and its row order, with every pivot smaller than `floor` raised to it."""
    factors, _, order = lax.linalg.lu(matrix)
    pivots = diagonal(factors)
    return add_diagonal(factors, jnp.where(jnp.abs(pivots) < floor, floor - pivots, 0)), order


def inverse(matrix: Float[Array, "N n n"], floor: float) -> Float[Array, "N n n"]:
    """The inverse of a general matrix with entries of order one, made regular as in `pivoted_lu`."""
    n = matrix.shape[-1]
    if n <= 1:
        return 1 / jnp.where(jnp.abs(matrix) < floor, floor, matrix)
    if n <= ROW_BY_ROW:
        return _exchanged_inverse(matrix, floor)
    factors, order = pivoted_lu(matrix, floor)
    permutation = (order[:, :, None] == jnp.arange(n, dtype=order.dtype)[None, None]).astype(matrix.dtype)
    half = lax.linalg.triangular_solve(factors, permutation, left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(factors, half, left_side=True, lower=False)


def _exchanged_inverse(matrix: Array, floor: float) -> Array:
    """Gauss-Jordan with partial pivoting: step k solves the best unused equation for unknown k."""
    count, n, _ = matrix.shape
    index = jnp.arange(n, dtype=jnp.int32)[None]

    def exchange(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, solved = state
        column = lax.dynamic_index_in_dim(table, k, 2, keepdims=False)
        best = lax.argmax(jnp.where(solved < 0, jnp.abs(column), -1), 1, jnp.int32)[:, None]
        row = jnp.take_along_axis(table, best[:, :, None], 1, mode="promise_in_bounds")[:, 0]
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1)
        row = jnp.where(index == k, 1, -row) / jnp.where(jnp.abs(pivot) < floor, floor, pivot)
        kept = (index != best)[:, :, None] & (index != k)[:, None, :]
        table = jnp.where(kept, table, 0) + jnp.where(index == best, 1, column)[:, :, None] * row[:, None, :]
        return table, jnp.where(index == best, k.astype(jnp.int32), solved)

    table, solved = lax.fori_loop(0, n, exchange, (matrix, jnp.full((count, n), -1, jnp.int32)))
    order = (solved[:, None, :] == index[:, :, None]).astype(matrix.dtype)
    return inner(inner(order, table.mT), order.mT)
