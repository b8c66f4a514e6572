"""A problem as the root of its blocks' residuals and its coupling conditions. This serves blocks of every kind."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._convex.layout import cut, join
from .._derivative.optimum import AbstractOptimum
from .._numerics.batched import matvec, rmatvec
from .._numerics.tolerances import Tolerances
from .._problem.graph import Graph
from .._problem.lowering import Lowered
from .._problem.point import Guess
from .._schur.coupling.base import AbstractCoupling
from .._schur.elimination import CouplingRows, eliminate
from .._schur.general_factor import BlockJacobians, factor_blocks
from .._schur.refine import AbstractSystem, Vector
from .residuals import AbstractResidual, residual_of

Rows = Float[Array, " rows"]


class Linear(NamedTuple):
    """The Jacobian of all blocks' residuals and of the sums of their coupling terms."""

    families: tuple[BlockJacobians, ...]
    graph: Graph

    def apply(self, u: Guess, transpose: bool = False) -> Guess:
        triples = list(zip(self.families, u.z, self.graph.gather(u.y), strict=True))
        if transpose:
            local = tuple(rmatvec(K, z) + rmatvec(C, y) for (K, _, C), z, y in triples)
            return Guess(local, self.graph.scatter([rmatvec(E, z) for (_, E, _), z, _ in triples]))
        local = tuple(matvec(K, z) + matvec(E, y) for (K, E, _), z, y in triples)
        return Guess(local, self.graph.scatter([matvec(C, z) for (_, _, C), z, _ in triples]))

    def magnitudes(self) -> "Linear":
        return Linear(tuple(BlockJacobians(*map(jnp.abs, family)) for family in self.families), self.graph)

    def row_norms(self) -> Rows:
        """Of each coupling row in z, or one for a row of zeros."""
        squares = self.graph.scatter([jnp.sum(family.C**2, axis=2) for family in self.families])
        return jnp.sqrt(jnp.where(squares > 0, squares, 1))


class RootModel(eqx.Module):
    """A block that only pads a device has the residual zero, and no part in the coupling."""

    families: tuple[AbstractResidual, ...]
    rhs: Rows
    graph: Graph = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Lowered) -> "RootModel":
        return cls(tuple(map(residual_of, problem.families)), problem.rhs, problem.graph)

    @property
    def is_inequality(self) -> Bool[Array, " rows"]:
        return jnp.arange(self.graph.size) >= self.graph.eq

    def rounded(self, radius: Array) -> "RootModel":
        return RootModel(tuple(family.rounded(radius) for family in self.families), self.rhs, self.graph)

    def start(self) -> Guess:
        z = tuple(family.start(self.graph.local_count(index)) for index, family in enumerate(self.families))
        return Guess(z, jnp.zeros_like(self.rhs))

    def evaluate(self, u: Guess) -> Guess:
        """Each block's residual, and by how much each coupling row exceeds its right-hand side."""
        values = [f.evaluate(z, y) for f, z, y in zip(self.families, u.z, self.graph.gather(u.y), strict=True)]
        local, terms = (self.graph.without_padding(parts) for parts in zip(*values, strict=True))
        return Guess(tuple(local), self.graph.scatter(terms) - self.rhs)

    def linear(self, u: Guess) -> Linear:
        found = [f.jacobians(z, y) for f, z, y in zip(self.families, u.z, self.graph.gather(u.y), strict=True)]
        E, C = self.graph.without_padding([f.E for f in found]), self.graph.without_padding([f.C for f in found])
        return Linear(tuple(map(BlockJacobians, (f.K for f in found), E, C)), self.graph)

    def completed(self, u: Guess, known: Guess, earlier: Guess) -> Guess:
        """A start for what is not known of a point."""
        z = tuple(f.completed(*parts) for f, *parts in zip(self.families, u.z, known.z, earlier.z, strict=True))
        return Guess(z, u.y)

    def objective(self, u: Guess) -> Array | None:
        costs = [family.objective(z) for family, z in zip(self.families, u.z, strict=True)]
        if any(cost is None for cost in costs):
            return None
        return self.graph.total(join(self.graph.without_padding(costs)))  # type: ignore[arg-type]


