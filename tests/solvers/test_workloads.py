"""The five workloads at full size, against the sparse active-set reference."""

import functools

import jax
import numpy as np
import pytest

from problems.qp import layers, reference, workloads
from problems.qp.reference import relative_error
from tests.compiling import optimised

pytestmark = pytest.mark.parametrize("name", workloads.WORKLOADS)


@functools.cache
def case(name, seed):
    data = workloads.WORKLOADS[name](seed=seed)
    w = reference.weights(data, seed)
    return workloads.split(data)[0], w, reference.solve(data, w)


def compile_for(name):
    return layers.with_gradient(layers.as_qp(workloads.WORKLOADS[name]()))


@pytest.mark.slow
def test_float64(name):
    solve = optimised(compile_for(name))
    for seed in 0, 1:
        arrays, w, expected = case(name, seed)
        x, gradient = solve(arrays, w)
        assert relative_error(x, expected.x) < 1e-8
        assert relative_error(gradient, expected.gradient) < 1e-8


@pytest.mark.slow
def test_float32(name):
    arrays, w, expected = case(name, 0)
    with jax.enable_x64(False):
        x, gradient = jax.device_get(compile_for(name)(arrays, w))
    assert x.dtype == gradient.dtype == np.float32
    assert relative_error(x, expected.x) < 1e-4
    # At a vertex a block's gradient is zero, hence the floor.
    sizes = np.linalg.norm(expected.gradient, axis=-1)
    errors = np.linalg.norm(gradient - expected.gradient, axis=-1) / np.maximum(sizes, 1e-2 * sizes.mean())
    assert errors.max() < 1e-3
