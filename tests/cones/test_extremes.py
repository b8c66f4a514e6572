"""Cones whose entries are far apart in size, or vanish, and a geometry checked against its own definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import didiff as dd
from didiff._cones.exponential import ExponentialGeometry
from didiff._cones.geometry import dot, norm
from didiff._cones.power import PowerGeometry
from didiff._cones.second_order import SecondOrderGeometry
from didiff._cones.semidefinite import SemidefiniteGeometry
from didiff._convex import verdict
from didiff._convex.model import Point
from didiff._convex.presolve import presolve
from didiff._problem.lowering import lower


def slope_of(cost, x0, ineq):
    def solve(p):
        blocks = dd.ConvexBlocks(cost, x0, p[None], ineq=ineq)
        solution = dd.solve(dd.Problem(blocks), throw=False, mode="forward")
        return solution.x[0], solution

    return jax.jit(jax.jacfwd(solve, has_aux=True))


ball = slope_of(lambda x, p: jnp.sum((x - p[1:]) ** 2) / 2, jnp.zeros(2), lambda x, p: dd.cones.SecondOrder(p[0], x))
exponential = slope_of(lambda c, a: c, 0.0, lambda c, a: dd.cones.Exponential(a, 1.0, c))


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "length"), [(1e20, 5), (np.inf, 5), (1e-14, 5), (1, 5e8), (1e-9, 5e-9), (1, 0)])
def test_a_ball_of_any_radius(radius, length):
    direction = np.array([0.6, 0.8])
    slopes, solution = ball(np.r_[radius, length * direction])
    assert solution.ok
    assert_allclose(solution.x[0], min(radius, length) * direction, rtol=1e-12)
    assert_allclose(slopes[:, 0], direction * (radius < length), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("a", [-30.0, 10.0, 20.0])
def test_exponentials_far_from_one(a):
    slope, solution = exponential(np.float64(a))
    assert_allclose([solution.x[0], slope], np.exp(a), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("a", [60.0, 100.0, 300.0])
def test_a_solution_too_far_to_reach_is_not_called_none(a):
    _, solution = exponential(np.float64(a))
    assert solution.status.name not in ("infeasible", "unbounded")
    assert not solution.ok or np.isclose(solution.x[0], np.exp(a), rtol=1e-6)


GEOMETRIES = {
    "second order": SecondOrderGeometry(3),
    "small matrices": SemidefiniteGeometry(3),
    "large matrices": SemidefiniteGeometry(7),
    "exponential": ExponentialGeometry(2.5),
    "power": PowerGeometry((0.15,)),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_projection_and_scaling_meet_their_definitions(name):
    rng, geometry = np.random.default_rng(0), GEOMETRIES[name]
    v, w = rng.standard_normal((2, geometry.size, 300)) * 10 ** rng.uniform(-2, 2, (2, geometry.size, 300))

    @jax.jit
    def errors(v, w):
        v, w = v / norm(v), w / norm(w)
        (s, y), centre = geometry.parts(v), geometry.centre(v)
        inner_s, inner_y = s + 1e-3 * centre, geometry.parts(w)[1] + 1e-3 * geometry.opposite(centre)
        (rotation, W), shadow, _ = geometry.scaling(inner_s, inner_y)
        return {
            "the parts add up": s - y - v,
            "they are orthogonal": dot(s, y),
            "the cones are each other's duals": jnp.minimum(s.T @ y, 0),
            "H y = s": rotation.undo(W * rotation.apply(inner_y)) - inner_s,
            "the shadow is opposite y": geometry.opposite(shadow) - inner_y,
            "the barrier's slope": 1e-3
            * (jax.grad(lambda s: geometry.barrier(s).sum())(inner_s) + geometry.opposite(inner_s)),
        }

    for claim, error in errors(v, w).items():
        assert_allclose(error, 0, atol=1e-10, err_msg=claim)


def test_a_large_entry_does_not_excuse_a_violation_in_another():
    @jax.jit
    def infeasibility(x):
        limit = dict(ineq=lambda x, centre: dd.cones.SecondOrder(1.0, x - centre))
        blocks = dd.ConvexBlocks(lambda x, _: 0.0, jnp.zeros(2), np.array([[1e5, 0]]), **limit)
        program = presolve(lower(dd.Problem(blocks)).cast()).program
        return verdict.errors(program, program.evaluate(Point(x, jnp.zeros(3))), jnp.array(1e-9)).primal

    assert infeasibility(np.array([1e5, 0.5])) < 1e-14
    assert infeasibility(np.array([1e5, 5.0])) > 1e-2


@pytest.mark.parametrize(
    ("name", "s"), [("second order", [1.0, 0.6, 0.8, 0]), ("small matrices", [1.0, 0, 0, 0, 0, 1])]
)
def test_the_barrier_is_finite_where_rounding_has_put_the_slack_on_the_boundary(name, s):
    nudged = jnp.array(s) + 1e-200
    assert np.isfinite(GEOMETRIES[name].barrier(nudged[:, None])).all()


def test_nearly_equal_eigenvalues_leave_a_matrix_that_is_inside_alone():
    geometry = SemidefiniteGeometry(4)
    noise = np.random.default_rng(0).standard_normal((geometry.size, 50))
    v = geometry.centre(jnp.array(noise)) + 1e-10 * noise
    assert_allclose(jax.jit(geometry.parts)(v)[0], v, rtol=0, atol=1e-14)
