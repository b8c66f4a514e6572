"""Values at the edge: infinite caps, signs that are wrong by rounding, and products of factors of unlike size."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest

from didiff.cvxpy import CvxpyLayer
from didiff.cvxpy._inputs import Signature
from tests.helpers import in_precision


def first_entry(problem, parameters, x):
    """From the values to the first entry of x, its slope in the first value, and the layer's structure."""
    layer = CvxpyLayer(problem, parameters, [x], throw=False)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def both(*values):
        (found,), solution = layer.solve(*values)
        return found[0], solution

    def call(*values, dtype=np.float64):
        (entry, solution), slope = both(*(np.asarray(value, dtype) for value in values))
        assert solution.ok, solution.status.name
        return float(entry), np.asarray(slope)

    return call


@functools.cache
def nearest(atom, size):
    """The point with `atom(x) <= cap` that is nearest to a goal, as a function of the cap and the goal."""
    x, cap, goal = cp.Variable(size), cp.Parameter(), cp.Parameter(size)
    return first_entry(cp.Problem(cp.Minimize(cp.sum_squares(x - goal)), [atom(x) <= cap]), [cap, goal], x)


def cube(x):
    return cp.power(x, 3, approx=False)


def fourth_power(x):
    return cp.power(x, 4)


def inverse(x):
    return cp.power(x, -1, approx=False)


def sum_of_exponentials(x):
    return cp.sum(cp.exp(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atom", "size"),
    [
        *((atom, 5) for atom in (cp.exp, cp.norm, cp.sum_squares, cp.inv_pos, cube, fourth_power, sum_of_exponentials)),
        *((atom, 200) for atom in (cp.norm, cp.sum_squares)),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_infinite_cap_does_nothing(atom, size, dtype):
    assert nearest(atom, size)(np.inf, np.ones(size), dtype=dtype) == pytest.approx((1, 0), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("atom", [cp.inv_pos, inverse, cube])
def test_an_infinite_cap_keeps_the_domain(atom):
    assert nearest(atom, 5)(np.inf, [-1, 1, 2, -3, 4]) == pytest.approx((0, 0), abs=1e-8)


@pytest.mark.slow
def test_a_weight_that_is_negative_by_rounding_acts_as_zero():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True)
    call = first_entry(cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + weight * cp.norm1(x))), [weight], x)
    np.testing.assert_equal(call(-5e-7, dtype=np.float32), call(0, dtype=np.float32))
    assert call(-5e-7, dtype=np.float32)[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("attribute", "value", "mended"),
    [
        ("nonneg", [[-5e-7, 1], [np.inf, 0]], [[0, 1], [np.inf, 0]]),
        ("pos", [[-5e-7, 1], [2, 3]], [[0, 1], [2, 3]]),
        ("nonpos", [[5e-7, -1], [-np.inf, 0]], [[0, -1], [-np.inf, 0]]),
        ("neg", [[5e-7, -1], [-2, -3]], [[0, -1], [-2, -3]]),
        ("PSD", [[1, 1 + 4e-7], [1 + 4e-7, 1]], np.full((2, 2), 1 + 2e-7)),
        ("NSD", [[5e-7, 0], [0, -1]], [[0, 0], [0, -1]]),
        ("PSD", [[2, 1], [1, 2]], [[2, 1], [1, 2]]),
        ("PSD", [[1, 0], [0, -1]], [[1, 0], [0, -1]]),
    ],
)
def test_each_attribute_is_mended_and_keeps_its_slopes(attribute, value, mended):
    mend = Signature.of(cp.Parameter((2, 2), **{attribute: True})).without_rounding
    values = np.array([value, value], float)
    found, slopes = jax.jit(lambda values: jax.jvp(jax.vmap(mend), [values], [np.ones((2, 2, 2))]))(values)
    np.testing.assert_allclose(found[0], mended, atol=1e-14, rtol=0)
    np.testing.assert_array_equal(slopes, 1)


@functools.cache
def allocation():
    x, budget = cp.Variable(3), cp.Parameter()
    return first_entry(cp.Problem(cp.Minimize(np.array([1, 4, 9]) @ cp.inv_pos(x)), [cp.sum(x) <= budget]), [budget], x)


PRECISIONS = pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 1e-4)])


@pytest.mark.slow
@PRECISIONS
@pytest.mark.parametrize("budget", [6e-8, 6e-4, 6, 6e3, 6e4, 6e8])
def test_inverses_in_any_unit(budget, dtype, rtol):
    np.testing.assert_allclose(allocation()(budget, dtype=dtype), [budget / 6, 1 / 6], rtol=rtol)


@pytest.mark.slow
@PRECISIONS
@pytest.mark.parametrize("unit", [1e-7, 1e-5, 1e-4, 1, 1e3, 1e5])
def test_a_ball_in_any_unit(unit, dtype, rtol):
    found = nearest(cp.sum_squares, 2)(unit**2, [3 * unit, 4 * unit], dtype=dtype)
    np.testing.assert_allclose(found, [0.6 * unit, 0.3 / unit], rtol=rtol)


@pytest.mark.slow
def test_a_large_ball_in_float32():
    found, _ = nearest(cp.sum_squares, 5)(1420619, [852.2, -160.6, 834.4, 1099.1, 1465], dtype=np.float32)
    assert found == pytest.approx(463.496, rel=1e-5)


@functools.cache
def capped_inverses():
    x, cap = cp.Variable(3), cp.Parameter()
    return first_entry(cp.Problem(cp.Minimize(cp.sum(x)), [np.array([1, 4, 9]) @ cp.inv_pos(x) <= cap]), [cap], x)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [6e-8, 6e-4, 6e-3, 6, 6e4, 6e6])
def test_capped_inverses_in_any_unit(cap):
    np.testing.assert_allclose(capped_inverses()(cap), [6 / cap, -6 / cap**2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-7, 1e-4, 1, 1e5, 1e7])
@pytest.mark.parametrize("size", [5, 200])
def test_a_ball_with_zeros_in_its_goal_or_a_long_one(size, unit):
    rest = np.eye(4)[0] if size == 5 else np.random.default_rng(0).normal(size=size - 1)
    goal = unit * np.append(3, 4 * rest / np.linalg.norm(rest))
    np.testing.assert_allclose(nearest(cp.sum_squares, size)(unit**2, goal), [0.6 * unit, 0.3 / unit], rtol=1e-6)


@pytest.mark.slow
def test_hundreds_of_power_cones_are_certified_where_the_path_ends_in_rounding():
    """A fit in the 3-norm over the simplex, in float32. At the solution all positive entries have the same slope."""
    rng, x = np.random.default_rng(0), cp.Variable(5, nonneg=True)
    A, weight, offsets = rng.normal(size=(500, 5)), cp.Parameter(nonneg=True), cp.Parameter(500)
    cost = cp.pnorm(A @ x + offsets, 3, approx=False) + weight * cp.sum_squares(x)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1]), [weight, offsets], [x], throw=False)
    solve = jax.jit(layer.solve)
    for values in rng.normal(size=(15, 500)):
        (found,), solution = in_precision("float32", solve, 0.1, values)
        errors = A @ found + values
        slopes = A.T @ (errors * np.abs(errors)) / np.linalg.norm(errors, 3) ** 2 + 0.2 * found
        assert solution.stats.certified
        assert np.ptp(slopes[found > 0]) < 1e-3
