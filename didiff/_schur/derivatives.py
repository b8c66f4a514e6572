"""The matrices of one family of convex blocks, and their products with vectors."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._loop import anywhere
from .batched import diagonal, matvec, rmatvec

WORTH_A_BRANCH = 8  # coupling rows

Tiled = Bool[Array, ""] | None


class Derivatives(eqx.Module):
    """The Hessian of a family's Lagrangian, dense or diagonal, and the Jacobians of its rows, equalities first.

    Attributes:
        tiled: whether every block's coupling Jacobian is a copy of the first, if that was worth a test.
    """

    hessian: Float[Array, "#N n n"] | Float[Array, "#N n"]
    local: Float[Array, "#N m n"]
    coupling: Float[Array, "#N r n"]
    tiled: Tiled = None

    @property
    def curvature(self) -> Float[Array, "#N n"]:
        """The diagonal of the Hessian."""
        return self.hessian if self.hessian.ndim == 2 else diagonal(self.hessian)

    def tested(self) -> "Derivatives":
        """With `tiled`, if the coupling Jacobians are most of the data. The result must not be differentiated."""
        count, rows, _ = self.coupling.shape
        if self.hessian.ndim == 3 or count == 1 or rows < WORTH_A_BRANCH:
            return self
        return replace(self, tiled=jnp.all(self.coupling == self.coupling[:1]))

    def map(self, function: Callable[[Array], Array]) -> "Derivatives":
        """With a function applied to all blocks' matrices alike."""
        return Derivatives(function(self.hessian), function(self.local), function(self.coupling), self.tiled)

    def hvp(self, x: Float[Array, "N n"], fused: bool = False) -> Float[Array, "N n"]:
        """The Hessian times x."""
        return self.hessian * x if self.hessian.ndim == 2 else matvec(self.hessian, x, fused)

    def terms(self, x: Float[Array, "N n"], fused: bool = False) -> Float[Array, "N r"]:
        """The coupling Jacobian times x."""
        return once_if(None if fused else self.tiled, lambda C: matvec(C, x, fused), self.coupling)

    def reaction(self, y: Float[Array, "N m"], shares: Float[Array, "#N r"], fused: bool = False) -> Array:
        """The transposed Jacobians times the multipliers of the local and of the coupling rows."""
        coupled = once_if(None if fused else self.tiled, lambda C: rmatvec(C, shares, fused), self.coupling)
        return rmatvec(self.local, y, fused) + coupled


def once_if(tiled: Tiled, product: Callable[[Array], Array], matrices: Float[Array, "#N r n"]) -> Array:
    """A product with each block's matrix, for which only the first is read if they are `tiled`."""
    if tiled is None:
        return product(matrices)
    shape = jax.eval_shape(product, matrices).shape
    return lax.cond(anywhere(~tiled), product, lambda copies: jnp.broadcast_to(product(copies[:1]), shape), matrices)
