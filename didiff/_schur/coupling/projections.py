"""Each node's local projection S_k of the coupling matrix, assembled from its neighbours' terms and factored once.

Rows that share a block are equally far from node k, or one layer apart. So with its rows in layers, S_k is block
tridiagonal, on any graph. The node needs only the rows X of its inverse that belong to layer 0, which is V_k^0.
Eliminating from the outermost layer inwards gives them:

    P_l = S[l, l] - S[l, l + 1] P_{l+1}^-1 S[l + 1, l],        X_0 = P_0^-1,        X_l = -X_{l-1} S[l - 1, l] P_l^-1.

On a chain that costs omega, where a dense factor would cost its cube.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._numerics.batched import add_diagonal, inner, inverse, inverse_root, matvec, rmatvec
from ..._numerics.tolerances import Tolerances
from ..._problem.graph import NOWHERE, Graph
from ..._problem.grouping import ranks
from .base import CouplingSystem, check_size
from .neighbourhoods import entries, layers, look_up, nodes_of, product, table
from .window import Near, Post, Window, WindowFrame, by_device, plan_frame, take

CHUNK_ENTRIES = 2**20  # Nodes are factored a few at a time, so that the work space does not grow with N.


class _Neighbours(NamedTuple):
    """The blocks of one family that add to each node's projection, and where in its layers their rows lie."""

    blocks: Int[Array, "nodes neighbours"]  # among this device's own blocks, followed by those that it was sent
    positions: Int[Array, "nodes neighbours r"]


class _Tables(NamedTuple):
    places: Int[Array, "nodes layers width"]  # of each node's rows in the window
    shares: Float[Array, "nodes own"]  # Gamma: the node's weight in the average of each row of V_k^0
    neighbours: tuple[_Neighbours, ...]


class Projections(eqx.Module):
    """The paper's Gamma U: solve each node's projection, and average over the blocks that touch each row."""

    window: Window
    places: Int[Array, "nodes reach"]
    inverses: Float[Array, "nodes own reach"]

    def apply(self, residual: Near, transpose: bool) -> Near:
        own = self.places[:, : self.inverses.shape[1]]
        if transpose:
            return self.window.add_up((self.places, rmatvec(self.inverses, take(residual, own))))
        return self.window.add_up((own, matvec(self.inverses, take(residual, self.places))))

    def rounds(self, rhs: Near, count: int, transpose: bool) -> Near:
        """The estimate after `count` rounds from zero. The paper's Gamma (S y + U q) is y + Gamma U (q - S y)."""

        def update(_: int, y: Near) -> Near:
            return y + self.apply(rhs - self.window.apply(y, transpose), transpose)

        first = self.apply(rhs, transpose)
        return first if count == 1 else lax.fori_loop(1, count, update, first)


def project(system: CouplingSystem, omega: int, max_bytes: float, shift: float) -> Projections:
    """Factor all projections, each with `shift` times its diagonal added."""
    graph = system.graph
    frames, posts, tables = _plan(graph.whole, omega, max_bytes, system.diagonal.dtype)
    window, (posts, tables) = Window.of(system, frames), graph.on_device((posts, tables))
    pairs = zip(window.system.terms, posts, strict=True)
    terms = [jnp.concatenate([own, *post.deliver(own, graph)]) for own, post in pairs]
    diagonal = window.diagonal + shift * window.main_diagonal() if shift else window.diagonal

    def factor(chunk: _Tables) -> Array:
        blocks = _assemble(chunk, terms, diagonal)
        return chunk.shares[:, :, None] * _inner_rows(blocks, chunk.shares.shape[1], system.symmetric)

    inverses = lax.map(factor, tables)
    inverses = inverses.reshape(-1, *inverses.shape[2:])
    return Projections(window, tables.places.reshape(len(inverses), -1), inverses)


def _assemble(chunk: _Tables, terms: list[Array], diagonal: Near) -> Float[Array, "layers 3 nodes w w"]:
    """For each layer l the blocks S[l, l - 1], S[l, l] and S[l - 1, l]."""
    count, depth, width = chunk.places.shape
    flat = jnp.zeros(depth * 3 * count * width**2, diagonal.dtype)
    node = jnp.arange(count, dtype=jnp.int32)[:, None, None, None]
    for family, (neighbours, positions) in zip(terms, chunk.neighbours, strict=True):
        layer, offset = lax.div(positions, np.int32(width)), lax.rem(positions, np.int32(width))
        row, column = layer[..., :, None], layer[..., None, :]
        outer = jnp.maximum(row, column)
        index = (((3 * outer + 1 + column - row) * count + node) * width + offset[..., :, None]) * width
        index = jnp.where(outer < depth, index + offset[..., None, :], len(flat))
        flat = flat.at[index].add(take(family, neighbours), mode="drop")
    blocks = flat.reshape(depth, 3, count, width, width)
    return blocks.at[:, 1].set(jax.vmap(add_diagonal, (0, 1))(blocks[:, 1], take(diagonal, chunk.places, 1)))


