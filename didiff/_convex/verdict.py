"""The one test that a point must pass to be called a solution. It sees the problem, the point and `tol`, and no more.

Each equation is compared with the size of its own terms. A point that passes solves exactly a problem whose data
differ by about that fraction, entry by entry, whatever their units. Only a constant that may be rounding error is
judged by its absolute size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._cones.geometry import largest
from .._numerics.fusion import together
from .._numerics.loop import when
from .._numerics.tolerances import Tolerances
from .assumptions import irregular
from .curved import Curved
from .layout import Dual, Jacobian, Mask, Primal, join
from .model import Evaluation, Point
from .pairs import Pair, relative
from .program import Linearisation, Program
from .scaling import Equilibration, Objective, fitted_to_point, within

GAP_LEEWAY = 100  # the gap sums the errors of all equations, so it is given this much more room than each
LOST = 1e-2  # the share of the objective that the rounding error of x'Hx may reach
LAST_DIGITS = 2  # times eps |x|: a move that is sure to change x
BINDING = 1e-2  # a constraint is active at the point if its slack is below this share of its terms


class Errors(NamedTuple):
    """Relative errors. `gap` is that of the objective, and rules out points that pass only by being huge."""

    primal: Float[Array, ""]
    dual: Float[Array, ""]
    complementarity: Float[Array, ""]
    gap: Float[Array, ""]

    @property
    def largest(self) -> Float[Array, ""]:
        local = jnp.maximum(jnp.maximum(self.primal, self.dual), self.complementarity)
        return jnp.maximum(local, self.gap / GAP_LEEWAY)


class Floors(NamedTuple):
    """Sizes for equations whose terms all vanish, and which still have rounding error from their neighbours."""

    c: Dual
    y: Dual
    stationarity: Primal
    f: Float[Array, ""]


class Secants(NamedTuple):
    """How much the gradient changes with x. In a narrow bend or at a wall, the Hessian says far too much about that.

    Attributes:
        turning: in a move at the scale of x, and `jitter` in one downhill in its last digits.
        cancelling: the size of the terms that may cancel inside the gradient, as those of exp(x) - x do at zero.
        origin: the functions at x = 0, unless they are quadratic.
    """

    turning: Primal | float = jnp.inf
    jitter: Primal | float = 0
    cancelling: Primal | float = 0
    origin: Evaluation | None = None


def errors(program: Program, at: Linearisation, tol: Array, wanted: Array | bool = True) -> Errors:
    """The errors of a point whose multipliers are in the dual cones. Any overflow makes them infinite.

    In a batch, an element whose errors are not `wanted` does not make the others wait for its floors.
    """
    layout, magnitudes, (x, y) = program.layout.with_fusion, at.jacobian.map(jnp.abs), at.point
    size = jnp.abs(x)
    row_terms = layout.join(magnitudes.jvp(size), size, size) + jnp.abs(at.c)
    if program.is_quadratic:  # The constant is a term too (Oettli and Prager, 1964).
        row_terms += jnp.where(program.cones.plain.members, jnp.abs(program.model.at_origin().c), 0)
    rows, lower, upper = layout.split(program.cones.overlaid(jnp.abs(y), _multiplier_terms, jnp.abs(y), row_terms))
    bend, bend_terms = at.jacobian.with_terms(Jacobian.hvp, x)
    secants = Secants() if program.is_quadratic else _secants(program, at, tol)
    slope_terms = program.model.slope_terms(at.point, at.gradient)
    reaction_terms = magnitudes.vjp(rows) + lower + upper
    turning = bend_terms if program.is_quadratic else jnp.fmin(bend_terms, secants.turning / jnp.sqrt(tol))
    force_terms = slope_terms + turning + reaction_terms
    # Along a valley the terms of H x cancel, and must not excuse a point that has run away.
    own_terms = slope_terms + jnp.abs(bend)
    residual = jnp.abs(at.stationarity)
    if not program.is_quadratic:  # What the last digits of x do to the gradient cannot be removed.
        residual -= jnp.minimum(residual, jnp.fmin(secants.jitter, Tolerances(x).rounding * bend_terms))
    force_terms, own_terms, reaction_terms, residual = together(force_terms, own_terms, reaction_terms, residual)
    cones = program.cones if program.is_quadratic else program.cones.without(is_constant(at))

    def beside(floors: Floors, fused: bool = True) -> Errors:
        misses = cones.misses(Pair(-at.c, y), program.mu, Pair(row_terms + floors.c, floors.y))
        imbalance = jnp.where(jnp.isfinite(force_terms), relative(residual, force_terms + floors.stationarity), jnp.inf)
        hidden = Tolerances(tol).eps * reaction_terms  # by huge multipliers of dependent rows, which cancel
        sums = [misses.gap, (residual + hidden) * size, own_terms * size, bend_terms * size]
        maxima = [misses.feasibility, misses.complementarity, imbalance]
        gap, dual_gap, work, bending, primal, complementarity, dual = program.graph.reduce(sums, maxima, fused)
        # Far enough along a valley, a Hessian that is singular but for rounding balances any slope.
        resolved = Tolerances(tol).eps * bending <= LOST * (work + floors.f) if program.is_quadratic else True
        gap = jnp.where(jnp.isfinite(work) & resolved, relative(gap + dual_gap, work + floors.f), jnp.inf)
        return Errors(primal, dual, complementarity, gap)

    # Floors take some work, and only lower the errors. So a point that passes without them is spared it,
    # unless there are cones, whose test takes more.
    zero = jnp.zeros_like(tol)
    unknown = Errors(*[jnp.full_like(tol, jnp.inf)] * 4)
    strict = unknown if cones.curved else beside(Floors(zero, zero, zero, zero), fused=False)
    strict, in_doubt = together(strict, wanted & ~(strict.largest <= tol))
    found = when(in_doubt, lambda _: beside(_floors(program, at, row_terms, secants, tol)), strict)
    if program.is_quadratic:
        return found
    # A slope that is zero because a square overflowed is no stationary point.
    overflow = program.graph.any(~jnp.isfinite(program.model.costs(x)))
    return found._replace(dual=jnp.where(overflow, jnp.inf, found.dual))


def is_constant(at: Linearisation) -> Mask:
    """The rows that hold, to rounding, and that no variable changes here: padding, or the flat part of a function."""
    layout, x = at.jacobian.layout, at.point.x
    flat, never = at.jacobian.map(jnp.abs).jvp(jnp.ones_like(x)) == 0, jnp.zeros_like(x, bool)
    return layout.join(flat, never, never) & (jnp.abs(at.c) <= Tolerances(x).data_noise)


def _secants(program: Program, at: Linearisation, tol: Array) -> Secants:
    layout, (x, y), downhill = program.layout, at.point, -jnp.sign(at.stationarity)
    # Terms that cancel inside the gradient show in the value of the objective. In this move, curvature adds as much.
    costs, curvature = jnp.abs(program.model.costs(x)), layout.per_block(jnp.maximum(at.jacobian.curvature, 0))
    value = layout.spread(join([costs, program.graph.total(costs) * layout.sharers]) if layout.shared else costs)
    reach = jnp.where(curvature > 0, jnp.sqrt(value) / jnp.sqrt(curvature), 0)

    last_digits = LAST_DIGITS * Tolerances(x).eps * jnp.abs(x)
    moves = jnp.stack([-x, irregular(x) * jnp.abs(x) / 2, last_digits * downhill, reach * downhill])
    there = lax.map(lambda move: program.model.evaluate(Point(x + move, y)), moves)
    to_origin, aside, jitter, beyond = jnp.abs(there.stationarity - at.stationarity[None])
    cancelling = jnp.fmin(reach * curvature, beyond / jnp.sqrt(tol))
    return Secants(to_origin + aside, jitter, cancelling, Evaluation(*(part[0] for part in there)))


def _multiplier_terms(cone: Curved, y: Array, row_terms: Array) -> Array:
    """A cone's multiplier is known only as a whole, so a small entry has the rounding error of the large ones."""
    scale = cone.group.geometry.scales(row_terms)
    return jnp.minimum(largest(y * scale) / scale, largest(y))


