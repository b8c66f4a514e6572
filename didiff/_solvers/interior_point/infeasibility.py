"""Propose certificates that there is no solution. Without one, the multipliers or the variables run off along one."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._convex.certificates import is_ray_of_descent, proves_infeasible
from ..._convex.kkt import KKTSystem
from ..._convex.model import Point
from ..._convex.program import Linearisation, Program
from ..._convex.scaling import Units
from ..._loop import select, when
from ..._solution import Status
from ..._tolerances import Tolerances
from .direction import Direction
from .measuring import Measures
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
    first: Units,
) -> Result:
    """The result, with what the iterate or its direction proves. `first` are the units of the start."""
    old, dtau, small = state.result, direction.dtau, Tolerances(at.c)

    def leading(vector: Array, unit: Array, share: Scalar) -> Array:
        """Without the entries below this share of the largest, which are no part of a certificate."""
        longest = program.graph.max(jnp.abs(vector) / unit)
        return jnp.where(jnp.abs(vector) > share * longest * unit, vector, 0)

    def tried(candidate: Point, noise: Scalar) -> tuple[Flag, Flag]:
        (x, y), (lower, upper) = candidate, program.model.box()
        ray = leading(jnp.where(jnp.isinf(jnp.where(x > 0, upper, lower)), x, 0), first.x, noise)
        y = jnp.where(state.active, y, 0)
        y = leading(program.cones.overlaid(program.cones.plain.projected(y), lambda _, y: y, y), first.y, noise)
        # Where the iterate has run off to, the constants of the problem are lost in rounding.
        base = program.at_origin() if program.is_quadratic else at
        return proves_infeasible(program, base, y), is_ray_of_descent(program, base, ray, first.x)

    def check(_: tuple[Flag, Flag]) -> tuple[Flag, Flag]:
        # The iterate also balances the objective's slope. Its change does not, and so is a certificate much sooner.
        change = Point(direction.change.x, direction.change.y - dtau * state.iterate.y)
        noises = jnp.array([small.negligible, small.exact], dtau.dtype)
        if program.is_quadratic and not (program.cones.curved or program.layout.shared):
            return tried(change, noises[0])
        # But it often leaves a curved cone, is damped too much beside shared variables, and vanishes in centring.
        x, y = lax.map(lambda dual: _purified(program, state, at, system, dual), jnp.array([False, True]))
        candidates = jax.tree.map(lambda *both: jnp.stack(both), change, Point(x[0], y[1]))
        infeasible, descends = lax.map(lambda pair: tried(*pair), (candidates, noises))
        return infeasible.any(), descends.any()

    # Polishing counts too: where the rows of its face cannot meet, its step is a certificate.
    diverging = measures.is_diverging & ((dtau == 0) | (dtau < VANISHING))
    suspect = state.is_running & (diverging | state.without_objective)
    infeasible, descends = when(suspect, check, (jnp.array(False), jnp.array(False)))
    return old._replace(
        done=old.done | infeasible,
        has_ray=old.has_ray | descends,
        gives_up_objective=old.gives_up_objective | descends,
        status=select(infeasible, Status.infeasible, old.status),
    )


def _purified(program: Program, state: State, at: Linearisation, system: KKTSystem, dual: Flag) -> Point:
    """The iterate, moved so as to solve J'y = 0 if `dual`, and otherwise H x = 0 and J x + s = 0.

    It is the least such move in the norm of the scaling W, and so stays inside the cones.
    """
    layout, jacobian, frames = program.layout.seldom_run, at.jacobian, program.frames

    def purify(_: int, old: Iterate) -> Iterate:
        rows, lower, upper = layout.split(old.y)
        force = jnp.where(dual, jacobian.vjp(rows) - lower + upper, jacobian.hvp(old.x))
        miss = jnp.where(dual | ~state.active, 0, layout.join(jacobian.jvp(old.x), -old.x, old.x) + old.s)
        dx, dy = system.step(-force, -frames.slacks(miss))
        ds = -frames.restored_slacks(system.matrix.compliance * dy)
        return old._replace(x=old.x + dx, s=old.s + ds, y=old.y + frames.restored_multipliers(dy))

    start = state.iterate._replace(y=jnp.where(state.active, state.iterate.y, 0))
    return lax.fori_loop(0, PASSES, purify, start).point
