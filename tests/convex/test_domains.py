"""Objectives that exist only inside their bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from tests.helpers import close, differentiated

TEMPERATURE = 0.02
SCORES = np.array([0.3, 0.1])


def amount(x, p):
    return x[None]


def softmax_problem(kind, scores):
    """Entropy over two shares that add up to 1. The smaller ends 5e-5 from the edge of the logarithm's domain."""
    if kind == "convex":
        blocks = dd.ConvexBlocks(
            lambda x, v: TEMPERATURE * x * jnp.log(x) - v * x, 0.0, scores, lower=0.0, coupling_eq=amount
        )
    else:
        # A residual has no bounds to protect it, so its variable is log x.
        blocks = dd.KKTBlocks(
            lambda z, v, nu, lam: TEMPERATURE * (z + 1) - v + nu[0],
            0.0,
            scores,
            primal=jnp.exp,
            coupling_eq=lambda z, v: jnp.exp(z)[None],
        )
    return dd.Problem(blocks, eq_rhs=1.0)


@pytest.mark.parametrize("kind", ["convex", "kkt"])
def test_optimum_next_to_the_edge(kind):
    solution, gradient = differentiated(lambda scores: softmax_problem(kind, scores), SCORES, lambda one: one.x[0])
    shares = jax.nn.softmax(SCORES / TEMPERATURE)
    np.testing.assert_allclose(solution.x, shares, rtol=1e-6)
    np.testing.assert_allclose(gradient, shares.prod() / TEMPERATURE * np.array([1, -1]), rtol=1e-6)


@pytest.mark.parametrize(("kind", "solver"), [("convex", "InteriorPoint"), ("kkt", "Newton")])
def test_one_step_is_too_few(kind, solver):
    solution = dd.solve(softmax_problem(kind, SCORES), getattr(dd, solver)(max_steps=1), throw=False)
    assert not solution.ok
    assert solution.status == dd.Status.out_of_steps
    assert "max_steps" in solution.status.message


def test_objective_is_evaluated_strictly_inside_its_bounds():
    """Logarithms, roots and powers from a start outside the box, with optima inside it and on its faces."""
    visited = []

    def objective(x, p):
        jax.debug.callback(lambda x: visited.append(np.array(x)), jax.lax.stop_gradient(x))
        return -p * jnp.log(x[0]) - jnp.sqrt(x[1]) + x[2] ** 2.5 + x[2] - 50 * x[3] + (1 - x[3]) ** 2.5

    tastes = np.array([1e-3, 0.3, 0.5])
    start = jnp.array([-5.0, 0.0, 1.0, 7.0])
    blocks = dd.ConvexBlocks(objective, start, tastes, lower=0.0, upper=1.0, coupling_ineq=lambda x, p: x[:2])
    x = dd.solve(dd.Problem(blocks, ineq_rhs=jnp.array([1.0, 0.6]))).x
    jax.effects_barrier()
    close(x, np.c_[tastes / tastes.sum(), np.tile([0.2, 0, 1], (3, 1))], 1e-6)
    points = np.concatenate([point.ravel() for point in visited])
    assert points.min() > 0
    assert points.max() < 1


def test_quadratic_family_that_starts_on_its_bound_beside_a_logarithm():
    """The quadratic block takes 3 - lam and the other 1 / lam, so a total of 3 means lam = 1."""
    plain = dd.QPBlocks(np.ones((1, 1, 1)), np.full((1, 1), -3.0), lower=0.0, F=np.ones((1, 1, 1)))
    curved = dd.ConvexBlocks(lambda x, v: -v * jnp.log(x), 0.0, np.ones(1), lower=0.0, coupling_ineq=amount)
    solution = dd.solve(dd.Problem([plain, curved], ineq_rhs=3.0))
    close([solution.x[0][0, 0], solution.x[1][0], solution.lam[0]], [2, 1, 1])


def test_variable_fixed_where_its_curvature_is_infinite():
    def last(total):
        upper = np.array([0.0, 9.0, 9.0])
        blocks = dd.ConvexBlocks(lambda x, p: x**1.5, 0.0, upper, lower=0.0, upper=lambda p: p, coupling_eq=amount)
        return dd.solve(dd.Problem(blocks, eq_rhs=total)).x[2]

    close(jax.jit(jax.value_and_grad(last))(4.0), [2, 0.5])
