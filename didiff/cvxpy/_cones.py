"""Between the rows of CVXPY's cones, along a last axis, and didiff's cones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
