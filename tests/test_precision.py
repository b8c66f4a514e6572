"""Dtypes follow the data, and float32 needs no tuning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from tests import trio
from tests.helpers import close


@pytest.mark.parametrize("kind", trio.KINDS)
@pytest.mark.slow
def test_float32_with_weights_four_decades_apart(kind):
    weights = np.array([0.01, 1, 100])
    with jax.enable_x64(False):
        solution, jacobians = jax.device_get(trio.solve(kind, w=weights, d=[7.9899, 0]))
    assert solution.ok
    assert solution.x.dtype == jacobians["x"]["d"].dtype == np.float32
    close(solution.x.ravel(), [1, 2.99, 3.9999], 1e-5)
    np.testing.assert_allclose(jacobians["x"]["d"][:, 0], (1 / weights) / np.sum(1 / weights), rtol=1e-3)


@pytest.mark.parametrize("kind", trio.KINDS)
@pytest.mark.slow
def test_float32_data_and_an_integer_right_hand_side_under_x64(kind):
    def first(w, a):
        x = dd.solve(trio.plain(kind, 7, w=w, a=a, H=jnp.ones((3, 1), w.dtype))).x.ravel()
        return x[0], x

    w, a = (jnp.asarray(values, jnp.float32) for values in (trio.WEIGHTS, trio.TARGETS))
    (in_w, in_a), x = jax.jit(jax.grad(first, argnums=(0, 1), has_aux=True))(w, a)
    assert x.dtype == in_w.dtype == in_a.dtype == jnp.float32
    close(x, trio.X, 1e-5)
    close(in_a, [0.5, -0.5, -0.5], 1e-5)
    close(in_w, [0.5, -0.125, -0.125], 1e-5)


@pytest.mark.parametrize(("kind", "dtype"), [("qp", np.float64), ("convex", np.float32), ("kkt", np.float64)])
def test_strict_dtype_promotion(kind, dtype):
    data = {key: value.astype(dtype) for key, value in trio.padded().items()}
    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.eval_shape(jax.grad(lambda data: dd.solve(trio.build(kind, data)).x.sum()), data)
    assert gradient["a"].dtype == dtype
