"""The bipartite graph of blocks and coupling rows. Every sum over blocks, and so over devices, goes through here."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._numerics.reductions import (
    any_of,
    column_sums,
    from_every_device,
    infinite_where_nan,
    sum_over_devices,
    sums_and_maxima,
)

FEW_TERMS = 4  # in a row, up to which fetching them is cheaper than adding them in place
NOWHERE = np.iinfo(np.int32).max // 2  # an index beyond every array


class Rows:
    """An integer array that can be a static argument: frozen, hashable and compared by value."""

    def __init__(self, array: np.ndarray):
        self.array = np.array(array, dtype=np.int32)
        self.array.flags.writeable = False
        self._hash = hash((self.array.shape, self.array.tobytes()))

    @classmethod
    def checked(cls, name: str, rows: Any, count: int | None) -> "Rows | None":
        """The user's argument `name`, for a family of `count` blocks if that is known."""
        if rows is None or isinstance(rows, Rows):
            return rows
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(rows)):
            raise TypeError(
                f"`{name}` must be concrete, because the coupling graph is static, but it is traced. Build it with "
                "NumPy, and close over it instead of passing it through `jit` or `vmap`."
            )
        array = np.asarray(rows)
        if array.ndim != 2 or count not in (None, len(array)):
            raise ValueError(f"`{name}` must have shape ({count or 'N'}, r), but has shape {array.shape}.")
        if array.size and not np.issubdtype(array.dtype, np.integer):
            raise ValueError(f"`{name}` must hold integers, but has dtype {array.dtype}.")
        if (wrong := array[(array < -1) | (array > np.iinfo(np.int32).max)]).size:
            raise ValueError(f"`{name}` must hold row numbers, or -1 for none, but holds {wrong[0]}.")
        return cls(array)

    @property
    def identity(self) -> np.ndarray:
        """What the key of a kept program holds of it."""
        return self.array

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rows) and np.array_equal(self.array, other.array)

    def __repr__(self) -> str:
        return f"Rows{self.array.shape}"


@dataclass(frozen=True)
class Ownership:
    """Which row of the `whole` graph is at each place on each device, or -1 for padding; and how many are its own."""

    whole: "Graph"
    places: Rows
    own: int


