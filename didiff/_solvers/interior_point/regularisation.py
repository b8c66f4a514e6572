"""What is added to the matrix before it is factored. Steps start from the true residual, so this leaves no bias."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._convex.layout import Primal
from ..._convex.program import Program
from ..._convex.scaling import Units
from ..._tolerances import Tolerances
from .refuting import DIVERGING
from .state import Residuals, Scalar, State

LEVENBERG = 0.1  # times the residual: the damping of Newton's method on a curved face


class Regularisation(NamedTuple):
    """The units of compliance that each row gets, and the curvature that each variable gets."""

    damping: Scalar
    proximal: Primal | None

    @classmethod
    def of(cls, program: Program, state: State, residuals: Residuals) -> "Regularisation":
        small, refined = Tolerances(state.units.f), state.is_polishing | state.result.done
        damping = jnp.where(refined, small.damping, jnp.full_like(state.units.f, small.path_damping))
        proximal = None if state.proximal is None else jnp.where(refined, 0, state.proximal.curvature)
        if not program.cones.curved:
            return cls(damping, proximal)
        # Where a curved face leaves the solution open, its linearised equations have none, and the step would explode.
        caution = jnp.where(state.is_polishing & state.is_running, LEVENBERG * jnp.fmin(residuals.equations, 1), 0)
        curvature = caution * state.units.curvature
        return cls(jnp.maximum(damping, caution), curvature if proximal is None else curvature + proximal)


def units(program: Program, state: State, residuals: Residuals) -> Units:
    """Those of the matrix. Rows that are folded are damped heavily, which must not hold back diverging multipliers."""
    if not (program.cones.curved or program.layout.shared):
        return state.units
    pressure = jnp.where(state.is_running & ~state.is_polishing, jnp.fmax(residuals.price / DIVERGING, 1), 1)
    return state.units._replace(f=pressure * state.units.f)
