"""Arrays that are affine in a vector, built with NumPy and evaluated with JAX."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ._entries import ONE, Entries


class SparseMap(eqx.Module):
    """`constant`, plus `value * vector[slot]` at the flat positions `index`. None stands for all positions in order."""

    constant: np.ndarray
    index: np.ndarray | None
    slot: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, constant: np.ndarray, index: np.ndarray, slot: np.ndarray, value: np.ndarray) -> "SparseMap":
        in_order = np.array_equal(index, np.arange(constant.size))
        return cls(constant, None if in_order else index.astype(np.int32), slot.astype(np.int32), value)

    @classmethod
    def of_matrix(cls, matrix: csr_array, shape: tuple[int, ...]) -> "SparseMap":
        """The product with this matrix, reshaped."""
        entries = csr_array(matrix).tocoo()
        return cls.of(np.zeros(shape), entries.row, entries.col, entries.data)

    @classmethod
    def of_parameters(cls, base: np.ndarray, places: tuple[ArrayLike, ...], entries: Entries) -> "SparseMap":
        """`base` plus the entries, each at its place, as a function of the parameter vector."""
        index = np.broadcast_to(np.ravel_multi_index(places, base.shape), len(entries))  # type: ignore[arg-type]
        fixed = entries.slot == ONE
        constant = base + np.bincount(index[fixed], entries.value[fixed], base.size).reshape(base.shape)
        varying = np.flatnonzero(~fixed)
        varying = varying[np.lexsort((entries.slot[varying], index[varying]))]
        return cls.of(constant, index[varying], entries.slot[varying], entries.value[varying])

    def collapsed(self) -> "SparseMap":
        """With a leading axis of one, if the array is the same all along that axis."""
        count, first = len(self.constant), self.constant[:1]
        if len(self.slot) % count or np.any(self.constant != first):
            return self
        index = np.arange(self.constant.size) if self.index is None else self.index
        index = index.reshape(count, -1) - first.size * np.arange(count)[:, None]
        slot, value = self.slot.reshape(count, -1), self.value.reshape(count, -1)
        if any(np.any(part != part[0]) for part in (index, slot, value)):
            return self
        return SparseMap.of(first.copy(), index[0], slot[0], value[0])

    def __call__(self, vector: Float[Array, " slots"]) -> Array:
        constant = jnp.asarray(self.constant, vector.dtype)
        if not len(self.slot):
            return constant
        varying = jnp.asarray(self.value, vector.dtype) * vector.at[self.slot].get(mode="promise_in_bounds")
        if self.index is None:
            return constant + varying.reshape(constant.shape)
        flat = constant.ravel().at[self.index].add(varying, mode="promise_in_bounds")
        return flat.reshape(constant.shape)
