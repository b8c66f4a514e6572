"""A problem of convex and QP blocks: minimise f(x) subject to c(x) = 0 in some entries and c(x) <= 0 in others."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.families import AbstractConvexFamily
from .._problem.lowering import Lowered
from .._problem.packing import split, stack_rows
from .._problem.point import Guess
from .functions import AbstractFunctions, Quadratic, Smooth, functions_of, moved_inside
from .layout import Dual, Jacobian, Layout, Primal, join
from .shared import Tightest, bordered, first_copy, joined, summed, with_copies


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
    tightest: tuple[Tightest, Tightest] | None = None  # of the lower bounds, and of minus the upper bounds
    expansion: tuple[Evaluation, Jacobian] | None = None  # about the origin, which spares making the blocks' copies

    @classmethod
    def of(cls, problem: Lowered) -> "ConvexModel":
        given = cast(tuple[AbstractConvexFamily, ...], problem.families)
        families = tuple(map(functions_of, given))
        bounded = (
            any(family.lower is not None for family in families),
            any(family.upper is not None for family in families),
        )
        sizes = tuple((family.sizes[0] - len(family.shared), *family.sizes[1:]) for family in given)
        runs, places = tuple(family.runs for family in given), tuple(family.shared for family in given)
        model = cls(families, problem.rhs, Layout(problem.graph, sizes, bounded, runs, places))
        if not model.layout.shared:
            return model
        lower, upper = model._boxes([1] * len(families))  # Bounds that all blocks share are not written out.
        tightest = Tightest.of(model.layout, lower), Tightest.of(model.layout, [-bound for bound in upper])
        return replace(model, tightest=tightest)

    def expanded(self) -> "ConvexModel":
        """With constant derivatives computed once and for all. The objective may lose a constant."""
        families = tuple(
            family.expanded(count) if isinstance(family, Smooth) and family.family.quadratic else family
            for family, count in zip(self.families, self.layout.counts, strict=True)
        )
        graph, tested = self.layout.graph, []
        for index, family in enumerate(families):
            if isinstance(family, Quadratic) and graph.is_uniform(index) and not graph.is_padded(index):
                family = replace(family, matrices=family.matrices.tested())
            tested.append(family)
        model = replace(self, families=tuple(tested))
        if not (model.is_quadratic and model.layout.shared):
            return model
        origin = model.at_origin()
        return replace(model, expansion=(origin, model.jacobian(Point(origin.reaction, origin.c))))

    @property
    def is_quadratic(self) -> bool:
        return all(isinstance(family, Quadratic) for family in self.families)

    def start(self) -> Primal:
        """The user's start, strictly inside the bounds."""
        layout = self.layout
        starts = [family.start(count) for family, count in zip(self.families, layout.counts, strict=True)]
        if self.tightest is None:
            return join(starts)
        x0, (lower, upper) = first_copy(layout, [family.x0 for family in self.families]), self.tightest
        return joined(layout, starts, moved_inside(x0, lower.bound, -upper.bound))

    def box(self) -> tuple[Primal, Primal]:
        """The lower and the upper bounds."""
        shared = (None, None) if self.tightest is None else (self.tightest[0].bound, -self.tightest[1].bound)
        lower, upper = (
            joined(self.layout, *pair) for pair in zip(self._boxes(self.layout.counts), shared, strict=True)
        )
        return lower, upper

    def barriers(self) -> Dual | int:
        """How many times each constraint counts under smoothing: a shared variable's bound once for each block."""
        if self.tightest is None:
            return 1
        ones = jnp.ones(self.layout.own, self.rhs.dtype)
        counts = (join([ones, jnp.maximum(side.finite, 1)]) for side in self.tightest)
        return self.layout.join(jnp.ones_like(self.layout.no_rows, ones.dtype), *counts)

    def costs(self, x: Primal) -> Float[Array, " blocks"]:
        """Each block's objective."""
        costs = [
            family.objective(part) for family, part in zip(self.families, with_copies(self.layout, x), strict=True)
        ]
        return join(self.layout.graph.without_padding(costs))

    def objective(self, x: Primal) -> Float[Array, ""]:
        return self.layout.graph.total(self.costs(x))

    def constraints(self, x: Primal) -> Dual:
        layout, (lower, upper) = self.layout, self.box()
        if self.expansion is not None:
            origin, jacobian = self.expansion
            return origin.c + layout.join(jacobian.jvp(x), -x, x)
        values = [family.constraints(part) for family, part in zip(self.families, with_copies(layout, x), strict=True)]
        local, terms = (layout.graph.without_padding(parts) for parts in zip(*values, strict=True))
        return layout.join(layout.rows(local, layout.graph.scatter(terms) - self.rhs), lower - x, x - upper)

    def evaluate(self, point: Point) -> Evaluation:
        layout = self.layout
        rows, lower, upper = layout.split(point.y)
        if self.expansion is not None:
            origin, jacobian = self.expansion
            gradient, reaction = origin.gradient + jacobian.hvp(point.x), jacobian.vjp(rows)
        else:
            inputs = zip(self.families, with_copies(layout, point.x), layout.multipliers(rows), strict=True)
            slopes = zip(*(family.slopes(x, y) for family, x, y in inputs), strict=True)
            gradient, reaction = (summed(layout, layout.graph.without_padding(parts)) for parts in slopes)
        return Evaluation(gradient, reaction - lower + upper, self.constraints(point.x))

    def slope_terms(self, point: Point, gradient: Primal) -> Primal:
        """The size of the objective's gradient, before the blocks' parts in a shared variable cancel."""
        layout = self.layout
        if not layout.shared:
            return jnp.abs(gradient)
        inputs = zip(
            self.families, with_copies(layout, point.x), layout.multipliers(layout.split(point.y)[0]), strict=True
        )
        return summed(layout, layout.graph.without_padding([jnp.abs(f.slopes(x, y)[0]) for f, x, y in inputs]))

    def jacobian(self, point: Point) -> Jacobian:
        if self.expansion is not None:
            return self.expansion[1]
        layout, multipliers = self.layout, self.layout.multipliers(self.layout.split(point.y)[0])
        inputs = zip(self.families, with_copies(layout, point.x), multipliers, strict=True)
        found = [family.derivatives(x, y) for family, x, y in inputs]
        return bordered(layout, [f.map_rows(partial(layout.graph.masked, index)) for index, f in enumerate(found)])

    def at_origin(self) -> Evaluation:
        """A quadratic model at x = 0 and y = 0, which needs no product."""
        if self.expansion is not None:
            return self.expansion[0]
        layout, (lower, upper) = self.layout.with_fusion, self.box()
        values = [family.at_origin(count) for family, count in zip(self.families, layout.counts, strict=True)]  # type: ignore[attr-defined]
        q, local, terms = (layout.graph.without_padding(parts) for parts in zip(*values, strict=True))
        c = layout.join(layout.rows(local, layout.graph.scatter(terms) - self.rhs), lower, -upper)
        return Evaluation(summed(layout, q), jnp.zeros_like(lower), c)

    def point(self, guess: Guess) -> Point:
        """Each family's z, and the coupling multipliers, as flat vectors."""
        layout, widths = self.layout, [family.x0.shape[1] for family in self.families]
        triples = zip(guess.z, widths, layout.sizes, strict=True)
        x, rows, *bounds = zip(*(split(z, [n, eq + ineq, n, n]) for z, n, (_, eq, ineq) in triples), strict=True)
        if not layout.shared:
            return Point(join(x), layout.join(layout.rows(rows, guess.y), *map(join, bounds)))
        total, lower, upper = (summed(layout, layout.graph.without_padding(parts)) for parts in (x, *bounds))
        return Point(layout.per_block(total), layout.join(layout.rows(rows, guess.y), lower, upper))

    def guess(self, point: Point) -> Guess:
        """The inverse of `point`."""
        layout = self.layout
        rows, *bounds = layout.split(point.y)
        local, coupling = layout.families(rows)
        if self.tightest is None:
            lower, upper = map(layout.blocks, bounds)
        else:
            lower, upper = (side.shared_out(layout, y) for side, y in zip(self.tightest, bounds, strict=True))
        parts = zip(with_copies(layout, point.x), local, lower, upper, strict=True)
        return Guess(tuple(stack_rows(list(part)) for part in parts), coupling)

    def _boxes(self, counts: list[int]) -> tuple[list[Array], list[Array]]:
        """Each family's bounds on its whole x, for at least so many blocks."""
        graph, pairs = self.layout.graph, zip(self.families, counts, strict=True)
        lower, upper = zip(*(family.box((count, family.x0.shape[1])) for family, count in pairs), strict=True)
        return graph.without_padding(lower, -jnp.inf), graph.without_padding(upper, jnp.inf)
