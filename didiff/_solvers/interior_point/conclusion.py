"""From the loop's last state to what the derivative needs."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._convex.assumptions import curvature_noise, has_corner, has_curved_equality, is_concave
from ..._convex.cones import Cones
from ..._convex.curved import Curved
from ..._convex.layout import Dual, Mask, join
from ..._convex.optimum import ConvexOptimum
from ..._convex.pairs import Pair
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._convex.tightness import Lifting
from ..._convex.verdict import is_constant
from ..._numerics.fusion import together
from ..._numerics.loop import select
from ..._numerics.tolerances import Tolerances
from ..._solution import Stats, Status, first_status, is_ok
from .state import State
from .termination import loose_variables

LAST_MOVES = 4  # a solve that fails at a corner ends within so many times its last move of it


def conclude(presolved: Presolved, end: State, constants: PyTree) -> ConvexOptimum:
    program = replace(presolved.program, cones=Cones(presolved.program.cones.kinds, end.curved))
    status, errors = end.result.status, end.result.errors
    certified = end.is_polishing & is_ok(status)
    at = program.evaluate(select(certified, end.point, end.iterate.point))._replace(
        jacobian=presolved.jacobian if end.jacobian is None else end.jacobian
    )
    x, y = at.point
    if not program.is_quadratic:
        status = _with_assumptions_checked(presolved, end, at)
        y = jnp.where(is_constant(at) & ~end.active, 0, y)
    if lifting := presolved.lifting:
        status = _with_corners_checked(lifting, program, end, at, status)
        released = certified & lifting.rows_of(loose_variables(program, end, at, lifting))  # as the verdict had it
        y, end = jnp.where(released, 0, y), end._replace(active=end.active & ~released)
        program = replace(program, cones=program.cones.without(released & program.cones.in_curved))
    if program.cones.curved:  # On the very boundary a frame can fail, and the multipliers would be lost with it.
        lost = program.graph.any(~jnp.isfinite(program.frames.multipliers(y)))
        returned = is_ok(status) | (status == Status.out_of_steps)
        status = first_status((lost & returned, Status.numerical_failure), otherwise=status)

    interior, smoothed = program.cones.interior(), program.smoothing > 0
    products = program.cones.changed(_per_degree, end.iterate.s * y)
    pressed = interior & ((y > 0) | program.cones.in_curved)
    gap = jnp.where(pressed & ~certified, jnp.where(smoothed, program.mu, products), 0)
    nearness = program.cones.margin(Pair(-at.c, y), end.scales.pair)
    margin = 1 - program.graph.max(jnp.where(interior, 1 - nearness, 0))  # the least nearness, and at most one
    stats = Stats(end.steps, errors.primal, errors.dual, (certified | smoothed) & (status == Status.solved), margin)

    y, active = _on_the_pressed_bound(program, y, end.active)
    useful = is_ok(status) | (status == Status.out_of_steps)
    y = program.frames.multipliers(y)
    u = jnp.where(useful, join([x, y]), join([jnp.clip(presolved.start, *program.model.box()), jnp.zeros_like(y)]))
    program = replace(program, cones=program.cones.mapped(Curved.harmless, useful))
    return ConvexOptimum(u, status, stats, program, at.jacobian, end.scales, active, gap, end.factors, constants)


def _per_degree(cone: Curved, products: Array) -> Array:
    return products.sum(0, keepdims=True) / cone.geometry.degree


def _with_assumptions_checked(presolved: Presolved, end: State, at: Linearisation) -> Status:
    """The status, unless the functions are seen not to be smooth and convex."""
    assert end.proximal is not None
    program, status = presolved.program, end.result.status
    solved, ran = is_ok(status), presolved.fault == Status.solved
    # The scales follow x into a corner at zero, so rounding is also taken in those of the start.
    move = jnp.nan_to_num(end.proximal.move)
    radius = jnp.where(solved, 0, LAST_MOVES * move + jnp.sign(move) * Tolerances(move).rounding * presolved.scales.x)
    # Seen from where a failed solve has run off to, every bend is a corner.
    ran_off = (status == Status.infeasible) | end.without_objective
    growth = jnp.abs(at.point.x) / presolved.scales.x
    if lifting := presolved.lifting:  # A new variable that is loose may drift anywhere.
        growth = jnp.where(lifting.added, 0, growth)
    far = program.graph.max(growth) > 1 / Tolerances(radius).negligible
    return first_status(
        (has_curved_equality(program.model, presolved.start, at.point.x), Status.not_convex),
        (ran & is_concave(at.jacobian, curvature_noise(program.model, at.gradient, end.scales)), Status.not_convex),
        (ran & ~ran_off & (solved | ~far) & has_corner(program, at, radius, end.scales), Status.not_smooth),
        otherwise=status,
    )


def _with_corners_checked(lifting: Lifting, program: Program, end: State, at: Linearisation, status: Status) -> Status:
    """The status, unless a new variable has run off, or has gained by leaving its corner."""
    ran_off = (status == Status.unbounded) | (status == Status.numerical_failure) | (status == Status.out_of_steps)
    apart = is_ok(status) & ~lifting.is_tight(program, at, end.scales.x)
    return first_status((lifting.is_subtracted(at) & (ran_off | apart), Status.not_convex), otherwise=status)


def _on_the_pressed_bound(program: Program, y: Dual, active: Mask) -> tuple[Dual, Mask]:
    """A fixed variable has one multiplier, on its lower bound. If that is negative, it belongs to the upper one."""
    layout = program.layout.with_fusion
    if not all(layout.bounded):
        return y, active
    (rows, lower, upper), (active_rows, low, high) = layout.split(y), layout.split(active)
    up = lower < 0
    lower, upper, low, high = together(jnp.where(up, 0, lower), jnp.where(up, -lower, upper), low & ~up, high | up)
    return layout.join(rows, lower, upper), layout.join(active_rows, low, high)
