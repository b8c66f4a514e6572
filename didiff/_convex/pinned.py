"""Rows whose variables are all on their bounds, such as a total that one capped share takes while the rest underflow.

Such a row depends on the bounds, so the equations of the derivative have no solution if it moves alone. The
pseudo-inverse would let the row give way, and the shares would not follow their total. On either side of this kink it
is the bound with the least multiplier that gives way. So the bounds are shifted by what the row would otherwise miss.
"""

import jax.numpy as jnp
from jax import lax

from .._numerics.tolerances import Tolerances
from .layout import Dual, Jacobian, Mask
from .model import Point
from .scaling import Scales

# A bound's part in the shift goes with its multiplier to minus this power. So the least multiplier takes most of it,
# and the weights still fit float32.
SHARPNESS = 4


def with_bounds_shifted(c: Dual, point: Point, jacobian: Jacobian, held: Mask, signed: Mask, scales: Scales) -> Dual:
    """The constraints, with the same values at the solution and the same slopes in x.

    `held` are the plain ones that hold with equality, and `signed` the inequalities, so that a fixed variable stays.
    """
    jacobian, (x, y) = lax.stop_gradient((jacobian, point))
    layout, squares, small = jacobian.layout, jacobian.map(jnp.square), Tolerances(c)
    (rows, low, high), (values, below, above) = layout.split(held), layout.split(jnp.where(held, c, 0))

    # How far a force moves each row. A variable that an entropy keeps a hair off its bound is as good as on it.
    yielding = squares.jvp(jnp.where(low | high, 0, 1 / jnp.maximum(jacobian.curvature, scales.curvature)))
    pinned = rows & (yielding <= small.data_noise * layout.split(scales.W)[0])
    miss = values + jacobian.jvp(jnp.where(low | high, below - above, x - point.x))  # with x following its bounds

    # The least shift in a weighted norm. A variable in several such rows takes the mean of what they ask for.
    count = jacobian.pattern.vjp(pinned.astype(c.dtype))
    pull = jacobian.map(jnp.abs).vjp(jnp.where(pinned, layout.split(scales.y)[0], 0))
    pressure = jnp.maximum(jnp.add(*layout.split(jnp.abs(y))[1:]) / pull, small.touching)
    weights = scales.x**2 / pressure**SHARPNESS
    movable = jnp.logical_or(*layout.split(held & signed)[1:]) & (count > 0) & jnp.isfinite(weights)
    weights = jnp.where(movable, weights, 0)
    norms = squares.jvp(weights)
    inverse = jnp.where(pinned & jnp.isfinite(1 / norms), 1 / norms, 0)
    shift = weights / jnp.maximum(count, 1) * jacobian.vjp(inverse * miss)
    return c + layout.join(jnp.zeros_like(values), -shift, shift)
