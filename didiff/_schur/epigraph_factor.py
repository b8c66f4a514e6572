"""Eliminate the variables t that stand for corners, each cluster with its own rows, ahead of a block's others.

The short rows G x + E t have the weights D = 1 / W, and are folded. That gives t the curvature T = E'DE, which is block
diagonal. With P = T^-1 E'DG, the variable v = t + P x is then apart from x. In (x, v) a row's slope in x is its old one
less its slope in t times P. So what is left is a folded block in x, to whose rows and coupling rows v adds L T^-1 L',
where L holds their slopes in t.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.batched import diagonal, einsum, inner, inverse_root, matvec, rmatvec
from .._numerics.tolerances import Tolerances
from .convex_factor import FoldedFactor, Reduced, factor_rows, fold, reduce
from .derivatives import Derivatives
from .elimination import AbstractLocalFactor
from .epigraphs import Epigraphs


class EpigraphFactor(AbstractLocalFactor):
    rest: FoldedFactor
    slopes: Epigraphs
    inverse: Float[Array, "N count width width"]  # of T
    P: Float[Array, "N size n"]

    def terms(self) -> tuple[Array, Array]:
        return self.rest.terms()

    def condense(self, rhs: tuple[Array, Array], transpose: bool) -> tuple[tuple, Array]:
        force, slopes, (kept, short) = rhs[0], self.slopes, self.slopes.clusters.halves(rhs[1])
        on_x, on_t = jnp.split(force, [self.P.shape[2]], axis=1)
        free = _solved(self.inverse, on_t + slopes.from_short(self.rest.weights * short))
        target = jnp.concatenate([kept - slopes.in_kept(free), short], axis=1)
        work, term = self.rest.condense((on_x - rmatvec(self.P, on_t), target), transpose)
        return (work, free), term + matvec(slopes.coupling, free)

    def expand(self, work: tuple, y: Array, transpose: bool) -> tuple[Array, Array]:
        x, multipliers = self.rest.expand(work[0], y, transpose)
        kept, short = self.slopes.clusters.halves(multipliers)
        v = work[1] - _solved(self.inverse, self.slopes.from_others(kept, y))
        short += self.rest.weights * self.slopes.in_short(v)
        return jnp.concatenate([x, v - matvec(self.P, x)], axis=1), jnp.concatenate([kept, short], axis=1)


def factor_epigraphs(
    derivatives: Derivatives,
    stiffness: Float[Array, "N n"],
    typical: Float[Array, "N n"],
    weights: Float[Array, "N short"],
    kept_rows: tuple[Array, Array],
    summed: bool,
    is_proximal: bool,
) -> EpigraphFactor:
    """The arguments are as in `reduce` and `fold`. `kept_rows` are those of `factor_rows`.

    t has no bounds, so it has `stiffness` only if the step `is_proximal`.
    """
    slopes, n, small = derivatives.epigraphs, derivatives.local.shape[2], Tolerances(weights)
    assert slopes is not None
    clusters, count = slopes.clusters, len(weights)
    J, G = jnp.split(derivatives.local, [clusters.kept], axis=1)

    weighted, shape = (weights[:, :, None] * slopes.short)[..., None], (count * clusters.count, clusters.width)
    T = clusters.sums(weighted * slopes.short[:, :, None]).reshape(*shape, clusters.width)
    floor = jnp.maximum(small.curvature_floor * typical[:, n:].reshape(shape), small.pivot_noise * diagonal(T))
    root = inverse_root(T, floor, stiffness[:, n:].reshape(shape))
    inverse = inner(root.mT, root.mT).reshape(count, clusters.count, clusters.width, clusters.width)
    P = _times(inverse, clusters.sums(weighted * G[:, :, None]))

    # Squaring the new slopes keeps the curvature of x semidefinite, where G'DG - P'TP would cancel.
    G -= jnp.sum(slopes.short[..., None] * clusters.spread(P), axis=2)
    P = P.reshape(count, clusters.size, n)
    L = jnp.pad(slopes.long, ((0, 0), (clusters.kept - clusters.long, 0), (0, 0)))
    J, C = J - inner(L, P.mT), derivatives.coupling - inner(slopes.coupling, P.mT)
    changed = fold(Derivatives(derivatives.hessian, J, C), G, weights)
    if is_proximal:
        changed = replace(changed, hessian=changed.hessian + inner(P.mT * stiffness[:, None, n:], P.mT))

    reduced = _with_epigraphs(reduce(changed, stiffness[:, :n], typical[:, :n], summed), slopes, inverse)
    return EpigraphFactor(FoldedFactor(factor_rows(reduced, *kept_rows), G, weights), slopes, inverse, P)


def _with_epigraphs(reduced: Reduced, slopes: Epigraphs, inverse: Array) -> Reduced:
    """With L T^-1 L' added to the products of the kept rows and the coupling rows."""
    before = slopes.clusters.kept - slopes.clusters.long, 0
    long, coupling = (jax.vmap(_solved, (None, 1), 1)(inverse, rows) for rows in (slopes.long, slopes.coupling))
    CC = inner(slopes.coupling, coupling)
    return replace(
        reduced,
        JJ=reduced.JJ + jnp.pad(inner(slopes.long, long), ((0, 0), before, before)),
        CJ=reduced.CJ + jnp.pad(inner(slopes.coupling, long), ((0, 0), (0, 0), before)),
        CC=reduced.CC + (CC.sum(0, keepdims=True) if reduced.summed else CC),
    )


def _times(inverse: Array, columns: Float[Array, "N count width n"]) -> Array:
    return inverse * columns if inverse.shape[2] == 1 else einsum("bkij,bkjn->bkin", inverse, columns)


def _solved(inverse: Array, force: Float[Array, "N size"]) -> Float[Array, "N size"]:
    """T^-1 times a vector."""
    return _times(inverse, force.reshape(*inverse.shape[:3], 1)).reshape(force.shape)
