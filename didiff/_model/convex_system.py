"""The linear system of an interior-point step, of polishing, and of the derivative of a convex problem.

    [ H   J' ] [ dx ]   [ force  ]
    [ J  -D  ] [ dy ] = [ target ]

The compliance D is slack over multiplier at an interior point, and zero for a constraint that holds with equality.
A constraint that is not `held` drops out: its row reads -dy * unit = target.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._schur.batched import epsilon
from .._schur.convex_factor import FoldedFactor, factor_rows, fold, reduce, should_fold
from .._schur.coupling.base import AbstractCoupling
from .._schur.elimination import AbstractLocalFactor, CouplingRows, eliminate
from .._schur.refine import AbstractSystem, Vector
from .convex import Point
from .layout import Dual, Jacobian, Primal, join
from .setting import Mask, Setting
from .units import Units


class ConvexSystem(AbstractSystem):
    """Acts on dx and dy laid end to end. It is symmetric."""

    jacobian: Jacobian
    units: Units
    held: Mask
    compliance: Dual
    stiffness: tuple[Primal, Primal]  # of the lower and the upper bounds: 1 / compliance

    def step(self, force: Primal, target: Dual, transpose: bool = False) -> Point:
        """One solve with the factors, for a target that is zero where a constraint is not held."""
        layout, (low, high) = self.jacobian.layout, self.stiffness
        rows, lower, upper = layout.split(target)
        local, coupling = layout.families(rows)
        pairs = list(zip(layout.blocks(force - low * lower + high * upper), local, strict=True))
        blocks, y = self.elimination.solve(pairs, coupling, transpose)
        dx = join([x for x, _ in blocks])
        dy = jnp.where(layout.split(self.held)[0], join([*(rows for _, rows in blocks), y]), 0)
        return Point(dx, layout.join(dy, -low * (dx + lower), high * (dx - upper)))

    def image(self, step: Point) -> tuple[Primal, Dual]:
        """The matrix times a step that is zero where a constraint is not held."""
        jacobian, layout = self.jacobian, self.jacobian.layout
        rows, lower, upper = layout.split(step.y)
        change = layout.join(jacobian.push(step.x), -step.x, step.x) - self.compliance * step.y
        return jacobian.bend(step.x) + jacobian.pull(rows) - lower + upper, jnp.where(self.held, change, 0)

    def apply(self, u: Vector, transpose: bool) -> Vector:
        dx, dy = self.halves(u)
        force, target = self.image(Point(dx, jnp.where(self.held, dy, 0)))
        return join([force, jnp.where(self.held, target, -self.units.compliance * dy)])

    def approximate(self, rhs: Vector, transpose: bool) -> Vector:
        force, target = self.halves(rhs)
        dx, dy = self.step(force, jnp.where(self.held, target, 0), transpose)
        return join([dx, jnp.where(self.held, dy, -target / self.units.compliance)])

    def scales(self) -> tuple[Vector, Vector]:
        diagonal = [self.units.curvature + jnp.abs(self.jacobian.curvature), self.units.compliance + self.compliance]
        scale = lax.rsqrt(join(diagonal))
        return scale, scale

    def head_start(self, rhs: Vector) -> Vector | None:
        # The multiplier of a rigid bound is its huge stiffness times a difference, which must not be one of rounding.
        layout, target = self.jacobian.layout, self.halves(rhs)[1]
        if not any(layout.bounded):
            return None
        rigid = self.held & (self.compliance < epsilon(rhs) ** 0.5 * self.units.compliance)
        _, lower, upper = layout.split(jnp.where(rigid, target, 0))
        return join([upper - lower, jnp.zeros_like(target)])

    def halves(self, u: Vector) -> Point:
        return Point(*jnp.split(u, [len(self.units.x)]))


def linearise(
    setting: Setting,
    point: Point,
    units: Units,
    held: Mask,
    compliance: Dual,
    damping: Array | float,
    coupling: AbstractCoupling,
) -> ConvexSystem:
    """Factor the system at a point, with `damping` units of compliance added to every row that is no bound."""
    model, layout, jacobian = setting.model, setting.model.layout, setting.model.jacobian(point)
    eps, unit = epsilon(compliance), units.compliance
    compliance = jnp.where(held, compliance, 0)
    _, low, high = layout.split(jnp.where(held, 1 / jnp.maximum(compliance, eps**2 * unit), 0))
    soft = jnp.where(
        held, jnp.minimum(compliance + damping / jnp.maximum(units.balance, 1) * unit, unit / eps**2), unit / eps**2
    )
    (local, coupled), (local_units, coupled_units) = (layout.families(layout.split(rows)[0]) for rows in (soft, unit))
    stiffness, typical = layout.blocks(low + high), layout.blocks(units.balance * units.curvature)

    def factor(family: int) -> AbstractLocalFactor:
        piece, derivatives, (n, eq, ineq) = model.pieces[family], jacobian.families[family], layout.sizes[family]
        rows, row_units, summed = local[family], local_units[family], layout.graph.is_uniform(family)
        bounds = None if piece.lower is None and piece.upper is None else stiffness[family]
        if not should_fold(n, ineq):
            reduced = setting.reduced[family] or reduce(
                derivatives, bounds, typical[family], summed, setting.wide[family]
            )
            return factor_rows(reduced, rows, row_units)
        weights: Array = 1 / jnp.maximum(rows, eps**0.6 * row_units)[:, eq:]
        derivatives, G = fold(derivatives, eq, weights)
        rest = factor_rows(reduce(derivatives, bounds, typical[family], summed), rows[:, :eq], row_units[:, :eq])
        return FoldedFactor(rest, G, weights)

    blocks = [factor(family) for family in range(len(model.pieces))]
    elimination = eliminate(layout.graph, blocks, CouplingRows(coupled, coupled_units), coupling)
    return ConvexSystem(elimination, jacobian, units, held, compliance, (low, high))
