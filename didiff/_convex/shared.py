"""Between the blocks' view, in which each has a copy of the shared variables, and the solver's, in which none has."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.batched import einsum
from .._problem.packing import entries
from .._schur.derivatives import Derivatives
from .layout import Border, Jacobian, Layout, Primal, join

Copies = Float[Array, "#N n"]  # one family's variables with the shared ones among them


def with_copies(layout: Layout, x: Primal) -> list[Copies]:
    """Each family's whole x."""
    return [_merged(layout, family, own, x[None, layout.own :]) for family, own in enumerate(layout.blocks(x))]


def summed(layout: Layout, parts: Sequence[Copies]) -> Primal:
    """The transpose of `with_copies`. Padding must be zero."""
    if not layout.shared:
        return join(parts)
    totals = [_over_blocks(_shared(layout, family, part), layout.counts[family]) for family, part in enumerate(parts)]
    return joined(layout, parts, layout.graph.sum(sum(total for total in totals if total.size)))


def joined(layout: Layout, parts: Sequence[Copies], shared: Float[Array, " shared"] | None) -> Primal:
    """The families' own entries, followed by these."""
    return join(parts if shared is None else [*(_own(layout, *pair) for pair in enumerate(parts)), shared])


def first_copy(layout: Layout, parts: Sequence[Copies]) -> Float[Array, " shared"]:
    """The shared entries of the first block that has them."""
    family = next(family for family, places in enumerate(layout.places) if places)
    return _shared(layout, family, parts[family])[0]


class Tightest(NamedTuple):
    """One side's bound on each shared variable, which is the tightest of the blocks' bounds.

    Attributes:
        shares: each block's share in the multiplier. Those with that very bound have equal ones.
        finite: how many blocks have a bound at all.
    """

    bound: Float[Array, " shared"]
    shares: list[Float[Array, "#N shared"]]
    finite: Float[Array, " shared"]

    @classmethod
    def of(cls, layout: Layout, lower: Sequence[Copies]) -> "Tightest":
        """Of lower bounds, which are minus infinity in padding."""
        graph, parts = layout.graph, [_shared(layout, *pair) for pair in enumerate(lower)]

        def total(values: Sequence[Array]) -> Array:
            sums = [_over_blocks(*pair) for pair in zip(values, layout.counts, strict=True) if pair[0].size]
            return graph.sum(sum(sums))

        bound = lax.stop_gradient(jnp.stack([part.max(0) for part in parts if part.size]).max(0))
        undefined = total([jnp.isnan(part).astype(part.dtype) for part in parts]) > 0
        bound = jnp.where(undefined, jnp.nan, graph.largest(bound))
        ties = [((part == bound[None]) & jnp.isfinite(part)) if part.size else part for part in parts]
        count = jnp.maximum(total([tie.astype(bound.dtype) for tie in ties]), 1)
        shares = [tie.astype(bound.dtype) / count[None] if tie.size else tie for tie in ties]
        moves = [jnp.where(share > 0, part, 0) * share for share, part in zip(shares, parts, strict=True)]
        bound += total([move - lax.stop_gradient(move) for move in moves])
        return cls(bound, shares, total([jnp.isfinite(part).astype(part.dtype) for part in parts]))

    def shared_out(self, layout: Layout, y: Primal) -> list[Copies]:
        """Each family's multipliers of these bounds."""
        triples = zip(range(len(self.shares)), layout.blocks(y), self.shares, strict=True)
        shared = y[None, layout.own :]
        return [_merged(layout, at, own, share * shared if share.size else share) for at, own, share in triples]


def bordered(layout: Layout, whole: Sequence[Derivatives]) -> Jacobian:
    """The Jacobian, from the derivatives in each family's whole x. Padding must have no rows."""
    if not layout.shared:
        return Jacobian(tuple(whole), layout)
    graph, k, families = layout.graph, layout.shared, range(len(whole))
    hessians = graph.without_padding([derivatives.hessian for derivatives in whole])

    def columns(family: int, matrices: Array) -> Float[Array, "shared N rows"]:
        shape = (layout.counts[family], matrices.shape[1], k)
        part = _shared(layout, family, matrices) if layout.places[family] else jnp.zeros((), matrices.dtype)
        return jnp.moveaxis(jnp.broadcast_to(part, shape), -1, 0)

    def corner(family: int) -> Array:
        part = _shared(layout, family, hessians[family])
        part = part if part.ndim == 2 else _shared(layout, family, part.mT)
        total = _over_blocks(part, layout.counts[family])
        return jnp.diag(total) if total.ndim == 1 else total

    def mixed(family: int) -> Array:
        if hessians[family].ndim == 2:
            return jnp.zeros((k, layout.counts[family], layout.sizes[family][0]), hessians[family].dtype)
        part = columns(family, _own(layout, family, hessians[family].mT).mT)
        return whole[family].with_zeros_in_clusters(part)

    def own(family: int) -> Derivatives:
        derivatives = whole[family].dense.map(lambda matrices: _own(layout, family, matrices))
        if (hessian := derivatives.hessian).ndim == 3:
            hessian = _own(layout, family, hessian.mT) if hessian.size else jnp.zeros((1, 0), hessian.dtype)
        return replace(derivatives, hessian=hessian, epigraphs=whole[family].epigraphs)

    local = [columns(family, whole[family].local) for family in families]
    coupling = jax.vmap(graph.scatter)([columns(family, whole[family].coupling) for family in families])
    is_mixed = any(layout.places[at] and layout.sizes[at][0] and hessians[at].ndim == 3 for at in families)
    border = Border(
        jax.vmap(join)(list(map(mixed, families))) if is_mixed else None,
        graph.sum(sum(corner(family) for family in families if layout.places[family])),
        jax.vmap(layout.rows)(local, coupling),
    )
    return Jacobian(tuple(map(own, families)), layout, border)


def _over_blocks(part: Array, count: int) -> Array:
    """The sum over a family's blocks, of which one may stand for all."""
    return part[0] * count if len(part) == 1 else einsum("b,b...->...", jnp.ones(count, part.dtype), part)


def _shared(layout: Layout, family: int, array: Array) -> Array:
    return entries(array, np.array(layout.places[family], int))


def _own(layout: Layout, family: int, array: Array) -> Array:
    return entries(array, np.setdiff1d(np.arange(array.shape[-1]), layout.places[family]))


def _merged(layout: Layout, family: int, own: Array, shared: Array) -> Copies:
    places = layout.places[family]
    if not places:
        return own
    both = jnp.concatenate([own, jnp.broadcast_to(shared, (len(own), len(places)))], axis=1)
    return entries(both, np.argsort([*np.setdiff1d(np.arange(both.shape[1]), places), *places]))