def _is_binding(cone: Curved, y: Array) -> Array:
    return jnp.any(y != 0, axis=0, keepdims=True)


def _floors(program: Program, at: Linearisation, row_terms: Dual, secants: Secants, tol: Array) -> Floors:
    """A small share of the scales that the objective and the active rows have at this point."""
    layout, graph, x, small = program.layout.with_fusion, program.graph, at.point.x, Tolerances(tol)
    origin = secants.origin or program.model.at_origin()
    active = program.cones.members & (~program.cones.interior() | (-at.c <= BINDING * row_terms))
    active = program.cones.overlaid(active, _is_binding, at.point.y)
    lower, upper = program.model.box()
    box = (jnp.where(lower < upper, jnp.inf, bound) for bound in (lower, upper))  # A slack bound has no say.
    objective, scaling = (
        Objective.of(layout, at.gradient, at.jacobian.curvature, *box),
        Equilibration.of(at.jacobian, active, x),
    )
    scales = scaling.scales(objective, lambda scales: fitted_to_point(scales, objective, x, graph))
    if not program.is_quadratic:  # Beside the wall of a logarithm the curvature is huge, but only within |x| of it.
        scales = within(jnp.abs(x), scales, objective, layout)

    def floor(scale: Array, constant: Array) -> Array:
        """An equation's own constant term must never be lost in its floor, however large other variables are."""
        own = jnp.where(jnp.abs(constant) > small.data_noise, jnp.abs(constant) / jnp.sqrt(tol), jnp.inf)
        return jnp.fmin(small.vanishing * scale, own)

    # A variable that is tied to no other gets no rounding error from them.
    neighbours = at.jacobian.map(jnp.abs).hvp(scales.x) > (1 + small.rounding) * objective.curvature * scales.x
    tied = (scaling.in_column > 0) | neighbours | (x == 0) | (program.smoothing > 0)
    force = jnp.where(tied, floor(scales.gradient, origin.gradient), 0)
    # Curvature may be huge across a valley. If the objective has a slope of its own, that is the scale of the gap.
    slope = graph.dot(jnp.abs(origin.gradient), scales.x)
    f = small.vanishing * jnp.where(slope > 0, jnp.fmin(slope, scales.f), scales.f)
    if not program.is_quadratic:
        force += small.vanishing * secants.cancelling
        f += small.vanishing * graph.total(jnp.abs(program.model.costs(x)))
    return Floors(floor(scales.c, origin.c), scales.y, force, f)
