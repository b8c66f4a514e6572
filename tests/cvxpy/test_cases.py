"""Models whose solution is zero, tiny or huge, or whose feasible set is thin."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy import special

from didiff.cvxpy import CvxpyLayer
from tests.convex.test_cases import PRICES, WEIGHTS, softmax_jacobian

pytestmark = pytest.mark.slow


def solver(problem, parameter, variable, dtype="float64"):
    """From the parameter's value to x, its Jacobian and the solution, which must be solved."""
    with jax.enable_x64(dtype == "float64"):
        layer = CvxpyLayer(problem, [parameter], [variable], throw=False)

    def x(value):
        (found,), solution = layer.solve(value)
        return found, (found, solution)

    both = jax.jit(jax.jacrev(x, has_aux=True))

    def call(value):
        with jax.enable_x64(dtype == "float64"):
            jacobian, (found, solution) = jax.device_get(both(np.asarray(value, dtype)))
        assert solution.status.name == "solved"
        return found, jacobian, solution

    return call


def test_large_data_in_a_semidefinite_cone():
    X, A = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4))
    problem = cp.Problem(cp.Minimize(10 * cp.sum_squares(X) - cp.sum(cp.multiply(A, X))), [cp.trace(X) <= 8e3])
    found, jacobian, _ = solver(problem, A, X)(1e4 * np.diag([-9, 6, 6, 18]))
    np.testing.assert_allclose([found[1, 1], jacobian[1, 1, 1, 1]], [2000 / 3, 1 / 30], rtol=1e-9)


def test_a_term_that_is_tiny_beside_the_others():
    x, budget = cp.Variable(6), cp.Parameter()
    found, slopes, _ = solver(cp.Problem(cp.Maximize(WEIGHTS @ cp.log(x)), [PRICES @ x <= budget]), budget, x)(3)
    np.testing.assert_allclose([found / 3, slopes], [WEIGHTS / (PRICES * WEIGHTS.sum())] * 2, rtol=1e-7)


PENALTIES = {
    "entries": cp.norm1,
    "groups": lambda x: cp.norm(x[:2]) + cp.norm(x[1:]),
    "nuclear": lambda x: cp.normNuc(cp.vstack([x[:2], x[1:]])),
}


@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_solution_of_zero_has_slopes_of_zero_in_float32(penalty):
    x, b, A = cp.Variable(3), cp.Parameter(4), np.array([[1, 2, 0], [0, 1, 3], [2, 0, 1], [1, 1, 1]])
    call = solver(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 100 * PENALTIES[penalty](x))), b, x, "float32")
    for factor in 1, 1e-3, -3:
        found, jacobian, _ = call(factor * np.array([1, -2, 3, 0.5]))
        np.testing.assert_allclose(found, 0, atol=1e-9)
        np.testing.assert_allclose(jacobian, 0, atol=1e-5)


def test_tiny_probabilities_in_float32():
    x, v, values = cp.Variable(6), cp.Parameter(6), [7.5, -5.4, -6.1, 6.8, -7.5, -4.2]
    problem = cp.Problem(cp.Maximize(v @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    found, jacobian, _ = solver(problem, v, x, "float32")(values)
    np.testing.assert_allclose(found, special.softmax(values), rtol=1e-3)
    np.testing.assert_allclose(jacobian, softmax_jacobian(special.softmax(values)), atol=1e-5)


def test_a_group_with_nothing_to_share():
    x, v = cp.Variable((2, 3)), cp.Parameter((2, 3))
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(v, x) + cp.entr(x))), [cp.sum(x, axis=1) == np.array([0, 1])])
    found, jacobian, solution = solver(problem, v, x)([[1, 2, 3], [0, 0, 0]])
    assert solution.stats.steps < 30
    np.testing.assert_allclose(found, [[0] * 3, [1 / 3] * 3], atol=1e-12)
    np.testing.assert_allclose(jacobian[1, :, 1], softmax_jacobian(np.full(3, 1 / 3)), atol=1e-10)


def test_a_thin_feasible_set_in_float32():
    rng = np.random.default_rng(0)
    x, b, A = cp.Variable(60), cp.Parameter(25), rng.normal(size=(25, 60))
    call = solver(cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm(A @ x - b) <= 1e-3]), b, x, "float32")
    for _ in range(5):
        truth = rng.permutation(np.pad(rng.normal(size=3), (0, 57)))
        np.testing.assert_allclose(call(A @ truth + 1e-4 * rng.normal(size=25))[0], truth, atol=5e-3)


def test_the_slopes_sum_to_one_at_a_kink_whose_entries_underflow():
    x, total = cp.Variable(3), cp.Parameter()
    objective = cp.Maximize(np.array([3, 2, 1]) @ x + 1e-3 * cp.sum(cp.entr(x)))
    found, slopes, _ = solver(cp.Problem(objective, [cp.sum(x) == total, x <= 1]), total, x)(1)
    np.testing.assert_allclose(found, [1, 0, 0], atol=1e-12)
    np.testing.assert_allclose([slopes.sum(), slopes[2]], [1, 0], atol=1e-3)
