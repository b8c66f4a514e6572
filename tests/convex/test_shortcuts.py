"""Where the solver saves work on data that allow it, the answer is the same, and other data do not slip through."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from didiff._convex.kkt import KKTSystem
from problems.qp import reference, shared_workloads, workloads
from tests.helpers import close


def test_copies_of_one_coupling_matrix_each_get_their_own_derivatives():
    """With equalities alone the solution is one linear solve. The batch mixes copies with matrices that differ."""
    rng = np.random.default_rng(0)
    weights, q, d = rng.uniform(1, 2, (5, 9)), rng.normal(size=(5, 9)), rng.normal(size=8)
    copies = np.tile(rng.normal(size=(8, 9)), (5, 1, 1))
    others, tangent = copies.copy(), rng.normal(size=copies.shape)
    others[-1, -1, -1] += 1

    def solved(H):
        return dd.solve(dd.Problem(dd.QPBlocks(dd.Diagonal(weights), q, H=H), eq_rhs=d)).x

    def closed_form(H):
        schur = jnp.einsum("brn,bn,bsn->rs", H, 1 / weights, H)
        nu = jnp.linalg.solve(schur, -d - jnp.einsum("brn,bn->r", H, q / weights))
        return -(q + jnp.einsum("brn,r->bn", H, nu)) / weights

    def derivatives(solution):
        gradient = jax.value_and_grad(lambda H: jnp.sum(jnp.sin(solution(H))))
        return jax.jit(jax.vmap(lambda H: jax.jvp(gradient, (H,), (tangent,))))

    found, expected = derivatives(solved), derivatives(closed_form)
    for batch in np.stack([copies, 2 * copies]), np.stack([copies, others]):
        jax.tree.map(close, found(batch), expected(batch))


def test_tiled_inequalities_with_bounds_and_a_length_that_needs_spare_rows():
    data = workloads.fleet(7, hours=13)
    w = reference.weights(data)

    @jax.jit
    def solved(data):
        x, pull_back = jax.vjp(lambda q: dd.solve(workloads.problem(data | dict(q=q))).x, data["q"])
        return x, pull_back(w)[0]

    for F in data["F"], data["F"] * np.linspace(0.9, 1.1, 7)[:, None, None]:
        expected = reference.solve(data | dict(F=F), w)
        jax.tree.map(close, solved(data | dict(F=F)), (expected.x, expected.gradient))


@pytest.mark.parametrize("n", [2, 4, 7])
def test_a_hessian_that_is_factored_once_is_still_tested_for_convexity(n):
    """The rows keep x in a box, so that only the curvature can be at fault. Its diagonal is always positive."""
    rotation = np.linalg.qr(np.c_[np.ones(n), np.random.default_rng(n).normal(size=(n, n - 1))])[0]
    G, q = np.r_[np.identity(n), -np.identity(n)], np.ones((3, n))

    def status(least):
        last = rotation * jnp.ones(n).at[0].set(least)[None] @ rotation.T
        P = jnp.stack([np.identity(n), np.identity(n), last])
        return dd.solve(dd.Problem(dd.QPBlocks(P, q, G=G[None], h=np.ones((1, 2 * n)))), throw=False).status

    status = jax.jit(status)
    assert all(status(least) == dd.Status.solved for least in (1.0, 1e-14, 0.0))
    assert all(status(least) == dd.Status.not_convex for least in (-1e-2, -0.5))


def test_new_scales_do_not_pass_for_inexact_solves(monkeypatch):
    """These have short steps, after which the scales are fitted again. Refining would double the time of each solve."""
    refined, calls = KKTSystem.refined_step, []

    def counted(*args):
        jax.debug.callback(lambda: calls.append(1))
        return refined(*args)

    monkeypatch.setattr(KKTSystem, "refined_step", counted)
    solved = jax.jit(shared_workloads.two_stage(1001).layer)
    for seed in range(6):
        assert np.isfinite(solved(shared_workloads.two_stage(1001, seed=seed).data)).all()
    jax.effects_barrier()
    assert not calls
