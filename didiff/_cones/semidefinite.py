"""Positive semidefinite matrices, each as its upper triangle with the entries off the diagonal times the root of two.

The dot product of two such vectors is then that of their matrices.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .geometry import AbstractRotation, Frame, Scalars, Scaling, Vectors, largest, or_else
from .matrices import Matrices, cholesky, congruent, eigen, log_determinant, product, singular, transposed
from .symmetric import AbstractSymmetric, Eigenvalues


def as_vectors(matrices: Matrices) -> Vectors:
    """Of the symmetric parts."""
    rows, columns = np.triu_indices(len(matrices))
    weights = np.where(rows == columns, 0.5, math.sqrt(0.5)).astype(matrices.dtype)
    flat = matrices.reshape(len(matrices) ** 2, -1)
    return weights[:, None] * (
        _rows(flat, rows * len(matrices) + columns) + _rows(flat, columns * len(matrices) + rows)
    )


def as_matrices(v: Vectors) -> Matrices:
    m = math.isqrt(2 * len(v))
    rows, columns = np.triu_indices(m)
    place = np.zeros((m, m), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(v))
    weights = np.where(np.eye(m, dtype=bool), 1, math.sqrt(0.5)).astype(v.dtype)
    return weights[:, :, None] * _rows(v, place)


def _rows(array: Vectors, index: np.ndarray) -> Vectors:
    return array.at[index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Congruence(AbstractRotation):
    """To an orthonormal basis."""

    basis: Matrices

    def apply(self, v: Vectors) -> Vectors:
        return as_vectors(congruent(self.basis, as_matrices(v)))

    def undo(self, v: Vectors) -> Vectors:
        return as_vectors(congruent(transposed(self.basis), as_matrices(v)))


class _Bases(NamedTuple):
    """Nesterov and Todd's bases, each the other's transposed inverse, in which S and Y are both diag(middle)."""

    for_s: Matrices
    for_y: Matrices
    middle: Eigenvalues


class SemidefiniteGeometry(AbstractSymmetric):
    order: int = eqx.field(static=True)

    @property
    def degree(self) -> int:
        return self.order

    @property
    def size(self) -> int:
        return self.order * (self.order + 1) // 2

    def scales(self, sizes: Vectors) -> Vectors:
        # An entry on the diagonal matters from the size at which it can hold the rest of its row.
        matrix, own = as_matrices(sizes), self.values(sizes)
        needed = jnp.where(matrix > 0, matrix * (matrix / jnp.maximum(own[None], matrix)), 0).max(1)
        roots = jnp.sqrt(or_else(needed, or_else(largest(needed), 1)))
        return jnp.multiply(*self._pairs(roots))

    def centre(self, like: Vectors) -> Vectors:
        return self.diagonal(jnp.ones_like(like[: self.order]))

    def barrier(self, s: Vectors) -> Scalars:
        return -log_determinant(as_matrices(s))

    def opposite(self, s: Vectors) -> Vectors:
        rotation, values = self.spectrum(s)
        return rotation.undo(self.diagonal(1 / values))

    def product(self, left: Vectors, right: Vectors) -> Vectors:
        return as_vectors(product(as_matrices(left), as_matrices(right)))

    def spectrum(self, v: Vectors) -> tuple[Congruence, Eigenvalues]:
        basis, values = eigen(as_matrices(v))
        return Congruence(basis), values

    def diagonal(self, values: Eigenvalues) -> Vectors:
        return jnp.where(np.equal(*np.triu_indices(self.order))[:, None], self._pairs(values)[0], 0)

    def values(self, turned: Vectors) -> Eigenvalues:
        return _rows(turned, np.flatnonzero(np.equal(*np.triu_indices(self.order))))

    def means(self, values: Eigenvalues) -> Vectors:
        return jnp.add(*self._pairs(values)) / 2

    def scaling(self, s: Vectors, y: Vectors) -> Scaling:
        of_s, of_y = cholesky(as_matrices(s)), cholesky(as_matrices(y))
        both = product(transposed(of_s), of_y)
        left, middle = singular(both)
        right = product(transposed(both), left) / middle[None]
        for_s, for_y = product(of_y, right) / jnp.sqrt(middle)[None], product(of_s, left) / jnp.sqrt(middle)[None]
        # W takes Y to N Y N, where N is for_y times its transpose.
        basis, roots = singular(for_y)
        frame = Frame(Congruence(basis), jnp.multiply(*self._pairs(roots**2)))
        return Scaling(
            frame, as_vectors(product(for_y / middle[None], transposed(for_y))), _Bases(for_s, for_y, middle)
        )

    def correction(self, scaling: Scaling, s: Vectors, ds: Vectors, dy: Vectors) -> Vectors:
        memo = scaling.memo
        wanted = as_vectors(product(*_seen(memo, ds, dy)))
        return as_vectors(congruent(transposed(memo.for_y), as_matrices(wanted / self.means(memo.middle))))

    def exit_rate(self, scaling: Scaling, s: Vectors, y: Vectors, ds: Vectors, dy: Vectors) -> Scalars:
        roots = jnp.sqrt(scaling.memo.middle)
        changes = [change / (roots[:, None] * roots[None]) for change in _seen(scaling.memo, ds, dy)]
        return jnp.maximum(*jnp.split(largest(-eigen(jnp.concatenate(changes, axis=2)).values), 2, axis=1))

    def _pairs(self, values: Eigenvalues) -> tuple[Vectors, Vectors]:
        rows, columns = np.triu_indices(self.order)
        return _rows(values, rows), _rows(values, columns)


def _seen(memo: _Bases, ds: Vectors, dy: Vectors) -> tuple[Matrices, Matrices]:
    return congruent(memo.for_s, as_matrices(ds)), congruent(memo.for_y, as_matrices(dy))
