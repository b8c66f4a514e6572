"""Proofs that a problem has no solution. The solver proposes a direction, and these check it on the problem alone.

A direction that passes is an exact proof for a problem whose matrices differ by rounding, entry by entry. So a far
solution is never taken for none.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics.tolerances import Tolerances
from .curved import Curved
from .layout import Dual, Jacobian, Primal
from .model import Point
from .program import Linearisation, Program

FAR = 0.4  # the power of the largest number at which squares, and their sums, are sure to be finite


def proves_infeasible(program: Program, at: Linearisation, y: Dual, scale: Primal) -> Bool[Array, ""]:
    """Farkas's lemma, for y of the right signs. By convexity y . c(x') >= y . c(x) + (J'y) . (x' - x) in the rows.

    If that is positive for every x' within the bounds, none of them is feasible. `scale` is a typical size of x.
    """
    layout, graph, x, noise = program.layout.with_fusion, program.graph, at.point.x, Tolerances(y).data_noise
    weights, (lower, upper) = layout.split(y)[0], program.model.box()
    slope, terms = at.jacobian.with_terms(Jacobian.vjp, weights)
    room = jnp.where(slope > 0, x - lower, upper - x)
    if not program.is_quadratic:  # Beyond a bound the functions are evaluated on it.
        room = jnp.maximum(room, 0)
    excess, known = layout.counted_once(weights * layout.split(at.c)[0]), terms
    if not program.is_quadratic and program.dropped is not None:
        # At the bottom of a curved row the slope has no terms. It is what the curvature makes of the rounding of x.
        bottom = jnp.minimum(at.jacobian.curvature * scale, graph.total(jnp.abs(excess)) / scale)
        known += jnp.where(program.dropped, jnp.fmax(bottom, 0), 0)
    relief = jnp.where(jnp.abs(slope) <= noise * known, 0, jnp.abs(slope) * room)
    sums = [layout.variables_once(relief), terms * jnp.abs(x), excess, jnp.abs(excess)]
    relief, inner_size, excess, size = graph.reduce(sums, fused=True)
    proven = excess > relief + noise * (size + inner_size)
    if program.cones.curved:
        proven &= graph.max(program.cones.overlaid(jnp.zeros_like(y), Curved.dual_strays, y)) <= noise
    return proven


def is_ray_of_descent(program: Program, at: Linearisation, ray: Primal, scale: Primal) -> Bool[Array, ""]:
    """Whether along it the objective falls for ever and no constraint nears. A feasible problem is then unbounded.

    A quadratic problem must be linearised at the origin. `scale` is a typical size of x.
    """
    layout, graph, cones, noise = program.layout.with_fusion, program.graph, program.cones, Tolerances(ray).data_noise
    (x, y), far, finite = at.point, at, jnp.array(True)
    if not program.is_quadratic:
        # Convex functions only get steeper along a ray. So it is judged as far out as numbers go.
        distance = float(jnp.finfo(x.dtype).max) ** FAR / graph.max(jnp.abs(ray))
        # If its entries cancel inside a function, that is as far as their difference is known to within its scale.
        bend, terms = at.jacobian.with_terms(Jacobian.hvp, ray)
        cancelling = (terms > 0) & (jnp.abs(bend) <= noise * terms)
        distance = jnp.minimum(distance, 1 / graph.max(jnp.where(cancelling, noise * jnp.abs(ray) / scale, 0)))
        far = program.evaluate(Point(x + distance * ray, jnp.zeros_like(y)))
        finite = ~graph.any(~jnp.isfinite(program.model.costs(far.point.x))) & ~graph.any(~jnp.isfinite(far.c))

    # The slope must be negative by more than its rounding error, and a quadratic must have no curvature along the ray.
    length, zero = jnp.abs(ray), jnp.zeros_like(x)
    bend, bend_terms = far.jacobian.with_terms(Jacobian.hvp, ray) if program.is_quadratic else (zero, zero)
    slope_terms = jnp.abs(far.gradient) + program.model.slope_terms(at.point, at.gradient)
    slope = layout.variables_once(far.gradient * ray + noise * slope_terms * length)

    change, change_terms = far.jacobian.with_terms(Jacobian.jvp, ray)
    change, terms = layout.join(change, -ray, ray), layout.join(change_terms, length, length)
    approach = cones.plain.violation(change) - noise * terms
    approach = cones.overlaid(approach, lambda cone, change, terms: cone.strays(-change, terms) - noise, change, terms)
    slope, bent = graph.reduce([slope], [jnp.abs(bend) - noise * bend_terms], fused=True)
    return finite & (slope < 0) & (bent == 0) & (graph.max(approach) == 0)
