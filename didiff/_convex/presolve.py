"""What is worked out once about a convex problem: the kind of each constraint, a start, scales, and faulty data."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._numerics.fusion import together
from .._numerics.tolerances import Tolerances
from .._problem.lowering import Lowered
from .._solution import Status, first_status
from .assumptions import curvature_noise, is_concave
from .cones import Cones, Nonnegative, Zero
from .curved import Curved
from .functions import Quadratic
from .kkt import Constants, constant_factors
from .layout import Dual, Jacobian, Layout, Mask, Primal
from .model import ConvexModel, Point
from .program import Program
from .scaling import Equilibration, Objective, Scales, fitted_to_data
from .start import gentle_start
from .tightness import Lifting

FIRST_REACH = 10  # times 1 + |x|: how far the first step may go along a linear tail


class Presolved(eqx.Module):
    """A convex problem, ready to be solved.

    Attributes:
        start: zero for a quadratic problem, whose first step finds the scale. Otherwise strictly inside the bounds.
        c: the constraints there, and `jacobian` the derivatives.
        counts: the nonzeros in each row and column of the Jacobian.
        proximal: the curvature to add in the first step, if the problem is not quadratic.
        fault: what is wrong with the data, or `solved`.
    """

    problem: Lowered
    program: Program
    start: Primal
    c: Dual
    jacobian: Jacobian
    scales: Scales
    counts: tuple[Array, Primal]
    proximal: Primal | None
    constants: Constants
    fault: Status

    @property
    def lifting(self) -> Lifting | None:
        return Lifting.of(self.problem, self.program.layout)


def presolve(problem: Lowered) -> Presolved:
    model = ConvexModel.of(problem).expanded()
    layout, graph, (lower, upper) = model.layout.with_fusion, problem.graph, model.box()
    fixed, crossed = compare_bounds(lower, upper)
    never, small = jnp.zeros_like(fixed), Tolerances(lower)
    # The lower bound of a fixed variable is an equality, and its upper bound does not count.
    equality = layout.join(_equality_rows(layout), fixed, never)

    y = layout.join(~layout.split(equality)[0], never, never).astype(lower.dtype)
    x = jnp.zeros_like(lower) if model.is_quadratic else gentle_start(model, y)
    at = model.at_origin() if model.is_quadratic else model.evaluate(Point(x, 0 * y))
    jacobian = model.jacobian(Point(x, 0 * y))
    scaling = Equilibration.of(jacobian, jnp.isfinite(at.c), x)

    empty = layout.join(scaling.in_row == 0, never, never)
    unmet = jnp.where(equality, jnp.abs(at.c), jnp.maximum(at.c, 0))
    absent = (empty & (equality | _is_linear(model))) | (at.c == -jnp.inf) | layout.join(layout.no_rows, never, fixed)
    cones = Cones((Zero(equality & ~absent), Nonnegative(~equality & ~absent)))
    undefined = jnp.where(equality, ~jnp.isfinite(at.c), jnp.isnan(at.c))
    if layout.has_cones:
        cones, curved = _with_curved(cones, layout, at.c, empty)
        absent = jnp.where(curved, ~cones.members, absent)
        unmet = jnp.where(curved, 0, unmet)
        undefined |= cones.in_curved & ~jnp.isfinite(at.c)
    c = jnp.where(absent, 0, at.c)

    proximal = None if model.is_quadratic else jnp.abs(at.gradient) / (FIRST_REACH * (1 + jnp.abs(x)))
    objective = Objective.of(
        layout, at.gradient, jacobian.curvature + (0 if proximal is None else proximal), lower, upper
    )
    distances = jnp.where(x == 0, jnp.minimum(objective.slope / objective.curvature, objective.largest), jnp.abs(x))
    distances = jnp.where(objective.curvature > 0, distances, jnp.abs(x))
    to_rows, missed = jnp.where(empty, 0, c), jnp.where(empty, 0, cones.plain.violation(c))
    cones, c, to_rows, missed = together(cones, c, to_rows, missed)
    scales = scaling.scales(
        objective, lambda u: fitted_to_data(u, objective, distances, to_rows, missed, graph), objective.gain(graph)
    )

    # A NaN or an infinity in a matrix spoils the count of its nonzeros, or a product.
    spoilt = ~jnp.isfinite(at.gradient + scaling.in_column + scaling.magnitudes.hvp(jnp.ones_like(x)))
    hopeless = (at.c == jnp.inf) | (absent & empty & (unmet > small.data_noise))
    crossed, spoilt, undefined, hopeless = graph.reduce([crossed, spoilt, undefined, hopeless], fused=True)
    constants = constant_factors(model, jacobian, scales)
    fault = first_status(
        (crossed > 0, Status.infeasible),
        (
            ((spoilt > 0) | (undefined > 0)) | ~(jnp.isfinite(problem.smoothing) & (problem.smoothing >= 0)),
            Status.non_finite,
        ),
        (is_concave(jacobian, curvature_noise(model, at.gradient, scales), constants), Status.not_convex),
        (hopeless > 0, Status.infeasible),
        otherwise=Status.solved,
    )
    program = Program(model, cones.measured_in(scales.pair, c), problem.smoothing)
    if layout.has_cones:
        c_scales, y_scales = program.cones.with_constant_rows(scales.pair)
        scales = scales._replace(c=c_scales, y=y_scales)
    x = jnp.where(fixed, lower, x)  # A rigid bound that had to move would lose its multiplier to rounding.
    counts = scaling.in_row, scaling.in_column
    return Presolved(problem, program, x, c, jacobian, scales, counts, proximal, constants, fault)


def compare_bounds(lower: Array, upper: Array) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
    """Where two bounds are equal up to rounding, and where they leave no room."""
    # A bound of zero has no size, so one that crosses it is compared with one.
    size = jnp.where((lower > upper) & ((lower == 0) | (upper == 0)), 1, jnp.minimum(jnp.abs(lower), jnp.abs(upper)))
    fixed = jnp.isfinite(size) & (jnp.abs(upper - lower) <= Tolerances(lower).rounding / 4 * size)
    return fixed, ~fixed & ((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))


def _with_curved(plain: Cones, layout: Layout, c: Dual, empty: Mask) -> tuple[Cones, Mask]:
    """With the rows of the curved cones given to their own kinds, and which rows those are."""
    curved, rows = [], jnp.zeros_like(empty)
    for group in (group for family in layout.groups for group in family):
        value, constant = group.take(c), group.take(empty)
        padding = (constant & (value == 0)).all(0, keepdims=True)
        counts = ~padding & ~group.geometry.is_switched_off(-value)
        curved.append(Curved.of(group, counts, constant, jnp.where(counts, value, 0)))
        rows = group.put(rows, jnp.ones_like(constant))
    return Cones(plain.without(rows).kinds, tuple(curved)), rows


def _equality_rows(layout: Layout) -> Array:
    pairs = zip(layout.counts, layout.sizes, strict=True)
    local = [jnp.tile(jnp.arange(eq + ineq) < eq, count) for count, (_, eq, ineq) in pairs]
    coupling = layout.graph.held(jnp.arange(layout.graph.whole.size) < layout.graph.eq, False)
    # XLA would otherwise fold all that is done with this constant, in a time that grows with the number of blocks.
    return lax.optimization_barrier(layout.rows(local, coupling, spare=True))


def _is_linear(model: ConvexModel) -> Mask | bool:
    """Where a gradient of zero at the start shows that an inequality is constant."""
    if model.is_quadratic:
        return True
    layout, never = model.layout, jnp.zeros(model.layout.variables, bool)
    local, coupling = layout.families(layout.no_rows)
    linear = [rows | isinstance(family, Quadratic) for family, rows in zip(model.families, local, strict=True)]
    return layout.join(layout.rows(layout.graph.without_padding(linear, True), coupling), never, never)
