"""`DualDecomposition` with jaxopt's solvers and closed forms as the local solver."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import didiff as dd
from tests.helpers import line

# Five blocks of two variables cost |x - a|^2 / 2 with x >= 0. The first variables add up to 4, the second to at most e.
A = np.array([[1.0, 2.0], [2.0, 3.0], [3.0, -1.0], [0.2, 4.0], [2.5, 0.1]])
WEIGHTS = np.arange(10.0).reshape(5, 2)
TERMS = dict(coupling_eq=lambda x, a: x[:1], coupling_ineq=lambda x, a: x[1:])


def water_filling(a, e):
    """The solution, with the prices from sorting."""

    def price(wishes, total):
        return jnp.max((jnp.cumsum(-jnp.sort(-wishes)) - total) / np.arange(1, 6))

    return jnp.maximum(a - jnp.array([[price(a[:, 0], 4.0), jnp.maximum(price(a[:, 1], e), 0)]]), 0)


def closed_form(x, a, nu, lam):
    return jnp.maximum(a - jnp.concatenate([nu, lam]), 0)


def projected_gradient(z, a, nu, lam):
    def lagrangian(x):
        return jnp.sum((x - a) ** 2) / 2 + jnp.concatenate([nu, lam]) @ x

    solver = jaxopt.ProjectedGradient(lagrangian, jaxopt.projection.projection_non_negative, stepsize=0.5, tol=1e-8)
    return solver.run(z.x).params


def box_cd(z, p, nu, lam):
    linear = p["q"] + p["H"].T @ nu + p["F"].T @ lam
    return jaxopt.BoxCDQP(tol=1e-9).run(z.x, (p["P"], linear), (p["lower"], jnp.full(2, 1e9))).params


def blocks(kind, a):
    if kind == "kkt":
        return dd.KKTBlocks(lambda x, *rest: x - closed_form(x, *rest), jnp.zeros(2), a, **TERMS)
    if kind == "convex":
        return dd.ConvexBlocks(lambda x, a: jnp.sum((x - a) ** 2) / 2, jnp.zeros(2), a, lower=0.0, **TERMS)
    identity = np.eye(2)[None]
    return dd.QPBlocks(identity, -a, lower=0.0, H=identity[:, :1], F=identity[:, 1:])


@pytest.mark.parametrize(
    ("kind", "local_solver", "devices"), [("kkt", closed_form, 2), ("convex", projected_gradient, 0), ("qp", box_cd, 0)]
)
@pytest.mark.slow
def test_solution_and_gradient_and_a_local_solver_that_is_wrong(kind, local_solver, devices):
    mesh = line(devices)

    @jax.jit
    def run(e, factor, offset):
        def loss(a, e):
            solver = dd.DualDecomposition(lambda *inputs: factor * local_solver(*inputs) + offset)
            solution = dd.solve(dd.Problem(blocks(kind, a), eq_rhs=4.0, ineq_rhs=e), solver, mesh=mesh, throw=False)
            return jnp.sum(WEIGHTS * solution.x), solution

        return jax.grad(loss, (0, 1), has_aux=True)(A, e)

    for e, offset in (5.0, 0.0), (20.0, 0.0), (5.0, 1e-5):  # The inequality binds, is slack, and the solver is sloppy.
        gradient, solution = run(e, 1.0, offset)
        expected = jax.grad(lambda a, e: jnp.sum(WEIGHTS * water_filling(a, e)), (0, 1))(A, e)
        assert solution.ok, (e, offset, solution.status)
        assert_allclose(solution.x, water_filling(A, e), atol=1e-9)
        assert_allclose(np.append(*gradient), np.append(*expected), atol=1e-8)
    for factor, offset in (0.0, 0.8), (0.5, 0.0), (1.0, np.nan):
        gradient, solution = run(5.0, factor, offset)
        assert not solution.ok, (factor, offset)
        assert np.isfinite(solution.x).all() and not np.append(*gradient).any()


def test_a_result_of_the_wrong_shape_is_named():
    solver = dd.DualDecomposition(lambda z, a, nu, lam: a[:1])
    with pytest.raises(ValueError, match=r"`local_solver\(...\)` must have shape \(2,\), but has \(1,\)"):
        dd.solve(dd.Problem(blocks("convex", A), eq_rhs=4.0), solver)
