"""Small, ordinary problems on which a solver may easily give up."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import didiff as dd
from tests import one_block, trio
from tests.helpers import close, solution_and_jacobian

pytestmark = pytest.mark.xdist_group("trio")

INF = np.inf
every_method = pytest.mark.parametrize(("kind", "solver"), one_block.METHODS)


@every_method
@pytest.mark.parametrize(("name", "a", "x"), [("log cosh", 3, 3), ("Huber", 0, 1.75)])
def test_start_on_a_linear_tail(kind, solver, name, a, x):
    solution, jacobian = one_block.least_loss(kind, solver, name, a=[a, 0])
    assert solution.status.name == "solved"
    close(solution.x[0], [x, 0])
    close(jacobian, np.identity(2))


@every_method
@pytest.mark.parametrize("start", [0, -5])
def test_logistic_regression(kind, solver, start):
    signed = one_block.CLASSES[:, None] * one_block.FEATURES
    weights = optimize.fsolve(lambda weights: special.expit(-signed @ weights) @ signed, np.zeros(2), xtol=1e-12)
    solution, jacobian = one_block.least_loss(kind, solver, "logistic", start=[start, start])
    assert solution.status.name == "solved"
    close(solution.x[0], weights)
    close(jacobian, np.identity(2))


def cost_on_half_line(x, p):
    """A weighted sum of -log x, x log x and x^1.2, less v x. A term of weight zero does not see x."""
    terms = {"utility": lambda x: -jnp.log(x), "entropy": lambda x: x * jnp.log(x), "power": lambda x: x**1.2}
    return sum(p[name] * term(jnp.where(p[name] > 0, x, 1.0)) for name, term in terms.items()) - p["v"] * x


def conditions_on_half_line(x, p, nu, lam):
    slope = jax.grad(cost_on_half_line)(x, p) + p["H"] * nu[0] + lam[0]
    return x - jnp.clip(x - slope, 0, p["upper"])


@functools.partial(jax.jit, static_argnums=0)
def _solve_on_half_line(kind, params, d, e):
    coupling = dict(coupling_eq=lambda x, p: p["H"] * x, coupling_ineq=lambda x, p: x)
    local = dict(lower=0.0, upper=lambda p: p["upper"], ineq=lambda x, p: x - p["h"])

    def solve(v):
        if kind == "kkt":
            blocks = dd.KKTBlocks(conditions_on_half_line, 1.0, params | dict(v=v), **coupling)
        else:
            blocks = dd.ConvexBlocks(cost_on_half_line, 1.0, params | dict(v=v), **local, **coupling)
        return dd.solve(dd.Problem(blocks, eq_rhs=d, ineq_rhs=e), throw=False)

    return solution_and_jacobian(solve, params["v"])


def solve_on_half_line(kind, d=0.0, e=INF, **changes):
    """Three scalar blocks with 0 <= x <= upper, x <= h, sum H x = d and sum x <= e: the solution, and dx/dv."""
    params = dict(utility=0, entropy=0, power=0, v=0, upper=INF, h=100, H=0) | changes
    return _solve_on_half_line(kind, {key: np.full(3, value, float) for key, value in params.items()}, d, e)


@pytest.mark.parametrize("kind", ["convex", "kkt"])
def test_huge_right_hand_side_of_a_coupling_row(kind):
    solution, jacobian = solve_on_half_line(kind, utility=trio.WEIGHTS, upper=2, e=1e20)
    assert solution.status.name == "solved"
    close(solution.x, [2, 2, 2])
    close(jacobian, np.zeros((3, 3)))


def test_huge_right_hand_side_of_a_local_row_beside_an_active_one():
    solution, jacobian = solve_on_half_line("convex", utility=trio.WEIGHTS, upper=[2, 2, INF], h=[1e30, 1e30, 2])
    assert solution.status.name == "solved"
    close(solution.x, [2, 2, 2])
    close(jacobian, np.zeros((3, 3)))


@pytest.mark.parametrize("kind", trio.ALL_KINDS)
def test_huge_right_hand_sides_in_a_quadratic_program(kind):
    # The third block stops at 3. `trio` gives a bare residual no local rows, so there a bound stops it.
    stop = dict(upper=[INF, INF, 3]) if kind == "kkt" else dict(G=1, h=[[1e30], [1e30], [3]])
    solution, jacobians = trio.solve(kind, F=1, e=1e20, **stop)
    assert solution.status.name == "solved"
    close(solution.x.ravel(), [4 / 3, 8 / 3, 3])
    close(jacobians["x"]["d"][:, 0], trio.SHARES_OF_TWO)


def test_cotangent_on_an_entry_of_a_softmax_that_is_nearly_zero():
    v, temperature = np.array([1, 0.99, 0]), 0.01
    shares = special.softmax(v / temperature)
    solution, jacobian = solve_on_half_line("convex", entropy=temperature, v=v, H=1, d=1.0)
    assert solution.status.name == "solved"
    close(solution.x, shares)
    close(jacobian, (np.diag(shares) - np.outer(shares, shares)) / temperature, tol=1e-6)


def test_cotangent_on_a_variable_at_zero_where_the_curvature_is_infinite():
    solution, jacobian = solve_on_half_line("convex", power=1, v=-1)
    assert solution.status.name == "solved"
    close(solution.x, np.zeros(3))
    close(jacobian, np.zeros((3, 3)))


def test_rows_of_zeros_under_smoothing():
    blocks = dd.ConvexBlocks(
        lambda x, p: jnp.exp(x) - p["a"] * x,
        0.0,
        dict(a=trio.TARGETS, g=np.array([1.0, 0, 0]), h=np.array([0.2, 0, 0])),
        ineq=lambda x, p: p["g"] * x - p["h"],
        coupling_eq=lambda x, p: x,
    )
    solution = dd.solve(dd.Problem(blocks, eq_rhs=2.5), smoothing=0.1, throw=False)
    assert solution.status.name == "solved"
    close(solution.x, [0.077265, 1.063017, 1.359718], tol=1e-6)


@pytest.mark.parametrize("kind", trio.KINDS)
def test_nearest_points_of_two_thin_triangles(kind):
    along, across, half_width = np.array([0.8, 0.6]), np.array([-0.6, 0.8]), 1e-5
    # Both have length 1 and point the same way. The base of the second is 0.01 beyond the tip of the first.
    sides = np.array([half_width * along + across, half_width * along - across, -along])
    tips = np.array([1, 2]) + np.outer([0, 1.01], along)
    solution = one_block.solve_qp(
        kind,
        "float64",
        P=np.kron([[1, -1], [-1, 1]], np.identity(2)),
        q=np.zeros(4),
        G=np.kron(np.identity(2), sides),
        h=np.ravel(tips @ sides.T + [0, 0, 1]),
    )
    assert solution.status.name == "solved"
    close(solution.x[0], [1, 2, 1.008, 2.006], tol=1e-7)


@every_method
@pytest.mark.parametrize("name", ["hyperbola", "Huber"])
@pytest.mark.parametrize("a", [1e3, -1e6])
def test_solution_far_along_a_linear_tail(kind, solver, name, a):
    solution, jacobian = one_block.least_loss(kind, solver, name, a=[a, 0])
    assert solution.status.name == "solved"
    close(solution.x[0] - np.array([a, 0]), [1.75 * (name == "Huber"), 0], tol=1e-6)
    close(jacobian, np.identity(2))
