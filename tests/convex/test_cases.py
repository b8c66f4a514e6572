"""Problems whose terms differ greatly in size, or whose rows nearly depend on each other, as QP and convex blocks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from scipy import special

import didiff as dd
from problems.qp.reference import relative_error
from tests.helpers import in_precision, solution_and_jacobian


@jax.jit
def shared_out(values, temperature, totals, cap):
    """The most v.x + temperature * entropy in each row of x, which has a total: the solution, dx/dv and dx/dtotal."""

    def solve(values, totals):
        blocks = dd.ConvexBlocks(
            lambda x, p: temperature * jnp.sum(xlogy(x, x)) - p["v"] @ x,
            jnp.ones(values.shape[1]),
            dict(v=values, total=totals),
            eq=lambda x, p: jnp.sum(x) - p["total"],
            lower=0.0,
            upper=cap,
        )
        solution = dd.solve(dd.Problem(blocks), throw=False)
        return solution.x, solution

    jacobians, solution = jax.jacrev(solve, (0, 1), has_aux=True)(values, totals)
    return solution, *jacobians


def softmax_jacobian(shares):
    return np.diag(shares) - np.outer(shares, shares)


@pytest.mark.slow
def test_tiny_probabilities_in_float32():
    values = np.array([7.5, -5.4, -6.1, 6.8, -7.5, -4.2])
    solution, in_values, _ = in_precision("float32", shared_out, [values], 1, [1], np.inf)
    assert solution.status.name == "solved"
    np.testing.assert_allclose(solution.x[0], special.softmax(values), rtol=1e-3)
    np.testing.assert_allclose(in_values[0, :, 0], softmax_jacobian(special.softmax(values)), atol=1e-5)


@pytest.mark.parametrize("first", [(1, 2, 3), (-4, 0.5, 9), (0, 0, 0)])
@pytest.mark.parametrize("second", [(0, 0, 0), (1, -2, 0.5)])
def test_a_group_with_nothing_to_share(first, second):
    solution, in_values, _ = in_precision("float64", shared_out, [first, second], 1, [0, 1], np.inf)
    assert solution.status.name == "solved"
    assert solution.stats.steps < 30
    np.testing.assert_allclose(solution.x, [np.zeros(3), special.softmax(second)], atol=1e-12)
    np.testing.assert_allclose(in_values[1, :, 1], softmax_jacobian(special.softmax(second)), atol=1e-10)
    np.testing.assert_allclose(in_values[0], 0, atol=1e-10)


@pytest.mark.parametrize("temperature", [1e-4, 1e-3, 1e-2, 3e-2])
def test_the_slopes_sum_to_one_at_a_kink_whose_entries_underflow(temperature):
    solution, _, in_totals = in_precision("float64", shared_out, [(3, 2, 1), (3, 2, 1)], temperature, [1, 2], 1)
    assert solution.status.name == "solved"
    np.testing.assert_allclose(solution.x, [(1, 0, 0), (1, 1, 0)], atol=1e-10)
    np.testing.assert_allclose(in_totals.sum(1), np.eye(2), atol=1e-6)
    assert np.all(in_totals > -1e-6)


WEIGHTS = np.array(
    [5.765273556028635e-3, 1.8060815496028233e-5, 2.407821878048328e-9, 4.968100178223081e-7, 0.0639951659376768,
     1.061982770976639e-4]
)  # fmt: skip
PRICES = np.array(
    [66.60452077923198, 59.8937503608352, 0.00236827761723738, 133.79921111159965, 0.003019967134160361,
     300.97432608756486]
)  # fmt: skip


@jax.jit
def demand(weights, prices):
    def solve(budget):
        goods = dd.ConvexBlocks(
            lambda x, p: -p[0] * jnp.log(x), 1.0, (weights, prices), lower=0.0, coupling_ineq=lambda x, p: p[1] * x
        )
        return dd.solve(dd.Problem(goods, ineq_rhs=budget), throw=False)

    return solution_and_jacobian(solve, 3.0)


def test_a_term_that_is_tiny_beside_the_others():
    rng = np.random.default_rng(0)
    drawn = [(10 ** rng.uniform(-10, 0, 6), 10 ** rng.uniform(-3, 3, 6)) for _ in range(50)]
    for weights, prices in [(WEIGHTS, PRICES), *drawn]:
        solution, slopes = demand(weights, prices)
        assert solution.status.name == "solved"
        np.testing.assert_allclose(solution.x, 3 * weights / (prices * weights.sum()), rtol=1e-8)
        np.testing.assert_allclose(slopes, weights / (prices * weights.sum()), rtol=1e-6)


@jax.jit
@functools.partial(jax.value_and_grad, has_aux=True)
def fairest(yields):
    """The largest shared t with t <= v x in each block, where the x sum to at most 900."""
    rows = jnp.stack([-yields, jnp.ones_like(yields)], axis=1)[:, None]
    blocks = dd.QPBlocks(
        dd.Diagonal(np.zeros((1, 2))),
        np.array([[0, -1 / len(yields)]]),
        G=rows,
        h=np.zeros((1, 1)),
        F=np.array([[[1.0, 0]]]),
        shared=np.array([False, True]),
    )
    solution = dd.solve(dd.Problem(blocks, ineq_rhs=900.0), throw=False)
    return solution.x[0, 1], solution


@pytest.mark.slow
@pytest.mark.parametrize(("least", "most"), [(0.5, 2), (0.1, 10), (1, 1.01)])
def test_a_shared_variable_under_thousands_of_rows_is_exact(least, most):
    yields = np.linspace(least, most, 5000)
    (level, solution), gradient = fairest(yields)
    assert solution.status.name == "solved"
    np.testing.assert_allclose(level, 900 / np.sum(1 / yields), rtol=1e-12)
    # Polishing stops at a residual of 3e-13, which the spread of the yields magnifies.
    assert relative_error(gradient, 900 / (yields * np.sum(1 / yields)) ** 2) < 1e-12 * max(most / least / 4, 1)


@pytest.mark.slow
def test_nearly_dependent_rows_in_float32():
    A, b = np.array([[1, 2, 0, -1, 1], [0, 1, 3, 1, -2], [1, 3.0001, 3, 0, -1.0001]]), np.array([3, 3, 6])

    def solve(q, A, b):
        return dd.solve(dd.Problem(dd.QPBlocks(jnp.eye(5)[None], q, A=A, b=b, lower=0.0)), throw=False)

    solution = in_precision("float32", solve, [[1, -2, 0.5, 1, -1]], [A], [b])
    assert solution.ok
    assert np.all(np.abs(A @ solution.x[0] - b) <= 1e-5 * (np.abs(A) @ solution.x[0] + b))


@jax.jit
def in_two_discs(total):
    blocks = dd.ConvexBlocks(
        lambda x, centre: x @ x,
        jnp.zeros(2),
        np.array([[0.0, 0], [1, 1]]),
        ineq=lambda x, centre: jnp.sum((x - centre) ** 2) - 1,
        coupling_eq=lambda x, centre: x,
    )
    return dd.solve(dd.Problem(blocks, eq_rhs=total), throw=False)


@pytest.mark.slow
@pytest.mark.parametrize("total", [(10, 0), (3.1, 1), (-1, -1), (1e4, -3e4)])
def test_curved_rows_that_cannot_meet_are_named(total):
    assert in_two_discs(np.array(total, float)).status.name == "infeasible"


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_lasso_whose_solution_is_zero_as_an_epigraph(dtype):
    A, eye = np.array([[1, 2, 0], [0, 1, 3], [2, 0, 1], [1, 1, 1]]), np.identity(3)

    def solve(b, P, G):
        q = jnp.concatenate([-A.T.astype(b.dtype) @ b, jnp.full(3, 100, b.dtype)])
        return dd.solve(dd.Problem(dd.QPBlocks(P[None], q[None], G=G[None], h=0 * G[None, :, 0])), throw=False)

    def both(b, P, G):
        return solution_and_jacobian(lambda b: solve(b, P, G), b)

    P, G = np.pad(A.T @ A, (0, 3)), np.block([[eye, -eye], [-eye, -eye]])
    solution, jacobian = in_precision(dtype, jax.jit(both), [1, -2, 3, 0.5], P, G)
    assert solution.status.name == "solved"
    np.testing.assert_allclose(solution.x, 0, atol=1e-12)
    np.testing.assert_allclose(jacobian, 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["quadratic", "entropy", "cone"])
def test_an_unrelated_warm_start_changes_nothing(kind):
    @jax.jit
    def solve(values, total, smoothing, init):
        def cost(x, v):
            return (jnp.sum(xlogy(x, x)) if kind == "entropy" else x @ x / 2) - v @ x

        ball = (lambda x, v: dd.cones.SecondOrder(total / 3, x)) if kind == "cone" else None
        blocks = dd.ConvexBlocks(cost, jnp.ones(3), values, ineq=ball, lower=0.0, coupling_eq=lambda x, v: jnp.sum(x))
        return dd.solve(dd.Problem(blocks, eq_rhs=total), smoothing=smoothing, init=init, throw=False)

    rng = np.random.default_rng(0)
    cases = [
        (
            10 ** rng.uniform(-1, 1.5) * rng.normal(size=(4, 3)),
            10 ** rng.uniform(-3, 3),
            rng.choice([0, 0, 1e-6, 1e-2, 10]),
        )
        for _ in range(12)
    ]
    colds = [solve(*case, None) for case in cases]
    for case, cold in zip(cases, colds, strict=True):
        assert cold.status.name == "solved"
        for other in colds:
            warm = solve(*case, other)
            assert warm.status.name == "solved"
            np.testing.assert_allclose(warm.x, cold.x, rtol=1e-6, atol=1e-8 * case[1])
