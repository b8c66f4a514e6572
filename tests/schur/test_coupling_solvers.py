"""`Overlap` and `Krylov` on coupling systems, against the paper's equations and dense algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import didiff as dd
from didiff._problem.graph import Graph, Rows
from didiff._schur.coupling.base import CouplingSystem
from problems.qp.workloads import chain_rows
from tests.schur import paper
from tests.schur.systems import random_system, solved, system_of

# Two families with a repeated row and a block without rows, and five blocks that all touch rows 0 and 1.
MIXED = (paper.GRAPHS["chain"], np.array([[3, 3, 12], [-1, -1, -1], [12, 13, 7]]), np.array([[0, 1]]))
MIXED_COUNTS = (13, 3, 5)


def assert_rounds(system, matrix, rhs, touched, omega, count=4):
    @jax.jit
    def history(system, rhs):
        state = dd.Overlap(omega, steps=1).factor(system)
        solvers = [dd.Overlap(omega, steps=steps) for steps in range(1, count + 1)]
        return [one.solve(state, rhs, False) for one in solvers], solvers[-1].solve(state, rhs, True)

    forward, backward = history(system, rhs)
    operators = paper.rounds(matrix, np.eye(len(rhs)), touched, omega, count)
    assert_allclose(forward, operators @ rhs, atol=1e-11)
    assert_allclose(backward, operators[-1].T @ rhs, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "omega", "symmetric"),
    [("chain", 0, True), ("chain", 3, False), ("ring", 2, True), ("tree", 1, False), ("grid", 2, True)],
)
def test_each_round_is_the_papers(name, omega, symmetric):
    rows = paper.GRAPHS[name]
    assert_rounds(*random_system(rows, symmetric=symmetric), rows.tolist(), omega)


def test_a_uniform_family_counts_as_all_its_blocks():
    touched = [*MIXED[0].tolist(), *MIXED[1].tolist(), *5 * MIXED[2].tolist()]
    assert_rounds(*random_system(*MIXED, counts=MIXED_COUNTS), touched, 1, count=2)


@pytest.mark.parametrize(
    ("coupling", "symmetric"),
    [
        (dd.Overlap(1), False),
        (dd.Overlap(10**6, steps=1), True),
        (dd.Krylov(), True),
        (dd.Krylov(), False),
        (dd.Krylov(dd.Overlap(0, steps=2)), False),
    ],
)
def test_solvers_reach_the_solution_and_that_of_the_transpose(coupling, symmetric):
    system, matrix, rhs = random_system(*MIXED, counts=MIXED_COUNTS, symmetric=symmetric, spare=2)
    forward, backward = solved(coupling, system, rhs)
    assert_allclose(matrix @ forward, rhs, atol=1e-8)
    assert_allclose(matrix.T @ backward, rhs, atol=1e-8)


def test_dependent_rows_on_a_grid():
    """Consensus along every edge: each square of the grid makes one row redundant."""
    rows = paper.grid(8)
    first = np.unique(rows.ravel(), return_index=True)[1]
    signs = np.where(np.isin(np.arange(rows.size), first), 1.0, -1.0).reshape(rows.shape)
    system, matrix = system_of([rows], [signs[:, :, None] * signs[:, None, :] / 2], np.full(rows.max() + 1, 1e-10))
    rhs = matrix @ np.random.default_rng(0).standard_normal(len(matrix))
    for coupling in dd.Krylov(), dd.Krylov(dd.Overlap(1)):
        y = solved(coupling, system, rhs)[1]
        assert_allclose(matrix @ y, rhs, atol=1e-8)
        assert np.abs(y).max() < 100


def test_many_chunks_of_nodes():
    rows = chain_rows(70_001)
    terms = np.broadcast_to([[0.5, -0.2], [-0.2, 0.5]], (len(rows), 2, 2))
    system = CouplingSystem((terms,), np.zeros(70_000), Graph(70_000, 0, (70_001,), (Rows(rows),)), True)
    y = np.asarray(solved(dd.Overlap(2), system, np.ones(70_000))[0])
    assert_allclose(np.convolve(y, [-0.2, 1, -0.2], "same"), 1, atol=1e-8)


def test_neighbourhoods_that_are_too_large_are_refused():
    rows = np.column_stack([chain_rows(40_000), np.full(40_000, 39_999)])
    blocks = dd.QPBlocks(dd.Diagonal(np.ones((1, 3))), np.ones((40_000, 3)), H=np.eye(3)[None], eq_rows=rows)
    with pytest.raises(ValueError, match=r"`Overlap` would need .* GiB .* omega = 1.*`Krylov\(\)`"):
        dd.solve(dd.Problem(blocks), dd.InteriorPoint(coupling=dd.Overlap(1)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dd.Overlap(-1), "`omega` must be a Python integer of at least 0"),
        (lambda: dd.Overlap(1.5), "`omega` must be a Python integer"),
        (lambda: dd.Overlap(1, steps=0), "`steps` must be a Python integer of at least 1"),
        (lambda: dd.Overlap(1, steps=2, tol=1e-3), "only one of them"),
        (lambda: dd.Overlap(1, tol=0.0), "`tol` must be a number between 0 and 1"),
        (lambda: dd.Krylov(tol="small"), "`tol` must be a number between 0 and 1"),
        (lambda: dd.Krylov(dd.Dense()), "`preconditioner` must be None or an `Overlap"),
        (lambda: dd.Krylov(dd.Overlap(1, tol=1e-3)), "Give `tol` to `Krylov`"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
