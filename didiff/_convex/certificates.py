"""Proofs that a problem has no solution. The solver proposes a direction, and these check it on the problem alone.

A direction that passes is an exact proof for a problem whose matrices differ by rounding, entry by entry. So a far
solution is never taken for none.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._tolerances import Tolerances
from .layout import Dual, Primal
from .model import Point
from .program import Linearisation, Program


def proves_infeasible(program: Program, at: Linearisation, y: Dual) -> Bool[Array, ""]:
    """Farkas's lemma, for y in the dual cones. By convexity y . c(x') >= y . c(x) + (J'y) . (x' - x) over the rows.

    If that is positive for every x' within the bounds, none of them is feasible.
    """
    layout, graph, x, noise = program.layout, program.graph, at.point.x, Tolerances(y).data_noise
    signed, magnitudes, (lower, upper) = at.jacobian.map(jnp.positive), at.jacobian.map(jnp.abs), program.model.box()
    weights, c = layout.split(y)[0], layout.split(at.c)[0]
    slope, terms = signed.vjp(weights), magnitudes.vjp(jnp.abs(weights))
    room = jnp.where(slope > 0, x - lower, upper - x)
    relief = jnp.where(jnp.abs(slope) <= noise * terms, 0, jnp.abs(slope) * room) + noise * terms * jnp.abs(x)
    return layout.row_total(weights * c - noise * jnp.abs(weights * c)) > graph.reduce([relief])[0]


def is_ray_of_descent(program: Program, at: Linearisation, ray: Primal) -> Bool[Array, ""]:
    """Whether along it the objective falls, nothing bends and no constraint nears. Then, if feasible, it is unbounded."""
    layout, graph, cones, small = program.layout, program.graph, program.cones, Tolerances(ray)
    (x, y), far = at.point, at
    if not program.is_quadratic:
        # Convex functions only get steeper along a ray. So it is judged as far out as squares are sure to be finite.
        reach = float(jnp.finfo(x.dtype).max) ** 0.4 / graph.max(jnp.abs(ray))
        far = program.evaluate(Point(x + reach * ray, jnp.zeros_like(y)))
    signed, magnitudes, length = far.jacobian.map(jnp.positive), far.jacobian.map(jnp.abs), jnp.abs(ray)

    # The slope must be negative by more than its rounding error, and a quadratic must have no curvature along the ray.
    bending = magnitudes.hvp(length) if program.is_quadratic else jnp.zeros_like(x)
    bends = program.is_quadratic & ~(jnp.abs(signed.hvp(ray)) <= small.data_noise * bending)
    terms = (jnp.abs(far.gradient) + jnp.abs(at.gradient)) * length + bending * jnp.abs(x)
    slope, bent = graph.reduce([far.gradient * ray + small.data_noise * terms], [bends.astype(x.dtype)])

    approach = cones.violation(layout.join(signed.jvp(ray), -ray, ray))
    nears = ~(approach <= small.data_noise * layout.join(magnitudes.jvp(length), length, length))
    return (slope < 0) & (bent == 0) & (graph.reduce([nears.astype(x.dtype)])[0] == 0)
