"""The soak of smooth nonlinear problems, judged against their planted answers in their natural units."""

import numpy as np

import didiff as dd
from problems.smooth import programs, terms
from problems.smooth.instances import SHAPES, Instance, instance
from problems.smooth.programs import OBJECTIVE, Gradients, Program, Shape
from problems.soaking import Errors, Limits, Result, Soak, distance


def _varied(program: Program) -> Gradients:
    return Gradients(program.functions.linear[:, OBJECTIVE], program.rhs, program.lower, program.upper)


def _problem(shape: str, program: Program, varied: Gradients) -> dd.Problem:
    functions = program.functions._replace(linear=program.functions.linear.at[:, OBJECTIVE].set(varied.linear))
    return programs.problem(SHAPES[shape], Program(functions, varied.rhs, varied.lower, varied.upper, program.start))


def _violation(shape: Shape, program: Program, x: np.ndarray) -> float:
    """The largest amount by which x misses a row, relative to its right-hand side, or a bound."""
    with np.errstate(all="ignore"):  # A wrong x may lie outside the domain. NaN then counts as too large.
        values = terms.expand(program.functions, x).value
        excess = shape.total(values - program.rhs) / (1 + np.abs(shape.total(program.rhs)))
    misses = excess[:, shape.mask(*shape.sorts)], -excess[:, shape.mask("eq", "coupling_eq")]
    return float(np.max([miss.max(initial=0) for miss in (*misses, program.lower - x, x - program.upper)]))


def _errors(instance: Instance, result: Result, limits: Limits) -> Errors:
    shape, units, answer = SHAPES[instance.label.shape], instance.units, instance.planted.answer
    x = units.x * result.solution.x
    errors = {
        "rows": (_violation(shape, instance.planted.program, x), limits.rows),
        "objective": (distance(result.solution.value / units.rows[0, OBJECTIVE], answer.value), limits.objective),
        "x": (distance(x, answer.x), limits.x),
    }
    gradients = programs.from_units(result.gradients, units)
    if instance.repeated:
        gradients = programs.without_repeated_row(shape, gradients, instance.repeated)
    for name, found, expected in zip(Gradients._fields, gradients, answer.gradients, strict=True):
        errors[f"gradient in {name}"] = distance(found, expected), limits.gradient
    return errors


SMOOTH_SOAK = Soak(tuple(SHAPES), instance, _varied, _problem, _errors, batch=25)
