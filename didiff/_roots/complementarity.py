"""An equation that holds exactly when two numbers are nonnegative and one of them is zero."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._numerics.tolerances import Tolerances


@jax.jit
def complementarity(a: ArrayLike, b: ArrayLike) -> Array:
    """Zero exactly where a >= 0, b >= 0 and a b = 0, entry by entry. Either may be infinite.

    This is the Fischer-Burmeister function a + b - sqrt(a^2 + b^2), on which Newton's method converges from far away.
    Right at the kink it is min(a, b) instead, so that the derivative there is that of one side.
    """
    dtype = jnp.result_type(a, b, float)
    a, b = jnp.broadcast_arrays(jnp.asarray(a, dtype), jnp.asarray(b, dtype))
    size = jnp.abs(a) + jnp.abs(b)
    smooth = (size > Tolerances(size).negligible) & jnp.isfinite(size)
    u, v = jnp.where(smooth, a, 1), jnp.where(smooth, b, 1)
    norm = jnp.hypot(u, v)
    # For a positive sum the difference would cancel, and this quotient equals it.
    value = jnp.where(u + v > 0, 2 * u * (v / (jnp.abs(u + v) + norm)), u + v - norm)
    return jnp.where(smooth, value, jnp.where((a < b) | jnp.isnan(a), a, b))
