"""What is worked out once about a convex problem: the kind of each constraint, units, and faults in the data."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._problem.graph import Graph
from .._problem.lowering import Lowered
from .._schur.batched import add_diagonal, diagonal, epsilon
from .._schur.convex_factor import Derivatives, Reduced, Wide, reduce, should_fold
from .._solution import Status, first_status
from .convex import ConvexModel, Evaluation, Point
from .layout import Dual, Jacobian, Primal, join
from .pieces import Quadratic
from .units import Units, measure

Mask = Bool[Array, " constraints"]


class Setting(eqx.Module):
    """A convex problem, ready to be solved.

    Attributes:
        equality: the constraints that hold with equality. The lower bound of a fixed variable is one.
        inequality: the others that count. Neither mask has infinite limits, rows of zeros or padding.
        inequalities: their number.
        share: one over the total weight of the inequalities.
        room: the slack of each inequality that holds at the `start`, and otherwise zero.
        reduced: for each family the part of its factors that never changes, if there is one.
        wide: for each family its constant coupling Jacobian as one matrix, if that speeds up its factors.
        fault: what is wrong with the data, or `solved`.
    """

    model: ConvexModel
    equality: Mask
    inequality: Mask
    inequalities: Float[Array, ""]
    share: Float[Array, ""]
    start: Primal
    room: Dual
    units: Units
    smoothing: Float[Array, ""]
    reduced: tuple[Reduced | None, ...]
    wide: tuple[Wide | None, ...]
    fault: Status

    @property
    def graph(self) -> Graph:
        return self.model.layout.graph

    @property
    def present(self) -> Mask:
        return self.equality | self.inequality

    def evaluate(self, point: Point) -> Evaluation:
        """As the model does, with zero for each constraint that does not count."""
        at = self.model.evaluate(point)
        return at._replace(c=jnp.where(self.present, at.c, 0))

    def fitted(self, units: Units, point: Point, at: Evaluation) -> Units:
        return units.fitted(point.x, at.gradient, self.model.jacobian(point).curvature, self.graph)


def set_up(problem: Lowered) -> Setting:
    model = ConvexModel.of(problem).expanded()
    layout, graph, (lower, upper) = model.layout, problem.graph, model.box()
    x = model.start()
    pairs = zip(layout.counts, layout.sizes, strict=True)
    local = [jnp.tile(jnp.arange(eq + ineq) < eq, count) for count, (_, eq, ineq) in pairs]
    fixed, never = lower == upper, jnp.zeros(len(x), bool)
    equality = layout.join(lax.optimization_barrier(join([*local, jnp.arange(graph.size) < graph.eq])), fixed, never)
    point = Point(x, jnp.zeros(len(equality), x.dtype))
    at, jacobian = model.evaluate(point), model.jacobian(point)
    units, empty = measure(model, equality, x, at, jacobian)

    empty &= _is_affine(model, equality)
    absent = empty | (at.c == -jnp.inf) | layout.join(jnp.zeros_like(layout.split(empty)[0]), never, fixed)
    unmet = (at.c == jnp.inf) | (empty & jnp.where(equality, at.c != 0, at.c > 0))
    crossed = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    # A matrix with a NaN or an infinity spoils the slopes, even where it is multiplied by zero.
    spoilt = ~jnp.isfinite(at.stationarity + jacobian.curvature)
    undefined = jnp.where(equality, ~jnp.isfinite(at.c), jnp.isnan(at.c))
    inequality, zero = ~equality & ~absent, jnp.zeros((), x.dtype)
    crossed, spoilt = graph.reduce([zero + crossed, zero + spoilt])
    undefined, unmet, count, weight = graph.reduce([undefined, unmet, inequality, inequality * units.weight])
    fault = first_status(
        (crossed > 0, Status.infeasible),
        ((spoilt + undefined > 0) | ~(jnp.isfinite(problem.smoothing) & (problem.smoothing >= 0)), Status.non_finite),
        (is_concave(jacobian, units), Status.not_convex),
        (unmet > 0, Status.infeasible),
        otherwise=Status.solved,
    )
    reduced = _constant_factors(model, jacobian, units)
    share = 1 / jnp.maximum(weight, 1)
    room = jnp.where(inequality, jnp.maximum(-at.c, 0), 0)
    wide = tuple(_wide(model, jacobian, family) for family in range(len(model.pieces)))
    equality &= ~absent
    return Setting(model, equality, inequality, count, share, x, room, units, problem.smoothing, reduced, wide, fault)


def is_concave(jacobian: Jacobian, units: Units) -> Bool[Array, ""]:
    """Whether some block's Hessian has a negative direction that rounded data cannot explain."""
    layout = jacobian.layout
    typical = layout.blocks(units.curvature)
    return layout.graph.any(jnp.stack(list(map(has_negative_curvature, jacobian.families, typical))))


def has_negative_curvature(derivatives: Derivatives, typical: Float[Array, "N n"]) -> Bool[Array, ""]:
    hessian = derivatives.hessian
    noise = epsilon(hessian) ** 0.8 * (typical.max(0, keepdims=True) if len(hessian) == 1 else typical)
    if hessian.ndim == 2:
        return jnp.any(hessian < -noise)
    shifted = add_diagonal(hessian, 1e-4 * jnp.abs(diagonal(hessian)) + noise)
    return ~jnp.all(diagonal(lax.linalg.cholesky(shifted, symmetrize_input=False)) > 0) & jnp.isfinite(hessian.sum())


def _is_affine(model: ConvexModel, equality: Mask) -> Mask:
    """Where a gradient of zero at the start shows that a constraint is constant."""
    if model.is_quadratic:
        return jnp.ones_like(equality)
    layout = model.layout
    local, coupling = layout.families(layout.split(equality)[0])
    pairs = zip(model.pieces, local, strict=True)
    padding = layout.graph.without_padding([rows | isinstance(piece, Quadratic) for piece, rows in pairs], True)
    never = jnp.zeros(layout.variables, bool)
    return layout.join(join([*padding, coupling]), never, never)


def _wide(model: ConvexModel, jacobian: Jacobian, family: int) -> Wide | None:
    derivatives, constant = jacobian.families[family], isinstance(model.pieces[family], Quadratic)
    if not (constant and model.layout.graph.is_uniform(family) and derivatives.hessian.ndim == 2):
        return None
    return Wide.of(derivatives.coupling) if len(derivatives.coupling) > 1 else None


def _constant_factors(model: ConvexModel, jacobian: Jacobian, units: Units) -> tuple[Reduced | None, ...]:
    layout = model.layout

    def constant(family: int, typical: Dual) -> Reduced | None:
        piece, (n, _, ineq) = model.pieces[family], layout.sizes[family]
        if not isinstance(piece, Quadratic) or piece.lower is not None or piece.upper is not None:
            return None
        summed = layout.graph.is_uniform(family)
        return None if should_fold(n, ineq) else reduce(jacobian.families[family], None, typical, summed)

    return tuple(constant(*pair) for pair in enumerate(layout.blocks(units.curvature)))
