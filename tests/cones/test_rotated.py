"""The rotated cone |u|^2 <= 2 a b, against its definition."""

import jax
import jax.numpy as jnp
import numpy as np

from didiff._cones.rotated import RotatedGeometry

GEOMETRY = RotatedGeometry(2)


def determinant(v):
    return 2 * v[0] * v[1] - np.sum(v[2:] ** 2, axis=0)


def test_scales_keep_the_cone_and_each_factor_its_size():
    sizes = np.array([[1, 1e-14, 1e-7, 0], [1e8, 1e-8, 0.5, 1], [1, 0, 3, 4], [0, 0, 3, 4], [0, 0, 0, 0]]).T
    scales = np.asarray(jax.jit(GEOMETRY.scales)(sizes))
    assert np.all(scales > 0) and np.all(scales >= sizes * (1 - 1e-15))
    np.testing.assert_allclose(scales[2:] ** 2, [scales[0] * scales[1]] * 2)
    np.testing.assert_allclose(scales[:2, :2], sizes[:2, :2])


def test_any_vector_is_the_difference_of_a_complementary_pair():
    v = np.random.default_rng(0).normal(size=(4, 50))
    s, y = map(np.asarray, jax.jit(GEOMETRY.parts)(v))
    np.testing.assert_allclose(s - y, v, atol=1e-14)
    np.testing.assert_allclose(np.sum(s * y, axis=0), 0, atol=1e-14)
    assert all(min(part[:2].min(), determinant(part).min()) > -1e-14 for part in (s, y))


def test_the_scaling_and_the_barrier_agree():
    @jax.jit
    def pairs(s, y):
        (rotation, W), shadow, _ = GEOMETRY.scaling(s, y)
        slope = jax.grad(lambda v: jnp.sum(GEOMETRY.barrier(v)))
        scaled = rotation.undo(W * rotation.apply(y))
        return (scaled, s), (shadow, -slope(y)), (GEOMETRY.opposite(s), -slope(s))

    inside = np.random.default_rng(0).uniform(-1, 1, (2, 4, 50)) + np.array([3, 3, 0, 0])[:, None]
    for found, expected in pairs(*inside):
        np.testing.assert_allclose(found, expected, atol=1e-13)
