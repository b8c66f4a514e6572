"""Measure the progress at a point, and ask for the verdict on it."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._convex import verdict
from ..._convex.curved import Curved
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._convex.scaling import point_sizes
from ..._loop import select, when
from ..._solution import Status, first_status
from ..._tolerances import Tolerances
from .path import within_reach
from .rescaling import objective_at
from .state import Flag, Phase, Residuals, Result, State

IMPROVING = 0.7  # a residual that falls by this factor shows progress
GRAZING = 10  # times the rounding error: what is left on a curved face that is right
SLOW = 0.01  # one that falls by less than this, on a face that stays, calls for better factors


def measure(presolved: Presolved, program: Program, state: State, at: Linearisation) -> tuple[State, Residuals]:
    """The state with the constraints that this iteration works on, and their residuals."""
    graph, cones, units, mu = program.graph, program.cones, state.units, program.smoothing
    active = jnp.where(state.is_polishing, state.active, within_reach(program, state, at))
    s, y = jnp.where(state.is_polishing, 0, state.iterate.s), at.point.y
    interior = cones.interior() & active

    primal = jnp.where(active, jnp.abs(at.c + s) / (units.c + Tolerances(s).negligible * s), 0)
    primal = cones.overlaid(primal, _cone_residual, at.c + s, y, state.is_polishing)
    prices = cones.changed(lambda cone, y: y * cone.unit / cone.rows, jnp.abs(y))
    products = cones.changed(lambda _, rows: rows.mean(0, keepdims=True), s * y - program.products)
    sums = [jnp.where(interior, term, 0) for term in (jnp.abs(products), products, cones.per_degree(units.weight))]
    dual = program.layout.per_block(jnp.abs(at.stationarity)) * units.x
    maxima = [primal, prices * units.ratios.per_y, dual, jnp.abs(at.point.x) * presolved.units.ratios.gradient]
    sizes = point_sizes(units, objective_at(program, state, at), at.point.x) if program.is_quadratic else []
    *sizes, gap, excess, weight, primal, price, dual, outgrown = graph.reduce([*sizes, *sums], maxima)
    weight = jnp.maximum(weight, 1)
    gap = gap / weight / jnp.where(mu > 0, jnp.minimum(mu, units.f), units.f)
    price, outgrown = price * units.size / units.f, outgrown / presolved.units.size
    residuals = Residuals(primal, dual / units.f, price, outgrown, gap, excess / weight, weight, sizes)
    return state._replace(active=active), residuals


def _cone_residual(cone: Curved, miss: Array, y: Array, polishing: Flag) -> Array:
    """On a face, the slack and the multiplier of a compliant row share its error. A constant row has no unit."""
    on_path = jnp.where(cone.constant, 0, miss / (cone.rows + Tolerances(miss).negligible * cone.unit))

    def on_face(_: Array) -> Array:
        error = cone.turned_slack(miss) - cone.compliance() * cone.turned_multiplier(y)
        return error / (1 + cone.frame.compliance) / cone.rows

    return jnp.abs(when(polishing, on_face, on_path))


def judge(program: Program, state: State, at: Linearisation, residuals: Residuals, tol: Array, max_steps: int) -> State:
    """Ask for the verdict where the point may be a solution, or where there will be no better one."""
    polishing, has_ray, small = state.polishing, state.result.has_ray, Tolerances(tol)
    residual, on_path, face_holds = residuals.equations, ~state.is_polishing, state.has_solved_for_face
    improving = residual < IMPROVING * polishing.residual
    settled = face_holds & ((residual <= small.exact) | (~improving & (residual <= small.stagnant)))
    smoothed = on_path & (program.smoothing > 0) & (residuals.distance <= state.path.target)
    out_of_steps = state.steps >= max_steps
    last = out_of_steps | (state.phase == Phase.LAST)
    asking = state.is_running & (settled | smoothed | last | has_ray)

    errors = when(asking, lambda _: verdict.errors(program, at, tol, asking), state.result.errors)
    unbounded = has_ray & (errors.primal <= tol)
    passed = ~has_ray & (errors.largest <= tol) & (on_path | face_holds)
    # While each step still gains digits, polishing goes on to rounding.
    gaining = face_holds & ~last & (residual < SLOW * polishing.residual) & (errors.largest > small.exact)
    if program.cones.curved:
        # A wrong face that only grazes the cone misses by the square of its error in x. So while the path can still
        # point to a better one, polishing must get to rounding.
        passed &= last | on_path | (residual <= GRAZING * small.exact) | (state.path.target < small.negligible)
    solved = passed & ~gaining
    causes = (unbounded, Status.unbounded), (solved, Status.solved), (out_of_steps, Status.out_of_steps)
    status = first_status(*causes, otherwise=Status.numerical_failure)
    result = select(asking, Result(solved | unbounded | last, has_ray, status, errors), state.result)

    error = jnp.where(asking & ~passed, errors.largest, polishing.error)
    idle = face_holds & ~improving & ~(error < IMPROVING * polishing.error)
    slow = face_holds & ~result.done & (residual > jnp.maximum(SLOW * polishing.residual, small.exact))
    least = residual
    if program.cones.curved:  # Far from a curved face, Newton's method is slow even with exact factors, and wanders.
        slow, least = slow & (residual < small.touching), jnp.fmin(residual, polishing.residual)
    polishing = polishing._replace(
        residual=jnp.where(face_holds, least, jnp.inf),
        error=error,
        slow=slow,
        idle=jnp.where(idle, polishing.idle + 1, polishing.idle),
    )
    return state._replace(result=result, polishing=polishing)