def flat(u: Guess) -> Vector:
    return join([*u.z, u.y])


def unflat(u: Vector, shapes: list[tuple[int, int]], graph: Graph) -> Guess:
    *z, y = cut(u, [*shapes, (1, graph.size)])
    return Guess(tuple(z), y[0])


class RootSystem(AbstractSystem):
    """The Jacobian in which coupling row j reads a_j * (change of the row) - b_j * (change of its multiplier)."""

    families: tuple[BlockJacobians, ...]
    a: Rows
    b: Rows

    def apply(self, u: Vector, transpose: bool) -> Vector:
        (z, y), linear = self._unflat(u), Linear(self.families, self.elimination.graph)
        local, rows = linear.apply(Guess(z, self.a * y if transpose else y), transpose)
        return flat(Guess(local, (rows if transpose else self.a * rows) - self.b * y))

    def approximate(self, rhs: Vector, transpose: bool) -> Vector:
        z, y = self.elimination.solve(*self._unflat(rhs), transpose)
        return join([*z, y])

    def scales(self) -> tuple[Vector, Vector]:
        graph = self.elimination.graph
        rows, columns = zip(*(family.scales() for family in self.families), strict=True)
        reach = graph.scatter([matvec(f.C**2, scale**2) for f, scale in zip(self.families, columns, strict=True)])
        pull = graph.scatter([rmatvec(f.E**2, scale**2) for f, scale in zip(self.families, rows, strict=True)])
        y = jnp.where(pull > 0, pull, 1) ** -0.5
        size = self.a * jnp.sqrt(reach) + self.b * y
        return join([*rows, 1 / jnp.where(size > 0, size, 1)]), join([*columns, y])

    def _unflat(self, u: Vector) -> Guess:
        return unflat(u, [family.K.shape[:2] for family in self.families], self.elimination.graph)  # type: ignore[misc]


def factor(linear: Linear, a: Rows, b: Rows, softness: Array | float, coupling: AbstractCoupling) -> RootSystem:
    """Factor the system, with `softness` times its typical diagonal added to the coupling matrix."""
    graph = linear.graph
    blocks = [factor_blocks(family, graph.is_uniform(index)) for index, family in enumerate(linear.families)]
    # Singular blocks make the diagonal huge and blocks at their bounds make it zero. The smaller guess is the safer.
    norms, diagonal = linear.row_norms() ** 2, graph.scatter([block.terms()[1] for block in blocks])
    typical = jnp.where(diagonal > 0, jnp.minimum(diagonal, norms), norms)
    rows = CouplingRows(b + a * softness * typical, typical, a, sizes=diagonal)
    return RootSystem(eliminate(graph, blocks, rows, coupling), linear.families, a, b)


class RootOptimum(AbstractOptimum):
    """The coupling rows that are `active` are equalities, and the others have no multiplier."""

    model: RootModel
    active: Bool[Array, " rows"]
    coupling: AbstractCoupling
    shapes: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def residual(self, problem: Lowered, u: Vector) -> Vector:
        guess = self.guess(u)
        local, excess = RootModel.of(problem).evaluate(guess)
        return flat(Guess(local, jnp.where(self.active, excess, -guess.y)))

    def system(self, coupling: AbstractCoupling | None) -> RootSystem:
        a = self.active.astype(self.u.dtype)
        return factor(self.model.linear(self.guess(self.u)), a, 1 - a, Tolerances(a).damping, coupling or self.coupling)

    def guess(self, u: Vector) -> Guess:
        return unflat(u, list(self.shapes), self.model.graph)

    def value(self, problem: Lowered, u: Vector) -> Array | None:
        return RootModel.of(problem).objective(self.guess(u))

    def replicated(self) -> list[slice]:
        return [slice(len(self.u) - self.model.graph.size, len(self.u))]
