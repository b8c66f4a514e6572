"""Fit the units and the regularisation to the present point."""

import jax.numpy as jnp

from ..._convex.program import Linearisation, Program
from ..._convex.scaling import NEARBY, Equilibration, Objective, Units, fitted_to_point, fitted_to_totals
from ..._loop import select
from ..._tolerances import Tolerances
from .line_search import adapted
from .state import Flag, Phase, Residuals, Scalar, State

OUTLIER = 3  # a variable of more units is in a narrow bend or on a wall, and must not inflate the others' units
REBALANCING = 30  # the most by which the floor on the curvature moves in one step
INEXACT = 1.5  # times the residual that an exact step would leave: beyond that the factors are to blame
GROSS = 1e-3  # an error of this many units is beyond what the floor can mend, so later steps are refined
HARMLESS = 1e-4  # an error that is this share of the gap does not hold the path up


def rescale(program: Program, state: State, at: Linearisation, residuals: Residuals) -> tuple[State, Residuals, Flag]:
    """The new state, the residuals in its units, and whether the last factors can serve again."""
    on_path = state.is_running & ~state.is_polishing
    if state.proximal is not None:
        proximal = adapted(program.layout, state.proximal, at.stationarity, state.units)
        state = state._replace(proximal=select(on_path, proximal, state.proximal))
    else:
        missed = on_path & (residuals.primal > INEXACT * state.path.expected[0] + GROSS)
        state = state._replace(path=state.path._replace(inexact=state.path.inexact | missed))
    # Polishing keeps the units that it starts with, unless it can leave the curvature behind that they were fitted to:
    # the derivative needs factors in the units of the solution.
    follows = on_path if program.is_quadratic else on_path | (state.is_running & state.has_solved_for_face)
    moved = jnp.where(state.steps == 0, state.warm & state.is_running, follows)
    units = select(moved, _refitted(program, state, at, residuals), state.units)
    units = units._replace(balance=jnp.where(state.is_running, _balance(program, state, residuals), units.balance))
    if not program.is_quadratic:
        # Here the errors along the path say nothing of the factors. But the curvature of a narrow bend, which raises
        # the objective's unit, must not hold up the variables beside it. So the floor follows the slope alone.
        by_slope = jnp.clip(
            program.graph.mean(program.layout.per_block(jnp.abs(at.gradient)) * units.x) / units.f,
            Tolerances(at.c).balance_range[0],
            1,
        )
        units = units._replace(balance=jnp.where(follows, by_slope, units.balance))
    growth, f_growth = units.size / state.units.size, units.f / state.units.f
    if program.is_quadratic:
        residuals = residuals._replace(primal=residuals.primal / growth, dual=residuals.dual * growth / f_growth)
    return (
        state._replace(units=units),
        residuals,
        (program.is_quadratic and not program.cones.curved) & state.has_solved_for_face & ~state.polishing.slow,
    )


def objective_at(program: Program, state: State, at: Linearisation) -> Objective:
    """The slope at this point, and the curvature that a step from it meets."""
    added = 0 if state.proximal is None else jnp.where(state.is_polishing, 0, state.proximal.curvature)
    return Objective.of(program.layout, at.gradient, at.jacobian.curvature + added, *program.model.box())


def _refitted(program: Program, state: State, at: Linearisation, residuals: Residuals) -> Units:
    """Units at the size of this point. The proportions of a nonlinear problem change with the point too."""
    units = state.units
    if program.is_quadratic:
        return fitted_to_totals(units, residuals.sizes, program.graph)
    objective = objective_at(program, state, at)
    scaling = Equilibration.of(
        at.jacobian, program.cones.members & ((-at.c < NEARBY * units.c) | program.cones.in_curved), at.point.x
    )
    units = scaling.swept(units, objective)
    return fitted_to_point(units, objective, at.point.x, program.graph, OUTLIER)


def _balance(program: Program, state: State, residuals: Residuals) -> Scalar:
    """The floor on the curvature, moved so as to even out the two errors that the last step should not have left."""
    slow, small = state.polishing.slow, Tolerances(residuals.gap)
    harmless = HARMLESS * residuals.gap + small.pivot_noise
    primal, dual = (
        jnp.where(slow, found, jnp.fmax(found - INEXACT * expected, 0)) + harmless
        for found, expected in zip((residuals.primal, residuals.dual), state.path.expected, strict=True)
    )
    factor = jnp.clip(jnp.sqrt(primal / dual), 1 / REBALANCING, REBALANCING)
    measured = (slow | (state.phase == Phase.PATH)) & ~jnp.isnan(factor)
    return jnp.clip(jnp.where(measured, factor, 1) * state.units.balance, *small.balance_range)