@dataclass(frozen=True)
class Graph:
    """Which coupling rows each block adds to. Equalities are numbered first, then inequalities.

    Attributes:
        eq: the number of coupling equalities.
        ineq: the number of coupling inequalities.
        counts: the number of blocks in each family, over all devices.
        rows: for each family an (N, r) array, or (1, r) if all its blocks touch the same rows. -1 is no row.
        axis: the mesh axis that blocks are split along, if any. The methods then run inside `shard_map`, where
            device d holds blocks d * k to (d + 1) * k - 1 of each family, with k = ceil(N / devices). Blocks beyond N
            are padding.
        devices: the size of that axis.
        ownership: if each device alone holds the rows that only its blocks touch. A vector over coupling rows then
            has those first, and a copy of the rows that are cut behind them, and `rows` are places in that vector.
            Without it, all rows count as cut.
    """

    eq: int
    ineq: int
    counts: tuple[int, ...]
    rows: tuple[Rows, ...]
    axis: Any = None
    devices: int = 1
    ownership: Ownership | None = None

    @property
    def size(self) -> int:
        """The number of coupling rows on a device."""
        return self.eq + self.ineq if self.ownership is None else self.ownership.places.array.shape[1]

    @property
    def own(self) -> int:
        """How many of them no other device has."""
        return 0 if self.ownership is None else self.ownership.own

    @property
    def whole(self) -> "Graph":
        """The graph in the user's numbering, with a copy of every row on every device."""
        return self if self.ownership is None else self.ownership.whole

    def on_device(self, tables: PyTree) -> PyTree:
        """This device's part of host tables that have a leading axis of devices."""
        # XLA would otherwise fold all arithmetic on these constants, in a time that grows with N.
        if self.axis is None:
            return lax.optimization_barrier(jax.tree.map(lambda array: array[0], tables))
        return jax.tree.map(lambda array: array[lax.axis_index(self.axis)], lax.optimization_barrier(tables))

    def held(self, vector: Array, fill: float) -> Array:
        """This device's rows of a vector in the user's numbering."""
        if self.ownership is None:
            return vector
        return vector.at[self._places()].get(mode="fill", fill_value=fill)

    def published(self, vector: Array) -> Array:
        """The inverse of `held`, on every device."""
        if self.ownership is None:
            return vector
        (own, cut), (own_values, cut_values) = (jnp.split(part, [self.own]) for part in (self._places(), vector))
        whole = jnp.zeros(self.whole.size, vector.dtype).at[own].set(own_values, mode="drop")
        return self.sum(whole).at[cut].add(cut_values)

    def _places(self) -> Array:
        assert self.ownership is not None
        places = self.ownership.places.array
        return self.on_device(np.where(places < 0, NOWHERE, places).astype(np.int32))

    def local_count(self, family: int) -> int:
        """The number of a family's blocks on each device, with padding."""
        return -(-self.counts[family] // self.devices)

    def is_uniform(self, family: int) -> bool:
        """Whether all blocks of a family touch the same rows, so that their terms can be summed at once."""
        return len(self.rows[family].array) == 1

    def is_padded(self, family: int) -> bool:
        """Whether a family's blocks do not fill the devices evenly."""
        return self.counts[family] % self.devices != 0

    def is_complete(self, family: int) -> bool:
        """Whether all blocks of a family touch every row, in order."""
        return np.array_equal(self.rows[family].array, np.arange(self.size)[None])

    def without_padding(self, arrays: Sequence[Array], fill: float = 0) -> list[Array]:
        """One array for each family, with `fill` for the blocks that only pad a device."""
        return [self.masked(family, array, fill) for family, array in enumerate(arrays)]

    def masked(self, family: int, array: Array, fill: float = 0) -> Array:
        """The same for one family's array."""
        count = self.local_count(family)
        if not self.is_padded(family):
            return array
        real = lax.axis_index(self.axis) * count + jnp.arange(count, dtype=jnp.int32) < self.counts[family]
        return jnp.where(real.reshape(count, *[1] * (array.ndim - 1)), array, fill)

    def local_rows(self, family: int, renumbered: np.ndarray | None = None) -> Int[Array, "#N r"]:
        """The rows of this device's blocks, optionally renumbered. "No row" is a number beyond every array."""
        rows = self.rows[family].array
        return self.local_table(family, np.where(rows < 0, NOWHERE, rows if renumbered is None else renumbered[rows]))

    def local_table(self, family: int, rows: Int[np.ndarray, "#N r"]) -> Int[Array, "#N r"]:
        """This device's part of a table with a line for each line of a family's `rows`. Padding is `NOWHERE`."""
        rows = rows.astype(np.int32)
        split = self.axis is not None and not self.is_uniform(family)
        if split:
            padding = self.local_count(family) * self.devices - len(rows)
            rows = np.pad(rows, ((0, padding), (0, 0)), constant_values=NOWHERE)
            rows = rows.reshape(self.devices, self.local_count(family), rows.shape[1])
        # XLA would otherwise fold all arithmetic on these constants, in a time that grows with N.
        table = lax.optimization_barrier(jnp.asarray(rows))
        return table[lax.axis_index(self.axis)] if split else table

    def gather(self, vector: Float[Array, " rows"]) -> list[Float[Array, "#N r"]]:
        """Each block's entries of a vector over coupling rows, zero where it has no row."""

        def entries(family: int) -> Array:
            if self.is_complete(family):
                return vector[None]
            if not self.size:
                return jnp.zeros((1, self.rows[family].array.shape[1]), vector.dtype)
            return vector.at[self.local_rows(family)].get(mode="fill", fill_value=0, wrap_negative_indices=False)

        return [entries(family) for family in range(len(self.rows))]

    def scatter(self, terms: Sequence[Float[Array, "#N r"]]) -> Float[Array, " rows"]:
        """The sum of all blocks' terms in each coupling row: the transpose of `gather`."""
        return self.sum_cut(self.scatter_here(terms))

    def scatter_here(self, terms: Sequence[Float[Array, "#N r"]]) -> Float[Array, " rows"]:
        """This device's part in that sum."""
        total = jnp.zeros(self.size, terms[0].dtype)
        if not self.size:
            return total
        for family, term in enumerate(terms):
            if self.is_uniform(family):
                term = column_sums(term)
            if self.is_complete(family):
                total = total + term[0]
            elif (sources := _sources(self, family)) is not None:
                count = 1 if self.is_uniform(family) else self.local_count(family)
                flat = jnp.broadcast_to(term, (count, term.shape[1])).ravel()
                for source in self.on_device(sources):
                    total += flat.at[source].get(mode="fill", fill_value=0, wrap_negative_indices=False)
            else:
                total = total.at[self.local_rows(family)].add(term, mode="drop")
        return total

    def everyones(self, value: Array) -> Array:
        """Each device's value, along a new first axis."""
        return value[None] if self.axis is None else from_every_device(value, self.axis)

    def sum(self, value: Any) -> Any:
        """The sum over devices."""
        return value if self.axis is None else sum_over_devices(jnp.asarray(value), self.axis)

    def largest(self, value: Array) -> Array:
        """The maximum over devices."""
        return value if self.axis is None else self.everyones(value).max(0)

    def sum_cut(self, vector: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """The vector with the rows that are cut summed over devices."""
        if self.own == self.size:
            return vector
        if not self.own:
            return self.sum(vector)
        return lax.dynamic_update_slice(vector, self.sum(vector[self.own :]), [self.own])

    def part_of(self, vector: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """An inverse of `sum_cut`: only the first device keeps the rows that are cut."""
        if self.axis is None:
            return vector
        return jnp.where((jnp.arange(self.size) < self.own) | (lax.axis_index(self.axis) == 0), vector, 0)

    def total(self, values: Array) -> Array:
        """The sum over the last axis on all devices. A row that is cut counts once for each device."""
        return self.sum(values.sum(-1))

    def mean(self, values: Array) -> Array:
        """The mean over the last axis on all devices, or zero if there is nothing to average."""
        return self.total(values) / max(values.shape[-1] * self.devices, 1)

    def dot(self, left: Array, right: Array) -> Array:
        """The `total` of the products of two vectors, as one kernel."""
        return self.sum(jnp.dot(left, right, precision=lax.Precision.HIGHEST))

    def dots(self, *pairs: tuple[Array, Array]) -> list[Array]:
        """Several of those, in one exchange."""
        products = [jnp.dot(left, right, precision=lax.Precision.HIGHEST) for left, right in pairs]
        return products if self.axis is None else list(self.sum(jnp.stack(products)))

    def max(self, values: Array) -> Array:
        """The largest entry on all devices, at least zero, with NaN counted as infinite."""
        # XLA would split a lone maximum into four kernels.
        size, largest = sums_and_maxima([jnp.abs(values)], [values], fused=True)
        return self.largest(infinite_where_nan(size, largest))

    def reduce(self, sums: Sequence[Array] = (), maxima: Sequence[Array] = (), fused: bool = False) -> list[Array]:
        """The `total` of some vectors and then the `max` of others, in one exchange. Flags count as zero or one.

        Separate calls would each need kernels of their own, and every kernel adds to the time to compile.
        """
        results, count = sums_and_maxima(list(sums), list(maxima), fused), len(sums)
        if self.axis is None:
            return results
        everyone = self.everyones(jnp.stack(results))
        return [*everyone[:, :count].sum(0), *everyone[:, count:].max(0)]

    def any(self, flags: Array) -> Array:
        """Whether any flag is set on any device."""
        return any_of(flags) if self.axis is None else self.sum(any_of(flags).astype(jnp.int32)) > 0

    def incidence(self) -> sp.csr_array:
        """The boolean matrix of blocks against rows. A uniform family is one block here."""
        parts = []
        for rows in self.rows:
            block, entry = np.nonzero(rows.array >= 0)
            edges = (np.ones(len(block), bool), (block, rows.array[block, entry]))
            parts.append(sp.csr_array(edges, shape=(len(rows.array), self.size)))
        return sp.vstack(parts, format="csr")


@lru_cache(maxsize=16)
def _sources(graph: Graph, family: int) -> tuple[Int[np.ndarray, "devices rows"], ...] | None:
    """Where each row's first, second and further terms are among a device's flattened terms, if no row has many.

    Fetching them fuses with their use, where adding them in place takes four kernels.
    """
    rows, devices = graph.rows[family].array, graph.devices
    rows = np.tile(rows, (devices, 1)) if graph.is_uniform(family) else rows
    flat, length = rows.ravel(), -(-len(rows) // devices) * rows.shape[1]
    (places,) = np.nonzero(flat >= 0)
    edges = places // max(length, 1) * graph.size + flat[places], places % max(length, 1)
    by_row = sp.csr_array((np.ones(len(places), bool), edges), shape=(devices * graph.size, length))
    counts = np.diff(by_row.indptr)
    if counts.max() > FEW_TERMS:
        return None
    sources = np.full((len(counts), counts.max()), length, np.int32)
    sources[np.arange(counts.max()) < counts[:, None]] = by_row.indices
    return tuple(source.reshape(devices, graph.size) for source in sources.T)


@dataclass(frozen=True)
class Terms:
    """One family's terms in the coupling rows of one kind: their argument's name, their number and their rows."""

    name: str
    width: int
    rows: Rows | None


def build_graph(
    counts: Sequence[int], eq: Sequence[Terms], ineq: Sequence[Terms], eq_rhs: Array | None, ineq_rhs: Array | None
) -> Graph:
    """The graph of families with these terms, checked against the right-hand sides."""
    eq_size, ineq_size = _row_count("eq", eq, eq_rhs), _row_count("ineq", ineq, ineq_rhs)

    def numbered(terms: Terms, offset: int) -> np.ndarray:
        rows = np.arange(terms.width)[None] if terms.rows is None else terms.rows.array
        return np.where(rows < 0, -1, rows + offset)

    def joined(*parts: np.ndarray) -> Rows:
        count = max(len(part) for part in parts)
        return Rows(np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts]))

    rows = tuple(joined(numbered(e, 0), numbered(i, eq_size)) for e, i in zip(eq, ineq, strict=True))
    return Graph(eq_size, ineq_size, tuple(counts), rows)


def _row_count(kind: str, families: Sequence[Terms], rhs: Array | None) -> int:
    for terms in families:
        if terms.rows is not None and terms.rows.array.shape[1] != terms.width:
            shape = terms.rows.array.shape
            raise ValueError(
                f"`{kind}_rows` must have shape {(shape[0], terms.width)}, since `{terms.name}` gives each block "
                f"{terms.width} terms, but has shape {shape}."
            )
    needed = [t.width if t.rows is None else int(t.rows.array.max(initial=-1)) + 1 for t in families]
    is_vector = rhs is not None and rhs.ndim == 1
    size = len(rhs) if rhs is not None and is_vector else max(needed)
    source = f"`{kind}_rhs` has shape ({size},)" if is_vector else f"other blocks give {size} rows"
    for terms, need in zip(families, needed, strict=True):
        if terms.rows is not None and need > size:
            raise ValueError(
                f"`{kind}_rows` must hold rows from -1 to {size - 1}, since {source}, but holds {need - 1}."
            )
        if terms.rows is None and need not in (0, size):
            raise ValueError(
                f"`{terms.name}` must give each block {size} terms, since {source}, but gives {need}. "
                f"Use `{kind}_rows` if a block touches only some rows."
            )
    if rhs is not None and rhs.size and all(terms.name == "" for terms in families):
        raise ValueError(
            f"`{kind}_rhs` was given, but no block has a term in these rows. "
            f"Pass `coupling_{kind}`, or `{'H' if kind == 'eq' else 'F'}` for `QPBlocks`."
        )
    return size
