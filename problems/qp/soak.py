"""The soak of awkward QPs, judged by an independent solver in the units of the well-scaled original."""

import didiff as dd
from problems.qp import oracle, workloads
from problems.qp.random_problems import SHAPES, Instance, instance
from problems.soaking import Errors, Limits, Result, Soak, distance


def _errors(instance: Instance, result: Result, limits: Limits) -> Errors:
    answer, units = oracle.answer(instance.original, instance.w), instance.units
    x = units["x"] * result.solution.x
    errors = {"rows": (oracle.violation(instance.original, x), limits.rows)}
    if answer.status == "solved":
        errors["objective"] = distance(oracle.objective(instance.original, x), answer.value), limits.objective
    if answer.x is not None:
        errors["x"] = distance(x, answer.x), limits.x
    if answer.margin > limits.margin:
        for key, expected in answer.gradients.items():
            factor = units["objective"] * units["x"] if key == "q" else units[key]
            errors[f"gradient in {key}"] = distance(factor * result.gradients[key], expected), limits.gradient
    return errors


QP_SOAK = Soak(
    tuple(SHAPES),
    instance=lambda seed, dtype: instance(seed),
    varied=lambda arrays: arrays,
    problem=lambda shape, _, arrays: workloads.problem(arrays | SHAPES[shape].graph()),
    errors=_errors,
    batch=50,
    solver=lambda shape: dd.InteriorPoint(coupling=dd.Banded()) if SHAPES[shape].chain else None,
)
