"""Sparse matrices whose entries are affine in the parameters."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

ONE = 0  # The parameter vector starts with a one, so that this slot holds what is constant.

# Two columns that belong to no variable.
OFFSET = -1
WEIGHT = -2


@dataclass(frozen=True)
class Entries:
    """Entry k adds `value[k] * parameters[slot[k]]` to the matrix at `(row[k], column[k])`."""

    row: np.ndarray
    column: np.ndarray
    slot: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, row: ArrayLike, column: ArrayLike, slot: ArrayLike = ONE, value: ArrayLike = 1.0) -> "Entries":
        """From arguments that broadcast."""
        *indices, values = (array.ravel() for array in np.broadcast_arrays(row, column, slot, value))
        rows, columns, slots = (array.astype(np.int64) for array in indices)
        return cls(rows, columns, slots, values.astype(np.float64))

    def __getitem__(self, which: np.ndarray) -> "Entries":
        return Entries(self.row[which], self.column[which], self.slot[which], self.value[which])

    def __add__(self, other: "Entries") -> "Entries":
        return Entries(
            np.concatenate([self.row, other.row]),
            np.concatenate([self.column, other.column]),
            np.concatenate([self.slot, other.slot]),
            np.concatenate([self.value, other.value]),
        )

    def __len__(self) -> int:
        return len(self.row)

    def on_variables(self) -> "Entries":
        """Without the offsets and the weights."""
        return self[self.column >= 0]

    def summed(self) -> "Entries":
        """With one entry for each place and slot, and none that is zero."""
        if not len(self):
            return self
        ordered = self[np.lexsort((self.slot, self.column, self.row))]
        changes = (np.diff(ordered.row) != 0) | (np.diff(ordered.column) != 0) | (np.diff(ordered.slot) != 0)
        starts = np.flatnonzero(np.append(True, changes))
        first = ordered[starts]
        total = Entries(first.row, first.column, first.slot, np.add.reduceat(ordered.value, starts))
        return total[total.value != 0]

    def combined(self, mixture: csr_array) -> "Entries":
        """The product `mixture @ self`."""
        shape = (mixture.shape[1], len(self))
        product = (mixture @ csr_array((self.value, (self.row, np.arange(len(self)))), shape=shape)).tocoo()
        entries = Entries.of(product.row, self.column[product.col], self.slot[product.col], product.data)
        return entries.summed() if np.any(np.diff(mixture.indptr) > 1) else entries


def marked(size: int, indices: np.ndarray) -> np.ndarray:
    """A mask that is true at the indices."""
    mask = np.zeros(size, bool)
    mask[indices] = True
    return mask


def selection(indices: np.ndarray, size: int, scale: ArrayLike = 1.0) -> csr_array:
    """The matrix whose product with v is `scale * v[indices]`, with zero for a negative index."""
    rows = np.flatnonzero(indices >= 0)
    values = np.broadcast_to(np.asarray(scale, float), indices.shape)[rows]
    return csr_array((values, (rows, indices[rows])), shape=(len(indices), size))


def in_pairs(pairs: np.ndarray, size: int, matrix: np.ndarray) -> csr_array:
    """The matrix that multiplies each of these pairs of entries by a 2 x 2 one, and leaves all others alone."""
    own, across, partner = np.ones(size), np.zeros(size), np.full(size, -1)
    own[pairs], across[pairs], partner[pairs] = np.diag(matrix), np.diag(np.fliplr(matrix)), pairs[:, ::-1]
    return csr_array(selection(np.arange(size), size, own) + selection(partner, size, across))
