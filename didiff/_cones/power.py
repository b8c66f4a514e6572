"""The cone |c| <= a^alpha b^(1 - alpha). The right side is called the mean."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.tolerances import Tolerances
from .asymmetric import AbstractAsymmetric, Flags, entries, rising_root, vector
from .geometry import Scalars, Vectors, largest, or_else

NEWTON_STEPS = 6  # for `dual_opposite`


class PowerGeometry(AbstractAsymmetric):
    """The barrier is -log(mean^2 - c^2) - (1 - alpha) log a - alpha log b.

    Attributes:
        exponents: those of a block's cones in turn, or one for them all.
    """

    exponents: tuple[float, ...] = eqx.field(static=True)

    def scales(self, sizes: Vectors) -> Vectors:
        # Each of a and b matters from the size at which, with the other, it can hold c.
        (a, b, c), alpha, least = entries(sizes), self._alpha(sizes), Tolerances(sizes).eps

        def needed(other: Scalars, power: Scalars) -> Scalars:
            return jnp.where(c > 0, c * jnp.maximum((c / jnp.maximum(other, c)) ** power, least), 0)

        a, b = jnp.maximum(a, needed(b, (1 - alpha) / alpha)), jnp.maximum(b, needed(a, alpha / (1 - alpha)))
        a, b = (or_else(size, or_else(largest(sizes), 1)) for size in (a, b))
        return vector(a, b, self._mean(a, b))

    def is_switched_off(self, s: Vectors) -> Flags:
        a, b, c = entries(s)
        return (jnp.maximum(a, b) == jnp.inf) & (jnp.minimum(a, b) > -jnp.inf) & jnp.isfinite(c)

    def centre(self, like: Vectors) -> Vectors:
        alpha = self._alpha(like)
        return vector(jnp.sqrt(1 + alpha), jnp.sqrt(2 - alpha), 0 * alpha)

    def contains(self, s: Vectors) -> Flags:
        a, b, c = entries(s)
        return (a > 0) & (b > 0) & (self._mean(a, b) > jnp.abs(c))

    def dual_contains(self, y: Vectors) -> Flags:
        (u, v, w), alpha = entries(y), self._alpha(y)
        return self.contains(vector(u / alpha, v / (1 - alpha), w))

    def barrier(self, s: Vectors) -> Scalars:
        (a, b, _), (_, below, above), alpha = entries(s), self._rooms(s), self._alpha(s)
        return -jnp.log(below * above) - (1 - alpha) * jnp.log(a) - alpha * jnp.log(b)

    def opposite(self, s: Vectors) -> Vectors:
        (a, b, c), (mean, below, above), alpha = entries(s), self._rooms(s), self._alpha(s)
        push = 2 / (below * above)
        return vector((alpha * mean**2 * push + 1 - alpha) / a, ((1 - alpha) * mean**2 * push + alpha) / b, -c * push)

    def dual_opposite(self, y: Vectors) -> Vectors:
        # With z = 1 - (c / mean)^2, the three equations come down to fill * growth(z)^2 = 1 - z.
        (u, v, w), alpha = entries(y), self._alpha(y)
        fill = jnp.minimum((w / self._mean(u / alpha, v / (1 - alpha))) ** 2, 1 - Tolerances(y).eps)

        def excess(z: Scalars) -> Scalars:
            log_growth = alpha * jnp.log1p(z * (1 - alpha) / (2 * alpha))
            log_growth += (1 - alpha) * jnp.log1p(z * alpha / (2 * (1 - alpha)))
            return fill * jnp.expm1(2 * log_growth) + z - (1 - fill)

        def improve(_: int, z: Scalars) -> Scalars:
            value, slope = jax.jvp(excess, [z], [jnp.ones_like(z)])
            return z - value / slope

        z = lax.fori_loop(0, NEWTON_STEPS, improve, jnp.zeros_like(fill))
        a, b = (2 * alpha / z + 1 - alpha) / u, (2 * (1 - alpha) / z + alpha) / v
        return vector(a, b, -w * self._mean(a, b) ** 2 * z / 2)

    def hessian_roots(self, s: Vectors) -> list[Vectors]:
        (a, b, _), (mean, below, above), alpha = entries(s), self._rooms(s), self._alpha(s)
        zero, one = jnp.zeros_like(a), jnp.ones_like(a)
        in_a, in_b = alpha * mean / a, (1 - alpha) * mean / b
        weight = jnp.sqrt(alpha * (1 - alpha) * mean * (1 / below + 1 / above))
        return [
            vector(in_a, in_b, -one) / below,
            vector(in_a, in_b, one) / above,
            vector(weight / a, -weight / b, zero),
            vector(jnp.sqrt(1 - alpha) / a, zero, zero),
            vector(zero, jnp.sqrt(alpha) / b, zero),
        ]

    def rays(self, r: Scalars, near: Vectors) -> tuple[Vectors, Vectors]:
        alpha = self._alpha(r)
        logarithms, one = vector((1 - alpha) * r, -alpha * r, 0 * r), jnp.ones_like(r)
        side = jnp.where(near[2:] < 0, -one, one)
        p, d = (jnp.exp(part - lax.stop_gradient(largest(part))) for part in (logarithms, -logarithms))
        return p * vector(one, one, side), d * vector(alpha, 1 - alpha, -side)

    def parameter(self, p: Vectors) -> Scalars:
        return self._parameter(*entries(jnp.log(jnp.maximum(jnp.abs(p), jnp.finfo(p.dtype).tiny))))

    def nearest(self, v: Vectors) -> tuple[Scalars, Flags, Flags]:
        """|c| is shared between the slack and the multiplier. Their product gives the slack's a and b."""
        (a, b, c), alpha, eps = entries(v), self._alpha(v), Tolerances(v).eps
        height = jnp.maximum(jnp.abs(c), eps)

        def logarithms(log_odds: Scalars) -> tuple[Scalars, Scalars, Scalars]:
            slack, multiplier = height / (1 + jnp.exp(-log_odds)), height / (1 + jnp.exp(log_odds))
            in_a = _positive_root(a, alpha * slack * multiplier)
            in_b = _positive_root(b, (1 - alpha) * slack * multiplier)
            return jnp.log(in_a), jnp.log(in_b), jnp.log(slack)

        def excess(log_odds: Scalars) -> Scalars:
            in_a, in_b, in_c = logarithms(log_odds)
            return in_c - alpha * in_a - (1 - alpha) * in_b

        reach = jnp.full_like(a, -math.log(eps))
        r = self._parameter(*logarithms(rising_root(excess, -reach, reach)))
        return r, jnp.zeros_like(a, bool), jnp.zeros_like(v, bool)

    def _alpha(self, like: Vectors) -> Scalars:
        exponents = jnp.asarray([[min(one, 1 - Tolerances(like).eps) for one in self.exponents]], like.dtype)
        return jnp.tile(exponents, (1, like.shape[1] // len(self.exponents)))

    def _parameter(self, log_a: Scalars, log_b: Scalars, log_c: Scalars) -> Scalars:
        """On the boundary a and b each give r. By an edge one of them is lost in rounding, and says too little."""
        alpha = self._alpha(log_a)
        by_a, by_b = (log_a - log_c) / (1 - alpha), (log_c - log_b) / alpha
        return jnp.where(jnp.abs(by_a) > jnp.abs(by_b), by_a, by_b)

    def _mean(self, a: Scalars, b: Scalars) -> Scalars:
        return b * jnp.exp(self._alpha(a) * jnp.log(a / b))

    def _rooms(self, s: Vectors) -> tuple[Scalars, Scalars, Scalars]:
        """The mean, and its excess over c and over -c."""
        a, b, c = entries(s)
        mean = self._mean(a, b)
        least = Tolerances(s).eps * mean
        return mean, jnp.where(mean - c > least, mean - c, least), jnp.where(mean + c > least, mean + c, least)


def _positive_root(total: Scalars, product: Scalars) -> Scalars:
    """Of x (x - total) = product."""
    larger = (jnp.abs(total) + jnp.sqrt(total**2 + 4 * product)) / 2
    return jnp.where(total > 0, larger, product / larger)
