"""Between the rows of CVXPY's cones, along a last axis, and didiff's cones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import didiff as dd

from .._problem.cones import Rotated
from ._pattern import Sort
from ._program import NORMS, Kind


def as_cone(sort: Sort, rows: Float[Array, "cones size"]) -> Any:
    """The cones in which these rows must lie."""
    if sort.kind == Kind.SECOND_ORDER:
        return dd.cones.SecondOrder(rows[:, 0], rows[:, 1:])
    if sort.kind == Kind.ROTATED:
        return Rotated(rows[:, 0], rows[:, 1], rows[:, 2:])
    if sort.kind == Kind.EXPONENTIAL:
        return dd.cones.Exponential(rows[:, 0], rows[:, 1], rows[:, 2])
    if sort.kind == Kind.POWER:
        return dd.cones.Power(rows[:, 0], rows[:, 1], rows[:, 2], sort.alpha)
    i, j, scale = _triangle(sort.size)
    place = np.zeros((i[-1] + 1,) * 2, np.int32)
    place[i, j] = place[j, i] = np.arange(sort.size)
    return dd.cones.Semidefinite((rows / jnp.asarray(scale[None], rows.dtype))[:, place])


def with_domain(
    sort: Sort, rows: Float[Array, "cones size"], infinite: Bool[Array, "cones size"], varies: Bool[Array, "cones size"]
) -> Float[Array, "cones size"]:
    """The rows, with no cone switched off by an infinite cap if it also keeps a variable in an atom's domain.

    For example, `inv_pos(x) <= c` is the cone (x, c, 1), and still says x >= 0 where c is infinite. So does (x, 1, 0),
    which takes its place. No exponential cone says that alone, so there a NaN fails the solve.
    """
    if sort.kind == Kind.EXPONENTIAL:
        return jnp.where(infinite[:, 2:] & varies[:, 1:2], jnp.nan, rows)
    if sort.kind not in (Kind.ROTATED, Kind.POWER):
        return rows
    is_factor = np.arange(sort.size)[None] < 2
    only_domain = jnp.any(infinite[:, :2] & varies[:, 1::-1], axis=1, keepdims=True)
    return jnp.where(only_domain & (infinite | ~is_factor), jnp.asarray(is_factor, rows.dtype), rows)


def as_rows(sort: Sort, multiplier: Any) -> Float[Array, "N cones size"]:
    """The multipliers of those rows, from the multiplier of the cones."""
    parts = jax.tree.leaves(multiplier)
    if sort.kind in NORMS:
        return jnp.concatenate([*(part[..., None] for part in parts[:-1]), parts[-1]], axis=-1)
    if sort.kind == Kind.SEMIDEFINITE:
        i, j, scale = _triangle(sort.size)
        return parts[0][..., i, j] * jnp.asarray(scale[None, None], parts[0].dtype)
    return jnp.stack(parts, axis=-1)


def inner_point(sort: Sort) -> np.ndarray:
    """The value of a group that is only padding: strictly inside its cone, or in the domain of its term."""
    if sort.kind == Kind.SEMIDEFINITE:
        i, j, _ = _triangle(sort.size)
        return (i == j).astype(float)
    if sort.kind == Kind.ROTATED:
        return (np.arange(sort.size) < 2).astype(float)
    points = {Kind.EQUALITY: [0.0], Kind.EXPONENTIAL: [-1.0, 1.0, 1.0], Kind.POWER: [1.0, 1.0, 0.0]}
    return np.array(points.get(sort.kind, np.eye(1, sort.size)[0]))


def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, the column and the factor of each entry of a packed symmetric matrix."""
    i, j = np.tril_indices(int(np.sqrt(2 * size)))
    return i, j, np.where(i == j, 1, np.sqrt(2))
