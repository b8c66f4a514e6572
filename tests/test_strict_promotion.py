"""A solve and its gradient mix no dtypes."""

import jax
import numpy as np
import pytest

import didiff as dd
from tests import trio


@pytest.mark.parametrize(("kind", "dtype"), [("qp", np.float64), ("convex", np.float32), ("kkt", np.float64)])
def test_strict_dtype_promotion(kind, dtype):
    data = {key: value.astype(dtype) for key, value in trio.padded().items()}
    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.eval_shape(jax.grad(lambda data: dd.solve(trio.build(kind, data)).x.sum()), data)
    assert gradient["a"].dtype == dtype
