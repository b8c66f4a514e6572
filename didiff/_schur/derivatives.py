"""The matrices of one family of convex blocks, and their products with vectors."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.batched import diagonal, matvec, rmatvec
from .._numerics.loop import anywhere
from .._numerics.reductions import any_of
from .epigraphs import Epigraphs

WORTH_A_BRANCH = 8  # coupling rows

Tiled = Bool[Array, ""] | None


class Derivatives(eqx.Module):
    """The Hessian of a family's Lagrangian, dense or diagonal, and the Jacobians of its rows, equalities first.

    Attributes:
        tiled: whether every block's coupling Jacobian is a copy of the first, if that was worth a test.
        epigraphs: the columns of the last variables, if these stand for corners. The other matrices leave them out.
    """

    hessian: Float[Array, "#N n n"] | Float[Array, "#N n"]
    local: Float[Array, "#N m n"]
    coupling: Float[Array, "#N r n"]
    tiled: Tiled = None
    epigraphs: Epigraphs | None = None

    @property
    def dense(self) -> "Derivatives":
        """In the variables that come before those."""
        return self if self.epigraphs is None else replace(self, epigraphs=None)

    @property
    def curvature(self) -> Float[Array, "#N n"]:
        """The diagonal of the Hessian."""
        return self.with_zeros_in_clusters(self.hessian if self.hessian.ndim == 2 else diagonal(self.hessian))

    def with_zeros_in_clusters(self, values: Array) -> Array:
        """Values for the dense variables along the last axis, followed by zeros for the others."""
        if self.epigraphs is None:
            return values
        return jnp.pad(values, [*[(0, 0)] * (values.ndim - 1), (0, self.epigraphs.clusters.size)])

    def tested(self) -> "Derivatives":
        """With `tiled`, if the coupling Jacobians are most of the data. The result must not be differentiated."""
        count, rows, _ = self.coupling.shape
        if self.hessian.ndim == 3 or count == 1 or rows < WORTH_A_BRANCH:
            return self
        return replace(self, tiled=~any_of(self.coupling != self.coupling[:1]))

    def map(self, function: Callable[[Array], Array]) -> "Derivatives":
        """With a function applied to all blocks' matrices alike."""
        return replace(self.map_rows(function), hessian=function(self.hessian))

    def map_rows(self, function: Callable[[Array], Array]) -> "Derivatives":
        """The same for all but the Hessian."""
        local, coupling, epigraphs = jax.tree.map(function, (self.local, self.coupling, self.epigraphs))
        return Derivatives(self.hessian, local, coupling, self.tiled, epigraphs)

    def hvp(self, x: Float[Array, "N n"], fused: bool = False) -> Float[Array, "N n"]:
        """The Hessian times x."""
        x, _ = self._halves(x)
        product = self.hessian * x if self.hessian.ndim == 2 else matvec(self.hessian, x, fused)
        return self.with_zeros_in_clusters(product)

    def rows(self, x: Float[Array, "N n"], fused: bool = False) -> Float[Array, "N m"]:
        """The Jacobian of the local rows times x."""
        x, t = self._halves(x)
        rows = matvec(self.local, x, fused)
        if self.epigraphs is None:
            return rows
        return rows + jnp.concatenate([self.epigraphs.in_kept(t, fused), self.epigraphs.in_short(t)], axis=1)

    def terms(self, x: Float[Array, "N n"], fused: bool = False) -> Float[Array, "N r"]:
        """The coupling Jacobian times x."""
        x, t = self._halves(x)
        terms = once_if(None if fused else self.tiled, lambda C: matvec(C, x, fused), self.coupling)
        return terms if self.epigraphs is None else terms + matvec(self.epigraphs.coupling, t, fused)

    def reaction(self, y: Float[Array, "N m"], shares: Float[Array, "#N r"], fused: bool = False) -> Array:
        """The transposed Jacobians times the multipliers of the local and of the coupling rows."""
        coupled = once_if(None if fused else self.tiled, lambda C: rmatvec(C, shares, fused), self.coupling)
        dense = rmatvec(self.local, y, fused) + coupled
        if self.epigraphs is None:
            return dense
        kept, short = self.epigraphs.clusters.halves(y)
        on_t = self.epigraphs.from_others(kept, shares, fused) + self.epigraphs.from_short(short)
        return jnp.concatenate([dense, on_t], axis=1)

    def _halves(self, x: Float[Array, "N n"]) -> tuple[Array, Array]:
        """The dense variables, and the others if there are any."""
        return (x, x) if self.epigraphs is None else (x[:, : self.local.shape[2]], x[:, self.local.shape[2] :])


def once_if(tiled: Tiled, product: Callable[[Array], Array], matrices: Float[Array, "#N r n"]) -> Array:
    """A product with each block's matrix, for which only the first is read if they are `tiled`."""
    if tiled is None:
        return product(matrices)
    shape = jax.eval_shape(product, matrices).shape
    return lax.cond(anywhere(~tiled), product, lambda copies: jnp.broadcast_to(product(copies[:1]), shape), matrices)
