"""The local factor of blocks that are known only by a residual: the inverse of each block's Jacobian."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.batched import einsum, inner, inverse, matvec, rmatvec
from .._numerics.tolerances import Tolerances
from .elimination import AbstractLocalFactor


class BlockJacobians(NamedTuple):
    """Of each block's residual in z and in its coupling multipliers, and of its coupling terms in z."""

    K: Float[Array, "N k k"]
    E: Float[Array, "N k r"]
    C: Float[Array, "N r k"]

    def scales(self) -> tuple[Float[Array, "N k"], Float[Array, "N k"]]:
        """Factors for the rows and the columns of K that bring the largest entry of each to one.

        A row or column that is zero in K takes its size from the coupling.
        """

        def inverse_size(own: Array, coupled: Array) -> Array:
            size, other = own.max(2), coupled.max(2, initial=0)
            size = jnp.where(size > Tolerances(size).exact * other, size, other)
            return 1 / jnp.where(size > 0, size, 1)

        K = jnp.abs(self.K)
        rows = inverse_size(K, jnp.abs(self.E))
        return rows, inverse_size((rows[:, :, None] * K).mT, jnp.abs(self.C.mT))


class GeneralFactor(AbstractLocalFactor):
    jacobians: BlockJacobians
    inverse: Float[Array, "N k k"]
    summed: bool = eqx.field(static=True)

    def terms(self) -> tuple[Array, Array]:
        _, E, C = self.jacobians
        response = inner(E.mT, self.inverse)  # the transpose of K^-1 E
        size = jnp.sum(jnp.abs(C * response), axis=2)
        return einsum("bik,bjk->ij", C, response)[None] if self.summed else inner(C, response), size

    def condense(self, rhs: Array, transpose: bool) -> tuple[Array, Array]:
        _, E, C = self.jacobians
        return rhs, rmatvec(E, rmatvec(self.inverse, rhs)) if transpose else matvec(C, matvec(self.inverse, rhs))

    def expand(self, work: Array, y: Array, transpose: bool) -> Array:
        _, E, C = self.jacobians
        return rmatvec(self.inverse, work - rmatvec(C, y)) if transpose else matvec(self.inverse, work - matvec(E, y))


def factor_blocks(jacobians: BlockJacobians, summed: bool) -> GeneralFactor:
    """Invert each K, with its pivots held away from zero."""
    rows, columns = jacobians.scales()
    scaled = inverse(rows[:, :, None] * jacobians.K * columns[:, None, :], Tolerances(rows).pivot_floor)
    return GeneralFactor(jacobians, columns[:, :, None] * scaled * rows[:, None, :], summed)
