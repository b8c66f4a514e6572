"""The cone b exp(a / b - shift) <= c. The shift is the logarithm of the scale of c over that of a and b."""

import math

import jax.numpy as jnp
from jax import lax

from .._numerics.tolerances import Tolerances
from .asymmetric import AbstractAsymmetric, Flags, entries, rising_root, vector
from .geometry import Scalars, Vectors, or_else

CENTRE = -0.827838399, 0.805102005, 1.290927709  # the point that is its own opposite
NEWTON_STEPS = 4  # for `dual_opposite`, from a start that is within 30%
BEYOND_ROUNDING = 8  # e-folds, which make up for the factor r^2 beside exp(-|r|)


class ExponentialGeometry(AbstractAsymmetric):
    """The barrier is -log(room) - log b - log c, with room = b (log(c / b) + shift) - a."""

    shift: Scalars | float = 0.0

    def scales(self, sizes: Vectors) -> Vectors:
        a, b, c = entries(sizes)
        both = or_else(jnp.maximum(a, b), or_else(c, 1))
        return vector(both, both, or_else(c, both))

    def measured_in(self, scales: Vectors) -> "ExponentialGeometry":
        return ExponentialGeometry(jnp.log(scales[2:] / scales[:1]))

    def is_switched_off(self, s: Vectors) -> Flags:
        return (s[2:] == jnp.inf) & jnp.isfinite(s[:2]).all(0, keepdims=True)

    def centre(self, like: Vectors) -> Vectors:
        a, b, c = (jnp.full_like(like[:1], entry) for entry in CENTRE)
        return vector(a + self.shift * b, b, c)

    def contains(self, s: Vectors) -> Flags:
        a, b, c = entries(s)
        return (b > 0) & (c > 0) & (b * self._exponent(s) > a)

    def dual_contains(self, y: Vectors) -> Flags:
        u, v, w = entries(y)
        return (u < 0) & (w > 0) & (v > u * (1 + jnp.log(-w / u) - self.shift))

    def barrier(self, s: Vectors) -> Scalars:
        _, b, c = entries(s)
        return -jnp.log(self._room(s)) - jnp.log(b) - jnp.log(c)

    def opposite(self, s: Vectors) -> Vectors:
        (_, b, c), push = entries(s), 1 / self._room(s)
        return vector(-push, (self._exponent(s) - 1) * push + 1 / b, (b * push + 1) / c)

    def dual_opposite(self, y: Vectors) -> Vectors:
        # With z = room / b, the three equations come down to z + log(1 + z) = depth.
        u, v, w = entries(y)
        exponent = jnp.log(-u / w) + self.shift
        depth = jnp.maximum(1 - v / u - exponent, Tolerances(y).eps)

        def improve(_: int, z: Scalars) -> Scalars:
            return z - (z + jnp.log1p(z) - depth) * (1 + z) / (2 + z)

        z = lax.fori_loop(0, NEWTON_STEPS, improve, depth / 2)
        b = -1 / (u * z)
        return vector(b * (exponent + jnp.log1p(z) - z), b, (1 + z) / (z * w))

    def hessian_roots(self, s: Vectors) -> list[Vectors]:
        (_, b, c), push = entries(s), 1 / self._room(s)
        zero, weight = jnp.zeros_like(b), jnp.sqrt(b * push)
        normal = vector(-push, (self._exponent(s) - 1) * push, b / c * push)
        return [normal, vector(zero, weight / b, -weight / c), vector(zero, 1 / b, zero), vector(zero, zero, 1 / c)]

    def rays(self, r: Scalars, near: Vectors) -> tuple[Vectors, Vectors]:
        one = jnp.ones_like(r)
        return vector(r, one, jnp.exp(r - self.shift)), vector(-one, r - 1, jnp.exp(self.shift - r))

    def parameter(self, p: Vectors) -> Scalars:
        return p[:1] / p[1:2]

    def nearest(self, v: Vectors) -> tuple[Scalars, Flags, Flags]:
        """The first two entries give the weights of p(r) and d(r) in v. Where both are positive, the third gives r."""
        a, b, c = entries(v)

        def excess(r: Scalars) -> Scalars:
            growth = jnp.exp(r - self.shift)
            return ((r - 1) * a + b) * growth - (a - r * b) / growth - c * (r * r - r + 1)

        low, high = jnp.where(a > 0, 1 - b / a, -jnp.inf), jnp.where(b > 0, a / b, jnp.inf)
        # Further out the boundary is flat to rounding: toward the face c = 0, and toward the edge a = b = 0.
        reach = BEYOND_ROUNDING - math.log(Tolerances(v).eps)
        least, most = self.shift - reach, self.shift + reach
        corner, floor, edge = (a <= 0) & (b <= 0), high <= least, low >= most
        r = rising_root(excess, jnp.clip(low, least, most), jnp.clip(high, least, most))
        return r, corner | floor | edge, vector(corner | floor, floor, ~floor & (c > 0))

    def _exponent(self, s: Vectors) -> Scalars:
        return jnp.log(s[2:] / s[1:2]) + self.shift

    def _room(self, s: Vectors) -> Scalars:
        a, b, _ = entries(s)
        room, least = b * self._exponent(s) - a, Tolerances(s).eps * (jnp.abs(a) + b)
        return jnp.where(room > least, room, least)