def _inner_rows(blocks: Array, own: int, symmetric: bool) -> Float[Array, "nodes own reach"]:
    """The first `own` rows of each inverse. P_l^-1 is `left`' `left`, or just `left` if S is not symmetric."""
    count, width = blocks.shape[2:4]
    floor, identity = Tolerances(blocks).pivot_noise / 2, jnp.eye(width, dtype=blocks.dtype)[None]

    def inwards(update: Array, layer: Array) -> tuple[Array, tuple[Array, Array]]:
        below, pivot, above = layer[0], layer[1] - update, layer[2]
        if symmetric:
            left = inverse_root(pivot, jnp.full((count, width), floor, blocks.dtype))
            half = inner(above, left)
            return inner(half, half), (left, half)
        left = inverse(pivot, floor)
        return inner(above, inner(below.mT, left)), (left, above)

    def outwards(previous: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        left, half = layer
        rows = -inner(inner(previous, half.mT), left.mT)
        return rows, rows

    left, half = lax.scan(inwards, jnp.zeros_like(blocks[0, 0]), blocks, reverse=True)[1]
    half = half.at[0].set(left[0].mT if symmetric else identity)  # so that the recursion also gives X_0, from -I
    rows = lax.scan(outwards, jnp.broadcast_to(-identity[:, :own], (count, own, width)), (left, half))[1]
    return rows.transpose(1, 2, 0, 3).reshape(count, own, -1)


@lru_cache(maxsize=4)
def _plan(graph: Graph, omega: int, max_bytes: float, dtype: Any) -> tuple[WindowFrame, tuple[Post, ...], _Tables]:
    """The tables of all devices, with the nodes of each in chunks."""

    def check(needed: int) -> None:
        alternative = "a smaller omega, `Banded()` for a chain or ring, or `Krylov()` if a row touches many blocks,"
        check_size("Overlap", f"its neighbourhoods at omega = {omega}", needed, max_bytes, alternative)

    found, nodes = layers(graph, omega, check), nodes_of(graph)
    widths = [max(int(np.diff(layer.indptr).max()), 1) for layer in found]
    count, depth, own, width = len(nodes.device), len(found), widths[0], max(widths)
    work = 3 * depth * width**2
    check((count * depth * width * (own + 1) + 3 * work) * dtype.itemsize)

    rows = np.full((count, depth, width), -1, np.int32)
    for level, (node, row) in enumerate(map(entries, found)):
        rows[node, level, ranks(node)] = row
    reach = sum(found[1:], found[0])
    frames, places = plan_frame(graph, reach)
    degrees = np.maximum(nodes.weight @ found[0], 1)
    shares = np.where(rows[:, 0, :own] < 0, 0, nodes.weight[:, None] / degrees[rows[:, 0, :own]]).astype(dtype)
    flat = rows.reshape(count, -1)
    posts, neighbours = zip(*(_neighbours(graph, f, reach, flat, check) for f in range(len(graph.rows))), strict=True)

    work += sum(one.positions[0].size * one.positions.shape[2] for one in neighbours)
    most = int(np.bincount(nodes.device).max())
    chunks = -(-most // max(CHUNK_ENTRIES // work, 1))

    def chunked(values: np.ndarray) -> np.ndarray:
        fill = 0 if values.dtype.kind == "f" else NOWHERE
        padding = [(0, 0), (0, -most % chunks), *[(0, 0)] * (values.ndim - 1)]
        padded = np.pad(table(nodes.device, values, graph.devices, fill), padding, constant_values=fill)
        return padded.reshape(graph.devices, chunks, -(-most // chunks), *values.shape[1:])

    tables = _Tables(places.of(nodes.device[:, None, None], rows), shares, neighbours)  # type: ignore[arg-type]
    return frames, posts, jax.tree.map(chunked, tables)


def _neighbours(
    graph: Graph, family: int, reach: Any, rows: np.ndarray, check: Callable[[int], None]
) -> tuple[Post, _Neighbours]:
    """The paper's P_k^omega within one family, and the post that brings the terms of those on other devices."""
    nodes, touched = nodes_of(graph), graph.rows[family].array
    near = product(reach, graph.incidence()[nodes.family == family].T, check)
    check(len(rows) * int(np.diff(near.indptr).max()) * (touched.shape[1] + 1) * 8)
    node, block = entries(near)

    holder, position = np.nonzero(rows >= 0)
    keys = holder * graph.size + rows[holder, position]
    order = np.argsort(keys, kind="stable")
    wanted = np.where(touched[block] < 0, -1, node[:, None] * graph.size + touched[block])
    positions = look_up(keys[order], position[order], wanted)

    # Every device already has the sum of a uniform family's terms.
    device, needed = entries(by_device(graph, near))
    local = 1 if graph.is_uniform(family) else graph.local_count(family)
    home, index = np.divmod(needed, local)
    far = (home != device) & (not graph.is_uniform(family))
    post, slot = Post.plan(home[far], device[far], index[far], graph.devices)
    index[far] = local + slot
    blocks = look_up(device * len(touched) + needed, index, nodes.device[node] * len(touched) + block)
    return post, _Neighbours(table(node, blocks, len(rows)), table(node, positions, len(rows)))  # type: ignore[arg-type]
