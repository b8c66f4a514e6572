"""`smoothing=mu` solves and differentiates the log-barrier problem."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from tests import trio
from tests.helpers import close

COSTS = np.array([1.0, 3.0])


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.grad, argnums=1, has_aux=True)
def smoothed(kind, costs, mu):
    """The cheapest mix of two goods: the gradient of the first one's share, and the solution."""
    p = dict(w=jnp.zeros(2), a=jnp.zeros(2), c=costs, lower=jnp.zeros(2), H=jnp.ones((2, 1)))
    solution = dd.solve(dd.Problem(trio.blocks(kind, p), eq_rhs=1.0), smoothing=mu)
    return solution.x.ravel()[0], solution


@pytest.mark.parametrize("kind", ["qp", "convex"])
@pytest.mark.parametrize("mu", [0.75, 1e-3, 20.0])
def test_linear_program_gets_the_barrier_solution_and_its_gradient(kind, mu):
    gradient, solution = smoothed(kind, COSTS, mu)
    # Stationarity is mu / x_2 - mu / x_1 = 2, a quadratic. At mu = 0.75 it gives x_1 = 3/4, with slope -0.075.
    first = (1 - mu + np.hypot(1, mu)) / 2
    x = np.array([first, 1 - first])
    close(solution.x.ravel(), x)
    close(gradient, np.array([-1, 1]) / np.sum(mu / x**2))
    close(solution.z.lower.ravel() * x, mu)
    close(solution.value, COSTS @ x - mu * np.log(x).sum())


def test_residual_blocks_refuse_smoothing():
    with pytest.raises((ValueError, TypeError), match="smoothing"):
        dd.solve(trio.plain("kkt"), smoothing=0.1)


def test_element_that_is_solved_at_its_warm_start_waits_unchanged_for_its_batch():
    def x(q, init):
        box = dd.QPBlocks(dd.Diagonal(np.zeros((1, 1))), q.reshape(1, 1), lower=-1.0, upper=1.0)
        return dd.solve(dd.Problem(box), init=init, smoothing=0.1).x[0, 0]

    price, none = np.full((1, 1), 0.1), np.zeros((1, 0))
    centre = dd.Solution(0 * price, dd.Local(0 * price, none, none, price, price), none[0], none[0], *[None] * 4)
    slopes = jax.jit(jax.vmap(jax.grad(x), (0, None)))(np.array([0.0, 1e3]), centre)
    close(slopes[0], -1 / (2 * 0.1))
