"""The linear system of a step along the path, of polishing, and of the derivative of a convex problem.

    [ H   J' ] [ dx ]   [ force  ]
    [ J  -W  ] [ dy ] = [ target ]

The scaling W is slack over multiplier at an interior point, and zero for a constraint that holds with equality.
A constraint that is not `active` drops out: its row reads -dy * scale = target.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.batched import rsqrt
from .._numerics.fusion import together
from .._numerics.loop import traced_once
from .._numerics.tolerances import Tolerances
from .._schur.border import BorderFactor
from .._schur.convex_factor import FoldedFactor, Reduced, Wide, factor_rows, fold, reduce, should_fold
from .._schur.coupling.base import AbstractCoupling
from .._schur.elimination import AbstractLocalFactor, CouplingRows, Elimination, eliminate
from .._schur.epigraph_factor import factor_epigraphs
from .._schur.refine import AbstractSystem, Vector
from .frames import Frames
from .functions import Quadratic
from .layout import Dual, Jacobian, Layout, Mask, Primal, Rows, cut, join
from .model import ConvexModel, Point
from .scaling import Scales


class FamilyConstants(eqx.Module):
    """What never changes in one family's factors.

    Attributes:
        reduced: the family with its variables eliminated, if neither bounds nor functions change that.
        wide: its coupling Jacobian as one matrix, if that is faster.
        diagonal: whether anything is ever added to the diagonal of its Hessian.
    """

    reduced: Reduced | None
    wide: Wide | None
    diagonal: bool = eqx.field(static=True)


class Constants(eqx.Module):
    """Those of each family, and if all are `reduced`, the `sizes` of the coupling rows, which saves an exchange."""

    families: tuple[FamilyConstants, ...]
    sizes: Array | None


def constant_factors(model: ConvexModel, jacobian: Jacobian, scales: Scales) -> Constants:
    layout = model.layout

    def constants(index: int, typical: Array) -> FamilyConstants:
        family, derivatives = model.families[index], jacobian.families[index]
        uniform = layout.graph.is_uniform(index)
        bounded = family.lower is not None or family.upper is not None
        diagonal = bounded or layout.has_cones or not model.is_quadratic
        varies = diagonal or _folds(layout, index) or derivatives.epigraphs is not None
        reduced = None if varies else reduce(derivatives, None, typical, uniform)
        wide = isinstance(family, Quadratic) and uniform and derivatives.hessian.ndim == 2
        wide = wide and len(derivatives.coupling) > 1
        return FamilyConstants(reduced, Wide.of(derivatives) if wide else None, diagonal)

    families = tuple(constants(*pair) for pair in enumerate(layout.blocks(scales.curvature)))
    sizes = [family.reduced.sizes for family in families if family.reduced is not None]
    return Constants(families, layout.graph.scatter(sizes) if len(sizes) == len(families) else None)


def _folds(layout: Layout, family: int) -> bool:
    n, _, ineq = layout.sizes[family]
    return should_fold(n, ineq, bool(layout.runs[family]))


class Matrix(NamedTuple):
    """The matrix above."""

    jacobian: Jacobian
    active: Mask
    W: Dual
    scales: Scales

    @classmethod
    def of(cls, frames: Frames, jacobian: Jacobian, active: Mask, W: Dual, scales: Scales) -> "Matrix":
        """From the user's rows. The curved cones bring their own frames and scalings."""
        turned = frames.jacobian(jacobian)
        return cls(turned, frames.active(active), frames.W(W), frames.equilibrated(frames.scales(scales), turned))

    @property
    def curvature(self) -> Primal:
        """A size of the Hessian's diagonal that is never zero.

        A shared variable gets one block's part. Beside the sum over all blocks, a direction that none of them resists,
        as a softmax has, would look singular in float32.
        """
        return self.jacobian.layout.per_block(self.scales.curvature) + jnp.abs(self.jacobian.curvature)

    @property
    def stiffness(self) -> tuple[Primal | None, Primal | None]:
        """One over the W of the lower and of the upper bounds, which are eliminated first."""
        layout, most = self.jacobian.layout, self.curvature / Tolerances(self.W).rigid
        _, *bounds = layout.split(jnp.where(self.active, self.W, self.loosest))
        pairs = zip(bounds, layout.bounded, strict=True)
        low, high = (jnp.minimum(1 / bound, most) if present else None for bound, present in pairs)
        return together(low, high)

    @property
    def loosest(self) -> Dual:
        """The W with which the factors leave a row out."""
        return self.scales.W / Tolerances(self.W).rigid


