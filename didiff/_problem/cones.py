"""The cones as users write them, and their arguments as the vectors that `_cones` works on."""

import abc
import math
from dataclasses import fields
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._cones.exponential import ExponentialGeometry
from .._cones.geometry import AbstractGeometry
from .._cones.power import PowerGeometry
from .._cones.rotated import RotatedGeometry
from .._cones.second_order import SecondOrderGeometry
from .._cones.semidefinite import SemidefiniteGeometry, as_matrices, as_vectors
from .packing import as_array


class AbstractConstraint(eqx.Module):
    """Some cones of one kind and size. Its leaves are arrays whose leading axes agree."""

    @property
    @abc.abstractmethod
    def _geometry(self) -> AbstractGeometry: ...

    @property
    def _count(self) -> int:
        return math.prod(jax.tree.leaves(self)[0].shape)

    @property
    def _arguments(self) -> list[str]:
        return [field.name for field in fields(self) if not field.metadata.get("static")]

    def _vectors(self) -> Float[Array, "count size"]:
        return jnp.concatenate([leaf.reshape(self._count, -1) for leaf in jax.tree.leaves(self)], axis=1)

    def _leaves(self, vectors: Float[Array, "count size"]) -> list[Array]:
        """The inverse of `_vectors`, up to their shapes."""
        return list(vectors.T)


class SecondOrder(AbstractConstraint):
    """|u| <= t, in the Euclidean norm along the last axis of u. An infinite t switches the cone off."""

    t: Float[Array, "*cones"]
    u: Float[Array, "*cones k"]

    def __init__(self, t: ArrayLike, u: ArrayLike):
        t, u = _arrays("SecondOrder", t=t, u=u)
        if not u.ndim or not u.shape[-1]:
            raise ValueError(
                f"`u` of `SecondOrder` must have a last axis to take the norm along, but has shape {u.shape}."
            )
        shape = _broadcast("SecondOrder", {"`t`": t.shape, "the leading axes of `u`": u.shape[:-1]})
        self.t, self.u = jnp.broadcast_to(t, shape), jnp.broadcast_to(u, (*shape, u.shape[-1]))

    @property
    def _geometry(self) -> AbstractGeometry:
        return SecondOrderGeometry(self.u.shape[-1])

    def _leaves(self, vectors: Array) -> list[Array]:
        return [vectors[:, 0], vectors[:, 1:]]


class Rotated(AbstractConstraint):
    """|u|^2 <= 2 a b with a, b >= 0, along the last axis of u. An infinite a or b switches the cone off.

    Only `didiff.cvxpy` makes these, so the arguments are neither checked nor broadcast.
    """

    a: Float[Array, "*cones"]
    b: Float[Array, "*cones"]
    u: Float[Array, "*cones k"]

    @property
    def _geometry(self) -> AbstractGeometry:
        return RotatedGeometry(self.u.shape[-1])

    def _leaves(self, vectors: Array) -> list[Array]:
        return [vectors[:, 0], vectors[:, 1], vectors[:, 2:]]


class Semidefinite(AbstractConstraint):
    """The symmetric part of M, along its last two axes, is positive semidefinite."""

    M: Float[Array, "*cones m m"]

    def __init__(self, M: ArrayLike):
        (self.M,) = _arrays("Semidefinite", M=M)
        if self.M.ndim < 2 or not self.M.shape[-1] == self.M.shape[-2] > 0:
            raise ValueError(
                f"`M` of `Semidefinite` must be square in its last two axes, but has shape {self.M.shape}."
            )

    @property
    def _geometry(self) -> AbstractGeometry:
        return SemidefiniteGeometry(self.M.shape[-1])

    @property
    def _count(self) -> int:
        return math.prod(self.M.shape[:-2])

    def _vectors(self) -> Array:
        return as_vectors(jnp.moveaxis(self.M.reshape(-1, *self.M.shape[-2:]), 0, -1)).T

    def _leaves(self, vectors: Array) -> list[Array]:
        return [jnp.moveaxis(as_matrices(vectors.T), -1, 0)]


class Exponential(AbstractConstraint):
    """b exp(a / b) <= c with b > 0, or else b = 0, a <= 0 and c >= 0. An infinite c switches all of that off."""

    a: Float[Array, "*cones"]
    b: Float[Array, "*cones"]
    c: Float[Array, "*cones"]

    def __init__(self, a: ArrayLike, b: ArrayLike, c: ArrayLike):
        self.a, self.b, self.c = _triple("Exponential", a=a, b=b, c=c)

    @property
    def _geometry(self) -> AbstractGeometry:
        return ExponentialGeometry()


class Power(AbstractConstraint):
    """|c| <= a^alpha b^(1 - alpha) with a, b >= 0. `alpha` is a number between 0 and 1, and is not traced.

    An infinite a or b switches the cone off, and with it the condition on the sign of the other.
    """

    a: Float[Array, "*cones"]
    b: Float[Array, "*cones"]
    c: Float[Array, "*cones"]
    alpha: float = eqx.field(static=True)

    def __init__(self, a: ArrayLike, b: ArrayLike, c: ArrayLike, alpha: float):
        self.a, self.b, self.c = _triple("Power", a=a, b=b, c=c)
        if isinstance(alpha, jax.core.Tracer):
            raise TypeError("`alpha` of `Power` must be a Python or NumPy number, since it is static, but is traced.")
        if not eqx.is_array_like(alpha) or np.ndim(alpha) or np.iscomplexobj(alpha) or not 0 < float(alpha) < 1:
            raise ValueError(f"`alpha` of `Power` must be one number strictly between 0 and 1, but is {alpha!r}.")
        self.alpha = float(alpha)

    @property
    def _geometry(self) -> AbstractGeometry:
        return PowerGeometry((self.alpha,))


def is_cone(node: Any) -> bool:
    return isinstance(node, AbstractConstraint)


def _arrays(cone: str, **arguments: Any) -> list[Array]:
    return [as_array(f"{name}` of `{cone}", value) for name, value in arguments.items()]


def _triple(cone: str, **arguments: Any) -> list[Array]:
    arrays = _arrays(cone, **arguments)
    shape = _broadcast(cone, {f"`{name}`": array.shape for name, array in zip(arguments, arrays, strict=True)})
    return [jnp.broadcast_to(array, shape) for array in arrays]


def _broadcast(cone: str, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError as error:
        listed = " and ".join(f"{shape} for {name}" for name, shape in shapes.items())
        raise ValueError(f"The arguments of `{cone}` must broadcast, but the shapes are {listed}.") from error
