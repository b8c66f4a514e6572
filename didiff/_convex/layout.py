"""A whole convex problem as two flat vectors, so that a solver reads as if there were no blocks.

x holds each family's own variables, and then once each of those that blocks share. A vector over constraints holds
each family's local rows, a few rows of zeros, the coupling rows, the lower bounds and the upper bounds, in this order.
Every constraint reads c(x) = 0 or c(x) <= 0.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._cones.geometry import AbstractGeometry, Vectors
from .._numerics.batched import einsum
from .._numerics.reductions import WORTH_FOLDING
from .._problem.arrangement import Run
from .._problem.graph import Graph
from .._problem.packing import split
from .._problem.sharing import Shared
from .._schur.derivatives import Derivatives

ALIGNMENT = 16  # XLA vectorises a kernel that it splits among threads only if the parts are equally long.

Primal = Float[Array, " variables"]
Dual = Float[Array, " constraints"]
Mask = Bool[Array, " constraints"]
Rows = Float[Array, " rows"]  # the constraints that are no bounds


@dataclass(frozen=True)
class Group:
    """Where one family's cones of one kind and size are in a vector over constraints.

    Attributes:
        offset: of the family's local rows, which have this `shape`.
        columns: the first of the cones' rows in a block, and their number.
    """

    geometry: AbstractGeometry
    offset: int
    shape: tuple[int, int]
    columns: tuple[int, int]

    def take(self, vector: Dual) -> Vectors:
        rows = lax.slice_in_dim(self._local(vector), self.columns[0], sum(self.columns), axis=1)
        return rows.reshape(-1, self.geometry.size).T

    def put(self, vector: Dual, part: Array) -> Dual:
        """The vector with this part in the cones' place. One number for a cone goes to all its rows."""
        (start, width), local = self.columns, self._local(vector)
        rows = jnp.broadcast_to(part, (self.geometry.size, part.shape[1])).T.reshape(len(local), width)
        local = jnp.concatenate([local[:, :start], rows, local[:, start + width :]], axis=1)
        # XLA does an update of a slice in place, even where the part is still being read from other entries.
        return join([vector[: self.offset], local, vector[self.offset + local.size :]])

    def _local(self, vector: Dual) -> Array:
        return vector[self.offset : self.offset + self.shape[0] * self.shape[1]].reshape(self.shape)


