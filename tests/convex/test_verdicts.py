"""Small problems that tempt a solver to a wrong verdict: `ok` for a wrong point, or a fault that is not there."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from tests import one_block, trio
from tests.helpers import close, solution_and_jacobian

pytestmark = pytest.mark.xdist_group("trio")

INF = np.inf
every_kind = pytest.mark.parametrize("kind", trio.ALL_KINDS)

# The least x_1 + 2 x_2 + 3 x_3, for nonnegative x that add up to 7.
LINEAR_COSTS = dict(w=0, c=[1, 2, 3], lower=0)


@functools.partial(jax.jit, static_argnums=0)
def _solve_trio(kind, data):
    return dd.solve(trio.build(kind, data), throw=False)


def solve_in_float32(kind, F=((0, 0),) * 3, e=(1, 1), **changes):
    """The trio with two coupling inequalities."""
    data = trio.padded(**changes) | dict(F=F, e=e)
    with jax.enable_x64(False):
        return jax.device_get(_solve_trio(kind, {key: np.array(value, np.float32) for key, value in data.items()}))


@every_kind
@pytest.mark.parametrize("huge", [1e15, 1e20, 1e30, 1e300])
def test_huge_bound_in_a_linear_program(kind, huge):
    solution, jacobians = trio.solve(kind, **LINEAR_COSTS, upper=[3, huge, huge])
    assert solution.status.name == "solved"
    close(solution.x.ravel(), [3, 4, 0])
    close(jacobians["x"]["d"][:, 0], [0, 1, 0])


@every_kind
def test_huge_bound_in_a_linear_program_in_float32(kind):
    solution = solve_in_float32(kind, **LINEAR_COSTS, upper=[3, 1e9, 1e9])
    assert solution.status.name == "solved"
    close(solution.x.ravel(), [3, 4, 0], tol=1e-4)


@every_kind
def test_huge_bound_beside_an_active_one(kind):
    solution, jacobians = trio.solve(kind, lower=0, upper=[1e20, 1e20, 3])
    assert solution.status.name == "solved"
    close(solution.x.ravel(), [4 / 3, 8 / 3, 3])
    close(jacobians["x"]["d"][:, 0], trio.SHARES_OF_TWO)


@pytest.mark.parametrize(("kind", "solver"), one_block.METHODS)
@pytest.mark.slow
def test_solver_does_not_run_away_along_a_linear_tail(kind, solver):
    solution, jacobian = one_block.least_loss(kind, solver, "hyperbola", a=[2, 0])
    assert solution.status.name == "solved"
    close(solution.x[0], [2, 0])
    close(jacobian, np.identity(2))


# Each is added to |x - a|^2 / 2.
CORNERS = {
    "maximum": lambda x: jnp.maximum(x[0], x[1]),
    "max": jnp.max,
    "abs": lambda x: jnp.abs(x[0]),
    "where": lambda x: jnp.where(x[0] > 0, x[0], -x[0]),
    "relu": lambda x: jax.nn.relu(x[0]),
    "norm": jnp.linalg.norm,
}


@jax.jit
def solve_with_corner(index, a, start):
    def cost(x, a):
        return jnp.sum((x - a) ** 2) / 2 + one_block.chosen(CORNERS, index, x)

    def solve(a):
        return dd.solve(dd.Problem(dd.ConvexBlocks(cost, start, a[None])), throw=False)

    return solution_and_jacobian(solve, a)


@pytest.mark.parametrize(
    ("name", "start", "a", "x", "slopes"),
    [(name, 0, [2, 2], [1.5, 1.5], np.full((2, 2), 0.5)) for name in ("maximum", "max")]
    + [(name, start, [0.5, 0], [0, 0], np.diag([0, 1])) for name in ("abs", "where", "relu") for start in (0, 1)]
    + [("norm", 1, [0.5, 0], [0, 0], np.zeros((2, 2)))],  # At zero, JAX's slope of a norm is NaN.
)
def test_corner_at_the_solution_is_solved_or_named(name, start, a, x, slopes):
    solution, jacobian = solve_with_corner(list(CORNERS).index(name), np.array(a, float), np.full(2, start, float))
    if solution.ok:
        close(solution.x[0], x)
        close(jacobian, slopes)
    else:
        assert solution.status == dd.Status.not_smooth


def test_a_corner_at_zero_is_named_from_any_start():
    for start in np.linspace(0.99, 1.01, 40):
        solution, _ = solve_with_corner(list(CORNERS).index("where"), np.array([0.5, 0]), np.full(2, start))
        assert solution.status == dd.Status.not_smooth


def test_corner_away_from_the_solution_is_no_fault():
    solution, jacobian = solve_with_corner(list(CORNERS).index("abs"), np.array([3.0, 1.0]), np.ones(2))
    assert solution.status.name == "solved"
    close(solution.x[0], [2, 1])
    close(jacobian, np.identity(2))


CURVES = {"sine": lambda x: x[1] - jnp.sin(3 * x[0]), "circle": lambda x: x @ x - 1}


@jax.jit
def nearest_on_curve(index, point):
    block = dd.ConvexBlocks(
        lambda x, point: jnp.sum((x - point) ** 2) / 2,
        jnp.zeros(2),
        point[None],
        eq=lambda x, point: one_block.chosen(CURVES, index, x),
    )
    return dd.solve(dd.Problem(block), throw=False)


@pytest.mark.parametrize(("name", "point"), [("sine", [1.6, 1.5]), ("circle", [3.0, 4.0])])
def test_curved_equality_is_refused(name, point):
    solution = nearest_on_curve(list(CURVES).index(name), np.array(point))
    assert not solution.ok
    assert solution.status.name == "not_convex"
    assert "`eq` must be affine" in solution.status.message


# The least sum of w x^2 / 2 + c x with G x <= h and x >= 0. The solution is a thousand times larger than the data.
FAR = {
    "almost unbounded": dict(w=[0, 0], c=[-1, -1], G=[[1, -1], [-0.999, 1]], h=[1, 1], x=[2000, 1999]),
    "almost infeasible": dict(w=[2, 2], c=[0, 0], G=[[-1, 1], [0.999, -1]], h=[-1, -1], x=[2000, 1999]),
    "almost flat": dict(w=[1, 1e-4], c=[-1, -1], G=[[1, 0], [1, -1]], h=[0.5, 1], x=[0.5, 1e4]),
}


@pytest.mark.parametrize("kind", trio.KINDS)
@pytest.mark.parametrize("name", FAR)
def test_far_solution_of_local_rows_in_float32(kind, name):
    case = FAR[name]
    arrays = dict(P=np.diag(case["w"]), q=case["c"], G=case["G"], h=case["h"], lower=[0, 0])
    solution = one_block.solve_qp(kind, "float32", **arrays)
    assert solution.status.name == "solved"
    close(solution.x[0], case["x"], tol=1e-3)


SQUARED = pytest.mark.xfail(strict=True, reason="the coupling system squares the rows' condition, to near 1 / eps")
UNSOLVED = ("kkt", "almost unbounded"), ("kkt", "almost infeasible")


@pytest.mark.parametrize(
    ("kind", "name"),
    [pytest.param(*case, marks=[SQUARED] * (case in UNSOLVED)) for case in itertools.product(trio.ALL_KINDS, FAR)],
)
def test_far_solution_of_coupling_rows_in_float32(kind, name):
    case = FAR[name]
    costs = dict(w=[*case["w"], 1], a=[0, 0, 1], c=[*case["c"], 0])  # The third block stands apart, at 1.
    solution = solve_in_float32(kind, **costs, lower=0, H=0, d=0, F=[*np.transpose(case["G"]), [0, 0]], e=case["h"])
    assert solution.status.name == "solved"
    close(solution.x.ravel(), [*case["x"], 1], tol=1e-3)


# The change to the data, and x.
ROUNDED = {
    "local row of zeros": (dict(h=-3e-17), trio.X),
    "coupling row of zeros": (dict(e=-3e-17), trio.X),
    "bounds that cross": (dict(lower=[-INF, -INF, 0.1 + 0.2], upper=[INF, INF, 0.3]), [47 / 15, 107 / 30, 0.3]),
    "negative curvature": (
        dict(w=[1, 2, -1e-16], a=0, c=[-1, -2, -1], lower=[-INF, -INF, -5], upper=[INF, INF, 1], H=0, d=0),
        [1, 1, 1],
    ),
}


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, name) for kind in trio.ALL_KINDS for name in ROUNDED if (kind, name) != ("kkt", "local row of zeros")],
)
def test_rounding_in_the_data_is_no_fault(kind, name):
    changes, x = ROUNDED[name]
    solution, _ = trio.solve(kind, **changes)
    assert solution.status.name == "solved"
    close(solution.x.ravel(), x)


@pytest.mark.parametrize("kind", trio.CONVEX_KINDS)
def test_ray_of_descent_in_an_infeasible_problem_is_not_called_unbounded(kind):
    # The third block could fall for ever, but the first two cannot add up to 7.
    changes = dict(w=[1, 2, 0], c=[0, 0, -1], upper=[1, 1, INF], H=[[1, 0], [1, 0], [0, 0]])
    assert trio.solve(kind, **changes)[0].status.name == "infeasible"


FALLING_THIRD = dict(w=[1, 2, 0], c=[0, 0, -1], H=[[1, 0], [1, 0], [0, 0]])


@pytest.mark.parametrize("kind", trio.CONVEX_KINDS)
@pytest.mark.parametrize("size", [1e15, 1e20])
def test_linear_variable_reaches_a_huge_bound(kind, size):
    solution, _ = trio.solve(kind, **FALLING_THIRD, upper=[INF, INF, size])
    assert solution.status.name == "solved"
    close(solution.x.ravel() / np.array([1, 1, size]), [10 / 3, 11 / 3, 1])


@pytest.mark.parametrize("kind", trio.CONVEX_KINDS)
@pytest.mark.parametrize("size", [1e15, 1e20])
def test_huge_variable_does_not_excuse_the_others(kind, size):
    assert not trio.solve(kind, **FALLING_THIRD, upper=[1, 1, size])[0].ok


def test_start_on_the_tip_of_a_norm_is_no_fault():
    solution, _ = solve_with_corner(list(CORNERS).index("norm"), np.array([3.0, 4.0]), np.zeros(2))
    assert solution.status.name == "solved"
    close(solution.x[0], [2.4, 3.2])


@jax.jit
def solve_on_positive_half_line(cubic, sharpness, wall):
    def cost(x, p):
        return cubic * (2 * (1e18 + x**3) ** (1 / 3) - x) + (1 - cubic) * jnp.sqrt(sharpness + (x - 1) ** 2)

    block = dd.ConvexBlocks(cost, 0.0, np.zeros(1), ineq=lambda x, p: wall * (1 - (x - 1) ** 2), lower=0.0)
    return dd.solve(dd.Problem(block), throw=False)


def test_slope_that_overflows_far_out_proves_no_ray():
    solution = solve_on_positive_half_line(1.0, 1.0, 0.0)
    assert solution.status.name == "solved"
    close(solution.x / 1e6, (2**1.5 - 1) ** (-1 / 3))


def test_concave_row_with_no_slope_at_the_start_is_not_called_infeasible():
    assert solve_on_positive_half_line(0.0, 1.0, 1.0).status.name == "not_convex"


def test_sharp_bend_is_no_corner():
    solution = solve_on_positive_half_line(0.0, 1e-12, 0.0)
    assert solution.status.name == "solved"
    close(solution.x, 1)
