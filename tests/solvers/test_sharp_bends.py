"""Smooth functions that are flat up to a sharp bend, as the loss of a sample is in a classifier."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import didiff as dd

# Each loss of a sample's shortfall, in JAX and in CVXPY, and a limit on the mean number of steps.
LOSSES = {
    "squared hinge": (lambda u: jax.nn.relu(u) ** 2, lambda u: cp.pos(u) ** 2, 40),
    "rounded hinge": (
        lambda u: 2 * optax.huber_loss(jax.nn.relu(u), delta=0.3),
        lambda u: cp.huber(cp.pos(u), 0.3),
        45,
    ),
}


@pytest.mark.parametrize("name", ["squared hinge", pytest.param("rounded hinge", marks=pytest.mark.slow)])
def test_a_sparse_classifier_is_found_in_few_steps(name):
    loss, twin, limit = LOSSES[name]

    @jax.jit
    def fit(samples, weight):
        def cost(x):
            return loss(1 - samples @ x).sum() + weight * x.sum()

        return dd.solve(dd.Problem(dd.ConvexBlocks(cost, jnp.zeros(20), lower=0.0)))

    rng, x, steps = np.random.default_rng(0), cp.Variable(20, nonneg=True), []
    for weight in np.logspace(-4, -1, 12):
        samples = rng.normal(size=(100, 20)) + 0.7
        cp.Problem(cp.Minimize(cp.sum(twin(1 - samples @ x)) / weight + cp.sum(x))).solve(cp.CLARABEL)
        solution = fit(samples, weight)
        assert solution.stats.certified
        np.testing.assert_allclose(solution.x[0], x.value, atol=2e-3)
        steps.append(solution.stats.steps)
    assert np.mean(steps) < limit


@pytest.mark.slow
def test_a_row_that_is_flat_at_the_start_still_stops_the_step():
    rows = np.random.default_rng(0).normal(size=(40, 15))

    def wall(x):
        return jax.nn.softplus(80 * (rows @ x - 1)).sum() - 1

    found = dd.solve(dd.Problem(dd.ConvexBlocks(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(15), ineq=wall)))
    x = cp.Variable(15)
    cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [cp.sum(cp.logistic(80 * (rows @ x - 1))) <= 1]).solve(cp.CLARABEL)
    np.testing.assert_allclose(found.x[0], x.value, atol=1e-3)