@dataclass(frozen=True)
class Layout:
    """Where each family's entries are in those vectors.

    Attributes:
        sizes: the number of own variables, equalities and inequalities in a block of each family.
        bounded: whether any family has lower bounds, and upper bounds.
        runs: each family's cones, which are the last of its inequalities.
        places: where each family's blocks have the shared variables in their x.
        fused: whether joins and products should be quick to compile rather than to run, by fusing with what is around.
    """

    graph: Graph
    sizes: tuple[tuple[int, int, int], ...]
    bounded: tuple[bool, bool]
    runs: tuple[tuple[Run, ...], ...]
    places: tuple[Shared, ...]
    fused: bool = False

    @property
    def with_fusion(self) -> "Layout":
        return replace(self, fused=True)

    @property
    def counts(self) -> list[int]:
        return [self.graph.local_count(family) for family in range(len(self.sizes))]

    @property
    def shared(self) -> int:
        """The number of shared variables."""
        return max(map(len, self.places))

    @property
    def own(self) -> int:
        """The number of all other variables."""
        return sum(count * n for count, (n, _, _) in zip(self.counts, self.sizes, strict=True))

    @property
    def variables(self) -> int:
        return self.own + self.shared

    @property
    def sharers(self) -> int:
        """The number of blocks that have the shared variables, on all devices."""
        return sum(count for count, places in zip(self.graph.counts, self.places, strict=True) if places)

    @property
    def pieces(self) -> list[tuple[int, int]]:
        """The shapes of the parts of x. In a vector over blocks, the shared variables are a last block."""
        shapes = [(count, n) for count, (n, _, _) in zip(self.counts, self.sizes, strict=True)]
        return [*shapes, (1, self.shared)] if self.shared else shapes

    @property
    def block_count(self) -> int:
        return sum(count for count, _ in self.pieces)

    @property
    def local_shapes(self) -> list[tuple[int, int]]:
        """Of each family's local rows."""
        return [(count, eq + ineq) for count, (_, eq, ineq) in zip(self.counts, self.sizes, strict=True)]

    @property
    def spare(self) -> int:
        """The number of rows of zeros, which round off the length of a vector over constraints unless it is short."""
        length = sum(map(math.prod, self.local_shapes)) + self.graph.size + sum(self.bounded) * self.variables
        return 0 if length < WORTH_FOLDING else -length % ALIGNMENT

    @property
    def no_rows(self) -> Bool[Array, " rows"]:
        return jnp.zeros(sum(map(math.prod, self.local_shapes)) + self.spare + self.graph.size, bool)

    @property
    def groups(self) -> list[list[Group]]:
        """For each family, where its cones are."""
        groups, offset = [], 0
        for count, (_, eq, ineq), runs in zip(self.counts, self.sizes, self.runs, strict=True):
            starts = [eq + ineq - sum(run.rows for run in runs[index:]) for index in range(len(runs))]
            pairs = zip(runs, starts, strict=True)
            groups.append([Group(run.geometry, offset, (count, eq + ineq), (start, run.rows)) for run, start in pairs])
            offset += count * (eq + ineq)
        return groups

    @property
    def has_cones(self) -> bool:
        return any(self.runs)

    def counted_once(self, rows: Rows) -> Rows:
        """For a sum over devices, each of which has a copy of the coupling rows that are cut."""
        if self.graph.devices == 1:
            return rows
        return jnp.where(
            jnp.arange(len(rows)) < len(rows) - self.graph.size + self.graph.own, rows, rows / self.graph.devices
        )

    def blocks(self, x: Primal) -> list[Float[Array, "N n"]]:
        """Each family's own variables."""
        return cut(x, self.pieces)[: len(self.sizes)]

    def scaled_where_shared(self, x: Primal, factor: float) -> Primal:
        return jnp.where(jnp.arange(len(x)) < self.own, x, factor * x) if self.shared and factor != 1 else x

    def per_block(self, x: Primal) -> Primal:
        """A shared variable's slope or curvature is a sum over blocks. This is each block's part in it."""
        return self.scaled_where_shared(x, 1 / max(self.sharers, 1))

    def variables_once(self, x: Primal) -> Primal:
        """For a sum over devices, each of which has a copy of the shared variables."""
        return self.scaled_where_shared(x, 1 / self.graph.devices)

    def constraints_once(self, y: Dual) -> Dual:
        """The same for a vector over constraints."""
        if self.graph.devices == 1:
            return y
        rows, lower, upper = self.split(y)
        return self.join(self.counted_once(rows), self.variables_once(lower), self.variables_once(upper))

    def families(self, rows: Rows) -> tuple[list[Float[Array, "N m"]], Float[Array, " coupling"]]:
        """Each family's local rows, and the coupling rows."""
        *local, _, coupling = cut(rows, [*self.local_shapes, (1, self.spare), (1, self.graph.size)])
        return local, coupling[0]

    def rows(self, local: Sequence[Array], coupling: Array, spare: Any = 0) -> Rows:
        """The inverse of `families`, with this value in the rows of zeros."""
        return join([*local, jnp.full(self.spare, spare, coupling.dtype), coupling], self.fused)

    def multipliers(self, rows: Rows) -> list[tuple[Float[Array, "N m"], Float[Array, "#N r"]]]:
        """For each family, the entries of its local rows and of the coupling rows that its blocks touch."""
        local, coupling = self.families(rows)
        return list(zip(local, self.graph.gather(coupling), strict=True))

    def spread(self, values: Float[Array, " blocks"]) -> Primal:
        """Each block's value at each of its variables."""
        parts = zip(split(values, [count for count, _ in self.pieces]), self.pieces, strict=True)
        return join([jnp.broadcast_to(part[:, None], shape) for part, shape in parts])

    def block_sums(self, x: Primal) -> Float[Array, " blocks"]:
        return join([part.sum(1) for part in cut(x, self.pieces)])

    def split(self, y: Dual) -> tuple[Rows, Primal, Primal]:
        """The rows, the lower bounds and the upper bounds. Bounds that the problem lacks are zero."""
        widths = [self.variables * present for present in self.bounded]
        rows, *bounds = split(y, [len(y) - sum(widths), *widths])
        lower, upper = (bound if len(bound) else jnp.zeros(self.variables, y.dtype) for bound in bounds)
        return rows, lower, upper

    def join(self, rows: Rows, lower: Primal, upper: Primal) -> Dual:
        """The inverse of `split`."""
        bounds = [bound for bound, present in zip((lower, upper), self.bounded, strict=True) if present]
        return join([rows, *bounds], self.fused)


