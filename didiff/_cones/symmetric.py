"""Cones of squares of a Jordan product. Each vector has eigenvalues, and on the path s o y = mu e."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.tolerances import Tolerances
from .geometry import AbstractGeometry, AbstractRotation, Face, Frame, Move, Scalars, Vectors

Eigenvalues = Float[Array, "rank cones"]


class AbstractSymmetric(AbstractGeometry):
    """Each row of a vector's own frame belongs to two of its eigenvalues, or to one of them twice."""

    @abc.abstractmethod
    def product(self, left: Vectors, right: Vectors) -> Vectors:
        """The Jordan product."""

    @abc.abstractmethod
    def spectrum(self, v: Vectors) -> tuple[AbstractRotation, Eigenvalues]:
        """The frame in which v is diagonal, and its eigenvalues."""

    @abc.abstractmethod
    def diagonal(self, values: Eigenvalues) -> Vectors:
        """The vector with these eigenvalues, in its own frame."""

    @abc.abstractmethod
    def values(self, turned: Vectors) -> Eigenvalues:
        """The inverse of `diagonal`."""

    @abc.abstractmethod
    def means(self, values: Eigenvalues) -> Vectors:
        """For each row the mean of its two eigenvalues: in the frame, the product with a vector is this diagonal."""

    def recentred(self, v: Vectors, mu: Scalars) -> tuple[Vectors, Vectors]:
        rotation, values = self.spectrum(v)
        larger = jnp.abs(values) / 2 + jnp.sqrt(values**2 / 4 + mu)
        slack = jnp.where(values > 0, larger, mu / larger)
        return rotation.undo(self.diagonal(slack)), rotation.undo(self.diagonal(mu / slack))

    def face(self, v: Vectors) -> Face:
        rotation, values = self.spectrum(v)
        slack, multiplier = self.means(jnp.maximum(values, 0)), self.means(jnp.maximum(-values, 0))
        W = jnp.where(slack > 0, slack / jnp.abs(multiplier), 0)
        return Face(Frame(rotation, W), jnp.abs(values).min(0, keepdims=True))

    def bend(self, frame: Frame, s: Vectors, y: Vectors, mu: Scalars, move: Move) -> Vectors:
        # The product is a polynomial, so unlike the eigenvectors it has every derivative at repeated eigenvalues.
        of_s, of_y = (self.means(self.values(frame.rotation.apply(v))) for v in (s, y))
        factor = jnp.where(jnp.isinf(frame.W), of_s, of_y)
        return frame.rotation.apply(self.product(move.s, move.y)) / jnp.maximum(factor, Tolerances(s).eps)
