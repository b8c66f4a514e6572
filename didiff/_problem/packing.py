"""Pytrees of arrays as flat vectors, and back."""

import math
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef, keystr
from jaxtyping import Array, Float, PyTree

_PER_BLOCK = "For a bound that differs between blocks, pass a function of `p`."


@dataclass(frozen=True)
class Packing:
    """The structure and shapes of one block's pytree."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    @classmethod
    def vector(cls, size: int) -> "Packing":
        return cls.of(jax.ShapeDtypeStruct((size,), float))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def abstract(self, dtype: Any) -> PyTree:
        """The pytree with shapes for leaves, to trace a function at."""
        return self.structure.unflatten(jax.ShapeDtypeStruct(shape, dtype) for shape in self.shapes)

    def unravel(self, flat: Float[Array, "*N size"]) -> PyTree:
        pieces = split(flat, [math.prod(shape) for shape in self.shapes])
        return self.structure.unflatten(
            piece.reshape(*flat.shape[:-1], *shape) for piece, shape in zip(pieces, self.shapes, strict=True)
        )

    def checked(self, name: str, tree: PyTree, leading: tuple[int, ...]) -> PyTree:
        """The user's argument `name`, once it is known to be this pytree with further `leading` axes."""
        try:
            leaves = [as_array(name, leaf) for leaf in self.structure.flatten_up_to(tree)]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` must have the structure {self.structure}, but has {jax.tree.structure(tree)}."
            ) from error
        tree = self.structure.unflatten(leaves)
        for (path, leaf), shape in zip(jax.tree.leaves_with_path(tree), self.shapes, strict=True):
            if leaf.shape != (*leading, *shape):
                raise ValueError(f"`{name}{keystr(path)}` must have shape {(*leading, *shape)}, but has {leaf.shape}.")
        return tree

    def spread(
        self, name: str, bound: PyTree, missing: float, dtype: Any, advice: str = _PER_BLOCK
    ) -> Float[Array, " size"]:
        """A bound that broadcasts against the pytree, as a vector. Where it is None it takes the value `missing`."""

        def fill(value: Any, shape: jax.ShapeDtypeStruct) -> Array:
            array = as_array(name, missing if value is None else value)
            pairs = zip(array.shape[::-1], shape.shape[::-1], strict=False)
            if array.ndim > shape.ndim or any(have not in (1, want) for have, want in pairs):
                raise ValueError(
                    f"`{name}` must broadcast against one block's x, of shape {shape.shape}, but has shape "
                    f"{array.shape}. {advice}"
                )
            return jnp.broadcast_to(array, shape.shape)

        def descend(value: Any, shapes: PyTree) -> PyTree:
            if isinstance(shapes, jax.ShapeDtypeStruct) or value is None or jax.tree_util.all_leaves([value]):
                return jax.tree.map(lambda shape: fill(value, shape), shapes)
            children, node = jax.tree.flatten(shapes, is_leaf=lambda child: child is not shapes)
            try:
                values = cast(Any, node).flatten_up_to(value)
            except ValueError as error:
                raise ValueError(
                    f"`{name}` must be a scalar or have the structure of x, {self.structure}, but has "
                    f"{jax.tree.structure(bound)}."
                ) from error
            return list(map(descend, values, children))

        return ravel(descend(bound, self.abstract(dtype)), dtype)


def as_array(name: str, value: Any) -> Array:
    """`value` as a real JAX array."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a dense array of real numbers, but is a {type(value).__name__}.") from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` must be real, but has dtype {array.dtype}.")
    return array


def ravel(tree: PyTree, dtype: Any, leading: tuple[int, ...] = ()) -> Float[Array, "*N size"]:
    """All leaves side by side, behind their `leading` axes."""
    leaves = [jnp.asarray(leaf, dtype) for leaf in jax.tree.leaves(tree)]
    pieces = [leaf.reshape(*leading, math.prod(leaf.shape[len(leading) :])) for leaf in leaves]
    return jnp.concatenate(pieces, axis=-1) if pieces else jnp.zeros((*leading, 0), dtype)


def split(array: Array, sizes: list[int]) -> list[Array]:
    """Pieces of these sizes along the last axis.

    An empty piece is made anew. jaxlib 0.10 fails to simplify an empty slice of a concatenation, and then either
    aborts, or skips the pass that makes LAPACK's routines callable.
    """
    pieces = iter(jnp.split(array, np.cumsum([size for size in sizes if size][:-1], dtype=int).tolist(), axis=-1))
    return [next(pieces) if size else jnp.zeros((*array.shape[:-1], 0), array.dtype) for size in sizes]


def entries(array: Array, places: np.ndarray) -> Array:
    """Along the last axis. A run of them is a slice, which is much cheaper."""
    if not len(places):
        return jnp.zeros((*array.shape[:-1], 0), array.dtype)
    return array[..., places[0] : places[-1] + 1] if np.all(np.diff(places) == 1) else array[..., places]


def stack_rows(parts: list[Array]) -> Array:
    """Arrays joined along their second axis. The result is shared by all blocks if every part is."""
    parts = [part for part in parts if part.shape[1]] or parts[:1]
    count = max(len(part) for part in parts)
    return jnp.concatenate([jnp.broadcast_to(part, (count, *part.shape[1:])) for part in parts], axis=1)
