"""The paper's decomposition once more, with devices for blocks: each eliminates the rows that it owns.

With those rows first, one device's part of the coupling matrix is

    [ A   B ]      and it adds      C - B'X,   X = A^-1 B
    [ B'  C ]

to a small matrix on the rows that are cut. Only that travels, so on a chain the traffic does not grow with N.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.batched import einsum
from ..._problem.graph import NOWHERE, Graph, Rows
from .base import AbstractCoupling, CouplingSystem
from .dense import Dense
from .neighbourhoods import entries, table
from .window import by_device, take


@dataclass(frozen=True)
class _Alone(Graph):
    """A graph in which every device has rows of its own under the same numbers, so that nothing is summed."""

    def sum(self, value: Any) -> Any:
        return value


class _Plan(NamedTuple):
    """The device's own rows, and all its rows, as it sees them alone; and the cut rows that each device touches."""

    inner: Graph
    local: Graph
    touched: Int[np.ndarray, "devices border"]


class _DeviceFactors(eqx.Module):
    inner: Any
    responses: Float[Array, "border own"]
    cut: Any
    graph: Graph = eqx.field(static=True)


class Substructures(AbstractCoupling):
    """A symmetric system on a graph with owned rows, with a direct solver for each device's own."""

    inner: AbstractCoupling

    def factor(self, system: CouplingSystem) -> _DeviceFactors:
        graph, own, plan = system.graph, system.graph.own, _plan(system.graph)
        inner = self.inner.factor(CouplingSystem(system.terms, system.diagonal[:own], plan.inner, True))
        if own == graph.size:
            return _DeviceFactors(inner, system.diagonal[None, :0], None, graph)

        touched, part = (
            graph.on_device(plan.touched),
            CouplingSystem(system.terms, 0 * system.diagonal, plan.local, True),
        )
        columns = jax.vmap(part.apply)(jax.nn.one_hot(own + touched, graph.size, dtype=system.diagonal.dtype))
        B, C = columns[:, :own], jax.vmap(take, (0, None))(columns[:, own:], touched)
        responses = jax.vmap(lambda column: self.inner.solve(inner, column, False))(B)

        parts = graph.everyones(C - einsum("in,jn->ij", B, responses))
        places = plan.touched[:, :, None], plan.touched[:, None, :]
        matrix = jnp.diag(system.diagonal[own:]).at[places].add(parts, mode="drop")
        return _DeviceFactors(inner, responses, Dense().factor_matrix(matrix, True), graph)

    def solve(self, state: _DeviceFactors, rhs: Array, transpose: bool) -> Array:
        return self.solve_sum(state, state.graph, state.graph.part_of(rhs), transpose)

    def solve_sum(self, state: _DeviceFactors, graph: Graph, part: Array, transpose: bool) -> Array:
        own, cut = jnp.split(part, [graph.own])
        y = self.inner.solve(state.inner, own, transpose)
        if state.cut is None:
            return y
        touched = graph.on_device(_plan(graph).touched)
        condensed = cut.at[touched].add(-einsum("in,n->i", state.responses, own), mode="drop")
        on_cut = Dense().solve(state.cut, graph.sum(condensed), transpose)
        return jnp.concatenate([y - einsum("in,i->n", state.responses, take(on_cut, touched)), on_cut])


def touched_cuts(graph: Graph) -> Int[np.ndarray, "devices border"]:
    """For each device, which of the rows that are cut its blocks touch."""
    touches = by_device(graph, graph.incidence())[:, graph.own :].toarray()
    for rows in (rows.array for rows in graph.rows if len(rows.array) == 1):
        touches[:, rows[rows >= 0] - graph.own] = True
    return table(*entries(touches), graph.devices, NOWHERE)


@lru_cache(maxsize=4)
def _plan(graph: Graph) -> _Plan:
    def alone(size: int) -> Graph:
        rows = tuple(Rows(np.where(rows.array < size, rows.array, -1)) for rows in graph.rows)
        return _Alone(size, 0, graph.counts, rows, graph.axis, graph.devices)

    return _Plan(alone(graph.own), alone(graph.size), touched_cuts(graph))
