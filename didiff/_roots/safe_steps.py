"""How much of a Newton step each block can take, judged by its own residual at fixed multipliers."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.batched import matvec
from .._numerics.tolerances import Tolerances
from .._problem.point import Guess
from .model import Linear, RootModel
from .residuals import AbstractResidual

REACH = 10  # times 1 + |z|: a longer step must change the residual as predicted, to within the share `PREDICTED`
PREDICTED = 0.01
OVERSHOOT = 1.5  # the most that the residual may change, relative to what the whole step is meant to do
SHORTEST = 1e-9  # the share of the trusted step at which halving stops


def safe_lengths(
    model: RootModel, linear: Linear, u: Guess, at: Guess, dz: list[Array], weights: tuple[Array, ...]
) -> list[Float[Array, "N 1"]]:
    """Lengths that neither leave a domain, nor jump over a pole, nor fly off along a tail.

    Beyond a pole, as that of 1 / x, the residual has changed against its derivative. Beyond the bend between two
    tails it has changed by far too much.
    """

    def length(family: AbstractResidual, K: Array, z: Array, y: Array, old: Array, d: Array, weight: Array) -> Array:
        def along(change: Array) -> Array:
            return jnp.sum(direction * weight * change, 1, keepdims=True)

        predicted = matvec(K, d)
        largest = jnp.abs(weight * predicted).max(1, keepdims=True)
        direction = weight * predicted / jnp.where(largest > 0, largest, 1)
        terms = jnp.abs(old) + matvec(jnp.abs(K), jnp.abs(z))
        # A block with no slope at all predicts no change, and is meant to remove its residual.
        direction = jnp.where(largest > 0, direction, -jnp.sign(old))
        goal = jnp.where(largest > 0, along(predicted), along(-old))
        noise = Tolerances(z).data_noise * along(jnp.sign(direction) * terms)
        trusted = jnp.minimum(REACH * (1 + jnp.abs(z).max(1, keepdims=True)) / jnp.abs(d).max(1, keepdims=True), 1)

        def shorten(state: tuple[Array, Array]) -> tuple[Array, Array]:
            lengths = state[0]
            change = along(family.evaluate(family.confined(z, z + lengths * d), y)[0] - old)
            unsafe = ~(change >= -noise) | (change > OVERSHOOT * goal + noise)
            unsafe |= (lengths > trusted) & (largest > 0) & (jnp.abs(change - goal) > PREDICTED * goal + noise)
            unsafe &= lengths > SHORTEST * trusted
            return jnp.where(unsafe, jnp.minimum(lengths / 2, trusted), lengths), model.graph.any(unsafe)

        lengths = lax.while_loop(lambda state: state[1], shorten, (jnp.ones_like(z[:, :1]), jnp.array(True)))[0]
        return jnp.where(lengths < 1, lengths / 2, 1)  # The last safe point may be right beside the pole.

    matrices = [family.K for family in linear.families]
    return list(map(length, model.families, matrices, u.z, model.graph.gather(u.y), at.z, dz, weights))
