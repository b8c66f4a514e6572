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
from .state import Flag, Iterate, Result, State

DIVERGING = 1e2  # Multipliers or variables of so many of the start's units hint that there is no solution,
VANISHING = -0.5  # unless tau moves and dtau is above this. On the way to a certificate dtau tends to -1.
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

    def leading(vector: Array, unit: Array) -> Array:
        """Without the entries that do not grow with the rest, which are no part of a certificate."""
        longest = program.graph.max(jnp.abs(vector) / unit)
        return jnp.where(jnp.abs(vector) > Tolerances(vector).negligible * longest * unit, vector, 0)

    def tried(candidate: Point) -> tuple[Flag, Flag]:
        (x, y), (lower, upper) = candidate, program.model.box()
        ray = jnp.where(jnp.isinf(jnp.where(x > 0, upper, lower)), x, 0)
        y = jnp.where(state.active, y, 0)
        y = program.cones.overlaid(program.cones.plain.projected(y), lambda _, y: y, y)
        return proves_infeasible(program, at, leading(y, first.y)), is_ray_of_descent(
            program, at, leading(ray, first.x)
        )

    def check(_: tuple[Flag, Flag]) -> tuple[Flag, Flag]:
        # The iterate also balances the objective's slope. Its change does not, and so is a certificate much sooner.
        change = Point(direction.change.x, direction.change.y - direction.dtau * state.iterate.y)
        if not (program.cones.curved or program.layout.shared):
            return tried(change)
        # But it often leaves a curved cone, and is damped too much beside shared variables.
        candidates = change, _purified(program, state, at, system, first)
        infeasible, descends = lax.map(tried, jax.tree.map(lambda *both: jnp.stack(both), *candidates))
        return infeasible.any(), descends.any()

    old, dtau = state.result, direction.dtau
    # Polishing counts too: where the rows of its face cannot meet, its step is a certificate.
    suspect = state.is_running & (measures.growth > DIVERGING) & ((dtau == 0) | (dtau < VANISHING))
    infeasible, descends = when(suspect, check, (jnp.array(False), jnp.array(False)))
    status = select(infeasible, Status.infeasible, old.status)
    return old._replace(done=old.done | infeasible, has_ray=old.has_ray | descends, status=status)


def _purified(program: Program, state: State, at: Linearisation, system: KKTSystem, first: Units) -> Point:
    """The iterate, with the half that has grown more moved so as to solve J'y = 0, or H x = 0 and J x + s = 0.

    It is the least such move in the norm of the scaling W, and so stays inside the cones.
    """
    layout, graph, jacobian, frames = program.layout.seldom_run, program.graph, at.jacobian, program.frames
    x, s, y, kappa = state.iterate
    sizes = program.cones.changed(lambda _, rows: rows.max(0, keepdims=True), jnp.abs(y) / first.y)
    growth = graph.max(sizes)
    dual = growth > graph.max(jnp.abs(x) / first.x)
    # Some multipliers grow like t and the others stay bounded. Those above sqrt(t) are kept as the certificate.
    support = state.active & (sizes > jnp.sqrt(growth))

    def purify(_: int, old: Iterate) -> Iterate:
        rows, lower, upper = layout.split(old.y)
        force = jnp.where(dual, jacobian.vjp(rows) - lower + upper, jacobian.hvp(old.x))
        miss = jnp.where(dual | ~state.active, 0, layout.join(jacobian.jvp(old.x), -old.x, old.x) + old.s)
        dx, dy = system.step(-force, -frames.slacks(miss))
        ds = -frames.restored_slacks(system.matrix.compliance * dy)
        return Iterate(old.x + dx, old.s + ds, jnp.where(support, old.y + frames.restored_multipliers(dy), 0), kappa)

    return lax.fori_loop(0, PASSES, purify, Iterate(x, s, jnp.where(support, y, 0), kappa)).point
