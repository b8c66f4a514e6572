"""What the solver needs to know of a cone.

Along the path and on a face alike, a change of the slack s and the multiplier y obeys ds + W dy = something, with W
symmetric. In the eigenvectors of W, each row is held, free or in between, as a plain row is. That is a `Frame`.

All arrays hold many cones of one kind and size, along their last axis, so that the smallest cones are vectorised too.
Their entries are scaled, and so of order one.
"""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

Vectors = Float[Array, "size cones"]
Scalars = Float[Array, "1 cones"]


class AbstractRotation(eqx.Module):
    """An orthogonal matrix for each cone."""

    @abc.abstractmethod
    def apply(self, v: Vectors) -> Vectors:
        """Into the frame."""

    @abc.abstractmethod
    def undo(self, v: Vectors) -> Vectors:
        """Out of it."""


class Frame(NamedTuple):
    """The eigenvectors and eigenvalues of the scaling W. A row is held where its W is zero, and free where infinite."""

    rotation: AbstractRotation
    W: Vectors


class Face(NamedTuple):
    """Where the projection of a vector lies, and how far the vector may move before that changes.

    With the Jacobian P of the projection, W is P (I - P)^-1.
    """

    frame: Frame
    margin: Scalars


class Scaling(NamedTuple):
    """A frame with W y = s at an interior pair, the slack that is opposite y, and what else the steps need.

    A step to the path at mu obeys s + ds + W dy = mu * shadow, to first order.
    """

    frame: Frame
    shadow: Vectors
    memo: PyTree


class Move(NamedTuple):
    """A change of the slack, the multiplier and the weight of the barrier."""

    s: Vectors
    y: Vectors
    mu: Scalars


class AbstractGeometry(eqx.Module):
    """A cone with a barrier F. On the path y = -mu grad F(s), and so s . y = mu * degree."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of its rows."""

    @property
    @abc.abstractmethod
    def degree(self) -> int:
        """Of the barrier."""

    @abc.abstractmethod
    def scales(self, sizes: Vectors) -> Vectors:
        """Positive scales that are no smaller than these sizes, and in which the cone is of the same kind."""

    def measured_in(self, scales: Vectors) -> Self:
        """The cone that holds s / scales."""
        return self

    def is_switched_off(self, s: Vectors) -> Bool[Array, "1 cones"]:
        """Whether an infinite entry makes the constraint hold whatever the others are."""
        return jnp.zeros_like(s[:1], bool)

    @abc.abstractmethod
    def centre(self, like: Vectors) -> Vectors:
        """A point well inside."""

    @abc.abstractmethod
    def barrier(self, s: Vectors) -> Scalars:
        """F(s)."""

    @abc.abstractmethod
    def opposite(self, s: Vectors) -> Vectors:
        """-grad F(s), which is inside the dual cone."""

    @abc.abstractmethod
    def recentred(self, v: Vectors, mu: Scalars) -> tuple[Vectors, Vectors]:
        """A slack and a multiplier on the path whose difference is about v."""

    @abc.abstractmethod
    def scaling(self, s: Vectors, y: Vectors) -> Scaling:
        """At a slack inside the cone and a multiplier inside its dual."""

    @abc.abstractmethod
    def correction(self, scaling: Scaling, s: Vectors, ds: Vectors, dy: Vectors) -> Vectors:
        """The term of second order on the left of that equation, along a predictor ds, dy."""

    @abc.abstractmethod
    def exit_rate(self, scaling: Scaling, s: Vectors, y: Vectors, ds: Vectors, dy: Vectors) -> Scalars:
        """One over the longest step that stays inside, or less than one if the whole step does."""

    @abc.abstractmethod
    def face(self, v: Vectors) -> Face:
        """Of the projection of v on the cone."""

    @abc.abstractmethod
    def bend(self, frame: Frame, s: Vectors, y: Vectors, mu: Scalars, move: Move) -> Vectors:
        """The terms of second and higher order in the equations that keep a pair on its face, or on the path.

        In the frame, the terms of first order are ds + W dy - s dmu / mu, or dy alone in a free row.
        """

    def parts(self, v: Vectors) -> tuple[Vectors, Vectors]:
        """Moreau's decomposition: s in the cone and y in its dual, orthogonal, with v = s - y."""
        rotation, W = self.face(v).frame
        turned = rotation.apply(v)
        free, held = jnp.where(jnp.isinf(W), turned, 0), jnp.where(W == 0, turned, 0)
        return rotation.undo(free), -rotation.undo(held)


def dot(left: Vectors, right: Vectors) -> Scalars:
    return jnp.sum(left * right, axis=0, keepdims=True)


def norm(v: Vectors) -> Scalars:
    return jnp.sqrt(dot(v, v))


def largest(v: Vectors) -> Scalars:
    return jnp.max(v, axis=0, keepdims=True)


def or_else(sizes: Array, fallback: Array | float) -> Array:
    """The sizes where they are not zero."""
    return jnp.where(sizes > 0, sizes, fallback)
