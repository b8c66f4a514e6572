"""Three blocks with shared variables, and answers that can be worked out on paper."""

import functools

import jax
import numpy as np
import pytest

import didiff as dd
from tests import helpers, trio
from tests.trio import TARGETS, WEIGHTS

close = functools.partial(helpers.close, tol=1e-9)
INF = np.inf


@jax.jit
@functools.partial(jax.jacrev, has_aux=True)
def _consensus(data):
    blocks = dd.ConvexBlocks(trio.cost, 0.0, data, lower=lambda p: p["lower"], upper=lambda p: p["upper"], shared=True)
    solution = dd.solve(dd.Problem(blocks), throw=False)
    return solution.x[0], solution


def consensus(lower=(-INF,) * 3, upper=(INF,) * 3):
    """The blocks of `trio` with no entry but one that they share, and the gradients of that entry."""
    return _consensus(dict(w=WEIGHTS, a=TARGETS, lower=np.array(lower, float), upper=np.array(upper, float)))[::-1]


def test_consensus():
    solution, slopes = consensus()
    assert solution.ok and solution.x.shape == (3,)
    close(solution.x, 3.2)
    close(solution.value, 1.4)
    close(slopes["a"], [0.2, 0.4, 0.4])


@pytest.mark.parametrize(
    ("upper", "shares"),
    [([INF, INF, 3], [0, 0, 1]), ([3.1, 9, 3], [0, 0, 1]), ([3, INF, 3], [0.5, 0, 0.5])],
    ids=["one bound", "the tightest", "a tie"],
)
def test_the_tightest_bound_holds_and_has_the_multiplier(upper, shares):
    solution, slopes = consensus(upper=upper)
    assert solution.ok
    close(solution.x, 3)
    close(slopes["upper"], shares)
    close(solution.z.upper, shares)


def test_bounds_of_different_blocks_that_cross():
    solution, slopes = consensus(lower=[4, -INF, -INF], upper=[INF, INF, 3])
    assert solution.status == dd.Status.infeasible
    np.testing.assert_array_equal(slopes["a"], 0)


def test_bounds_of_different_blocks_that_meet():
    solution, slopes = consensus(lower=[3, -INF, -INF], upper=[INF, INF, 3])
    assert solution.ok
    close(solution.x, 3)
    close(slopes["upper"], [0, 0, 1])


@jax.jit
@functools.partial(jax.jacrev, has_aux=True)
def _pairs(data):
    """QPs with the entries (shared, shared, own), a local row and a coupling row."""
    blocks = dd.QPBlocks(**{key: data[key] for key in "PqGhF"}, shared=np.arange(3) < 2)
    solution = dd.solve(dd.Problem(blocks, ineq_rhs=data["d"]), throw=False)
    return solution.x, solution


def pairs(**changes):
    rows = np.zeros((3, 1, 3))
    data = dict(P=np.zeros((3, 3, 3)), q=np.zeros((3, 3)), G=rows, h=np.ones((3, 1)), F=rows, d=np.ones(()))
    data |= {key: np.broadcast_to(value, np.shape(data[key])).astype(float) for key, value in changes.items()}
    return _pairs(data)[::-1]


def fair_split(d, F=(0, 0, 1)):
    """The most t with t <= v_i x_i and sum x <= d. The second shared entry is idle."""
    G = [[[1, 0, -v]] for v in (1, 2, 4)]
    return pairs(P=np.diag([0, 1, 0]), q=[-1, 0, 0], G=G, h=0, F=F, d=d)


def test_a_fair_split_across_a_coupling_row():
    solution, jacobians = fair_split(7)
    assert solution.ok
    close(solution.x, [[4, 0, 4], [4, 0, 2], [4, 0, 1]])
    close(jacobians["d"][:, 0], 4 / 7)
    close(solution.lam, [3 * 4 / 7])  # The objective counts t once for each block.


def test_a_shared_entry_in_a_coupling_row_counts_once_for_each_block():
    solution, jacobians = fair_split(19, F=[1, 0, 1])
    assert solution.ok
    close(solution.x[:, 0], 4)
    close(jacobians["d"][:, 0], 4 / 19)


def test_a_split_with_no_budget_is_unbounded():
    assert fair_split(7, F=0)[0].status == dd.Status.unbounded


def test_blocks_that_are_each_singular_in_the_shared_entries():
    features = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0]])
    P = 2 * features[:, :, None] * features[:, None] + np.diag([0, 0, 1])
    solution, jacobians = pairs(P=P, q=-2 * features * np.array([[1], [2], [6]]))
    assert solution.ok
    close(solution.x, [[2, 3, 0]] * 3)
    close(jacobians["q"][0, :2, 1, :2], -np.linalg.inv([[4, 2], [2, 4]]))


def test_rows_of_different_blocks_that_contradict_each_other():
    solution, _ = pairs(P=np.identity(3), G=[[[1, 0, 0]], [[0, 1, 0]], [[-1, -1, 0]]], h=[[1], [1], [-3]])
    assert solution.status == dd.Status.infeasible


def test_copies_whose_mean_is_the_solution_are_refused():
    wishes = np.array([[1.0], [2.0], [6.0]])
    problem = dd.Problem(dd.QPBlocks(np.ones((1, 1, 1)), -wishes, shared=True))
    assert dd.solve(problem, dd.Given(np.full((3, 1), 3.0)), throw=False).ok
    assert dd.solve(problem, dd.Given(wishes), throw=False).status == dd.Status.not_a_solution