class Factors(NamedTuple):
    elimination: Elimination
    border: BorderFactor | None
    stiffness: tuple[Primal | None, Primal | None]


def factor(
    matrix: Matrix,
    damping: Array,
    proximal: Primal | None,
    constants: Constants,
    coupling: AbstractCoupling,
) -> Factors:
    """Factor the matrix, with `damping` times its scale added to W and `proximal` to its curvature."""
    layout, scales = matrix.jacobian.layout, matrix.scales
    if layout.shared:  # Every row is folded into the shared variables' curvature.
        damping = jnp.maximum(damping, Tolerances(damping).folded_damping)
    damped = matrix.W + damping * scales.W
    damped = jnp.where(matrix.active, jnp.minimum(damped, matrix.loosest), matrix.loosest)
    local, coupled = layout.families(layout.split(damped)[0])
    local_scales, coupled_scales = layout.families(layout.split(scales.W)[0])
    bounds, curvature = matrix.stiffness, layout.per_block(scales.curvature)
    stiffness = sum((part for part in (*bounds, proximal) if part is not None), jnp.zeros_like(curvature))
    added, typical = layout.blocks(stiffness), layout.blocks(curvature)

    def local_factor(index: int) -> AbstractLocalFactor:
        derivatives, known, (_, eq, _) = matrix.jacobian.families[index], constants.families[index], layout.sizes[index]
        rows, row_scales, uniform = local[index], local_scales[index], layout.graph.is_uniform(index)
        diagonal = added[index] if known.diagonal else None
        if derivatives.epigraphs is not None:
            kept = derivatives.epigraphs.clusters.kept
            weights, kept_rows = _weights(rows, row_scales)[:, kept:], (rows[:, :kept], row_scales[:, :kept])
            options = uniform, proximal is not None
            return factor_epigraphs(derivatives, added[index], typical[index], weights, kept_rows, *options)
        if not _folds(layout, index):
            reduced = known.reduced or reduce(derivatives, diagonal, typical[index], uniform, known.wide)
            return factor_rows(reduced, rows, row_scales)
        weights = _weights(rows, row_scales)[:, eq:]
        A, G = jnp.split(derivatives.local, [eq], axis=1)
        derivatives = fold(replace(derivatives, local=A), G, weights)
        rest = factor_rows(reduce(derivatives, diagonal, typical[index], uniform), rows[:, :eq], row_scales[:, :eq])
        return FoldedFactor(rest, G, weights)

    blocks = [local_factor(index) for index in range(len(layout.sizes))]
    elimination = eliminate(
        layout.graph, blocks, CouplingRows(coupled, coupled_scales, sizes=constants.sizes), coupling
    )
    if (border := matrix.jacobian.border) is None:
        return Factors(elimination, None, bounds)
    mixed = jnp.zeros((layout.shared, layout.own), stiffness.dtype) if border.mixed is None else border.mixed
    corner, solve = border.corner + jnp.diag(stiffness[layout.own :]), partial(_solve_own, elimination, layout, False)
    columns, reaction = (mixed, border.rows), partial(border.reaction, layout)
    return Factors(elimination, BorderFactor.of(solve, columns, reaction, corner, curvature[layout.own :]), bounds)


def _weights(W: Array, scales: Array) -> Array:
    """With which rows are folded into the Hessian."""
    return 1 / jnp.maximum(W, Tolerances(W).folded_damping * scales)


def _solve_own(
    elimination: Elimination, layout: Layout, transpose: bool, force: Array, target: Rows
) -> tuple[Array, Rows]:
    """The blocks' own variables and the multipliers of the rows, while the shared variables stand still."""
    (local, coupling), forces = layout.families(target), cut(force, layout.pieces[: len(layout.sizes)])
    blocks, y = elimination.solve(list(zip(forces, local, strict=True)), coupling, transpose)
    return join([x for x, _ in blocks]), layout.rows([rows for _, rows in blocks], y)


