"""Models from a course in convex optimisation, as CVXPY layers, each over six decades of its weight.

x is judged against Clarabel, and a directional derivative against differences of didiff's own float64 solutions. Any of
several steps may confirm it, to either side, so that a kink nearby does not count against it.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from didiff.cvxpy import CvxpyLayer

WEIGHTS = np.logspace(-3, 3, 13)
LIMITS = {"float64": (2e-3, 1e-3), "float32": (1e-2, 2e-2)}  # on the errors in x and in the slope
STEPS = 1e-6, -1e-6, 1e-4, -1e-4, 1e-8, -1e-8


class Model(NamedTuple):
    """A cost to minimise, which has one solution. `data` is a parameter for standard normal values."""

    x: cp.Variable
    data: cp.Parameter
    cost: cp.Expression
    constraints: list


def isotonic_fit(rng, weight):
    x, y = cp.Variable(80), cp.Parameter(80)
    return Model(x, y, cp.sum_squares(x - np.linspace(0, 3, 80) - y) + weight * (x[-1] - x[0]), [cp.diff(x) >= 0])


def fused_lasso(rng, weight):
    x, y = cp.Variable(25), cp.Parameter(40)
    return Model(x, y, cp.sum_squares(rng.normal(size=(40, 25)) @ x - y) + weight * (cp.norm1(x) + cp.tv(x)), [])


def square_root_lasso(rng, weight):
    x, y = cp.Variable(12), cp.Parameter(45)
    return Model(x, y, cp.norm(rng.normal(size=(45, 12)) @ x - y) + weight * cp.norm1(x), [])


def chebyshev_fit(rng, weight):
    x, y = cp.Variable(7), cp.Parameter(400)
    return Model(x, y, cp.norm_inf(rng.normal(size=(400, 7)) @ x - y) + weight * cp.sum_squares(x), [])


def poisson_regression(rng, weight):
    x, offsets, features = cp.Variable(8), cp.Parameter(150), rng.normal(size=(150, 8))
    fit = cp.sum(cp.exp(features @ x + offsets)) - rng.poisson(2, 150) @ features @ x
    return Model(x, offsets, fit + weight * cp.norm1(x), [])


def value_at_risk(rng, weight):
    x, means, level = cp.Variable(15, nonneg=True), cp.Parameter(15), cp.Variable()
    tail = level + cp.sum(cp.pos(rng.normal(size=(250, 15)) @ x - level)) / 12.5
    return Model(x, means, weight * tail - means @ x + cp.sum_squares(x), [cp.sum(x) == 1])


def largest_entropy(rng, weight):
    x, scores = cp.Variable(60), cp.Parameter(60)
    moments = rng.normal(size=(4, 60)) @ (x - 1 / 60)
    return Model(x, scores, scores @ x - (weight + 0.03) * cp.sum(cp.entr(x)), [cp.sum(x) == 1, moments == 0])


def nearest_correlation(rng, weight):
    x, goal = cp.Variable((5, 5), PSD=True), cp.Parameter((5, 5))
    return Model(x, goal, cp.sum_squares(x - goal) + weight * cp.sum(cp.abs(x)), [cp.diag(x) == 1])


def queueing_delay(rng, weight):
    x, prices = cp.Variable(30), cp.Parameter(30)
    return Model(x, prices, cp.sum_squares(x - prices), [rng.uniform(1, 2, 30) @ cp.inv_pos(x) <= 50 * weight])


def facility_location(rng, weight):
    x, towns = cp.Variable(2), cp.Parameter((300, 2))
    distances = cp.norm(cp.outer(np.ones(300), x) - towns - 2, 2, axis=1)
    return Model(x, towns, cp.max(distances) + cp.mean(distances) + weight * cp.norm(x), [])


def soft_top_five(rng, weight):
    x, scores = cp.Variable(20), cp.Parameter(20)
    return Model(x, scores, -scores @ x - weight * cp.sum(cp.entr(x) + cp.entr(1 - x)), [cp.sum(x) == 5])


MODELS = {
    model.__name__: model
    for model in (
        isotonic_fit, fused_lasso, square_root_lasso, chebyshev_fit, poisson_regression, value_at_risk,
        largest_entropy, nearest_correlation, queueing_delay, facility_location, soft_top_five,
    )
}  # fmt: skip


class Case(NamedTuple):
    weight: float
    outcome: str
    steps: int
    iterations: int  # Clarabel's


class Answer(NamedTuple):
    x: np.ndarray
    ok: bool
    steps: int
    value: float  # of the probe times x
    gradients: list[np.ndarray]


def _layer(problem: cp.Problem, parameters: list, x: cp.Variable, probe: np.ndarray, dtype: str) -> Callable:
    with jax.enable_x64(dtype == "float64"):
        layer = CvxpyLayer(problem, parameters, [x], throw=False)

    @jax.jit
    def answer(values):
        def probed(values):
            (found,), solution = layer.solve(*values)
            return jnp.sum(probe.astype(dtype) * found), (found, solution)

        (value, (found, solution)), gradients = jax.value_and_grad(probed, has_aux=True)(values)
        return Answer(found, solution.ok, solution.stats.steps, value, gradients)

    def call(values):
        with jax.enable_x64(dtype == "float64"):
            return jax.device_get(answer([np.asarray(value, dtype) for value in values]))

    return call


def _clarabel(problem: cp.Problem, tol: float) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, warm_start=False)
    except cp.SolverError:
        return False
    return problem.status == cp.OPTIMAL


def _outcome(found: Answer, x: np.ndarray, moves: list, slopes: Iterable[float], dtype: str) -> str:
    (x_limit, slope_limit), slope = LIMITS[dtype], sum(map(np.vdot, found.gradients, moves))
    if not found.ok:
        return "gave up"
    if np.abs(found.x - x).max() > x_limit * max(np.abs(x).max(), 0.1):
        return "wrong x"
    if not np.isfinite(slope):
        return "no gradient"
    confirmed = any(abs(slope - other) <= slope_limit * max(abs(slope), 1e-2) for other in slopes)
    return "right" if confirmed else "wrong gradient"


def _differences(layer: Callable, values: list, moves: list) -> Iterable[float]:
    here = layer(values).value
    for step in STEPS:
        yield (layer([value + step * move for value, move in zip(values, moves, strict=True)]).value - here) / step


def sweep(name: str, dtypes: Iterable[str], seed: int = 0) -> dict[str, list[Case]]:
    """For each precision, a case for each weight at which Clarabel finds the optimum."""
    rng, weight = np.random.default_rng(seed), cp.Parameter(nonneg=True)
    x, data, cost, constraints = MODELS[name](rng, weight)
    problem, probe = cp.Problem(cp.Minimize(cost), constraints), rng.normal(size=x.shape)
    cases = {dtype: [] for dtype in dtypes}
    layers = {dtype: _layer(problem, [weight, data], x, probe, dtype) for dtype in {"float64", *cases}}
    for size in WEIGHTS:
        weight.value, data.value = values = [size, rng.normal(size=data.shape)]
        moves = [size * rng.normal(), rng.normal(size=data.shape)]
        if not _clarabel(problem, 1e-8):
            continue
        iterations, expected = problem.solver_stats.num_iters, x.value
        expected = x.value if _clarabel(problem, 1e-11) else expected
        for dtype, found in cases.items():
            answer = layers[dtype](values)
            outcome = _outcome(answer, expected, moves, _differences(layers["float64"], values, moves), dtype)
            found.append(Case(size, outcome, int(answer.steps), iterations))
    return cases
