"""The main loop. Following the path and polishing are its phases, and share one evaluation, factoring and solve."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._convex import kkt
from ..._convex.kkt import KKTSystem, Matrix
from ..._convex.optimum import ConvexOptimum
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._loop import anywhere, restored, traced_once, while_loop, without
from ..._schur.coupling.base import AbstractCoupling
from ..._tolerances import Tolerances
from . import path
from .conclusion import conclude
from .judging import judge, measure, refute
from .phases import Warm, choose, cold_state, warm_state
from .polishing import polish
from .rescaling import rescale
from .state import Flag, State


def optimise(
    presolved: Presolved, warm: Warm | None, tol: Array, max_steps: int, coupling: AbstractCoupling
) -> ConvexOptimum:
    """Solve from `warm` if that works quickly, and otherwise from cold."""
    program, constants = presolved.program, (presolved.constants, coupling)
    cold = cold_state(presolved, tol)

    def iteration(state: State) -> State:
        at = program.evaluate(state.point, without_objective=state.result.has_ray)
        state, residuals = measure(presolved, state, at)
        state = judge(program, state, at, residuals, tol, max_steps)
        state, residuals, reusable = rescale(program, state, at, residuals)

        matrix = _matrix(program, state, at)
        state = _factored(state, matrix, constants, needed=~reusable)
        system = KKTSystem(restored(state.factors, (at.jacobian, constants)), matrix)
        direction = path.direction(program, state, at, system)
        result = refute(presolved, state, at, residuals, direction)

        state = path.advance(program, state, at, direction)
        state, outcome = polish(presolved, state, at, direction)
        return choose(program, state, residuals, direction, outcome, result, cold)

    first = cold if warm is None else warm_state(program, cold, warm)
    first = first._replace(factors=_blank_factors(presolved, first, constants))
    # In a batch, an element that is done runs on with the others. So each stage leaves it alone unless `is_running`.
    inputs = presolved.units.f + first.point.x[0] + tol + program.smoothing
    end = while_loop(lambda state: anywhere(state.is_running), iteration, first, batched_like=inputs)
    return conclude(presolved, end, constants)


def _matrix(program: Program, state: State, at: Linearisation) -> Matrix:
    compliance = program.cones.without(~state.active | state.is_polishing).scaling(state.iterate.pair)
    return Matrix(at.jacobian, state.active, compliance, state.units)


def _factored(state: State, matrix: Matrix, constants: PyTree, needed: Flag) -> State:
    """With new factors, if they are needed. Those of the last iteration serve the derivative, and count as no step."""
    factors = lax.cond(
        anywhere(needed), lambda: _factor(matrix, *_regularisation(state), constants), lambda: state.factors
    )
    steps = jnp.where(needed & state.is_running, state.steps + 1, state.steps)
    return state._replace(factors=factors, jacobian=None if state.jacobian is None else matrix.jacobian, steps=steps)


def _regularisation(state: State) -> tuple[Array, Array | None]:
    small, refined = Tolerances(state.units.f), state.is_polishing | state.result.done
    damping = jnp.where(refined, small.damping, jnp.full_like(state.units.f, small.path_damping))
    return damping, None if state.proximal is None else jnp.where(refined, 0, state.proximal.curvature)


@traced_once
def _factor(matrix: Matrix, damping: Array, proximal: Array | None, constants: PyTree) -> PyTree:
    return without(kkt.factor(matrix, damping, proximal, *constants), (matrix.jacobian, constants))


def _blank_factors(presolved: Presolved, state: State, constants: PyTree) -> PyTree:
    matrix = Matrix(presolved.jacobian, state.active, state.iterate.s, state.units)
    shapes = _factor.eval_shape(matrix, *_regularisation(state), constants)
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
