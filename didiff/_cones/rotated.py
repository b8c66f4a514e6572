"""The cone |u|^2 <= 2 a b with a, b >= 0, of vectors (a, b, u).

Turning (a, b) by 45 degrees, to (a + b, a - b) / sqrt(2), makes it the second-order cone. But if a is far above b, then
b is lost to rounding in both of those rows. Here (a / k, k b, u) lies in the same cone, so a and b have scales of their
own, and only vectors that are already scaled are turned.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.tolerances import Tolerances
from .geometry import AbstractRotation, Frame, Scalars, Scaling, Vectors, dot, largest, or_else
from .second_order import HALF_ROOT, SecondOrderGeometry
from .symmetric import AbstractSymmetric, Eigenvalues


class AfterTurn(AbstractRotation):
    """The turn, and then a rotation of the second-order cone."""

    rotation: AbstractRotation

    def apply(self, v: Vectors) -> Vectors:
        return self.rotation.apply(_turned(v))

    def undo(self, v: Vectors) -> Vectors:
        return _turned(self.rotation.undo(v))


class RotatedGeometry(AbstractSymmetric):
    length: int = eqx.field(static=True)  # of u

    @property
    def size(self) -> int:
        return 2 + self.length

    @property
    def degree(self) -> int:
        return 1

    @property
    def _upright(self) -> SecondOrderGeometry:
        return SecondOrderGeometry(1 + self.length)

    def scales(self, sizes: Vectors) -> Vectors:
        # Each of a and b matters from the size at which, with the other, it can hold u.
        factors, u = sizes[:2], largest(sizes[2:])
        needed = jnp.where(u > 0, u * (u / jnp.maximum(factors[::-1], u)), 0)
        factors = or_else(jnp.maximum(factors, needed), or_else(largest(sizes), 1))
        roots = jnp.sqrt(factors)
        return jnp.concatenate([factors, jnp.broadcast_to(roots[:1] * roots[1:], sizes[2:].shape)])

    def is_switched_off(self, s: Vectors) -> Array:
        a, b, u = s[:1], s[1:2], s[2:]
        return (jnp.maximum(a, b) == jnp.inf) & (jnp.minimum(a, b) > -jnp.inf) & jnp.isfinite(u).all(0, keepdims=True)

    def centre(self, like: Vectors) -> Vectors:
        return _turned(self._upright.centre(like))

    def barrier(self, s: Vectors) -> Scalars:
        # Without the turn, since s need not be scaled here.
        product = 2 * s[:1] * s[1:2]
        return -jnp.log(jnp.maximum(product - dot(s[2:], s[2:]), Tolerances(s).eps * product)) / 2

    def opposite(self, s: Vectors) -> Vectors:
        return _turned(self._upright.opposite(_turned(s)))

    def product(self, left: Vectors, right: Vectors) -> Vectors:
        return _turned(self._upright.product(_turned(left), _turned(right)))

    def spectrum(self, v: Vectors) -> tuple[AfterTurn, Eigenvalues]:
        rotation, values = self._upright.spectrum(_turned(v))
        return AfterTurn(rotation), values

    def diagonal(self, values: Eigenvalues) -> Vectors:
        return self._upright.diagonal(values)

    def values(self, turned: Vectors) -> Eigenvalues:
        return self._upright.values(turned)

    def means(self, values: Eigenvalues) -> Vectors:
        return self._upright.means(values)

    def scaling(self, s: Vectors, y: Vectors) -> Scaling:
        """The memo is the second-order cone's own scaling."""
        upright = self._upright.scaling(_turned(s), _turned(y))
        rotation, W = upright.frame
        return Scaling(Frame(AfterTurn(rotation), W), _turned(upright.shadow), upright)

    def correction(self, scaling: Scaling, s: Vectors, ds: Vectors, dy: Vectors) -> Vectors:
        return _turned(self._upright.correction(scaling.memo, *map(_turned, (s, ds, dy))))

    def exit_rate(self, scaling: Scaling, s: Vectors, y: Vectors, ds: Vectors, dy: Vectors) -> Scalars:
        return self._upright.exit_rate(scaling.memo, *map(_turned, (s, y, ds, dy)))


def _turned(v: Vectors) -> Vectors:
    """From one form of the cone to the other. The map is orthogonal, and its own inverse."""
    return jnp.concatenate([HALF_ROOT * (v[:1] + v[1:2]), HALF_ROOT * (v[:1] - v[1:2]), v[2:]])
