"""`init=` saves steps and changes nothing else."""

import jax
import numpy as np
import pytest

import didiff as dd
from problems.qp import reference, workloads
from tests import trio
from tests.helpers import close

pytestmark = pytest.mark.xdist_group("trio")


@pytest.mark.parametrize("kind", trio.KINDS)
def test_restart_finds_a_new_active_set(kind):
    upper = [np.inf, np.inf, 3.6]
    earlier = trio.solve(kind, upper=upper)[0]

    def x(data, stretch):
        init = jax.tree.map(lambda leaf: leaf * stretch if leaf.dtype == np.float64 else leaf, earlier)
        return (dd.solve(trio.build(kind, data), init=init).x.ravel(),) * 2

    (in_data, in_init), later = jax.jit(jax.jacrev(x, (0, 1), has_aux=True))(trio.padded(upper=upper, d=[9, 0]), 1.0)
    close(later, [34 / 15, 47 / 15, 3.6])
    close(in_data["d"][:, 0], trio.SHARES_OF_TWO)
    np.testing.assert_array_equal(in_init, 0)


def test_small_change_takes_half_the_steps():
    solve = jax.jit(lambda data, init: dd.solve(workloads.problem(data), init=init))
    for seed in range(3):
        data = workloads.allocation(200, seed=seed)
        moved = dict(data, q=data["q"] * (1 + 0.01 * reference.weights(data, seed)))
        cold, warm = solve(moved, None), solve(moved, solve(data, None))
        close(warm.x, cold.x)
        assert 2 * warm.stats.steps <= cold.stats.steps


@pytest.mark.slow
def test_bounds_that_are_nearly_reached_stay_inactive():
    def problem(total):
        blocks = dd.QPBlocks(dd.Diagonal(np.ones((2, 1))), np.zeros((2, 1)), upper=0.5 + 1e-7, H=np.ones((2, 1, 1)))
        return dd.Problem(blocks, eq_rhs=total)

    # Holding both bounds would contradict the total.
    solve = jax.jit(lambda total, init: dd.solve(problem(total), init=init))
    again = solve(np.ones(1), solve(np.ones(1), None))
    np.testing.assert_allclose(again.x, 0.5, rtol=1e-12)
    assert again.stats.steps <= 1
