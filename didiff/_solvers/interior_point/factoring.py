"""The linear system of an iteration: its scaling, its regularisation, and whether its solves are refined.

The regularisation is that of a proximal method (Schwan et al., 2023) whose centre is the present point: it enters the
matrix alone, and each step starts from the true residuals. So it slows the steps, and leaves no bias.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..._convex import kkt
from ..._convex.curved import Curved
from ..._convex.kkt import KKTSystem, Matrix
from ..._convex.layout import Jacobian, Primal
from ..._convex.presolve import Presolved
from ..._convex.program import Linearisation, Program
from ..._numerics.fusion import together
from ..._numerics.loop import anywhere, restored, traced_once, when, without
from ..._numerics.tolerances import Tolerances
from .measuring import Measures
from .state import Flag, Scalar, State
from .termination import FAST

LAGGING = 2  # times the residual that an exact solve would have left: beyond that the factors are to blame,
HARMLESS = 0.1  # unless the excess is within this share of the gap, and so does not hold the path up


class Regularisation(NamedTuple):
    """What is added to W, in each row's scale, and what is added to the Hessian's diagonal."""

    dual: Scalar
    primal: Primal | None


def framed(program: Program, state: State) -> tuple[Program, State]:
    """With each curved cone turned to the eigenvectors of its scaling, and no multiplier in its free rows."""
    if not program.cones.curved:
        return program, state
    cones = program.cones.measured_in(state.scales.pair, state.iterate.s)
    cones = cones.mapped(Curved.framed, state.iterate.pair, state.anchor, state.is_polishing)
    program = replace(program, cones=cones)
    y = when(state.is_polishing, program.frames.without_free, state.point.y)
    return program, state._replace(point=state.point._replace(y=y), curved=cones.curved)


def is_inexact(program: Program, state: State, measures: Measures) -> Flag:
    """Whether the last solve fell so far short that the later ones must be refined."""
    small, residual = Tolerances(measures.gap), measures.equations
    unfinished = (residual > small.polished) | jnp.isfinite(state.attempt.error)  # The verdict may see more.
    slow = state.face_holds & unfinished & (residual > FAST * state.attempt.residual)
    if program.cones.curved or not program.is_quadratic:  # From afar Newton's method is slow with any factors.
        slow &= residual < small.touching
    lagging = residual > LAGGING * state.progress.expected + HARMLESS * measures.gap + small.exact
    return slow | (program.is_quadratic & ~state.is_polishing & lagging)


def factored(
    program: Program, state: State, at: Linearisation, measures: Measures, inexact: Flag, constants: PyTree
) -> tuple[KKTSystem, State]:
    """The system at this point. The factors of the last iteration serve the derivative, and count as no step."""
    scaling = program.cones.without(~state.active | state.is_polishing).scaling(state.iterate.pair)
    matrix = Matrix.of(program.frames, at.jacobian, state.active, scaling, state.scales)
    added = _regularisation(program, state, measures.equations)

    same_matrix = state.face_holds & (program.is_quadratic and not program.cones.curved)
    needed = ~same_matrix | state.refine  # Then the scales are new.
    steps = jnp.where(needed & state.is_running, state.steps + 1, state.steps)
    needed, added, refine = together(needed, added, state.is_running & (state.refine | inexact))
    factors = lax.cond(anywhere(needed), lambda: _factor(matrix, added, constants), lambda: state.factors)
    jacobian = None if program.is_quadratic else at.jacobian
    state = state._replace(factors=factors, jacobian=jacobian, steps=steps, refine=refine)
    elimination, border, stiffness = restored(factors, (matrix.jacobian, constants))
    return KKTSystem(elimination, border, stiffness, matrix, _added_curvature(state)), state


def with_blank_factors(presolved: Presolved, state: State, constants: PyTree) -> State:
    """With zeros for the frames and the factors, which the first iteration has yet to compute."""

    def computed(program: Program, jacobian: Jacobian, state: State, constants: PyTree) -> PyTree:
        program, state = framed(program, state)
        matrix = Matrix.of(program.frames, jacobian, state.active, state.iterate.s, state.scales)
        return state.curved, _factor(matrix, _regularisation(program, state, state.scales.f), constants)

    shapes = jax.eval_shape(computed, presolved.program, presolved.jacobian, state, constants)
    curved, factors = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return state._replace(curved=curved, factors=factors)


def _added_curvature(state: State) -> Primal | None:
    return None if state.proximal is None else jnp.where(state.is_on_path, state.proximal.curvature, 0)


def _regularisation(program: Program, state: State, residual: Scalar) -> Regularisation:
    small = Tolerances(residual)
    dual = jnp.where(state.is_on_path, small.path_damping, jnp.full_like(residual, small.damping))
    primal = _added_curvature(state)
    if not program.cones.curved:
        return Regularisation(dual, primal)
    # Where a curved face leaves the solution open, its linearised equations have none, and the step would explode.
    # So it is regularised by the size of the residual, as in Levenberg and Marquardt's method (Fan and Yuan, 2005).
    levenberg = jnp.where(state.is_polishing & state.is_running, jnp.fmin(residual, 1), 0)
    curvature = levenberg * program.layout.per_block(state.scales.curvature)
    return Regularisation(jnp.maximum(dual, levenberg), curvature if primal is None else curvature + primal)


@traced_once
def _factor(matrix: Matrix, added: Regularisation, constants: PyTree) -> PyTree:
    return without(kkt.factor(matrix, *added, *constants), (matrix.jacobian, constants))
