"""The main loop. Following the path and polishing are phases of it, and share its one evaluation, factoring and solve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._convex import kkt
from ..._convex.kkt import KKTSystem, Matrix
from ..._convex.optimum import ConvexOptimum
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._loop import anywhere, restored, when, while_loop, without
from ..._schur.coupling.base import AbstractCoupling
from ..._tolerances import Tolerances
from . import path
from .conclusion import conclude
from .judging import judge, refute
from .phases import Warm, choose, cold_state, warm_state
from .polishing import round_of_polishing
from .state import Flag, State


def optimise(
    presolved: Presolved, warm: Warm | None, tol: Array, max_steps: int, coupling: AbstractCoupling
) -> ConvexOptimum:
    """Solve from `warm` if that works quickly, and otherwise from cold."""
    program, constants = presolved.program, (presolved.constants, coupling)
    cold = cold_state(presolved, tol)

    def iteration(state: State) -> State:
        at = program.evaluate(state.point, without_objective=state.result.has_ray)
        state, residuals, reusable = judge(presolved, state, at, tol, max_steps)

        matrix = _matrix(program, state, at)
        state = _factored(state, matrix, constants, ~reusable)
        system = KKTSystem(restored(state.factors, (at.jacobian, constants)), matrix)
        direction = path.direction(program, state, at, system)
        result = refute(presolved, state, at, direction)

        # Under `vmap` the elements are in different phases, so both steps are worked out. They cost little.
        advance = path.advance(program, state, at, direction)
        polished = round_of_polishing(presolved, state, at, direction, state.iterate.point)
        return choose(program, state, residuals, advance, polished, result, cold)

    first = cold if warm is None else warm_state(program, cold, warm)
    first = first._replace(factors=_blank_factors(program, first, constants))
    end = while_loop(lambda state: anywhere(~state.result.done), iteration, first, presolved.units.f + first.point.x[0])
    return conclude(presolved, end, constants)


def _matrix(program: Program, state: State, at: Linearisation) -> Matrix:
    compliance = program.cones.without(~state.active | state.is_polishing).scaling(state.iterate.pair)
    return Matrix(at.jacobian, state.active, compliance, state.units)


def _factored(state: State, matrix: Matrix, constants: PyTree, needed: Flag) -> State:
    """With new factors, if they are needed. Those of the last iteration serve the derivative, and count as no step."""
    factors = when(needed, lambda _: _factor(matrix, *_regularisation(state), constants), state.factors)
    return state._replace(factors=factors, steps=state.steps + (needed & ~state.result.done).astype(state.steps.dtype))


def _regularisation(state: State) -> tuple[Array, Array | None]:
    small, refined = Tolerances(state.units.f), state.is_polishing | state.result.done
    damping = jnp.where(refined, small.damping, jnp.full_like(state.units.f, small.path_damping))
    return damping, None if state.proximal is None else jnp.where(refined, 0, state.proximal.curvature)


@jax.jit
def _factor(matrix: Matrix, damping: Array, proximal: Array | None, constants: PyTree) -> PyTree:
    return without(kkt.factor(matrix, damping, proximal, *constants), (matrix.jacobian, constants))


def _blank_factors(program: Program, state: State, constants: PyTree) -> PyTree:
    matrix = Matrix(program.model.jacobian(state.point), state.active, state.iterate.s, state.units)
    shapes = _factor.eval_shape(matrix, *_regularisation(state), constants)
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
