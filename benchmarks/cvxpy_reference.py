"""What a CVXPY layer is checked against: Clarabel, and differences."""

import warnings
from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np

from benchmarks.cvxpy_models import Model

TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "max_iter": 500}
STEPS = (1e-4, 1e-5, 1e-6, 1e-7)


def assign(model: Model) -> None:
    for parameter, value in zip(model.parameters, model.arguments, strict=True):
        parameter.value = value


def clarabel(model: Model) -> list[np.ndarray]:
    """The outputs at Clarabel's tightest."""
    assign(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It often stops just short of these tolerances, and says so.
        model.problem.solve(solver=cp.CLARABEL, gp=model.gp, ignore_dpp=True, **TIGHT)
    assert model.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), model.problem.status
    return [output.value.toarray() if hasattr(output.value, "toarray") else output.value for output in model.outputs]


def directions(values: Sequence[np.ndarray], seed: int = 0) -> list[np.ndarray]:
    """A random change of each value, in proportion to its entries, so that signs and zeros stay."""
    rng = np.random.default_rng(seed)
    return [value * rng.normal(size=value.shape) for value in values]


def slope(loss: Callable[..., float], values: Sequence[np.ndarray], changes: Sequence[np.ndarray]) -> float:
    """A central difference, at the step that agrees best with the next smaller one, and so crosses no kink."""

    def at(step: float) -> float:
        return float(loss(*(value + step * change for value, change in zip(values, changes, strict=True))))

    slopes = np.array([(at(step) - at(-step)) / (2 * step) for step in STEPS])
    return slopes[np.argmin(np.abs(np.diff(slopes)))]


def slope_error(gradient: Sequence[np.ndarray], changes: Sequence[np.ndarray], expected: float) -> float:
    """The error of the gradient along the changes, relative to the slope or, if that is less, to one."""
    found = sum(np.vdot(part, change) for part, change in zip(gradient, changes, strict=True))
    return abs(found - expected) / max(abs(expected), 1.0)
