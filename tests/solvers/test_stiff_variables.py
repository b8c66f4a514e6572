"""Variables that share a total with others of far more curvature, which is centred away from the origin.

Each cost is separable, so that x_i = response(a_i - price) and the Jacobian in `a` is diag(d) - d d' / sum(d), with
d = 1 / curvature. It belongs to the soft variables, which a regularisation in the stiff ones' scale would hide.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from scipy import optimize, special

import didiff as dd
from tests.helpers import close, in_precision, solution_and_jacobian

SIZE, TOTAL = 12, 4.0
TOLERANCES = {"float64": 1e-6, "float32": 2e-3}
PRICES = np.random.default_rng(0).normal(size=(5, SIZE))


def spring(x, k):
    return k[0] * (x - 0.3) ** 2 / 2 + k[1] * x


def entropy(x, k):
    return k[0] * (xlogy(x, x) + xlogy(1 - x, 1 - x))


def rounded_corner(x, k):
    return x**2 / 2 + jnp.sqrt((x - 1) ** 2 + k[0] ** 2) / 2


@functools.partial(jax.jit, static_argnums=0)
def solved(cost, a, constants, lower, upper):
    def solve(a):
        params, bounds = (a, constants, lower), dict(lower=lambda p: p[2], upper=upper)
        blocks = dd.ConvexBlocks(
            lambda x, p: cost(x, p[1]) - p[0] * x, 0.4, params, coupling_eq=lambda x, p: x, **bounds
        )
        return dd.solve(dd.Problem(blocks, eq_rhs=TOTAL), throw=False)

    return solution_and_jacobian(solve, a)


def check(dtype, cost, constants, bounds, response, compliance):
    """`response` and `compliance` take each variable's a - price."""
    constants, lower = np.broadcast_to(constants, (SIZE, 2)), np.broadcast_to(bounds[0], SIZE)
    for a in PRICES:
        solution, jacobian = in_precision(dtype, functools.partial(solved, cost), a, constants, lower, bounds[1])
        force = a - optimize.brentq(lambda price, a=a: response(a - price).sum() - TOTAL, -99, 99, xtol=1e-15)
        d = compliance(force)
        assert solution.status == dd.Status.solved
        close(solution.x, response(force), TOLERANCES[dtype])
        close(jacobian, np.diag(d) - np.outer(d, d) / d.sum(), 10 * TOLERANCES[dtype])


@pytest.mark.parametrize("stiff", [3, 9])
@pytest.mark.parametrize(("dtype", "ratio"), [("float32", 1e4), ("float32", 1e7), ("float64", 1e10), ("float64", 1e16)])
def test_stiff_springs(dtype, ratio, stiff):
    k = np.where(np.arange(SIZE) < stiff, ratio, 1)
    check(dtype, spring, np.c_[k, 0 * k], (-9, 9), lambda force: 0.3 + force / k, lambda _: 1 / k)


@pytest.mark.parametrize(("dtype", "penalty"), [("float32", 1e10), ("float64", 1e16)])
def test_a_huge_penalty_on_variables_that_stay_at_zero(dtype, penalty):
    free = np.arange(SIZE) >= 3
    constants, bounds = np.c_[np.ones(SIZE), penalty * ~free], (-99 * free, 99)
    check(dtype, spring, constants, bounds, lambda force: free * (0.3 + force), lambda _: 1.0 * free)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
@pytest.mark.parametrize("temperature", [0.1, 0.03])
def test_sigmoids_that_come_within_rounding_of_one(dtype, temperature):
    def share(force):
        return special.expit(force / temperature)

    check(dtype, entropy, temperature, (0, 1), share, lambda force: share(force) * share(-force) / temperature)


@pytest.mark.slow
def test_corners_that_are_rounded_off_very_narrowly():
    """To within that width, the response is a soft threshold."""

    def response(force):
        return force - np.clip(force - 1, -0.5, 0.5)

    check("float64", rounded_corner, 1e-9, (-99, 99), response, lambda force: 1.0 * (np.abs(force - 1) > 0.5))
    # In a few of these polishing fails, and the path goes on with refined solves.
    for a in np.random.default_rng(0).normal(size=(200, SIZE)):
        constants = np.full((SIZE, 2), 1e-9), np.full(SIZE, -99), 99
        assert in_precision("float64", functools.partial(solved, rounded_corner), a, *constants)[0].ok


def test_slight_curvature_beside_large_forces_keeps_its_derivative_in_float32():
    """Only the curvature holds x along the null space of A, so dx/dq is minus the projector on that, over it."""
    curvature = 1e-5

    @jax.jit
    def solved(q, A, b):
        def solve(q):
            blocks = dd.QPBlocks(dd.Diagonal(jnp.full((1, 8), curvature)), q[None], A=A[None], b=b[None])
            return dd.solve(dd.Problem(blocks), throw=False)

        return solution_and_jacobian(solve, q)

    for rng in map(np.random.default_rng, range(8)):
        A = rng.normal(size=(5, 8))
        _, jacobian = in_precision("float32", solved, A.T @ rng.normal(size=5) / 2, A, A @ rng.normal(size=8))
        close(curvature * jacobian, np.linalg.pinv(A) @ A - np.eye(8), 1e-3)


def test_a_problem_that_the_first_step_solves_is_certified():
    blocks = dd.QPBlocks(dd.Diagonal(np.logspace(0, 4, SIZE)[:, None]), PRICES[0, :, None], H=np.ones((1, 1, 1)))
    assert dd.solve(dd.Problem(blocks, eq_rhs=TOTAL)).stats.certified
