"""Newton's method reaches the root from a cold start, on residuals with corners, plateaus and poles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import didiff as dd
from tests.helpers import close

BOX = 0.0, 5.0


def by_clip(x, slope):
    return x - jnp.clip(x - slope, *BOX)


def by_relu(x, slope):
    return x - jax.nn.relu(x - slope) + jax.nn.relu(x - slope - BOX[1])


def by_where(x, slope):
    return jnp.where(x - slope < BOX[0], x, jnp.where(x - slope > BOX[1], x - BOX[1], slope))


def response(p, nu):
    return (p["a"] - nu / p["w"]).clip(*BOX)


def boxed(seed, count):
    """Weights over several decades, and a total that pushes most blocks to a bound; with the solution."""
    rng = np.random.default_rng(seed)
    p = dict(w=np.exp(1.5 * rng.standard_normal(count)), a=rng.normal(2, 4, count))
    total = count * rng.uniform(0.1, 4.9)
    return p, total, response(p, brentq(lambda nu: response(p, nu).sum() - total, -1e5, 1e5, xtol=1e-14))


def box_problem(projection, p, total):
    def residual(x, p, nu, lam):
        return projection(x, p["w"] * (x - p["a"]) + nu[0])

    return dd.Problem(dd.KKTBlocks(residual, 0.0, p, coupling_eq=lambda x, p: x), eq_rhs=total)


@pytest.mark.parametrize("projection", [by_clip, by_relu, by_where])
def test_projection_onto_a_box(projection):
    solve = jax.jit(lambda p, total: dd.solve(box_problem(projection, p, total)).x)
    for seed in range(30):
        p, total, x = boxed(seed, 50)
        close(solve(p, total), x)


def test_multipliers_cross_a_plateau_where_every_block_is_at_a_bound():
    solver = dd.DualDecomposition(lambda x, p, nu, lam: response(p, nu[0]))
    solve = jax.jit(lambda p, total: dd.solve(box_problem(by_clip, p, total), solver).x)
    for seed in range(100):
        p, total, x = boxed(seed, 3)
        close(solve(p, total), x)


def test_no_block_jumps_over_a_pole():
    weights = np.exp(np.random.default_rng(0).standard_normal(100))
    blocks = dd.KKTBlocks(lambda x, w, nu, lam: lam[0] - w / x, 1.0, weights, coupling_ineq=lambda x, w: x)
    close(dd.solve(dd.Problem(blocks, ineq_rhs=20.0)).x, 20 * weights / weights.sum())
