"""Single cones with answers that can be worked out on paper. One program for each cone serves all its cases."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from problems.conic.form import Cone
from tests import helpers

SECOND_ORDER = Cone("second_order", 3)
SEMIDEFINITE = Cone("semidefinite", 16)
EXPONENTIAL = Cone("exponential", 3)
POWER = Cone("power", 3, 0.3)
BALL = np.diag([0.0, 1, 1])  # The first entry of x is left out, and the radius is the first entry of h.

close = functools.partial(helpers.close, tol=1e-9)


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.jacrev, argnums=1, has_aux=True)
def _solve(cone, data):
    block = dd.ConvexBlocks(
        lambda x, p: p["w"] @ (x - p["a"]) ** 2 / 2 + p["c"] @ x,
        jnp.zeros(cone.size),
        jax.tree.map(lambda leaf: leaf[None], data),
        ineq=lambda x, p: {"cone": cone.constraint(p["G"] @ x + p["h"]), "row": p["g"] @ x - p["m"]},
    )
    solution = dd.solve(dd.Problem(block), throw=False)
    return solution.x[0], solution


def solve(cone, **changes):
    """The least w.(x - a)^2 / 2 + c.x with G x + h in the cone and g.x <= m, and the Jacobians of x."""
    zero = np.zeros(cone.size)
    data = dict(w=zero + 1, a=zero, c=zero, G=np.identity(cone.size), h=zero, g=zero, m=1.0) | changes
    jacobians, solution = _solve(cone, {key: np.array(value, float) for key, value in data.items()})
    return solution, jacobians


def solved(cone, **changes):
    solution, jacobians = solve(cone, **changes)
    assert solution.ok, solution.status.name
    return solution, jacobians


def test_on_the_boundary_of_a_ball():
    solution, jacobians = solved(SECOND_ORDER, a=[0, 3, 4], G=BALL, h=[1, 0, 0])
    close(solution.x[0, 1:], [0.6, 0.8])
    close(jacobians["h"][1:, 0], [0.6, 0.8])
    close(jacobians["a"][1:, 1:], [[0.128, -0.096], [-0.096, 0.072]])
    multiplier = solution.z.ineq["cone"]
    assert isinstance(multiplier, dd.cones.SecondOrder)
    close(multiplier.t, [4])
    close(multiplier.u, [[-2.4, -3.2]])
    assert solution.stats.certified


def test_inside_a_ball():
    solution, jacobians = solved(SECOND_ORDER, a=[0, 0.3, 0.4], G=BALL, h=[1, 0, 0])
    close(solution.x[0, 1:], [0.3, 0.4])
    close(jacobians["a"], np.identity(3))


@pytest.mark.parametrize(
    ("a", "x", "slope"),
    [([0.3, 0.4], [0, 0], np.zeros((2, 2))), ([3, 4], [2.4, 3.2], [[0.872, 0.096], [0.096, 0.928]])],
    ids=["at the tip", "away from it"],
)
def test_a_norm_in_the_objective(a, x, slope):
    solution, jacobians = solved(SECOND_ORDER, w=[0, 1, 1], a=[0, *a], c=[1, 0, 0])
    close(solution.x[0, 1:], x)
    close(jacobians["a"][1:, 1:], slope)


def test_a_ball_with_no_interior():
    solution, jacobians = solved(SECOND_ORDER, w=[1, 2, 5], a=[0, 3, 4], G=BALL, h=[0, -1, 2])
    close(solution.x[0, 1:], [1, -2])
    close(-jacobians["h"][1:, 1:], np.identity(2))


def test_infeasible():
    solution, jacobians = solve(SECOND_ORDER, G=BALL, h=[1, 0, 0], g=[0, -1, 0], m=-2)
    assert solution.status == dd.Status.infeasible
    np.testing.assert_array_equal(jacobians["a"], 0)


def test_unbounded():
    assert solve(SECOND_ORDER, w=[0, 0, 0], c=[-1, 0, 0])[0].status == dd.Status.unbounded


def matrix(*diagonal):
    return np.diag(np.array(diagonal, float)).ravel()


def mirrored(i, j):
    """The direction that moves the entries (i, j) and (j, i) of a 4 x 4 matrix."""
    return np.identity(16)[4 * i + j] + np.identity(16)[4 * j + i]


def test_the_nearest_semidefinite_matrix_has_low_rank():
    solution, jacobians = solved(SEMIDEFINITE, a=matrix(2, -1, 3, 4))
    close(solution.x[0], matrix(2, 0, 3, 4))
    close(jacobians["a"] @ mirrored(0, 1), 2 / 3 * mirrored(0, 1))
    close(solution.z.ineq["cone"].M[0].ravel(), matrix(0, 1, 0, 0))


def test_repeated_eigenvalues():
    solution, jacobians = solved(SEMIDEFINITE, a=matrix(1, 1, -1, -1))
    close(solution.x[0], matrix(1, 1, 0, 0))
    close(jacobians["a"] @ mirrored(0, 2), mirrored(0, 2) / 2)


def test_only_the_symmetric_part_is_constrained():
    skew = np.identity(16)[1] - np.identity(16)[4]
    close(solved(SEMIDEFINITE, a=matrix(2, -1, 3, 4) + skew)[0].x[0], matrix(2, 0, 3, 4) + skew)


@pytest.mark.parametrize("weight", [0, 1])
def test_an_infeasible_problem_with_no_certificate_is_never_ok(weight):
    """The matrix starts with ((x, 1), (1, 0)), which comes as near to the cone as one likes."""
    w = np.r_[weight, np.ones(15)]
    assert not solve(SEMIDEFINITE, w=w, G=np.diag(matrix(1, 0, 0, 0)), h=mirrored(0, 1) + matrix(0, 0, 1, 1))[0].ok


@pytest.mark.slow
def test_the_flat_face_of_the_exponential_cone():
    solution, jacobians = solved(EXPONENTIAL, a=[-1, -1, 2])
    close(solution.x[0], [-1, 0, 2])
    close(jacobians["a"], np.diag([1, 0, 1]))
    close(EXPONENTIAL.vectors(solution.z.ineq["cone"]), [[0, 1, 0]])


def test_the_edge_of_the_exponential_cone():
    solution, jacobians = solved(EXPONENTIAL, a=[-1, -1, -2])
    close(solution.x[0], [-1, 0, 0])
    close(jacobians["a"], np.diag([1, 0, 0]))


def test_the_epigraph_of_exp():
    solution, jacobians = solved(EXPONENTIAL, w=[1, 1, 0], c=[0, 0, 1], G=np.diag([0, 0, 1]), h=[1, 1, 0])
    close(solution.x[0, 2], np.e)
    close(jacobians["h"][2], [np.e, 0, -1])


def test_the_greatest_geometric_mean_within_a_budget():
    solution, jacobians = solved(POWER, w=[0, 0, 0], c=[0, 0, -1], g=[1, 2.5, 0], m=10)
    x = np.array([3, 2.8, 3**0.3 * 2.8**0.7])
    close(solution.x[0], x)
    close(jacobians["m"], x / 10)
    assert solution.z.ineq["cone"].alpha == 0.3


@pytest.mark.parametrize(
    ("cone", "kink", "clear"),
    [
        (SECOND_ORDER, [1, 0.6, 0.8], [1, 3, 4]),
        (SECOND_ORDER, [-1, 0.6, 0.8], [-3, 0.6, 0.8]),
        (SEMIDEFINITE, matrix(2, 0, -1, 1), matrix(2, 1, -1, 1)),
        (EXPONENTIAL, [0, 1, 1], [1, 1, 1]),
        (POWER, [1, 1, 1], [1, 1, 3]),
    ],
    ids=["touching a ball", "leaving the tip", "changing rank", "exponential", "power"],
)
def test_the_margin_shows_a_kink(cone, kink, clear):
    assert solved(cone, a=kink)[0].stats.margin < 1e-3
    assert solved(cone, a=clear)[0].stats.margin > 3e-2


@pytest.mark.parametrize(
    ("cone", "h"),
    [(EXPONENTIAL, [0, 1, np.inf]), (POWER, [np.inf, 1, 0]), (POWER, [1, np.inf, 0]), (POWER, [np.inf, np.inf, 0])],
)
def test_an_infinite_cap_switches_a_cone_off(cone, h):
    solution, jacobians = solved(cone, a=[3, 2, 5], h=h)
    close(solution.x[0], [3, 2, 5])
    close(jacobians["a"], np.identity(3))
    close(jacobians["h"], np.zeros((3, 3)))


@pytest.mark.parametrize(
    ("cone", "h"), [(EXPONENTIAL, [np.inf, 1, np.inf]), (POWER, [np.inf, 1, np.inf]), (POWER, [np.inf, np.nan, 0])]
)
def test_another_entry_that_is_not_finite_fails(cone, h):
    assert solve(cone, h=h)[0].status == dd.Status.non_finite


def derivatives(function, at, order):
    """The function's value and its derivatives up to `order`, from one solve."""

    def up_to(order, t):
        if order == 0:
            return [function(t)]
        values, slopes = jax.jvp(functools.partial(up_to, order - 1), (t,), (1.0,))
        return [*values, slopes[-1]]

    return jax.jit(functools.partial(up_to, order))(at)


@pytest.mark.slow
def test_higher_orders_of_exp():
    def least(a):
        block = dd.ConvexBlocks(lambda c, a: c, 0.0, a[None], ineq=lambda c, a: dd.cones.Exponential(a, 1.0, c))
        return dd.solve(dd.Problem(block), mode="forward").x[0]

    close(derivatives(least, 1.0, order=3), [np.e] * 4)
