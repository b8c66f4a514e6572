"""Functions with corners, against closed forms, differences and Clarabel."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm

import didiff as dd
from problems.corners import expressions
from tests.helpers import line

TARGET = np.array([3.0, -0.2, 0.5, -2.0, 1.5, 0.1])
PROBE = np.cos(np.arange(6.0))


def close(found, expected, tol=1e-12):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=tol), found, expected)


def nearest(target, penalty=lambda x: 0.0, **options):
    return dd.Problem(dd.ConvexBlocks(lambda x: jnp.sum((x - target) ** 2) / 2 + penalty(x), jnp.zeros(6), **options))


def shrunk(target, weight):
    return jnp.sign(target) * jnp.maximum(jnp.abs(target) - weight, 0)


def shrunk_in_pairs(target, weight):
    pairs = target.reshape(3, 2)
    return (pairs * jnp.maximum(1 - weight / norm(pairs, axis=1, keepdims=True), 0)).ravel()


def shrunk_by_power(target, weight):
    """The root r of |x| has r^2 + 1.5 weight r = |target| - weight."""
    excess = jnp.abs(shrunk(target, weight))
    return jnp.sign(target) * (jnp.sqrt((0.75 * weight) ** 2 + excess) - 0.75 * weight) ** 2


def in_ball(target, radius):
    levels = (jnp.cumsum(jnp.sort(jnp.abs(target))[::-1]) - radius) / jnp.arange(1, 7)
    return shrunk(target, jnp.maximum(levels.max(), 0))


def in_pairs(x):
    return norm(x.reshape(3, 2), axis=1).sum()


# The problem, its solution, and the weights to try. The second leaves the new variables loose.
PROXIMAL = {
    "soft": (lambda b, w: nearest(b, lambda x: w * jnp.sum(jnp.abs(x))), shrunk, [1.0, 0.0, 10.0, 1e-25]),
    "block": (lambda b, w: nearest(b, lambda x: w * in_pairs(x)), shrunk_in_pairs, [1.6, 0.0, 9.0]),
    "power": (lambda b, w: nearest(b, lambda x: w * jnp.sum(abs(x) + abs(x) ** 1.5)), shrunk_by_power, [1.0, 10.0]),
    "ball": (lambda b, w: nearest(b, ineq=lambda x: norm(x, 1) - w), in_ball, [3.0, 1e6, 0.5]),
}


def with_derivatives(solution, order):
    def loss(both):
        x = solution(both[:6], both[6])
        return PROBE @ (x + x**3), x

    derivative = jax.grad(loss, has_aux=True) if order == 1 else jax.hessian(loss, has_aux=True)
    return jax.jit(derivative)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        pytest.param(name, order, marks=[pytest.mark.slow] * (order == 2 or name in ("block", "power")))
        for name in PROXIMAL
        for order in (1, 2)
    ],
)
def test_proximal_steps_have_their_closed_forms_and_exact_zeros(name, order):
    problem, closed_form, weights = PROXIMAL[name]
    found = with_derivatives(lambda *data: dd.solve(problem(*data)).x[0], order)
    exact = with_derivatives(closed_form, order)
    for weight in weights:
        (slopes, x), expected = found(np.append(TARGET, weight)), exact(np.append(TARGET, weight))
        close((slopes, x), expected)
        assert np.array_equal(x == 0, expected[1] == 0)


@jax.jit
def signed(weight, sign, limit):
    rows = dict(ineq=lambda x: sign * jnp.abs(x[0] - 2) - limit)
    return dd.solve(nearest(TARGET, lambda x: weight * jnp.sum(jnp.abs(x)), **rows), throw=False)


@pytest.mark.parametrize(
    ("weight", "sign", "limit", "status"),
    [
        (1.0, 1.0, 5.0, "solved"),
        (-1.0, 1.0, 5.0, "not_convex"),
        (-1e-6, 1.0, 5.0, "not_convex"),
        (1.0, -1.0, -0.5, "not_convex"),  # The best x[0] is 2, in the hole that the row cuts out.
        (0.1, -1.0, -0.5, "solved"),  # Here it is 2.9, and so is the best of all.
        (1.0, 1.0, -1.0, "infeasible"),
    ],
)
def test_signs_are_checked_at_run_time(weight, sign, limit, status):
    solution = signed(weight, sign, limit)
    assert solution.status.name == status
    assert not solution.ok or np.allclose(solution.x[0], shrunk(TARGET, weight))


def test_results_have_the_users_shapes():
    solution = signed(1.0, 1.0, 5.0)
    assert jax.tree.map(np.shape, solution.z) == dd.Local((1, 6), (1, 0), (1,), (1, 6), (1, 6))
    x = shrunk(TARGET, 1)
    close(solution.value, np.sum((x - TARGET) ** 2) / 2 + np.abs(x).sum())


@pytest.mark.slow
def test_a_corner_that_cannot_be_lifted_is_named_with_what_to_write():
    with pytest.raises(RuntimeError, match=r"not smooth.*jnp\.abs.*`where`"):
        dd.solve(nearest(TARGET, lambda x: jnp.sum(jnp.where(x > 0, x, -x))))


def slopes_in_float32(penalty, target, weights, units):
    """For each row of weights and its unit: the gradients of PROBE . x in weights and target, x, and `certified`."""

    def loss(weights, target, unit):
        def cost(x):
            return jnp.sum((x / unit - target) ** 2) / 2 + penalty(weights, x / unit)

        solution = dd.solve(dd.Problem(dd.ConvexBlocks(cost, jnp.zeros(6))), throw=False)
        return PROBE.astype("f") @ solution.x[0] / unit, (solution.x[0] / unit, solution.stats.certified)

    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (0, None, 0)))
        return jax.device_get(slopes(weights, target, units))


PENALTIES = {
    "plain": lambda w, x: w @ abs(x),
    "nested": lambda w, x: w @ jnp.maximum(abs(x) - 1, 0) + w[0] * norm(x, jnp.inf),
    "norms": lambda w, x: w[:3] @ norm(x.reshape(3, 2), axis=1),
    "curved": lambda w, x: w @ jnp.maximum(jnp.exp(x), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PENALTIES)
def test_a_weight_that_is_lost_to_rounding_is_as_good_as_zero(name):
    weights, units = (part.ravel() for part in np.meshgrid(10.0 ** np.arange(-20, -5), [1e-4, 1, 1e4]))
    (in_weights, in_target), (x, ok) = slopes_in_float32(PENALTIES[name], TARGET, np.outer(weights, np.ones(6)), units)
    # A known limit: polishing can cycle on the rows of nested corners. Which case it strikes depends on rounding.
    assert np.count_nonzero(~ok) <= (name == "nested")
    expected = jax.grad(lambda w: -PROBE @ jax.grad(PENALTIES[name], 1)(w, TARGET))(np.zeros(6))
    close((x[ok] - TARGET, in_target[ok] - PROBE, in_weights[ok] - np.asarray(expected)), (0, 0, 0), 2e-3)


@pytest.mark.slow
def test_a_weight_that_is_lost_to_rounding_gets_no_wrong_gradient():
    weights, units = (part.ravel() for part in np.meshgrid(10.0 ** np.arange(-20, -4), [1e-4, 1, 1e4]))
    (found, _), (_, certified) = slopes_in_float32(PENALTIES["plain"], TARGET, np.outer(weights, np.ones(6)), units)
    assert certified.all()
    close(found + PROBE * np.sign(TARGET), 0, 1e-4)


@pytest.mark.slow
def test_a_huge_weight_hides_no_other_corner():
    weights, target = np.array([1e-9, 0, 1e6, 1, 1e-4, 1]), np.append(TARGET[:5], 0)
    units = np.array([1e-4, 1, 1e4])
    (_, in_target), (x, _) = slopes_in_float32(PENALTIES["plain"], target, np.tile(weights, (3, 1)), units)
    close((x - np.asarray(shrunk(target, weights)), in_target - PROBE * (abs(target) > weights)), (0, 0), 2e-3)


@pytest.mark.slow
def test_a_squared_norm_needs_no_slope_at_zero():
    close(dd.solve(dd.Problem(dd.ConvexBlocks(lambda x: norm(x) ** 2 - TARGET @ x, jnp.zeros(6)))).x[0], TARGET / 2)


@pytest.mark.slow
def test_a_norm_and_its_cube_end_at_the_tip():
    assert not dd.solve(nearest(TARGET, lambda x: 5 * norm(x) + norm(x) ** 3)).x.any()


@pytest.mark.slow
def test_a_start_where_the_curvature_is_infinite_costs_few_steps():
    def penalty(x):
        return jnp.sum(abs(x) + abs(x) ** 1.5)

    assert dd.solve(nearest(TARGET, penalty, ineq=lambda x: norm(x, 1) - 1)).stats.steps <= 20


@pytest.mark.slow
def test_a_negative_weight_beside_a_smooth_term_is_not_convex():
    problem = nearest(TARGET, lambda x: jnp.sum(jnp.exp(x) - jnp.abs(x)))
    assert dd.solve(problem, throw=False).status == dd.Status.not_convex


@pytest.mark.slow
def test_warm_starts_and_outside_points_need_only_the_users_variables():
    problem = PROXIMAL["ball"][0]
    cold = dd.solve(problem(TARGET, 3.0))
    warm = dd.solve(problem(TARGET, 3.1), init=cold)
    close(warm.x[0], in_ball(TARGET, 3.1))
    assert warm.stats.steps < cold.stats.steps
    close(dd.solve(problem(TARGET, 3.0), dd.Given(cold.x + 1e-7)).x, cold.x)
    assert dd.solve(problem(TARGET, 3.0), dd.Given(cold.x + 0.1), throw=False).status == dd.Status.not_a_solution


@pytest.mark.slow
def test_smoothing_rounds_a_corner_as_it_does_its_rows():
    def by_hand(x):
        return jnp.sum((x[0] - TARGET) ** 2) / 2 + jnp.sum(x[1])

    blocks = dd.ConvexBlocks(by_hand, jnp.zeros((2, 6)), ineq=lambda x: (x[0] - x[1], -x[0] - x[1]))
    expected, found = (dd.solve(one, smoothing=0.1) for one in (dd.Problem(blocks), PROXIMAL["soft"][0](TARGET, 1.0)))
    close((found.x[0], found.value), (expected.x[0, 0], expected.value), 1e-8)


def traders(targets, weight, budget):
    """Each block pays for its distance from zero, and all those distances share a budget."""
    blocks = dd.ConvexBlocks(
        lambda x, b: jnp.sum((x - b) ** 2) / 2 + weight * jnp.abs(x[0]),
        jnp.zeros(2),
        targets,
        ineq=lambda x, b: jnp.max(jnp.abs(x)) - 10,
        coupling_ineq=lambda x, b: jnp.sum(jnp.abs(x)),
    )
    return dd.Problem(blocks, ineq_rhs=budget)


@pytest.mark.slow
def test_the_analysis_holds_a_block_on_its_corner():
    build = functools.partial(traders, weight=0.0, budget=3.0)
    targets, direction = TARGET.reshape(3, 2), PROBE.reshape(3, 2)
    solution = dd.solve(build(targets))
    parts = dd.sensitivity(build(targets), solution).split(build, targets, direction)
    close((parts.local + parts.coupling).ravel(), jax.jvp(lambda b: in_ball(b, 3.0), [TARGET], [PROBE])[1], 1e-9)
    assert dd.diagnose(build(targets), solution).ok


@pytest.mark.slow
@pytest.mark.parametrize("devices", [None, 2])
def test_a_budget_of_corners_over_blocks(devices):
    found = with_derivatives(lambda b, w: dd.solve(traders(b.reshape(3, 2), 0.0, w), mesh=line(devices)).x.ravel(), 1)
    close(found(np.append(TARGET, 3.0)), with_derivatives(in_ball, 1)(np.append(TARGET, 3.0)))


@pytest.mark.slow
@pytest.mark.parametrize("devices", [None, 2])
def test_corners_beside_shared_variables_bounds_and_a_cone(devices):
    """Each block follows a common level at the cost of Huber's loss, written as an infimal convolution."""
    samples = np.array([0.0, 0.5, 9.0])

    def level(samples):
        blocks = dd.ConvexBlocks(
            lambda x, b: (x[0] - x[1]) ** 2 / 2 + jnp.abs(x[1] - b),
            jnp.zeros(2),
            samples,
            ineq=lambda x, b: [dd.cones.SecondOrder(100.0, x), norm(x) - 50],
            lower=-20.0,
            shared=np.array([True, False]),
        )
        return dd.solve(dd.Problem(blocks), mesh=line(devices)).x[0, 0]

    close(jax.jit(jax.value_and_grad(level))(samples), (0.75, np.array([0.5, 0.5, 0])), 1e-10)


@pytest.mark.slow
def test_one_block_has_bounds_and_rows_that_take_no_parameters():
    options = dict(lower=lambda: -1.0, upper=1.0, coupling_eq=lambda x: x[1], eq_rows=np.array([[0]]))
    close(dd.solve(nearest(TARGET, **options)).x, np.array([[1, 0, 0.5, -1, 1, 0.1]]))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "dtype"), [(4, "float64"), (10, "float64"), (2, "float32")])
def test_a_slice_of_the_soak(seed, dtype):
    convex, others = expressions.run(seed, 24, dtype)
    assert set(convex) == {"right"} and set(others) <= {"right", "refused"}
