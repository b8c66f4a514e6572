"""The loops, branches and shared kernels that the solver is written in, against plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from didiff._numerics.fusion import together
from didiff._numerics.loop import in_place, when, while_loop

AWKWARD = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, 1e-30, -3.0])


def results(x):
    return -x, 1 / x, x > 0, jnp.isnan(x), (x < 0).astype(jnp.int32) - 5, (2 * x).astype(jnp.float32), x[-1] + 1, x


def test_values_keep_their_bits_and_share_a_kernel():
    plain, shared = jax.jit(results), jax.jit(lambda x: together(*results(x)))
    for ours, theirs in zip(shared(AWKWARD), plain(AWKWARD), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
        assert np.all((np.signbit(ours) == np.signbit(theirs)) | np.isnan(theirs))
    assert shared.lower(AWKWARD).compile().as_text().count(" fusion(") <= 3  # The float32 and the scalar have theirs.
    assert jax.grad(lambda x: sum(together(x**2, 3 * x)))(2.0) == 7


@pytest.mark.parametrize("limits_inside", [False, True])
def test_each_element_of_nested_batches_ends_as_it_would_alone(limits_inside):
    def halved(x, limit):
        x, count = while_loop(lambda old: old[0][0] > limit, lambda old: (old[0] / 2, old[1] + 1), (x, 0), x[0])
        x = when(limit > 2, lambda x: x + count, x)
        return in_place(x[0] > 1, jnp.negative, x)

    def by_hand(x, limit):
        count = max(np.ceil(np.log2(x[0] / limit)), 0)
        x = x / 2**count + count * (limit > 2)
        return -x if x[0] > 1 else x

    starts, limits = np.array([[40.0, 1], [0.5, 2], [7, 3]]), np.array([0.7, 3, 100])
    if limits_inside:
        table = jax.vmap(jax.vmap(halved, (None, 0)), (0, None))
    else:
        table = jax.vmap(jax.vmap(halved, (0, None)), (None, 0), out_axes=1)
    np.testing.assert_allclose(jax.jit(table)(starts, limits), [[by_hand(x, one) for one in limits] for x in starts])
