"""The local factor of convex blocks, in which bounds, slacks and a diagonal Hessian never enter a dense matrix.

A block's Jacobian, with local rows J of scaling W and coupling rows C, is

    K = [ M   J' ]      M = Hessian + diag(stiffness of the bounds)
        [ J  -W  ]

The variables go first, through M^-1 = V'V. The local rows follow, through (J M^-1 J' + W)^-1 = U'U. With
Z = U J M^-1 C', the block adds C M^-1 C' - Z'Z to the coupling matrix. A block with many more inequalities than
variables folds them into M instead.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.batched import add_diagonal, diagonal, einsum, inner, inverse_root, matvec, rmatvec
from .._numerics.fusion import together
from .._numerics.tolerances import Tolerances
from .._problem.packing import split
from .derivatives import Derivatives, Tiled, once_if
from .elimination import AbstractLocalFactor


class Reduced(eqx.Module):
    """A family with its variables eliminated. If M is constant, so is this, and it is computed only once.

    For a dense M, `root` is V, and J and C are multiplied by V'. For a diagonal M it is M^-1, and they stay.
    """

    root: Float[Array, "#N n n"] | Float[Array, "#N n"]
    J: Float[Array, "#N m n"]
    C: Float[Array, "#N r n"]
    JJ: Float[Array, "#N m m"]
    CJ: Float[Array, "#N r m"]
    CC: Float[Array, "#N r r"]
    tiled: Tiled
    summed: bool = eqx.field(static=True)

    @property
    def sizes(self) -> Float[Array, "#N r"]:
        """The diagonal of the blocks' terms in the coupling matrix, before the local rows cancel some of it."""
        return diagonal(self.CC)


class Wide(NamedTuple):
    """A family's constant coupling Jacobians side by side."""

    matrix: Float[Array, "r N*n"]

    @classmethod
    def of(cls, derivatives: Derivatives) -> "Wide":
        count, rows, n = derivatives.coupling.shape
        side_by_side = once_if(derivatives.tiled, lambda C: C.swapaxes(0, 1), derivatives.coupling)
        return cls(side_by_side.reshape(rows, count * n))

    def gram(self, matrices: Float[Array, "#N r n"], weights: Float[Array, "N n"]) -> Float[Array, "1 r r"]:
        """The sum of C diag(weights) C' over the blocks, given these Jacobians, or one that stands for them all."""
        if len(matrices) == 1:
            return _weighted(matrices, weights, matrices, len(weights))
        return inner((self.matrix * weights.reshape(1, -1))[None], self.matrix[None])


def reduce(
    derivatives: Derivatives,
    stiffness: Array | None,
    typical: Float[Array, "N n"],
    summed: bool,
    wide: Wide | None = None,
) -> Reduced:
    """Eliminate the variables. Curvature is held above a small fraction of its `typical` size."""
    M, J, C, tiled = derivatives.hessian, derivatives.local, derivatives.coupling, derivatives.tiled
    count, floor = len(typical), Tolerances(typical).curvature_floor * typical
    if stiffness is not None:
        M = M + stiffness if M.ndim == 2 else add_diagonal(M, stiffness)
    elif len(M) == 1:
        floor = floor.min(0, keepdims=True)
    if M.ndim == 2:
        root = 1 / jnp.maximum(M, floor)
        JJ, CJ = _weighted(J, root, J), once_if(tiled, lambda C: _weighted(C, root, J), C)
        if wide is None:
            CC = _weighted(C, root, C, count if summed else None)
        else:
            CC = once_if(tiled, lambda C: wide.gram(C, jnp.broadcast_to(root, typical.shape)), C)
    else:
        root = inverse_root(M, jnp.maximum(floor, Tolerances(M).pivot_noise * diagonal(M)))
        J, C, tiled = inner(J, root), inner(C, root), None
        JJ, CJ, CC = inner(J, J), inner(C, J), _total(C, C, count) if summed else inner(C, C)
    return Reduced(root, J, C, JJ, CJ, CC, tiled, summed)


