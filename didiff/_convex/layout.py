"""A whole convex problem as two flat vectors, so that a solver reads as if there were no blocks.

x holds the variables of all families. A vector over constraints holds each family's local rows, the coupling rows,
the lower bounds and the upper bounds, in this order. Every constraint reads c(x) = 0 or c(x) <= 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._cones.geometry import AbstractGeometry, Vectors
from .._problem.arrangement import Run
from .._problem.graph import Graph
from .._problem.packing import split
from .._schur.batched import matvec, rmatvec
from .._schur.convex_factor import Derivatives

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
        return lax.dynamic_update_slice(vector, local.ravel(), [self.offset])

    def _local(self, vector: Dual) -> Array:
        return vector[self.offset : self.offset + self.shape[0] * self.shape[1]].reshape(self.shape)


@dataclass(frozen=True)
class Layout:
    """Where each family's entries are in those vectors.

    Attributes:
        sizes: the number of variables, equalities and inequalities in a block of each family.
        bounded: whether any family has lower bounds, and upper bounds.
        runs: each family's cones, which are the last of its inequalities.
        seldom: whether joins and products should be quick to compile rather than to run, by fusing with what is around.
    """

    graph: Graph
    sizes: tuple[tuple[int, int, int], ...]
    bounded: tuple[bool, bool]
    runs: tuple[tuple[Run, ...], ...]
    seldom: bool = False

    @property
    def seldom_run(self) -> "Layout":
        return replace(self, seldom=True)

    @property
    def counts(self) -> list[int]:
        return [self.graph.local_count(family) for family in range(len(self.sizes))]

    @property
    def variables(self) -> int:
        return sum(count * n for count, (n, _, _) in zip(self.counts, self.sizes, strict=True))

    @property
    def no_rows(self) -> Bool[Array, " rows"]:
        local = sum(count * (eq + ineq) for count, (_, eq, ineq) in zip(self.counts, self.sizes, strict=True))
        return jnp.zeros(local + self.graph.size, bool)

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
        """For a sum over devices, each of which has a copy of the coupling rows."""
        if self.graph.devices == 1:
            return rows
        return jnp.where(jnp.arange(len(rows)) < len(rows) - self.graph.size, rows, rows / self.graph.devices)

    def blocks(self, x: Primal) -> list[Float[Array, "N n"]]:
        """Each family's variables."""
        return cut(x, [(count, n) for count, (n, _, _) in zip(self.counts, self.sizes, strict=True)])

    def families(self, rows: Rows) -> tuple[list[Float[Array, "N m"]], Float[Array, " coupling"]]:
        """Each family's local rows, and the coupling rows."""
        shapes = [(count, eq + ineq) for count, (_, eq, ineq) in zip(self.counts, self.sizes, strict=True)]
        *local, coupling = cut(rows, [*shapes, (1, self.graph.size)])
        return local, coupling[0]

    def multipliers(self, rows: Rows) -> list[tuple[Float[Array, "N m"], Float[Array, "#N r"]]]:
        """For each family, the entries of its local rows and of the coupling rows that its blocks touch."""
        local, coupling = self.families(rows)
        return list(zip(local, self.graph.gather(coupling), strict=True))

    def spread(self, values: Float[Array, " blocks"]) -> Primal:
        """Each block's value at each of its variables."""
        parts = zip(split(values, self.counts), self.sizes, strict=True)
        return join([jnp.broadcast_to(part[:, None], (len(part), n)) for part, (n, _, _) in parts])

    def block_sums(self, x: Primal) -> Float[Array, " blocks"]:
        return join([part.sum(1) for part in self.blocks(x)])

    def split(self, y: Dual) -> tuple[Rows, Primal, Primal]:
        """The rows, the lower bounds and the upper bounds. Bounds that the problem lacks are zero."""
        widths = [self.variables * present for present in self.bounded]
        rows, *bounds = split(y, [len(y) - sum(widths), *widths])
        lower, upper = (bound if len(bound) else jnp.zeros(self.variables, y.dtype) for bound in bounds)
        return rows, lower, upper

    def join(self, rows: Rows, lower: Primal, upper: Primal) -> Dual:
        """The inverse of `split`."""
        bounds = [bound for bound, present in zip((lower, upper), self.bounded, strict=True) if present]
        return join([rows, *bounds], self.seldom)


class Jacobian(eqx.Module):
    """The Hessian of the Lagrangian and the Jacobian J of the rows, as operators on flat vectors."""

    families: tuple[Derivatives, ...]
    layout: Layout = eqx.field(static=True)

    @property
    def curvature(self) -> Primal:
        """The diagonal of the Hessian."""
        pairs = zip(self.layout.counts, self.families, strict=True)
        return join([jnp.broadcast_to(f.curvature, (count, f.curvature.shape[1])) for count, f in pairs])

    def hvp(self, x: Primal) -> Primal:
        """The Hessian times x."""
        return join(
            [f.hvp(part, self.layout.seldom) for f, part in zip(self.families, self.layout.blocks(x), strict=True)]
        )

    def jvp(self, x: Primal) -> Rows:
        """J x."""
        pairs, seldom = list(zip(self.families, self.layout.blocks(x), strict=True)), self.layout.seldom
        coupling = self.layout.graph.scatter([matvec(f.coupling, part, seldom) for f, part in pairs])
        return join([*(matvec(f.local, part, seldom) for f, part in pairs), coupling], seldom)

    def vjp(self, y: Rows) -> Primal:
        """J' y."""
        pairs = zip(self.families, self.layout.multipliers(y), strict=True)
        product = partial(rmatvec, seldom=self.layout.seldom)
        return join([product(f.local, local) + product(f.coupling, shares) for f, (local, shares) in pairs])

    def with_terms(self, product: Callable[["Jacobian", Array], Array], vector: Array) -> tuple[Array, Array]:
        """One of the products above, and the same of the magnitudes, which is the size of its terms."""

        def either(absolute: Array) -> Array:
            def taken(array: Array) -> Array:
                return jnp.where(absolute, jnp.abs(array), array)

            return product(self.map(taken), taken(vector))

        both = jax.vmap(either)(jnp.arange(2) > 0)
        return both[0], both[1]

    def map(self, function: Callable[[Array], Array]) -> "Jacobian":
        """With a function applied to every matrix, for the few products that measure sizes."""
        return Jacobian(jax.tree.map(function, self.families), self.layout.seldom_run)


def join(parts: Sequence[Array], fused: bool = False) -> Float[Array, " size"]:
    """Arrays laid end to end.

    As rows they are simply copied. A concatenation of vectors is `fused` with its neighbours on the CPU, which saves
    kernels, but gives a loop that tests every index and can be many times slower.
    """
    if fused:
        return jnp.concatenate([part.ravel() for part in parts])
    return jnp.concatenate([part.reshape(1, part.size) for part in parts], axis=1)[0]


def cut(vector: Array, shapes: Sequence[tuple[int, int]]) -> list[Array]:
    """The inverse of `join`."""
    pieces = split(vector, [rows * columns for rows, columns in shapes])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
