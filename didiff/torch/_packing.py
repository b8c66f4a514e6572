"""A pytree as one vector for each dtype.

A model is dozens of small arrays, and so is what a forward pass keeps. To hand one to a compiled program or to PyTorch
takes microseconds whatever its size, which adds up to more than a small solve.
"""

import math
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree


class _Place(NamedTuple):
    """Of one leaf, with what restores it."""

    vector: str
    start: int
    shape: tuple[int, ...]
    dtype: Any
    generator: Any  # None, unless the leaf is a random key


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree of arrays. The vectors are named by their dtypes, all of which PyTorch has."""

    vectors: dict[str, Array]
    structure: PyTreeDef = field(metadata={"static": True})
    places: tuple[_Place, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree, module: ModuleType = jnp, dtype: Any = None) -> "Packed":
        """In a single vector, if a `dtype` is given that holds every value exactly.

        Outside `jit`, give NumPy as the `module`: JAX would compile each of these operations.
        """
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[Array]] = {}
        places = []
        for leaf in map(module.asarray, leaves):
            generator = jax.random.key_impl(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else None
            array = leaf if generator is None else jax.random.key_data(leaf)
            flat = (widened(array) if dtype is None else array.astype(dtype)).ravel()
            before = parts.setdefault(flat.dtype.name, [])
            places.append(_Place(flat.dtype.name, sum(map(len, before)), array.shape, array.dtype, generator))
            before.append(flat)
        return cls({name: module.concatenate(flats) for name, flats in parts.items()}, structure, tuple(places))

    def unpacked(self) -> PyTree:
        leaves = []
        for place in self.places:
            size = math.prod(place.shape)
            # An empty leaf is made anew, since jaxlib 0.10 can abort on an empty slice.
            flat = self.vectors[place.vector][place.start : place.start + size] if size else jnp.zeros(0)
            array = flat.reshape(place.shape).astype(place.dtype)
            leaves.append(array if place.generator is None else jax.random.wrap_key_data(array, impl=place.generator))
        return self.structure.unflatten(leaves)


def widened(array: Array) -> Array:
    """In float32 if it is narrower. Arrays reach PyTorch through NumPy, which has no bfloat16."""
    is_narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    return array.astype(jnp.float32) if is_narrow else array
