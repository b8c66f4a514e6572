"""Points from an outside solver are checked, polished and differentiated."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from problems.qp import reference, workloads
from tests import trio
from tests.helpers import close

CAPPED = np.array([4 / 3, 8 / 3, 3])


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.jacrev, argnums=(1, 2), has_aux=True)
def from_x_alone(kind, d, x):
    problem = trio.plain(kind, d, upper=np.array([9.0, 9.0, 3.0]))
    solution = dd.solve(problem, dd.Given(x[:, None] if kind == "qp" else x, tol=1e-4), throw=False)
    return solution.x.ravel(), solution


@pytest.mark.parametrize("kind", ["qp", "convex"])
def test_rough_x_is_polished_and_its_multipliers_recovered(kind):
    (in_total, in_point), solution = from_x_alone(kind, 7.0, CAPPED + np.array([1e-6, 2e-6, -1e-6]))
    assert solution.ok
    close(solution.x.ravel(), CAPPED)
    close(solution.nu, [2 / 3])
    close(solution.z.upper.ravel(), [0, 0, 4 / 3])
    close(in_total, trio.SHARES_OF_TWO)
    np.testing.assert_array_equal(in_point, 0)


@pytest.mark.parametrize("kind", ["qp", "convex"])
@pytest.mark.parametrize("x", [[2.0, 2.0, 3.0], trio.X, [np.nan, 1.0, 1.0]], ids=["suboptimal", "infeasible", "NaN"])
def test_point_that_is_no_solution_is_refused(kind, x):
    (in_total, _), solution = from_x_alone(kind, 7.0, np.array(x))
    assert not solution.ok
    np.testing.assert_array_equal(in_total, 0)


def test_complementarity_as_a_product_without_polishing():
    def residual(z, p, nu, lam):
        x, price = z
        return p["w"] * (x - p["a"]) + nu[0] + price, price * (x - p["upper"])

    def x(d):
        p = dict(w=trio.WEIGHTS, a=trio.TARGETS, upper=np.array([9.0, 9.0, 3.0]))
        blocks = dd.KKTBlocks(residual, (0.0, 0.0), p, primal=lambda z: z[0], coupling_eq=lambda z, p: z[0][None])
        given = dd.Given((CAPPED, np.array([0, 0, 4 / 3])), nu=np.array([2 / 3]), polish=False)
        return dd.solve(dd.Problem(blocks, eq_rhs=d), given).x

    close(jax.jit(jax.jacrev(x))(7.0), trio.SHARES_OF_TWO)


def test_numpy_solver_under_jit():
    data = workloads.allocation(20)
    w = reference.weights(data)

    def outside(q):
        return reference.run_piqp(workloads.centralise(dict(data, q=np.asarray(q))), 1e-10).x.reshape(q.shape).copy()

    def loss(q):
        x = jax.pure_callback(outside, jax.ShapeDtypeStruct(q.shape, q.dtype), jax.lax.stop_gradient(q))
        return jnp.sum(w * dd.solve(workloads.problem(dict(data, q=q)), dd.Given(x)).x)

    close(jax.jit(jax.grad(loss))(data["q"]), reference.solve(data, w).gradient)
