"""The main loop. Following the path and polishing are its phases, and share one evaluation, factoring and solve."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._convex import kkt
from ..._convex.curved import Curved
from ..._convex.kkt import KKTSystem, Matrix
from ..._convex.layout import Jacobian
from ..._convex.optimum import ConvexOptimum
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._loop import anywhere, restored, traced_once, when, while_loop, without
from ..._schur.coupling.base import AbstractCoupling
from . import path, regularisation
from .conclusion import conclude
from .judging import judge, measure
from .phases import Warm, choose, cold_state, warm_state
from .polishing import polish
from .refuting import refute
from .regularisation import Regularisation
from .rescaling import rescale
from .state import Flag, Residuals, State


def optimise(
    presolved: Presolved, warm: Warm | None, tol: Array, max_steps: int, coupling: AbstractCoupling
) -> ConvexOptimum:
    """Solve from `warm` if that works quickly, and otherwise from cold."""
    constants = presolved.constants, coupling
    cold = cold_state(presolved, tol)

    def iteration(state: State) -> State:
        program, state = _framed(presolved.program, state)
        at = program.evaluate(state.point, without_objective=state.result.has_ray)
        state, residuals = measure(presolved, program, state, at)
        state = judge(program, state, at, residuals, tol, max_steps)
        state, residuals, reusable = rescale(program, state, at, residuals)

        matrix = _matrix(program, state, at, residuals)
        state = _factored(state, matrix, Regularisation.of(program, state, residuals), constants, needed=~reusable)
        state = state._replace(jacobian=None if state.jacobian is None else at.jacobian)
        elimination, border, stiffness = restored(state.factors, (matrix.jacobian, constants))
        system = KKTSystem(elimination, border, stiffness, matrix)
        direction = path.direction(program, state, at, residuals, system)
        result = refute(program, state, at, residuals, direction, system)

        state = path.advance(program, state, at, direction)
        state, outcome = polish(presolved, state, at, direction)
        return choose(program, state, residuals, direction, outcome, result, cold)

    first = cold if warm is None else warm_state(presolved.program, cold, warm)
    first = _with_blanks(presolved, first, constants)
    # In a batch, an element that is done runs on with the others. So each stage leaves it alone unless `is_running`.
    inputs = presolved.units.f + first.point.x[0] + tol + presolved.program.smoothing
    end = while_loop(lambda state: anywhere(state.is_running), iteration, first, batched_like=inputs)
    return conclude(presolved, end, constants)


def _framed(program: Program, state: State) -> tuple[Program, State]:
    """With the frames of the curved cones for this iteration, and no multiplier in their free rows."""
    if not program.cones.curved:
        return program, state
    cones = program.cones.measured_in(state.units.pair, state.iterate.s)
    cones = cones.mapped(Curved.framed, state.iterate.pair, state.anchor, state.is_polishing)
    program = replace(program, cones=cones)
    y = when(state.is_polishing, program.frames.without_free, state.point.y)
    return program, state._replace(point=state.point._replace(y=y), curved=cones.curved)


def _matrix(program: Program, state: State, at: Linearisation, residuals: Residuals) -> Matrix:
    compliance = program.cones.without(~state.active | state.is_polishing).scaling(state.iterate.pair)
    frames, units = program.frames, regularisation.units(program, state, residuals)
    return Matrix(frames.jacobian(at.jacobian), frames.active(state.active), frames.compliance(compliance), units)


def _factored(state: State, matrix: Matrix, added: Regularisation, constants: PyTree, needed: Flag) -> State:
    """With new factors, if they are needed. Those of the last iteration serve the derivative, and count as no step."""
    factors = lax.cond(anywhere(needed), lambda: _factor(matrix, *added, constants), lambda: state.factors)
    steps = jnp.where(needed & state.is_running, state.steps + 1, state.steps)
    return state._replace(factors=factors, steps=steps)


@traced_once
def _factor(matrix: Matrix, damping: Array, proximal: Array | None, constants: PyTree) -> PyTree:
    return without(kkt.factor(matrix, damping, proximal, *constants), (matrix.jacobian, constants))


def _with_blanks(presolved: Presolved, state: State, constants: PyTree) -> State:
    """With zeros for the frames and the factors, which the first iteration has yet to compute."""

    def computed(program: Program, jacobian: Jacobian, state: State, constants: PyTree) -> PyTree:
        program, state = _framed(program, state)
        matrix = Matrix(program.frames.jacobian(jacobian), state.active, state.iterate.s, state.units)
        added = Regularisation.of(program, state, Residuals._make([state.units.f] * len(Residuals._fields)))
        return state.curved, _factor(matrix, *added, constants)

    shapes = jax.eval_shape(computed, presolved.program, presolved.jacobian, state, constants)
    curved, factors = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return state._replace(curved=curved, factors=factors)
