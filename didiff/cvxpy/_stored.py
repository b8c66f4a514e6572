"""Open a stored `Solution` without knowing how its layer cut the model into blocks."""

import os

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import didiff as dd

from .._solution import Stats

TAIL = 10  # the arrays after z: nu, lam, value, ok, status, and the five of stats
LOCAL = 5  # the fewest arrays in a family's z: x, eq, ineq, lower and upper


def load_solution(path: str | os.PathLike) -> dd.Solution:
    """A `Solution` of `CvxpyLayer.solve` that `eqx.tree_serialise_leaves` wrote, in this release or an earlier one.

    Each family's `z.ineq` comes back as a list of its arrays, since the file does not say which cones they are of.
    """
    arrays = _arrays(path)
    blocks, tail = arrays[:-TAIL], arrays[-TAIL:]
    # The file has each family's x, and then each family's z, which starts with the same x.
    count = next((at for at in range(1, len(blocks)) if np.array_equal(blocks[at], blocks[0])), 0)
    if not count or len(blocks) < count * (1 + LOCAL) or tail[3].dtype != bool:
        raise ValueError(f"{path} does not hold one `Solution` of a `CvxpyLayer`, and nothing else.")
    x, rest, z = blocks[:count], blocks[count:], []
    for own, following in zip(x, [*x[1:], None], strict=True):
        ends = (at for at in range(LOCAL, len(rest)) if _starts_family(rest, at, own, following))
        end = next(ends, len(rest))
        z.append(dd.Local(rest[0], rest[1], rest[2 : end - 2], rest[end - 2], rest[end - 1]))
        rest = rest[end:]
    nu, lam, value, ok, code, *stats = tail
    return dd.Solution(x, z, nu, lam, value, ok, dd.Status(code), Stats(*stats))


def _arrays(path: str | os.PathLike) -> list[Array]:
    """Equinox writes one NumPy file after the other."""
    arrays = []
    with open(path, "rb") as file:
        while file.peek(1):
            arrays.append(jnp.asarray(np.load(file)))
    return arrays


def _starts_family(arrays: list[Array], at: int, last: Array, x: Array | None) -> bool:
    """Whether this x is at that place, after the multipliers of the bounds on the `last` one."""
    after_bounds = arrays[at - 2].shape == arrays[at - 1].shape == last.shape
    return x is not None and after_bounds and np.array_equal(arrays[at], x)
