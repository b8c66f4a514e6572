"""The layer under JAX's transformations."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from didiff.cvxpy import CvxpyLayer
from problems.cvxpy import models, reference
from tests.cvxpy import zoo

pytestmark = pytest.mark.filterwarnings("ignore:.*(sparse CVXPY expression|dimension greater than 2)")


def softmax_layer(**options):
    """Its outputs are the softmax of the scores, times the total, and the multiplier of that total."""
    x, scores, total = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    budget = cp.sum(x) == total
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x)) + 2), [budget])
    return CvxpyLayer(problem, [scores, total], [x, budget.dual_variables[0]], **options)


SCORES = np.array([[0.3, -1.0, 2.0], [0.0, 0.5, 0.1]])


def test_a_batch_in_float32_and_a_failure_in_it():
    layer, scores = softmax_layer(), SCORES.astype(np.float32)
    (x, multiplier), solution = layer.solve(scores, np.ones(2, np.float32))
    assert x.dtype == multiplier.dtype == jnp.float32
    np.testing.assert_allclose(x, jax.nn.softmax(scores), atol=1e-5)
    np.testing.assert_allclose(multiplier, jax.nn.logsumexp(scores, 1) - 1, atol=1e-4)
    np.testing.assert_allclose(solution.value, jax.nn.logsumexp(scores, 1) + 2, atol=1e-4)
    with pytest.raises(RuntimeError, match="In element 1 of the batch: The problem is infeasible"):
        layer(scores, np.array([1, -1], np.float32))


def test_without_throw_a_call_has_no_callback():
    layer = softmax_layer(throw=False)
    assert "callback" not in str(jax.make_jaxpr(jax.grad(lambda scores: layer(scores, 1.0)[0][0]))(SCORES[0]))


@pytest.mark.slow
def test_the_hessian_under_vmap():
    layer = softmax_layer()
    found = jax.jit(jax.vmap(jax.hessian(lambda scores: layer(scores, 1.0)[0][0])))(SCORES)
    np.testing.assert_allclose(found, jax.vmap(jax.hessian(lambda s: jax.nn.softmax(s)[0]))(SCORES), atol=1e-8)


@pytest.mark.slow
def test_a_warm_start_saves_steps():
    layer = softmax_layer()
    _, cold = layer.solve(SCORES, 1.0)
    (x, _), warm = layer.solve(1.001 * SCORES, 1.0, init=cold)
    np.testing.assert_allclose(x, jax.nn.softmax(1.001 * SCORES), atol=1e-8)
    assert np.all(warm.stats.steps < cold.stats.steps)


@pytest.mark.slow
def test_a_limit_on_steps_is_honoured():
    _, solution = softmax_layer(throw=False, solver_args={"max_iters": 2}).solve(SCORES[0], 1.0)
    assert solution.status == dd.Status.out_of_steps


@pytest.mark.slow
def test_a_traced_value_of_the_wrong_sign_fails():
    x, shift = cp.Variable(), cp.Parameter(nonneg=True)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.square(cp.abs(x) + shift))), [shift], [x], throw=False)
    assert jax.vmap(lambda value: layer.solve(value)[1].ok)(jnp.array([1.0, -1.0])).tolist() == [True, False]


@pytest.mark.slow
def test_a_softmax_with_an_entry_capped_at_zero():
    x, scores, caps = cp.Variable(3), cp.Parameter(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= caps])
    layer = CvxpyLayer(problem, [scores, caps], [x])
    found = jax.value_and_grad(lambda s: layer(s, np.array([1.0, 1.0, 0.0]))[0][0])(SCORES[0])
    expected = jax.value_and_grad(lambda s: jax.nn.softmax(s[:2])[0])(SCORES[0])
    np.testing.assert_allclose(np.append(*found), np.append(*expected), atol=1e-8)


@pytest.mark.slow
def test_one_layer_under_jit_with_x64_off_and_then_on():
    x, a = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a)), [x >= 0])
    layer, point = CvxpyLayer(problem, [a], [x], solver_args={"max_iters": 10**10}), np.array([1.0, -1.0])
    calls = jax.jit(layer), jax.jit(lambda _: layer(point))
    for x64, dtype in ((False, np.float32), (True, np.float64)):
        with jax.enable_x64(x64):
            for call in calls:
                (found,) = call(jnp.array([1.0, -1.0]))
                assert found.dtype == dtype
                np.testing.assert_allclose(found, [1, 0], atol=10 * np.finfo(dtype).eps)


CORNERS = ["parameters_everywhere", "smooth_terms", "semidefinite_duals", "ball_around_blocks", "shared_and_coupled"]
CORNERS += ["products", "long_products", "inverses"]


@pytest.mark.slow
@pytest.mark.parametrize("name", models.NAMES + CORNERS)
def test_solutions_against_clarabel_and_gradients_against_differences(name):
    def draw(seed):
        return zoo.draw(name, seed) if name in zoo.ZOO else models.draw(name, seed, scale=0.4)

    for seed in range(2):
        model = draw(seed)
        layer = CvxpyLayer(model.problem, model.parameters, model.outputs, gp=model.gp)
        errors = reference.errors(layer, model)
        assert errors.solution < 1e-4
        assert errors.gradient < 1e-6