class KKTSystem(AbstractSystem):
    """The matrix with its factors. It is symmetric, and acts on dx and dy laid end to end.

    Attributes:
        proximal: the curvature that a line search has added to H. Unlike the regularisation, refinement keeps it.
    """

    border: BorderFactor | None
    stiffness: tuple[Primal | None, Primal | None]
    matrix: Matrix
    proximal: Primal | None = None

    @partial(traced_once, static_argnames="transpose")
    def step(self, force: Primal, target: Dual, transpose: bool = False) -> Point:
        """One solve with the factors, for a target that is zero where a constraint is not active."""
        matrix, layout = self.matrix, self.matrix.jacobian.layout
        low, high = (0 if side is None else side for side in self.stiffness)
        rows, lower, upper = layout.split(target)
        force = force - low * lower + high * upper
        dx, dy = _solve_own(self.elimination, layout, transpose, force[: layout.own], rows)
        if self.border is not None and (border := matrix.jacobian.border) is not None:
            (dx, dy), dw = self.border.completed((dx, dy), force[layout.own :] - border.reaction(layout, dx, dy))
            dx = join([dx, dw])
        dy = layout.join(dy, -low * (dx + lower), high * (dx - upper))
        return Point(dx, jnp.where(matrix.active, dy, 0))

    @partial(traced_once, static_argnames="transpose")
    def solve(self, rhs: Vector, transpose: bool) -> tuple[Vector, Array]:
        """As in the base class, but traced once, since `custom_linear_solve` asks for it twice."""
        return AbstractSystem.solve(self, rhs, transpose)

    def refined_step(self, force: Primal, target: Dual) -> Point:
        """The same step exactly. Where rows are nearly dependent, one solve goes only a little of the way."""
        return self._halves(self.refined(join([force, target], fused=True)))

    def apply(self, u: Vector, transpose: bool) -> Vector:
        (jacobian, active, W, scales), (dx, dy) = self.matrix, self._halves(u)
        rows, lower, upper = jacobian.layout.split(jnp.where(active, dy, 0))
        force = jacobian.hvp(dx) + jacobian.vjp(rows) - lower + upper
        if self.proximal is not None:
            force += self.proximal * dx
        change = jacobian.layout.join(jacobian.jvp(dx), -dx, dx) - W * dy
        return join([force, jnp.where(active, change, -scales.W * dy)])

    def approximate(self, rhs: Vector, transpose: bool) -> Vector:
        # The multiplier of a rigid bound is its huge stiffness times a difference, which must not be one of rounding.
        # So such a bound moves its variable directly. What that does to the rest is left to the next pass, if any.
        (jacobian, active, W, scales), (force, target) = self.matrix, self._halves(rhs)
        layout, tight = jacobian.layout.with_fusion, Tolerances(rhs).negligible / self.matrix.curvature
        rigid = active & (layout.join(jnp.zeros_like(layout.split(target)[0]), tight, tight) > W)
        _, lower, upper = layout.split(jnp.where(rigid, target, 0))
        if self.elimination.coupling.truncated and any(layout.bounded):
            force, target = self._halves(rhs - self.apply(join([upper - lower, jnp.zeros_like(target)]), transpose))
        dx, dy = self.step(force, jnp.where(active & ~rigid, target, 0), transpose)
        return join([dx + upper - lower, jnp.where(active, dy, -target / scales.W)])

    def scales(self) -> tuple[Vector, Vector]:
        (jacobian, active, W, scales), curvature = self.matrix, self.matrix.curvature
        layout = jacobian.layout.with_fusion
        typical = layout.join(layout.split(scales.W)[0], 1 / curvature, 1 / curvature)
        diagonal = jnp.where(active, typical + W, scales.W)
        scale = rsqrt(join([curvature, diagonal], fused=True))
        return scale, scale

    def _halves(self, u: Vector) -> Point:
        return Point(*jnp.split(u, [self.matrix.jacobian.layout.variables]))
