"""A problem of convex and QP blocks: minimise f(x) subject to c(x) = 0 in some entries and c(x) <= 0 in others."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._point import Guess
from .._problem.lowering import Lowered
from .._problem.packing import split, stack_rows
from .._schur.convex_factor import Derivatives
from .functions import AbstractFunctions, Quadratic, Smooth, functions_of
from .layout import Dual, Jacobian, Layout, Primal, join


class Point(NamedTuple):
    """The variables and the multipliers."""

    x: Primal
    y: Dual


class Evaluation(NamedTuple):
    """The terms of the optimality conditions at a point."""

    gradient: Primal  # of the objective
    reaction: Primal  # of y . c
    c: Dual

    @property
    def stationarity(self) -> Primal:
        return self.gradient + self.reaction


class ConvexModel(eqx.Module):
    """The functions of a convex problem. An infinite bound or right-hand side makes its entry of c infinite."""

    families: tuple[AbstractFunctions, ...]
    rhs: Float[Array, " coupling"]
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Lowered) -> "ConvexModel":
        families = tuple(map(functions_of, problem.families))
        bounded = (
            any(family.lower is not None for family in families),
            any(family.upper is not None for family in families),
        )
        sizes = tuple(family.sizes for family in problem.families)  # type: ignore[attr-defined]
        runs = tuple(family.runs for family in problem.families)  # type: ignore[attr-defined]
        return cls(families, problem.rhs, Layout(problem.graph, sizes, bounded, runs))

    def expanded(self) -> "ConvexModel":
        """With constant derivatives computed once and for all. The objective may lose a constant."""
        families = tuple(
            family.expanded(count) if isinstance(family, Smooth) and family.family.quadratic else family
            for family, count in zip(self.families, self.layout.counts, strict=True)
        )
        return ConvexModel(families, self.rhs, self.layout)

    @property
    def is_quadratic(self) -> bool:
        return all(isinstance(family, Quadratic) for family in self.families)

    def start(self) -> Primal:
        """The user's start, strictly inside the bounds."""
        return join([family.start(count) for family, count in zip(self.families, self.layout.counts, strict=True)])

    def box(self) -> tuple[Primal, Primal]:
        """The lower and the upper bounds."""
        layout = self.layout
        shapes = [(count, n) for count, (n, _, _) in zip(layout.counts, layout.sizes, strict=True)]
        lower, upper = zip(
            *(family.box(shape) for family, shape in zip(self.families, shapes, strict=True)), strict=True
        )
        return join(layout.graph.without_padding(lower, -jnp.inf)), join(layout.graph.without_padding(upper, jnp.inf))

    def costs(self, x: Primal) -> Float[Array, " blocks"]:
        """Each block's objective."""
        costs = [family.objective(part) for family, part in zip(self.families, self.layout.blocks(x), strict=True)]
        return join(self.layout.graph.without_padding(costs))

    def objective(self, x: Primal) -> Float[Array, ""]:
        return self.layout.graph.total(self.costs(x))

    def constraints(self, x: Primal) -> Dual:
        layout, (lower, upper) = self.layout, self.box()
        values = [family.constraints(part) for family, part in zip(self.families, layout.blocks(x), strict=True)]
        local, terms = (layout.graph.without_padding(parts) for parts in zip(*values, strict=True))
        return layout.join(join([*local, layout.graph.scatter(terms) - self.rhs]), lower - x, x - upper)

    def evaluate(self, point: Point) -> Evaluation:
        layout = self.layout
        rows, lower, upper = layout.split(point.y)
        inputs = zip(self.families, layout.blocks(point.x), layout.multipliers(rows), strict=True)
        slopes = [family.slopes(x, y) for family, x, y in inputs]
        gradient, reaction = (join(layout.graph.without_padding(parts)) for parts in zip(*slopes, strict=True))
        return Evaluation(gradient, reaction - lower + upper, self.constraints(point.x))

    def jacobian(self, point: Point) -> Jacobian:
        layout = self.layout
        inputs = zip(self.families, layout.blocks(point.x), layout.multipliers(layout.split(point.y)[0]), strict=True)
        found = [family.derivatives(x, y) for family, x, y in inputs]
        local, coupling = (
            layout.graph.without_padding([f.local for f in found]),
            layout.graph.without_padding([f.coupling for f in found]),
        )
        return Jacobian(tuple(map(Derivatives, (f.hessian for f in found), local, coupling)), layout)

    def at_origin(self) -> Evaluation:
        """A quadratic model at x = 0 and y = 0, which needs no product."""
        layout, (lower, upper) = self.layout.seldom_run, self.box()
        values = [family.at_origin(count) for family, count in zip(self.families, layout.counts, strict=True)]  # type: ignore[attr-defined]
        q, local, terms = (layout.graph.without_padding(parts) for parts in zip(*values, strict=True))
        c = layout.join(join([*local, layout.graph.scatter(terms) - self.rhs], fused=True), lower, -upper)
        return Evaluation(join(q), jnp.zeros_like(lower), c)

    def point(self, guess: Guess) -> Point:
        """Each family's z, and the coupling multipliers, as flat vectors."""
        pairs = zip(guess.z, self.layout.sizes, strict=True)
        x, rows, lower, upper = zip(*(split(z, [n, eq + ineq, n, n]) for z, (n, eq, ineq) in pairs), strict=True)
        return Point(join(x), self.layout.join(join([*rows, guess.y]), join(lower), join(upper)))

    def guess(self, point: Point) -> Guess:
        """The inverse of `point`."""
        layout = self.layout
        rows, lower, upper = layout.split(point.y)
        local, coupling = layout.families(rows)
        parts = zip(layout.blocks(point.x), local, layout.blocks(lower), layout.blocks(upper), strict=True)
        return Guess(tuple(stack_rows(list(part)) for part in parts), coupling)
