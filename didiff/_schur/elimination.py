"""The one kernel behind every Newton step, polishing and every derivative.

With local Jacobians K_i, and weights a and b on the coupling rows, it solves

    K_i u_i + E_i y                = r_i     for every block i
    a * sum_i C_i u_i  -  b * y    = r

by eliminating each u_i. That leaves the Schur complement, which is the paper's coupling matrix up to row scaling:

    S = a * sum_i C_i K_i^-1 E_i + diag(b),        S y = a * sum_i C_i K_i^-1 r_i - r.

All factors are regularised, so they exist even where a K_i or S is singular. `refine` removes the bias.
"""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._numerics.batched import rsqrt
from .._numerics.tolerances import Tolerances
from .._problem.graph import Graph
from .coupling.banded import Banded
from .coupling.base import AbstractCoupling, CouplingSystem
from .coupling.dense import Dense
from .coupling.sparse import Sparse
from .coupling.substructures import Substructures


class AbstractLocalFactor(eqx.Module):
    """The factored Jacobians of one family's blocks."""

    @abc.abstractmethod
    def terms(self) -> tuple[Float[Array, "#N r r"], Float[Array, "#N r"]]:
        """C_i K_i^-1 E_i, summed if the family is uniform, and the size of its diagonal before any cancellation."""

    @abc.abstractmethod
    def condense(self, rhs: Any, transpose: bool) -> tuple[Any, Float[Array, "N r"]]:
        """Work to keep for `expand`, and C_i K_i^-1 r_i."""

    @abc.abstractmethod
    def expand(self, work: Any, y: Float[Array, "#N r"], transpose: bool) -> Any:
        """K_i^-1 (r_i - E_i y)."""


class CouplingRows(eqx.Module):
    """The weights of the coupling rows, and a typical size of the diagonal of S for rows that have none.

    Attributes:
        a: None is one, and promises that S is symmetric.
        sizes: the sum of the sizes that the blocks' `terms` give, if it is known already.
    """

    b: Float[Array, " rows"]
    typical: Float[Array, " rows"]
    a: Float[Array, " rows"] | None = None
    sizes: Float[Array, " rows"] | None = None


class Elimination(eqx.Module):
    """The factored system."""

    blocks: tuple[AbstractLocalFactor, ...]
    rows: CouplingRows
    scale: Float[Array, " rows"]
    coupling: AbstractCoupling
    state: Any
    graph: Graph = eqx.field(static=True)

    def solve(self, local: Sequence[Any], rhs: Float[Array, " rows"], transpose: bool = False) -> tuple[list, Array]:
        """Each family's u, and y. `local` holds each family's right-hand side."""
        work, terms = zip(*(f.condense(r, transpose) for f, r in zip(self.blocks, local, strict=True)), strict=True)
        a = 1.0 if self.rows.a is None else self.rows.a
        before, after = (1.0, a) if transpose else (a, 1.0)
        y = before * self.graph.scatter_here(terms) - self.graph.part_of(rhs)
        if self.graph.size:
            y = self.scale * self.coupling.solve_sum(self.state, self.graph, self.scale * y, transpose)
        shares = self.graph.gather(after * y)
        return [f.expand(w, share, transpose) for f, w, share in zip(self.blocks, work, shares, strict=True)], y

    def through(self, coupling: AbstractCoupling) -> "Elimination":
        """The same local factors with another coupling solver."""
        return eliminate(self.graph, self.blocks, self.rows, coupling)


def eliminate(
    graph: Graph, blocks: Sequence[AbstractLocalFactor], rows: CouplingRows, coupling: AbstractCoupling
) -> Elimination:
    """Assemble S from the blocks' terms, scale it to a diagonal of order one, and factor it."""
    if not graph.size:
        return Elimination(tuple(blocks), rows, rows.b, coupling, None, graph)
    if graph.own and isinstance(coupling, Dense | Banded | Sparse):
        coupling = Substructures(coupling)
    terms, sizes = zip(*(block.terms() for block in blocks), strict=True)
    a = 1.0 if rows.a is None else rows.a
    size = a * ((graph.scatter(sizes) if rows.sizes is None else rows.sizes) + rows.typical)
    scale = rsqrt(size + rows.b)
    scaled = tuple(
        left[:, :, None] * term * right[:, None, :]
        for left, term, right in zip(graph.gather(a * scale), terms, graph.gather(scale), strict=True)
    )
    system = CouplingSystem(scaled, (rows.b + Tolerances(size).pivot_noise * size) * scale**2, graph, rows.a is None)
    return Elimination(tuple(blocks), rows, scale, coupling, coupling.factor(system), graph)
