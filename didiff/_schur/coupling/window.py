"""The coupling system as one device sees it during an iteration: only the rows near its own blocks.

Devices whose windows overlap add up their parts of the rows that they have in common, and exchange nothing else.
Without a mesh there is one window, and no exchange.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.batched import matvec, rmatvec
from ..._problem.graph import NOWHERE, Graph
from ..._problem.grouping import ranks
from .base import CouplingSystem
from .neighbourhoods import entries, look_up, nodes_of, table

Near = Float[Array, " window"]


def take(array: Array, index: Array, fill: float = 0) -> Array:
    """`array[index]`, with `fill` for `NOWHERE`."""
    return array.at[index].get(mode="fill", fill_value=fill)


class Post(eqx.Module):
    """Messages between pairs of devices. Those that go the same distance along the axis share one `ppermute`."""

    sent: tuple[Any, ...]
    pairs: tuple[tuple[tuple[int, int], ...], ...] = eqx.field(static=True)

    @classmethod
    def plan(cls, sender: np.ndarray, receiver: np.ndarray, item: np.ndarray, devices: int) -> tuple["Post", Any]:
        """The post that takes each `item` of a sender's array to its receiver, and its place in what arrives."""
        shift, place = (receiver - sender) % devices, np.zeros(len(item), np.int64)
        sent: list[np.ndarray] = []
        pairs = []
        for distance in np.unique(shift).tolist():
            chosen = shift == distance
            place[chosen] = sum(one.shape[1] for one in sent) + ranks(sender[chosen])
            sent.append(table(sender[chosen], item[chosen], devices))
            pairs.append(tuple((one, (one + distance) % devices) for one in np.unique(sender[chosen]).tolist()))
        return cls(tuple(sent), tuple(pairs)), place

    def deliver(self, array: Array, graph: Graph) -> list[Array]:
        """What arrives from the other devices' arrays."""
        messages = zip(self.sent, self.pairs, strict=True)
        return [lax.ppermute(take(array, sent), graph.axis, pairs) for sent, pairs in messages]


class WindowFrame(eqx.Module):
    """The index tables of the windows.

    Attributes:
        rows: the coupling row at each place of the window. In a `Window`, its place in the device's vectors instead.
        owned: each row is owned by the first device that has it.
        touched: for each family, the places of its blocks' rows.
        arrivals: the place of each value that the `post` brings.
    """

    rows: Int[Array, " window"]
    owned: Bool[Array, " window"]
    touched: tuple[Int[Array, "#N r"], ...]
    post: Post
    arrivals: Int[Array, " received"]


class Places(NamedTuple):
    """Where each device's window has each row."""

    keys: np.ndarray
    places: np.ndarray
    size: int

    def of(self, device: np.ndarray, row: np.ndarray) -> np.ndarray:
        return look_up(self.keys, self.places, np.where(row < 0, -1, device * self.size + row))


def by_device(graph: Graph, matrix: sp.csr_array) -> sp.csr_array:
    """The union of a boolean matrix's rows over each device's nodes."""
    device = nodes_of(graph).device
    owners = (np.ones(len(device), bool), (device, np.arange(len(device))))
    return sp.csr_array(owners, shape=(graph.devices, len(device))) @ matrix


def plan_frame(graph: Graph, reach: sp.csr_array) -> tuple[WindowFrame, Places]:
    """The frames of all devices, if each node needs the rows in its `reach`."""
    devices, nodes, windows = graph.devices, nodes_of(graph), by_device(graph, reach)
    device, row = entries(windows)
    places = Places(device * graph.size + row, ranks(device), graph.size)

    def touched(family: int) -> np.ndarray:
        home = nodes.device[nodes.family == family]
        return table(home, places.of(home[:, None], graph.rows[family].array), devices)

    first, second = entries(windows @ windows.T)
    first, second = first[first != second], second[first != second]
    pair, common = entries(windows[first].multiply(windows[second]))
    sender, receiver = first[pair], second[pair]
    post, slot = Post.plan(sender, receiver, places.of(sender, common), devices)
    arrivals = np.full((devices, sum(sent.shape[1] for sent in post.sent)), NOWHERE, np.int32)
    arrivals[receiver, slot] = places.of(receiver, common)
    rows, owned = table(device, row, devices), table(device, ranks(row) == 0, devices, False)
    return WindowFrame(rows, owned, tuple(map(touched, range(len(graph.rows)))), post, arrivals), places  # type: ignore[arg-type]


