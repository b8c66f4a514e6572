"""The cone |u| <= t, of vectors (t, u). The eigenvalues are t + |u| and t - |u|."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.tolerances import Tolerances
from .geometry import AbstractRotation, Frame, Scalars, Scaling, Vectors, dot, largest, norm, or_else
from .symmetric import AbstractSymmetric, Eigenvalues

HALF_ROOT = math.sqrt(0.5)


class Reflection(AbstractRotation):
    """To the two rays (1, d) and (1, -d), and then the directions across them. It is never formed as a matrix."""

    d: Vectors

    @classmethod
    def toward(cls, u: Vectors) -> "Reflection":
        length = norm(u)
        return cls(jnp.where(length > 0, u / length, _first(u)))

    def apply(self, v: Vectors) -> Vectors:
        t, u = v[:1], v[1:]
        along = dot(self.d, u)
        across = u[1:] - self.d[1:] * ((along + self._sign * u[:1]) / (1 + jnp.abs(self.d[:1])))
        return jnp.concatenate([HALF_ROOT * (t + along), HALF_ROOT * (t - along), across])

    def undo(self, v: Vectors) -> Vectors:
        t, along, across = HALF_ROOT * (v[:1] + v[1:2]), HALF_ROOT * (v[:1] - v[1:2]), v[2:]
        overlap = dot(self.d[1:], across)
        rest = across + self.d[1:] * (along - overlap / (1 + jnp.abs(self.d[:1])))
        return jnp.concatenate([t, self.d[:1] * along - self._sign * overlap, rest])

    @property
    def _sign(self) -> Scalars:
        return jnp.copysign(jnp.ones_like(self.d[:1]), self.d[:1])


class _Boost(NamedTuple):
    """Nesterov and Todd's W is eta^2 (2 w w' - diag(1, -1, ...)), and its root takes y to the point `middle`."""

    w: Vectors
    eta: Scalars
    middle: Vectors
    determinant: Scalars


class SecondOrderGeometry(AbstractSymmetric):
    length: int = eqx.field(static=True)  # of u

    @property
    def size(self) -> int:
        return 1 + self.length

    @property
    def degree(self) -> int:
        return 1

    def scales(self, sizes: Vectors) -> Vectors:
        return jnp.broadcast_to(or_else(largest(sizes), 1), sizes.shape)

    def is_switched_off(self, s: Vectors) -> Array:
        return (s[:1] == jnp.inf) & jnp.isfinite(s[1:]).all(0, keepdims=True)

    def centre(self, like: Vectors) -> Vectors:
        return _first(like)

    def barrier(self, s: Vectors) -> Scalars:
        # With no norm, whose derivative at u = 0 is NaN.
        return -jnp.log(jnp.maximum(dot(s, _mirrored(s)), Tolerances(s).eps * s[:1] ** 2)) / 2

    def opposite(self, s: Vectors) -> Vectors:
        return _mirrored(s) / _determinant(s)

    def product(self, left: Vectors, right: Vectors) -> Vectors:
        return jnp.where(_first(left) > 0, dot(left, right), left[:1] * right + right[:1] * left)

    def spectrum(self, v: Vectors) -> tuple[Reflection, Eigenvalues]:
        length = norm(v[1:])
        return Reflection.toward(v[1:]), jnp.concatenate([v[:1] + length, v[:1] - length])

    def diagonal(self, values: Eigenvalues) -> Vectors:
        return jnp.pad(HALF_ROOT * values, ((0, self.size - 2), (0, 0)))

    def values(self, turned: Vectors) -> Eigenvalues:
        return turned[:2] / HALF_ROOT

    def means(self, values: Eigenvalues) -> Vectors:
        row = jnp.arange(self.size)[:, None]
        return jnp.where(row == 0, values[:1], jnp.where(row == 1, values[1:], (values[:1] + values[1:]) / 2))

    def scaling(self, s: Vectors, y: Vectors) -> Scaling:
        of_s, of_y = jnp.sqrt(_determinant(s)), jnp.sqrt(_determinant(y))
        s, y = s / of_s, y / of_y
        gamma = jnp.sqrt((1 + jnp.maximum(dot(s, y), 1)) / 2)
        w = (s + _mirrored(y)) / (2 * gamma)
        middle = ((gamma + y[:1]) * s + (gamma + s[:1]) * y) / (s[:1] + y[:1] + 2 * gamma)
        middle = jnp.where(_first(s) > 0, gamma, middle) * jnp.sqrt(of_s * of_y)
        stretch, row = (w[:1] + norm(w[1:])) ** 2, jnp.arange(self.size)[:, None]
        W = of_s / of_y * jnp.where(row == 0, stretch, jnp.where(row == 1, 1 / stretch, 1))
        memo = _Boost(w, jnp.sqrt(of_s / of_y), middle, of_s * of_y)
        return Scaling(Frame(Reflection.toward(w[1:]), W), _mirrored(y) / of_y, memo)

    def correction(self, scaling: Scaling, s: Vectors, ds: Vectors, dy: Vectors) -> Vectors:
        w, eta, middle, determinant = scaling.memo
        wanted = self.product(_boosted(_mirrored(w), ds), _boosted(w, dy))
        # Divide by the middle point.
        t = dot(_mirrored(middle), wanted) / determinant
        return eta * _boosted(w, jnp.where(_first(s) > 0, t, (wanted - t * middle) / middle[:1]))

    def exit_rate(self, scaling: Scaling, s: Vectors, y: Vectors, ds: Vectors, dy: Vectors) -> Scalars:
        def rate(v: Vectors, change: Vectors) -> Scalars:
            """Minus the least eigenvalue of the change, seen from where v is the centre."""
            root = jnp.sqrt(_determinant(v))
            seen = _boosted(_mirrored(v) / root, change)
            return (norm(seen[1:]) - seen[:1]) / root

        return jnp.maximum(rate(s, ds), rate(y, dy))


def _first(like: Vectors) -> Vectors:
    return jnp.broadcast_to(jnp.arange(len(like))[:, None] == 0, like.shape).astype(like.dtype)


def _mirrored(v: Vectors) -> Vectors:
    return jnp.where(_first(v) > 0, v, -v)


def _determinant(v: Vectors) -> Scalars:
    """t^2 - |u|^2, kept positive where rounding has put v on the boundary."""
    t, length = v[:1], norm(v[1:])
    return jnp.maximum(t - length, Tolerances(v).eps * t) * (t + length)


def _boosted(w: Vectors, v: Vectors) -> Vectors:
    """v under the hyperbolic rotation that takes the centre to w, whose determinant is one."""
    along = dot(w, v)
    return jnp.where(_first(v) > 0, along, v + w * ((along + v[:1]) / (1 + w[:1])))
