"""Decompositions of many small matrices, which lie along the last axis.

LAPACK takes microseconds for each matrix, however small. Plane rotations that are applied to all at once take far less.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from .._numerics.batched import einsum
from .._numerics.tolerances import Tolerances

SMALL = 6  # rows, up to which a matrix is not worth a library call
MAX_SWEEPS = 12

Matrices = Float[Array, "m m cones"]
Values = Float[Array, "m cones"]


class Spectrum(NamedTuple):
    """Orthonormal columns, and the value that belongs to each."""

    vectors: Matrices
    values: Values


def transposed(matrices: Matrices) -> Matrices:
    return matrices.swapaxes(0, 1)


def identity(like: Matrices) -> Float[Array, "m m 1"]:
    return jnp.eye(len(like), dtype=like.dtype)[:, :, None]


def product(left: Matrices, right: Matrices) -> Matrices:
    if len(left) > SMALL:
        return einsum("ijc,jkc->ikc", left, right)
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def congruent(basis: Matrices, matrices: Matrices) -> Matrices:
    """basis' @ matrices @ basis."""
    return product(transposed(basis), product(matrices, basis))


def cholesky(matrices: Matrices) -> Matrices:
    """The lower factor. A matrix that rounding has made singular gets a small pivot."""
    noise, eye = Tolerances(matrices).eps * matrices, identity(matrices)
    if len(matrices) > SMALL:
        return _one_by_one(jnp.linalg.cholesky, matrices + len(matrices) * eye * noise)
    rows = jnp.arange(len(matrices))[:, None]
    columns: list[Array] = []
    for k in range(len(matrices)):
        rest = matrices[:, k] - sum(column * column[k, None] for column in columns)
        pivot = jnp.maximum(rest[k, None], noise[k, k, None])
        columns.append(jnp.where(rows > k, rest, jnp.where(rows == k, pivot, 0)) * lax.rsqrt(pivot))
    return jnp.stack(columns, axis=1)


def log_determinant(matrices: Matrices) -> Float[Array, "1 cones"]:
    """Of definite matrices, by elimination, which has every derivative. No pivot counts as less than its rounding."""

    def eliminate(rest: Matrices, k: Array) -> tuple[Matrices, Array]:
        pivot = jnp.maximum(rest[k, k], Tolerances(rest).eps * matrices[k, k])
        return rest - rest[k][:, None] * (rest[k] / pivot[None])[None], jnp.log(pivot)

    return lax.scan(eliminate, matrices, jnp.arange(len(matrices)))[1].sum(0, keepdims=True)


def singular(matrices: Matrices) -> Spectrum:
    """The left singular vectors and the singular values of regular matrices."""
    if len(matrices) > SMALL:
        return _one_by_one(lambda matrix: Spectrum(*jnp.linalg.svd(matrix)[:2]), matrices)
    columns = _orthogonalised(matrices)
    values = jnp.sqrt(jnp.sum(columns**2, axis=0))
    return Spectrum(columns / values[None], values)


def eigen(matrices: Matrices) -> Spectrum:
    """Of symmetric matrices."""
    if len(matrices) > SMALL:
        return _one_by_one(lambda matrix: Spectrum(*jnp.linalg.eigh(matrix)[::-1]), matrices)
    # Shifted to be definite, a matrix has the same vectors as its singular value decomposition.
    size = jnp.sum(jnp.abs(matrices), axis=0).max(0, keepdims=True)
    vectors, values = singular(matrices / jnp.where(size > 0, size, 1)[None] + 2 * identity(matrices))
    return Spectrum(vectors, (values - 2) * size)


def _one_by_one(routine: Callable[[Array], Any], matrices: Matrices) -> Any:
    """Two batches of LAPACK calls at once can wait for each other's threads for ever, as `_devices/lapack` explains."""
    return jax.vmap(sequential_vmap(routine), -1, -1)(matrices)


def _orthogonalised(matrices: Matrices) -> Matrices:
    """Hestenes' one-sided Jacobi method: rotate pairs of columns, in a round robin, until all are orthogonal."""
    m, small = len(matrices), Tolerances(matrices)
    half = (m + 1) // 2
    if m == 1:
        return matrices

    def play(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, right, worst = state
        a, b, overlap = jnp.sum(left**2, axis=0), jnp.sum(right**2, axis=0), jnp.sum(left * right, axis=0)
        excess, twice = (b - a) / (a + b), 2 * overlap / (a + b)
        root = jnp.sqrt(excess**2 + twice**2)  # Near a multiple of the identity both squares can underflow.
        tangent = jnp.where(root > 0, twice / (excess + jnp.copysign(root, excess)), 0)
        cosine = lax.rsqrt(1 + tangent**2)[None]
        left, right = cosine * (left - tangent[None] * right), cosine * (tangent[None] * left + right)
        if half > 1:
            left, right = (
                jnp.concatenate([left[:, :1], right[:, :1], left[:, 1:-1]], axis=1),
                jnp.concatenate([right[:, 1:], left[:, -1:]], axis=1),
            )
        return left, right, worst | (overlap**2 > small.rounding**2 * a * b)

    def sweep(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        left, right, _, count = state
        left, right, skew = lax.fori_loop(0, 2 * half - 1, play, (left, right, jnp.zeros_like(left[0], bool)))
        return left, right, skew.any() & (count < MAX_SWEEPS), count + 1

    left, right = jnp.split(jnp.pad(matrices, ((0, 0), (0, 2 * half - m), (0, 0))), 2, axis=1)
    left, right, _, _ = lax.while_loop(lambda state: state[2], sweep, (left, right, jnp.array(True), jnp.array(1)))
    return jnp.concatenate([left, right], axis=1)[:, :m]
