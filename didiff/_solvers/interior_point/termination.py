"""When to ask for the verdict on a point, and what follows from it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from ..._convex import verdict
from ..._convex.layout import Primal
from ..._convex.program import Linearisation, Program
from ..._convex.tightness import Flags, Lifting
from ..._numerics.fusion import together
from ..._numerics.loop import select, when
from ..._numerics.tolerances import Tolerances
from ..._solution import Status, first_status
from .measuring import Measures
from .phases import first_target
from .state import Attempt, Phase, Result, Scalar, State

IMPROVING = 0.7  # A residual that falls by this factor shows progress.
FAST = 0.01  # One that falls by this factor shows that the factors are good. Polishing then goes on to rounding.
END_OF_PATH = 1e-10  # Polishing has failed if the path gets so near, and further steps may lose what it has reached.
FALLBACK_GAP = 1e-5  # The error in x is about the root of the gap, and at the fallback must stay well under 1%.
GRAZING = 10  # times the rounding error: what is left on a curved face that is right


class Settings(NamedTuple):
    """What the caller chooses.

    Attributes:
        fallback: the tolerance of `Status.inaccurate`, or None if that may not be given.
        objective: if each step is to be printed, the objective with its constant.
    """

    tol: Scalar
    max_steps: int
    fallback: Scalar | None = None
    objective: Callable[[Primal], Scalar] | None = None


def judge(
    program: Program, state: State, at: Linearisation, measures: Measures, settings: Settings, lifting: Lifting | None
) -> tuple[Result, Attempt]:
    """Ask for the verdict where the point may be a solution, or where there will be no better one."""
    attempt, old, small = state.attempt, state.result, Tolerances(settings.tol)
    tol = (
        settings.tol
        if settings.fallback is None
        else jnp.where(old.relaxed & ~state.without_objective, settings.fallback, settings.tol)
    )
    residual, interior, face_holds = measures.equations, ~state.is_polishing, state.face_holds

    improving = residual < IMPROVING * attempt.residual
    # Solves need refining where singular values are small, and there even a small residual leaves x far off.
    polished = residual <= jnp.where(state.refine, min(small.rounding, small.polished), small.polished)
    stagnant = ~improving & state.refine & (residual <= jnp.maximum(small.stagnant, tol))
    settled = face_holds & (polished | stagnant)
    smoothed = interior & (program.smoothing > 0) & (measures.distance <= state.progress.target)
    has_polished = state.progress.target < first_target(program, settings.tol)
    at_the_end = interior & has_polished & (measures.distance <= END_OF_PATH)
    out_of_steps, stalled = state.steps >= settings.max_steps, state.phase == Phase.LAST
    last = out_of_steps | stalled
    due = settled | smoothed | at_the_end | last | state.without_objective
    # A loose variable's equations are in the residual, but not in the verdict. So that may find the point exact sooner.
    early = face_holds & (residual <= small.stagnant) & (lifting is not None)
    asking = state.is_running & (due | early)
    asking, due, last, tol, residual = together(asking, due, last, tol, residual)
    judged = partial(_judged, program, state, at, lifting)
    errors = when(asking, lambda _: verdict.errors(program, judged(), tol, asking), old.errors)

    passed = (errors.largest <= tol) & (interior | face_holds) & ~state.without_objective
    passed &= due | (errors.largest <= small.exact)  # A point that was judged early must be exact.
    passed &= ~old.relaxed | ((errors.gap <= jnp.minimum(tol / 10, FALLBACK_GAP)) & ~out_of_steps)
    if program.cones.curved:
        # A wrong face that only grazes the cone misses by the square of its error in x. So while the path can still
        # point to a better one, polishing must get to rounding.
        path_is_over = last | old.relaxed | (state.progress.target < small.negligible)
        passed &= interior | path_is_over | (residual <= GRAZING * small.exact)
    gaining = face_holds & ~last & (residual < FAST * attempt.residual) & (errors.largest > small.exact)
    solved, feasible = passed & ~gaining, errors.primal <= tol
    # After a stall, polishing and the last iterate are each tried once more at the fallback.
    failed = stalled & ~solved & ~out_of_steps & ~state.without_objective
    relax = failed & ~old.relaxed & (settings.fallback is not None)
    # If the multipliers then have run off, the constraints alone may show why.
    doubted = failed & ~relax & ~feasible & measures.is_diverging
    done = solved | (state.without_objective & feasible) | (last & ~relax & ~doubted)
    status = first_status(
        (old.has_ray & feasible, Status.unbounded),
        (solved & old.relaxed, Status.inaccurate),
        (solved, Status.solved),
        (out_of_steps & ~state.without_objective, Status.out_of_steps),
        otherwise=Status.numerical_failure,
    )
    result = Result(done, old.has_ray, old.gives_up_objective | doubted, old.relaxed | relax, status, errors)

    error = jnp.where(asking & due & ~passed, errors.largest, attempt.error)
    idle = face_holds & ~improving & ~(error < IMPROVING * attempt.error)
    least = jnp.where(face_holds, jnp.fmin(residual, attempt.residual), jnp.inf)
    idle, result = jnp.where(idle, attempt.idle + 1, attempt.idle), select(asking, result, old)
    return together(result, attempt._replace(residual=least, error=error, idle=idle))


def loose_variables(program: Program, state: State, at: Linearisation, lifting: Lifting) -> Flags:
    """Those that polishing has left off their corners. Along the path every row has a say."""
    return state.is_polishing & lifting.loose(program, at, state.active, state.scales.x)


def _judged(program: Program, state: State, at: Linearisation, lifting: Lifting | None) -> Linearisation:
    return at if lifting is None else lifting.released(program, at, loose_variables(program, state, at, lifting))
