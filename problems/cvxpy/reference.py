"""What a CVXPY layer is checked against: Clarabel, and differences."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
from scipy.sparse import issparse

from problems.cvxpy.models import Model

TOLERANCES = (1e-12, 1e-10)  # Clarabel can stall on its way to the first.
STEPS = (1e-4, 1e-5, 1e-6, 1e-7)
FLAT = 1e-3  # Errors in smaller slopes are relative to this, since at a vertex the true slope is zero.


class Errors(NamedTuple):
    """The largest error in an entry of the outputs, and the relative error of a slope."""

    solution: float
    gradient: float


def assign(model: Model) -> None:
    for parameter, value in zip(model.parameters, model.arguments, strict=True):
        parameter.value = value


def solve_tightly(problem: cp.Problem, gp: bool = False) -> None:
    for tol in TOLERANCES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It often stops just short of these tolerances, and says so.
            try:
                problem.solve(cp.CLARABEL, gp=gp, ignore_dpp=True, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
        break
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), problem.status


def clarabel(model: Model) -> list[np.ndarray]:
    """The outputs at Clarabel's tightest."""
    assign(model)
    solve_tightly(model.problem, model.gp)
    values = [output.value.toarray() if issparse(output.value) else output.value for output in model.outputs]
    return [np.reshape(value, output.shape) for value, output in zip(values, model.outputs, strict=True)]


class Probe:
    """A random linear loss of a model's outputs, and a random direction in which to change its values."""

    def __init__(self, model: Model):
        rng = np.random.default_rng(1)
        self.values = model.arguments
        self.weights = [rng.normal(size=output.shape) for output in model.outputs]
        # In proportion to each entry, so that signs and zeros stay.
        self.changes = [value * rng.normal(size=value.shape) for value in self.values]

    def differentiated(self, layer: Callable[..., Sequence[Any]]) -> Callable[..., Any]:
        """A function of the values that gives the outputs, and the gradient of the loss."""

        def run(*values: Any) -> tuple[Any, Any]:
            outputs, pull_back = jax.vjp(lambda *values: list(layer(*values)), *values)
            return outputs, pull_back(self.weights)

        return run

    def slope(self, run: Callable[..., Any]) -> float:
        """A central difference, at the step that agrees best with the next smaller one, and so crosses no kink."""

        def loss(step: float) -> float:
            outputs, _ = run(*(value + step * change for value, change in zip(self.values, self.changes, strict=True)))
            return _inner(outputs, self.weights)

        slopes = np.array([(loss(step) - loss(-step)) / (2 * step) for step in STEPS])
        return slopes[np.argmin(np.abs(np.diff(slopes)))]

    def error(self, gradient: Sequence[np.ndarray], slope: float) -> float:
        """The error of a gradient along the direction, relative to the true slope."""
        return abs(_inner(gradient, self.changes) - slope) / max(abs(slope), FLAT)


def _inner(left: Sequence[Any], right: Sequence[Any]) -> float:
    return float(sum(np.vdot(one, other) for one, other in zip(left, right, strict=True)))


def distance(outputs: Sequence[Any], expected: Sequence[np.ndarray]) -> float:
    return float(np.max([np.max(np.abs(one - other)) for one, other in zip(outputs, expected, strict=True)]))


def errors(layer: Callable[..., Sequence[Any]], model: Model) -> Errors:
    """How far the layer is from Clarabel, and its gradient from its own differences."""
    probe = Probe(model)
    run = probe.differentiated(layer)
    outputs, gradient = run(*probe.values)
    return Errors(distance(outputs, clarabel(model)), probe.error(gradient, probe.slope(run)))