def _total(left: Array, right: Array, count: int) -> Array:
    """The sum of left @ right.T over `count` blocks, with no (N, r, r) array."""
    return einsum("bik,bjk->ij", left, right)[None] * (count // len(left))


def _weighted(left: Array, weights: Array, right: Array, count: int | None = None) -> Array:
    """left @ diag(weights) @ right.T, summed over blocks if their `count` is given. Shared matrices stay shared."""
    shared = len(left) == len(right) == 1
    if count is not None and shared:
        return inner(left * jnp.broadcast_to(weights, (count, weights.shape[1])).sum(0)[None, None], right)
    if count is not None:
        return _total(left * weights[:, None, :], right, count)
    if shared and right.shape[1] < len(weights):
        return einsum("bk,ijk->bij", weights, left[0, :, None] * right[0, None])
    if len(left) == 1 < len(right):
        return einsum("bjk,ik->bij", right * weights[:, None, :], left[0])
    if right.shape[1] < left.shape[1]:
        return inner(left, right * weights[:, None, :])
    return inner(left * weights[:, None, :], right)


class ConvexFactor(AbstractLocalFactor):
    """Solves for a pair: the variables, and the multipliers of the local rows. K is symmetric."""

    reduced: Reduced
    U: Float[Array, "N m m"]
    Zt: Float[Array, "N r m"]

    def terms(self) -> tuple[Array, Array]:
        Zt, CC = self.Zt, self.reduced.CC
        ZZ = _total(Zt, Zt, len(Zt)) if self.reduced.summed else inner(Zt, Zt)
        return CC - ZZ, jnp.broadcast_to(self.reduced.sizes, ZZ.shape[:2])

    def condense(self, rhs: tuple[Array, Array], transpose: bool) -> tuple[tuple[Array, Array], Array]:
        (force, target), root = rhs, self.reduced.root
        force, free = (force, root * force) if root.ndim == 2 else (matvec(root, force),) * 2
        half = matvec(self.U, matvec(self.reduced.J, free) - target)
        terms = once_if(self.reduced.tiled, lambda C: matvec(C, free), self.reduced.C)
        return (force, half), terms - matvec(self.Zt, half)

    def expand(self, work: tuple[Array, Array], y: Array, transpose: bool) -> tuple[Array, Array]:
        (force, half), root = work, self.reduced.root
        multipliers = rmatvec(self.U, half - rmatvec(self.Zt, y))
        coupled = once_if(self.reduced.tiled, lambda C: rmatvec(C, y), self.reduced.C)
        left = force - rmatvec(self.reduced.J, multipliers) - coupled
        return root * left if root.ndim == 2 else rmatvec(root, left), multipliers


def factor_rows(reduced: Reduced, W: Float[Array, "N m"], typical: Float[Array, "N m"]) -> ConvexFactor:
    """Eliminate the local rows. `typical` is a size of the diagonal of J M^-1 J' for rows that have none."""
    noise = Tolerances(W).pivot_noise * (diagonal(reduced.JJ) + typical)
    U = inverse_root(reduced.JJ, *together(noise / 2, W + noise))
    return ConvexFactor(reduced, U, inner(reduced.CJ, U))


class FoldedFactor(AbstractLocalFactor):
    """A `ConvexFactor` whose M includes G' diag(weights) G, for the inequality rows G."""

    rest: ConvexFactor
    G: Float[Array, "#N ineq n"]
    weights: Float[Array, "N ineq"]

    def terms(self) -> tuple[Array, Array]:
        return self.rest.terms()

    def condense(self, rhs: tuple[Array, Array], transpose: bool) -> tuple[tuple, Array]:
        force, target = rhs
        eq, ineq = split(target, [self.rest.U.shape[1], self.G.shape[1]])
        work, term = self.rest.condense((force + rmatvec(self.G, self.weights * ineq), eq), transpose)
        return (work, ineq), term

    def expand(self, work: tuple, y: Array, transpose: bool) -> tuple[Array, Array]:
        x, eq = self.rest.expand(work[0], y, transpose)
        return x, lax.concatenate([eq, self.weights * (matvec(self.G, x) - work[1])], 1)


def should_fold(variables: int, inequalities: int, conic: bool) -> bool:
    """Whether a matrix over the variables is much smaller than one over the rows.

    Variables in cones seldom have curvature or bounds. So M alone is singular, and is better inverted with the rows.
    """
    return 2 * inequalities >= variables if conic or not variables else inequalities > 2 * variables + 4


def fold(derivatives: Derivatives, G: Float[Array, "#N ineq n"], weights: Float[Array, "N ineq"]) -> Derivatives:
    """The derivatives with these further rows moved into the Hessian."""
    hessian = derivatives.hessian
    if len(weights) == 1:  # XLA would transpose both factors, and multiply by the weights inside a slow product.
        penalty = einsum("ki,kj->ij", lax.optimization_barrier(G[0] * weights[0, :, None]), G[0])[None]
    else:
        penalty = _weighted(G.mT, weights, G.mT)
    # A shift keeps the sum definite in spite of its rounding. Raising pivots after the fact would amplify that.
    penalty = add_diagonal(penalty, Tolerances(G).pivot_noise * diagonal(penalty))
    hessian = add_diagonal(penalty, hessian) if hessian.ndim == 2 else penalty + hessian
    return Derivatives(hessian, derivatives.local, derivatives.coupling)
