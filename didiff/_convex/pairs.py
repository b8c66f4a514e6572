"""Slacks with their multipliers, and how far they are from a solution's."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .layout import Dual


class Pair(NamedTuple):
    """Slacks and multipliers, or changes of them, or their scales."""

    s: Dual
    y: Dual


class Misses(NamedTuple):
    """How far a point is from feasible, and from complementary, relative to its terms; and what that may cost."""

    feasibility: Dual
    complementarity: Dual
    gap: Dual


def relative(error: Array, size: Array) -> Array:
    """error / size, where no error is small beside any size."""
    return jnp.where(error == 0, 0, error / size)
