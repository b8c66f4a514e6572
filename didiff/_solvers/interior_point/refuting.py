"""Propose proofs that there is no solution. Without one, the multipliers or the variables run off along a proof."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._convex.certificates import is_ray_of_descent, proves_infeasible
from ..._convex.kkt import KKTSystem
from ..._convex.model import Point
from ..._convex.program import Linearisation, Program
from ..._loop import select, when
from ..._solution import Status
from ..._tolerances import Tolerances
from .path import Direction
from .state import Flag, Iterate, Residuals, Result, State

DIVERGING = 1e2  # multipliers or variables of so many units hint that there is no solution
HINDERED = 0.5  # so does a step that leaves the cones within this share of its length
RUN_OFF = 1e6  # units, which are a hint even while the steps go well
PASSES = 5  # of purifying, each of which gains about as many digits as the iterate has run off


def refute(
    program: Program, state: State, at: Linearisation, residuals: Residuals, direction: Direction, system: KKTSystem
) -> Result:
    """The result, with what this step along the path proves."""
    units, old, negligible = state.units, state.result, Tolerances(at.c).negligible

    def tried(candidate: Point) -> tuple[Flag, Flag]:
        (dx, dy), (lower, upper) = candidate, program.model.box()
        ray = jnp.where(jnp.isinf(jnp.where(dx > 0, upper, lower)), dx, 0)
        y = jnp.where(state.active, dy, 0)
        y = program.cones.overlaid(program.cones.plain.projected(y), lambda _, y: y, y)
        ray, y = _leading(program, ray, units.x, negligible), _leading(program, y, units.y, negligible)
        return proves_infeasible(program, at, y), is_ray_of_descent(program, at, ray)

    def check(unproven: tuple[Flag, Flag]) -> tuple[Flag, Flag]:
        if not (program.cones.curved or program.layout.shared):
            return tried(direction.step.point)
        # The step alone often leaves a curved cone, and is damped too much beside shared variables.
        candidates = direction.step.point, _purified(program, state, at, residuals, system)
        infeasible, descends = lax.map(tried, jax.tree.map(lambda *both: jnp.stack(both), *candidates))
        return infeasible.any(), descends.any()

    extent = jnp.maximum(residuals.price, residuals.outgrown)
    suspect = state.is_running & ~state.is_polishing & (extent > DIVERGING)
    if program.cones.curved:  # A check then costs as much as a step, so while the steps go well it must be surer.
        suspect &= (direction.reach < HINDERED) | (extent > RUN_OFF)
    infeasible, descends = when(suspect, check, (jnp.array(False), jnp.array(False)))
    status = select(infeasible, Status.infeasible, old.status)
    return old._replace(done=old.done | infeasible, has_ray=old.has_ray | descends, status=status)


def _leading(program: Program, step: Array, unit: Array, share: Array | float) -> Array:
    """What does not grow with the rest of a vector is no part of the proof."""
    longest = program.graph.max(jnp.abs(step) / unit)
    return jnp.where(jnp.abs(step) > share * longest * unit, step, 0)


def _purified(program: Program, state: State, at: Linearisation, residuals: Residuals, system: KKTSystem) -> Point:
    """The iterate, with the half that has run further off moved so as to solve the problem's equations without data.

    It is the least such move, measured from the boundary, and so stays inside the cones.
    """
    cones, layout, jacobian, frames = program.cones, program.layout.seldom_run, at.jacobian, program.frames
    (x, s, y), dual = state.iterate, residuals.price > residuals.outgrown
    # What has run off is as far above the rest as it is above its unit, so the cut is made halfway.
    support = state.active & (_leading(program, frames.multipliers(y), state.units.y, residuals.price**-0.5) != 0)
    support = cones.changed(lambda _, rows: rows.any(0, keepdims=True), support)

    def purify(_: int, old: Iterate) -> Iterate:
        rows, lower, upper = layout.split(old.y)
        force = jnp.where(dual, jacobian.vjp(rows) - lower + upper, jacobian.hvp(old.x))
        miss = jnp.where(dual | ~state.active, 0, layout.join(jacobian.jvp(old.x), -old.x, old.x) + old.s)
        dx, dy = system.step(-force, -frames.slacks(miss)).point
        ds = -frames.restored_slacks(system.matrix.compliance * dy)
        return Iterate(old.x + dx, old.s + ds, jnp.where(support, old.y + frames.restored_multipliers(dy), 0))

    return lax.fori_loop(0, PASSES, purify, Iterate(x, s, jnp.where(support, y, 0))).point
