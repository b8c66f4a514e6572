"""The main loop. Following the path and polishing are its phases, and share one evaluation, factoring and solve."""

from functools import partial

import jax.numpy as jnp

from ..._convex.optimum import ConvexOptimum
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation
from ..._numerics.loop import anywhere, in_place, select, while_loop
from ..._schur.coupling.base import AbstractCoupling
from .conclusion import conclude
from .direction import newton_direction
from .factoring import factored, framed, is_inexact, with_blank_factors
from .infeasibility import certify
from .line_search import adapted
from .measuring import measure, near_enough
from .phases import choose
from .polishing import polish
from .printing import log
from .rescaling import refitted
from .start import Warm, cold_state, warm_state
from .state import State
from .stepping import advance
from .termination import Settings, judge


def optimise(presolved: Presolved, warm: Warm | None, settings: Settings, coupling: AbstractCoupling) -> ConvexOptimum:
    """Solve from `warm` if that works quickly, and otherwise from cold."""
    constants = presolved.constants, coupling
    cold = cold_state(presolved, settings.tol)

    def iteration(old: State) -> State:
        # Where are we?
        program, state = framed(presolved.program.without_objective(old.without_objective), old)
        at = program.evaluate(state.point)
        state = _fitted_to(at, presolved, state)
        state = state._replace(active=jnp.where(state.is_polishing, state.active, near_enough(program, state, at)))
        measures = measure(program, state, at, presolved.scales)
        inexact = is_inexact(program, state, measures)

        # Is that a solution?
        result, attempt = judge(program, state, at, measures, settings, presolved.lifting)
        state = state._replace(result=result, attempt=attempt)

        # Where to go, and does that show that there is none?
        system, state = factored(program, state, at, measures, inexact, constants)
        direction = newton_direction(program, state, at, measures, system)
        state = state._replace(result=certify(program, state, at, measures, direction, system, presolved.scales))

        # Go. Only the one that belongs to the phase does anything.
        step = advance(program, state, at, measures, direction)
        state = state._replace(iterate=step.iterate, face=step.face, proximal=step.proximal)
        polished = polish(presolved, state, at, direction)
        if settings.objective is not None:
            log(program.graph, state, settings.objective(at.point.x), measures, step.length, old.is_running)
        return choose(program, state, measures, step, polished, cold)

    first = cold if warm is None else warm_state(presolved.program, cold, warm)
    first = with_blank_factors(presolved, first, constants)
    # In a batch, an element that is done runs on with the others. So each stage leaves it alone unless `is_running`.
    inputs = presolved.scales.f + first.point.x[0] + settings.tol + presolved.program.smoothing  # batched if any is
    end = while_loop(lambda state: anywhere(state.is_running), iteration, first, batched_like=inputs)
    return conclude(presolved, end, constants)


def _fitted_to(at: Linearisation, presolved: Presolved, state: State) -> State:
    """With the added curvature and the scales that suit this point."""
    program, due = presolved.program, state.is_on_path & state.progress.stale
    if state.proximal is not None:
        proximal = adapted(program.layout, state.proximal, at, state.scales)
        state = state._replace(proximal=select(state.is_on_path, proximal, state.proximal))
    # Polishing can leave behind the point that the scales were fitted to, and the derivative needs the last.
    # A quadratic problem shows that by needing refinement. With curved cones it gets one fit in each attempt, since
    # further ones would follow their slacks to zero.
    left_behind = state.refine & (jnp.isinf(state.attempt.residual) | (not program.cones.curved))
    due |= state.is_running & state.face_holds & (left_behind | (not program.is_quadratic))
    due |= state.is_running & state.warm & (state.steps == 0)
    return state._replace(scales=in_place(due, partial(refitted, presolved, state, at), state.scales))
