"""The soak of problems with cones or shared variables, judged against their planted answers in the planted units."""

import jax
import numpy as np

from problems.conic import answers, geometry, programs
from problems.conic.instances import Instance, instance
from problems.conic.programs import SHAPES
from problems.soaking import Errors, Limits, Result, Soak, distance


def _errors(instance: Instance, result: Result, limits: Limits) -> Errors:
    shape, units, planted = instance.shape, instance.units, instance.planted
    answer = planted.answer
    x = units.x * result.solution.x
    variables = np.zeros(shape.columns.max() + 1)
    variables[shape.columns] = x
    errors = {
        "shared entries differ": (distance(x, variables[shape.columns]), 0),
        "rows": (geometry.violation(programs.centralise(shape, planted.program), variables), limits.rows),
        "objective": (distance(answers.expand(planted.program, x).value, answer.value), limits.objective),
        "value": (distance(result.solution.value / units.objective, answer.value), limits.objective),
    }
    if answer.x is not None:
        errors["x"] = distance(x, answer.x), limits.x
    if answer.gradients is not None:
        multipliers = units.multipliers(programs.multipliers(shape, result.solution))
        gradients = units.gradients(result.gradients)
        errors["multipliers"] = distance(_joined(multipliers), _joined(answer.multipliers)), limits.gradient
        errors["gradient"] = distance(_joined(gradients), _joined(answer.gradients)), limits.gradient
    return errors


def _joined(tree: object) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


CONIC_SOAK = Soak(
    tuple(SHAPES),
    instance=lambda seed, dtype: instance(seed),
    varied=lambda program: answers.Gradients(program.q, program.offsets),
    problem=lambda shape, program, varied: programs.problem(SHAPES[shape], program._replace(**varied._asdict())),
    errors=_errors,
    batch=1,
)
