"""How far a point is from the end of the path, when scaled. This steers the solver, and has no say in the verdict."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._convex.curved import Curved
from ..._convex.layout import Dual, Mask, Primal
from ..._convex.program import Linearisation, Program
from ..._convex.scaling import Scales
from ..._convex.verdict import is_constant
from ..._numerics.fusion import together
from ..._numerics.loop import when
from ..._numerics.tolerances import Tolerances
from .state import Flag, Scalar, State

DIVERGING = 1e2  # Multipliers or variables of so many times their first scales hint that there is no solution.


class Measures(NamedTuple):
    """The residuals r_p = c + s and r_d = grad f + J'y at a point, and their sizes.

    Attributes:
        primal: the largest scaled entry of r_p, and `dual` that of r_d.
        gap: the mean error in slack times multiplier, scaled.
        mu: the mean of slack times multiplier less the smoothing, not scaled.
        degree: the sum of the constraints' weights in those means, and at least one.
        growth: the largest multiplier or variable, over its scale at the start.
    """

    r_p: Dual
    r_d: Primal
    primal: Scalar
    dual: Scalar
    gap: Scalar
    mu: Scalar
    degree: Scalar
    growth: Scalar

    @property
    def equations(self) -> Scalar:
        return jnp.maximum(self.primal, self.dual)

    @property
    def is_diverging(self) -> Flag:
        return self.growth > DIVERGING

    @property
    def distance(self) -> Scalar:
        return jnp.maximum(self.equations, self.gap)


def near_enough(program: Program, state: State, at: Linearisation) -> Mask:
    """The constraints that can affect a step. The others stay out of the system, whose factors could not hold them."""
    loose = program.cones.scaling(state.iterate.pair) > Tolerances(at.c).horizon * state.scales.W
    far = loose & (-at.c > state.iterate.s / 2)  # A slack that is not really there does not count.
    if not program.is_quadratic:
        far |= is_constant(at)
    return program.cones.members & ~(far & program.cones.plain.interior())


def measure(program: Program, state: State, at: Linearisation, first: Scales) -> Measures:
    """At the point that was evaluated. `first` are the scales of the start."""
    cones, scales, smoothing, (x, y) = program.cones, state.scales, program.smoothing, at.point
    s = jnp.where(state.is_polishing, 0, state.iterate.s)
    r_p, r_d = jnp.where(state.active, at.c + s, 0), at.stationarity

    # An equation whose terms vanish at the solution is measured by its effect on the objective instead.
    force = jnp.maximum(scales.gradient, scales.f / scales.x)
    size = jnp.maximum(scales.c, scales.f * scales.weight / scales.y)
    size += Tolerances(s).negligible * jnp.abs(s)  # A huge slack has a rounding error of its own.
    errors = cones.overlaid(jnp.abs(r_p), _cone_residual, r_p, y, state.is_polishing) / size, jnp.abs(r_d) / force
    growths = jnp.abs(y) / first.y, jnp.abs(x) / first.x

    products = cones.changed(lambda _, rows: rows.mean(0, keepdims=True), s * y - program.products)
    interior = cones.interior() & state.active
    sums = [jnp.where(interior, terms, 0) for terms in (jnp.abs(products), products, cones.per_degree(scales.weight))]
    gap, total, degree, primal, dual, *maxima = program.graph.reduce(sums, [*errors, *growths])

    degree = jnp.maximum(degree, 1)
    gap = gap / degree / jnp.where(smoothing > 0, jnp.minimum(smoothing, scales.f), scales.f)
    return Measures(r_p, r_d, *together(primal, dual, gap, total / degree, degree, jnp.maximum(*maxima)))


def _cone_residual(cone: Curved, r_p: Array, y: Array, polishing: Flag) -> Array:
    """On a curved face the equation is c = W y, whose error the slack and the multiplier share."""

    def on_face(_: Array) -> Array:
        error = cone.turned_slack(r_p) - cone.W() * cone.turned_multiplier(y)
        return error / (1 + cone.frame.W)

    return jnp.abs(when(polishing, on_face, r_p * cone.rows / cone.scale))
