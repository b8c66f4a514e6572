"""The one test that a point must pass to be called a solution of a convex problem.

Each equation is compared with the size of its own terms. A point that passes solves exactly a problem whose data
differ by about that fraction, entry by entry, whatever their units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._schur.batched import epsilon
from .convex import Point
from .setting import Setting
from .units import Units


class Errors(NamedTuple):
    """Relative errors. `gap` is that of the objective, and rules out points that pass only by being huge."""

    primal: Float[Array, ""]
    dual: Float[Array, ""]
    complementarity: Float[Array, ""]
    gap: Float[Array, ""]
    margin: Float[Array, ""]

    def within(self, tol: Array | float) -> Array:
        return (jnp.maximum(self.primal, self.dual) <= tol) & (self.complementarity <= tol) & (self.gap <= 100 * tol)


def inspect(setting: Setting, point: Point, units: Units) -> Errors:
    """The errors of a point whose inequality multipliers are nonnegative."""
    layout, graph, inequality = setting.model.layout, setting.graph, setting.inequality
    at, jacobian = setting.evaluate(point), setting.model.jacobian(point)
    eps, sizes, x, y = epsilon(point.x), jacobian.map(jnp.abs), jnp.abs(point.x), jnp.abs(point.y)
    rows, lower, upper = layout.split(y)

    # An equation whose terms are all zero still has rounding error from the rest of the problem.
    # That allowance is capped by the sizes in the data, or a point could pass by running away.
    here, data, cap = units.fitted(x, at.gradient, jacobian.curvature, graph), setting.units, eps**-0.4
    primal_floor = jnp.minimum(jnp.minimum(units.c, here.c), cap * data.c)
    dual_floor = jnp.minimum(jnp.minimum(units.gradient, here.gradient), cap * data.gradient)
    primal_size = layout.join(sizes.push(x), x, x) + jnp.abs(at.c) + eps**0.2 * primal_floor
    # Multipliers of dependent rows can be huge and cancel, which must not excuse any error at all.
    reaction = jnp.minimum(sizes.pull(rows) + lower + upper, eps**-0.3 * dual_floor)
    dual_size = jnp.abs(at.gradient) + sizes.bend(x) + reaction + eps**0.2 * dual_floor

    ideal = jnp.where(inequality & (setting.smoothing > 0), setting.smoothing / y, 0)  # the slack that y asks for
    slack, miss = -at.c - ideal, jnp.abs(at.c + ideal)
    one_sided = inequality & (setting.smoothing == 0)
    nearness = jnp.where(inequality, jnp.maximum(-at.c / here.c, y / here.y), 1)
    unmet = jnp.where(one_sided, -slack, miss) / primal_size
    needless = jnp.where(one_sided, miss / primal_size * y / (y + here.y), 0)
    primal_gap, primal, complementarity, kink = graph.reduce([miss * y], [unmet, needless, 1 - nearness])
    residual, terms = jnp.abs(at.stationarity), jnp.abs(at.gradient) + jnp.abs(jacobian.bend(point.x))
    dual_gap, work, dual = graph.reduce([residual * x, terms * x], [residual / dual_size])
    gap = (primal_gap + dual_gap) / (work + eps**0.2 * jnp.minimum(units.f, here.f))
    return Errors(primal, dual, complementarity, gap, 1 - kink)
