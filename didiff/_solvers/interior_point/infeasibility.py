"""Propose certificates that there is no solution. Without one, the multipliers or the variables run off along one."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._convex.certificates import is_ray_of_descent, proves_infeasible
from ..._convex.kkt import KKTSystem
from ..._convex.layout import Primal
from ..._convex.model import Point
from ..._convex.program import Linearisation, Program
from ..._convex.scaling import Scales
from ..._numerics.fusion import together
from ..._numerics.loop import select, when
from ..._numerics.tolerances import Tolerances
from ..._solution import Status
from .direction import Direction
from .measuring import Measures
from .phases import RETRY
from .state import Flag, Iterate, Result, Scalar, State

VANISHING = -0.5  # If tau moves, dtau is below this on the way to a certificate, and tends to -1.
PASSES = 5  # of purifying, each of which gains about as many digits as the iterate has grown by


def certify(
    program: Program,
    state: State,
    at: Linearisation,
    measures: Measures,
    direction: Direction,
    system: KKTSystem,
    first: Scales,
) -> Result:
    """The result, with what the iterate or its direction proves. `first` are the scales of the start."""
    old, dtau, small = state.result, direction.dtau, Tolerances(at.c)
    # Where the iterate has run off to, the constants of the problem are lost in rounding.
    base = program.at_origin() if program.is_quadratic else at

    def leading(vector: Array, scale: Array, noise: Scalar | float) -> Array:
        """Without the entries that are noise beside the largest."""
        longest = program.graph.max(jnp.abs(vector) / scale)
        return jnp.where(jnp.abs(vector) > noise * longest * scale, vector, 0)

    def descends(x: Primal, noise: Scalar | float) -> Flag:
        lower, upper = program.model.box()
        ray = jnp.where(jnp.isinf(jnp.where(x > 0, upper, lower)), x, 0)
        return is_ray_of_descent(program, base, leading(ray, first.x, noise), first.x)

    def check(_: tuple[Flag, Flag]) -> tuple[Flag, Flag]:
        x, y = _purified(program, state, at, system, first)
        y = program.cones.overlaid(program.cones.plain.projected(y), lambda _, y: y, y)
        infeasible = proves_infeasible(program, base, leading(y, first.y, small.exact), first.x)
        if program.is_quadratic:
            return infeasible, descends(x, small.exact)
        # Along the linear tail of a function the step is a ray, long before its curvature is zero to rounding.
        rays, noises = jnp.stack([x, direction.change.x]), jnp.array([small.exact, small.negligible], dtau.dtype)
        return infeasible, lax.map(lambda pair: descends(*pair), (rays, noises)).any()

    diverging = measures.is_diverging & ((dtau == 0) | (dtau < VANISHING))
    # Where the constraints miss by little, the gap can close before the multipliers have grown.
    stalled = state.progress.idle >= RETRY
    suspect = state.is_on_path & (diverging | stalled | state.without_objective)
    infeasible, has_ray = when(suspect, check, (jnp.array(False), jnp.array(False)))
    return old._replace(
        done=old.done | infeasible,
        has_ray=old.has_ray | has_ray,
        gives_up_objective=old.gives_up_objective | has_ray,
        status=select(infeasible, Status.infeasible, old.status),
    )


def _purified(program: Program, state: State, at: Linearisation, system: KKTSystem, first: Scales) -> Point:
    """The iterate's x moved so that H x = 0 and J x + s = 0, and in as many further passes its y so that J'y = 0.

    Each is the least such move in the norm of the scaling W, and so stays inside the cones.
    """
    layout, jacobian, frames = program.layout, at.jacobian, program.frames
    sizes = program.cones.changed(lambda _, rows: rows.max(0, keepdims=True), jnp.abs(state.iterate.y) / first.y)
    # Some multipliers grow like t, and those that balance the objective stay bounded. Those above sqrt(t) are kept.
    support = state.active & (state.without_objective | (sizes**2 > program.graph.max(sizes)))

    def purify(count: Array, old: Iterate) -> Iterate:
        dual, y = count >= PASSES, jnp.where(support, old.y, 0)
        rows, lower, upper = layout.split(y)
        force = jnp.where(dual, jacobian.vjp(rows) - lower + upper, jacobian.hvp(old.x))
        miss = jnp.where(dual | ~state.active, 0, layout.join(jacobian.jvp(old.x), -old.x, old.x) + old.s)
        dx, dy = system.step(-force, -frames.slacks(miss))
        ds = -frames.restored_slacks(system.matrix.W * dy)
        new_y, new_x = old._replace(y=y + frames.restored_multipliers(dy)), old._replace(x=old.x + dx, s=old.s + ds)
        return together(select(dual, new_y, new_x))[0]

    return lax.fori_loop(0, 2 * PASSES, purify, state.iterate).point