def _held_at(graph: Graph, rows: Any) -> Any:
    """For each device, where its vectors have these rows of the whole graph."""
    if graph.ownership is None:
        return rows
    device, place = np.nonzero(graph.ownership.places.array >= 0)
    keys = device * graph.whole.size + graph.ownership.places.array[device, place]
    order, wanted = np.argsort(keys), np.arange(graph.devices)[:, None] * graph.whole.size + rows
    return look_up(keys[order], place[order], np.where(rows == NOWHERE, -1, wanted)).astype(np.int32)


class Window(eqx.Module):
    """A coupling system on vectors over this device's window. A uniform family's terms are those of all devices."""

    system: CouplingSystem
    frame: WindowFrame
    diagonal: Near

    @classmethod
    def of(cls, system: CouplingSystem, frames: WindowFrame) -> "Window":
        graph = system.graph
        frame = graph.on_device(replace(frames, rows=_held_at(graph, frames.rows)))
        terms = tuple(graph.sum(term) if graph.is_uniform(index) else term for index, term in enumerate(system.terms))
        system = CouplingSystem(terms, system.diagonal, graph, system.symmetric)
        diagonal = cls(system, frame, take(system.diagonal, frame.rows)).narrow(system.diagonal)
        return cls(system, frame, jnp.where(graph.on_device(frames.rows == NOWHERE), 1, diagonal))

    def narrow(self, vector: Float[Array, " rows"]) -> Near:
        """The vector on the window. Rows that belong to other devices come from these."""
        own, near = self.system.graph.own, take(vector, self.frame.rows)
        if not own:
            return near
        return jnp.where(self.frame.rows == NOWHERE, self._exchanged(jnp.where(self.frame.rows < own, near, 0)), near)

    def widen(self, y: Near, rhs: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """The inverse of `narrow`. A row that no block touches is an equation by itself."""
        graph, rows = self.system.graph, self.frame.rows
        rows = jnp.where(self.frame.owned | (rows < graph.own), rows, NOWHERE)
        whole = graph.sum_cut(jnp.zeros_like(rhs).at[rows].set(y, mode="drop"))
        alone = np.flatnonzero(graph.incidence().sum(0) == 0).astype(np.int32)
        if not len(alone):
            return whole
        alone = lax.optimization_barrier(alone)
        return whole.at[alone].set(rhs[alone] / self.system.diagonal[alone])

    def add_up(self, *parts: tuple[Array, Array]) -> Near:
        """The sum over all devices of values at places, given as pairs (places, values)."""
        total = jnp.zeros_like(self.diagonal)
        for places, values in parts:
            total = total.at[places].add(values, mode="drop")
        return self._exchanged(total)

    def _exchanged(self, total: Near) -> Near:
        arrived = self.frame.post.deliver(total, self.system.graph)
        return total.at[self.frame.arrivals].add(jnp.concatenate(arrived), mode="drop") if arrived else total

    def apply(self, y: Near, transpose: bool) -> Near:
        """S y or S'y."""
        multiply, pairs = rmatvec if transpose else matvec, zip(self.frame.touched, self.system.terms, strict=True)
        return self.add_up(*((at, multiply(terms, take(y, at))) for at, terms in pairs)) + self.diagonal * y

    def main_diagonal(self) -> Near:
        """The diagonal of S. A block may add to one row more than once."""
        pairs = zip(self.frame.touched, self.system.terms, strict=True)
        parts = ((at, jnp.where(at[:, :, None] == at[:, None, :], terms, 0).sum(2)) for at, terms in pairs)
        return jnp.maximum(self.add_up(*parts), 0) + self.diagonal

    def dots(self, *pairs: tuple[Near, Near]) -> Array:
        """The inner product of each pair, in one sum over devices."""
        return self.system.graph.sum(jnp.stack([jnp.where(self.frame.owned, a * b, 0).sum() for a, b in pairs]))

    def norms(self, *vectors: Near) -> Array:
        """The largest entry of each vector, in one maximum over devices, with NaN counted as infinite."""
        sizes = jnp.stack([jnp.where(jnp.isnan(vector), jnp.inf, jnp.abs(vector)).max() for vector in vectors])
        return self.system.graph.largest(sizes)
