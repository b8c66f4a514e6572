"""`Overlap` and `Krylov` inside `solve`, on a grid where the rounds diverge without overlap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import didiff as dd
from problems.qp.workloads import scatter
from tests.helpers import differentiated
from tests.schur import paper

ROWS = paper.grid(4)
H = np.random.default_rng(1).standard_normal((16, 4, 2))
WISHES, WEIGHTS = np.random.default_rng(0).standard_normal((2, 16, 2))
MATRIX = scatter(H, ROWS, 24).toarray()


def projected(wishes):
    """The nearest point that meets all rows. This map is its own adjoint."""
    return wishes - (np.linalg.pinv(MATRIX) @ MATRIX @ wishes.ravel()).reshape(wishes.shape)


def problem(wishes):
    return dd.Problem(dd.QPBlocks(dd.Diagonal(np.ones((1, 2))), -wishes, H=H, eq_rows=ROWS))


@pytest.mark.slow
def test_rounds_that_diverge_say_so():
    Gamma, S, _ = paper.scheme(MATRIX @ MATRIX.T, ROWS.tolist(), 0)
    assert np.abs(np.linalg.eigvals(Gamma @ S)).max() > 1
    gradient = jax.jit(jax.grad(lambda w: jnp.vdot(WEIGHTS, dd.solve(problem(w), coupling=dd.Overlap(0)).x)))
    with pytest.raises(Exception, match=r"diverged or stalled at omega = 0\. Try a larger omega"):
        gradient(WISHES).block_until_ready()
    with pytest.raises(RuntimeError, match="larger omega"):
        dd.solve(problem(WISHES), dd.InteriorPoint(coupling=dd.Overlap(0)))


@pytest.mark.slow
def test_krylov_solves_and_differentiates_with_those_rounds_as_its_preconditioner():
    solver = dd.Newton(coupling=dd.Krylov(dd.Overlap(0)))
    solution, gradient = differentiated(problem, WISHES, lambda solution: jnp.vdot(WEIGHTS, solution.x), solver=solver)
    assert_allclose(solution.x, projected(WISHES), atol=1e-9)
    assert_allclose(gradient, projected(WEIGHTS), atol=1e-9)