class Border(NamedTuple):
    """The columns of the shared variables in the Hessian and in J. `mixed` is None if it is known to be zero."""

    mixed: Float[Array, "shared own"] | None
    corner: Float[Array, "shared shared"]
    rows: Float[Array, "shared rows"]

    def reaction(self, layout: Layout, own: Float[Array, " own"] | None, y: Rows | None) -> Float[Array, " shared"]:
        """The force on the shared variables from the other variables and from the multipliers of the rows."""
        pairs = (self.mixed, own), (self.rows, None if y is None else layout.counted_once(y))
        forces = [einsum("kn,n->k", matrix, part) for matrix, part in pairs if matrix is not None and part is not None]
        return layout.graph.sum(sum(forces))


class Jacobian(eqx.Module):
    """The Hessian of the Lagrangian and the Jacobian J of the rows, as operators on flat vectors."""

    families: tuple[Derivatives, ...]
    layout: Layout = eqx.field(static=True)
    border: Border | None = None

    @property
    def curvature(self) -> Primal:
        """The diagonal of the Hessian."""
        pairs = zip(self.layout.counts, self.families, strict=True)
        own = [jnp.broadcast_to(f.curvature, (count, f.curvature.shape[1])) for count, f in pairs]
        return join(own if self.border is None else [*own, jnp.diagonal(self.border.corner)])

    @property
    def pattern(self) -> "Jacobian":
        """With ones in place of the nonzero entries."""
        return self.map(lambda matrix: (matrix != 0).astype(matrix.dtype))

    def hvp(self, x: Primal) -> Primal:
        """The Hessian times x."""
        layout = self.layout
        own = join([f.hvp(part, layout.fused) for f, part in zip(self.families, layout.blocks(x), strict=True)])
        if self.border is None:
            return own
        (x, w), (mixed, corner, _) = jnp.split(x, [layout.own]), self.border
        shared = einsum("jk,k->j", corner, w)
        if mixed is None:
            return join([own, shared])
        return join([own + einsum("kn,k->n", mixed, w), shared + self.border.reaction(layout, x, None)])

    def jvp(self, x: Primal) -> Rows:
        """J x."""
        pairs, fused = list(zip(self.families, self.layout.blocks(x), strict=True)), self.layout.fused
        coupling = self.layout.graph.scatter([f.terms(part, fused) for f, part in pairs])
        rows = self.layout.rows([f.rows(part, fused) for f, part in pairs], coupling)
        return rows if self.border is None else rows + einsum("kr,k->r", self.border.rows, x[self.layout.own :])

    def vjp(self, y: Rows) -> Primal:
        """J' y."""
        pairs = zip(self.families, self.layout.multipliers(y), strict=True)
        own = [f.reaction(local, shares, self.layout.fused) for f, (local, shares) in pairs]
        if self.border is None:
            return join(own)
        return join([*own, self.border.reaction(self.layout, None, y)])

    def with_terms(self, product: Callable[["Jacobian", Array], Array], vector: Array) -> tuple[Array, Array]:
        """One of the products above, and the same of the magnitudes, which is the size of its terms."""
        return product(replace(self, layout=self.layout.with_fusion), vector), product(
            self.map(jnp.abs), jnp.abs(vector)
        )

    def map(self, function: Callable[[Array], Array]) -> "Jacobian":
        """With a function applied to every matrix, for the few products that measure sizes."""
        families = tuple(derivatives.map(function) for derivatives in self.families)
        return Jacobian(families, self.layout.with_fusion, jax.tree.map(function, self.border))


def join(parts: Sequence[Array], fused: bool = False) -> Float[Array, " size"]:
    """Arrays laid end to end.

    As rows they are simply copied. A concatenation of vectors is `fused` with its neighbours on the CPU, which saves
    kernels, but gives a loop that tests every index and can be many times slower.
    """
    if fused or len(parts) == 1:
        return jnp.concatenate([part.ravel() for part in parts])
    return jnp.concatenate([part.reshape(1, part.size) for part in parts], axis=1).ravel()


def cut(vector: Array, shapes: Sequence[tuple[int, int]]) -> list[Array]:
    """The inverse of `join`."""
    pieces = split(vector, [rows * columns for rows, columns in shapes])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
