"""The slopes of a block's rows in the variables that stand for its corners, stored in linear space.

These variables have no curvature, and come in small clusters. Most rows touch one cluster at most, and are `short`.
"""

from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.batched import matvec, rmatvec
from .._problem.graph import Rows
from .._problem.packing import split

FEW_ROUNDS = 8  # up to which adding slices is quicker than adding by an index


@dataclass(frozen=True)
class Clusters:
    """So many clusters of this `width` are the last of a block's variables.

    Attributes:
        kept: the number of local rows before the short ones. Only the last `long` of them touch any cluster.
        of_row: the cluster of each short row, or any if it has none.
    """

    count: int
    width: int
    kept: int
    long: int
    of_row: Rows

    @property
    def size(self) -> int:
        return self.count * self.width

    def halves(self, rows: Float[Array, "N m"]) -> list[Array]:
        """The kept rows and the short ones."""
        return split(rows, [self.kept, rows.shape[1] - self.kept])

    def spread(self, values: Float[Array, "N count ..."]) -> Float[Array, "N short ..."]:
        """Each cluster's values at each of its rows."""
        if self._rounds:
            return jnp.tile(values, (1, self._rounds, *[1] * (values.ndim - 2)))
        return values.at[:, self._index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def sums(self, terms: Float[Array, "N short ..."]) -> Float[Array, "N count ..."]:
        """The transpose of `spread`."""
        if self._rounds:
            first, *others = jnp.split(terms, self._rounds, axis=1)
            return sum(others, first)
        zeros = jnp.zeros((len(terms), self.count, *terms.shape[2:]), terms.dtype)
        return zeros.at[:, self._index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)

    @cached_property
    def _rounds(self) -> int:
        """How often the rows go through all clusters in turn, as those of one corner do; or else zero."""
        rounds = len(self.of_row.array) // self.count
        in_turn = np.array_equal(self.of_row.array, np.tile(np.arange(self.count), rounds))
        return rounds if in_turn and rounds <= FEW_ROUNDS else 0

    @property
    def _index(self) -> Array:
        # XLA would otherwise fold all arithmetic on this constant, in a time that grows with its length.
        return lax.optimization_barrier(jnp.asarray(self.of_row.array))


class Epigraphs(eqx.Module):
    """The columns of these variables t in the short rows, the long rows and the coupling rows."""

    short: Float[Array, "N short width"]
    long: Float[Array, "N long size"]
    coupling: Float[Array, "N r size"]
    clusters: Clusters = eqx.field(static=True)

    def in_short(self, t: Float[Array, "N size"]) -> Float[Array, "N short"]:
        return jnp.sum(self.short * self.clusters.spread(t.reshape(len(t), self.clusters.count, -1)), axis=2)

    def in_kept(self, t: Float[Array, "N size"], fused: bool = False) -> Float[Array, "N kept"]:
        return jnp.pad(matvec(self.long, t, fused), ((0, 0), (self.clusters.kept - self.clusters.long, 0)))

    def from_short(self, y: Float[Array, "N short"]) -> Float[Array, "N size"]:
        """The transpose of `in_short`."""
        return self.clusters.sums(self.short * y[:, :, None]).reshape(len(y), -1)

    def from_others(self, y: Float[Array, "N kept"], shares: Float[Array, "#N r"], fused: bool = False) -> Array:
        """The force of the kept rows and of the coupling rows."""
        _, long = split(y, [self.clusters.kept - self.clusters.long, self.clusters.long])
        return rmatvec(self.long, long, fused) + rmatvec(self.coupling, shares, fused)
