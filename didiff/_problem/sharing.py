"""Which entries of a block's x are variables that all blocks have in common."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .packing import Packing

Shared = tuple[int, ...]  # their places in the flattened x


def marked(mask: PyTree, x: PyTree) -> Shared:
    """The user's argument `shared`, for blocks with variables like `x`."""
    leaves = jax.tree.leaves(mask)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError(
            "`shared` must be concrete, because it sets the shape of the problem, but it is traced. Build it with "
            "NumPy, and close over it instead of passing it through `jit` or `vmap`."
        )
    for dtype in (np.asarray(leaf).dtype for leaf in leaves):
        if dtype != np.bool_:
            raise TypeError(f"`shared` must be a mask of True and False, but has dtype {dtype}.")
    if not leaves:
        return ()
    with jax.ensure_compile_time_eval():
        flags = Packing.of(x).spread("shared", mask, False, jnp.float32, "All blocks have the same mask.")
    return tuple(np.flatnonzero(flags).tolist())


def check_counts(families: Sequence[Any]) -> None:
    counts = [len(places) for family in families if (places := getattr(family, "shared", ()))]
    if len(set(counts)) > 1:
        raise ValueError(
            "`shared` must mark equally many entries in each family that marks any, since they are matched in order, "
            f"but the counts are {', '.join(map(str, counts))}."
        )
