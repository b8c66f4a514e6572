"""Functions that close over arrays on a mesh, as the parameters of a model in training are."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import didiff as dd
from didiff._problem.traced import trace

POINTS, W = np.random.default_rng(0).standard_normal((8, 2)), np.array([0.5, 1.5])


def model(w, x):
    """With loops, branches, inner `jit`s, custom rules and a linear solve."""
    u = jax.lax.fori_loop(0, 2, lambda _, v: v * w + jnp.ones(2), x * w)
    u = jax.lax.cond(w[0] > 0, lambda v: jnp.sin(v * w), lambda v: v, u)
    u += jnp.linalg.solve(jnp.eye(2) + jnp.outer(w, w), x)
    return jnp.sum(jax.nn.softplus(jnp.clip(x * w, -1, 1)) * jax.nn.relu(x * w)) + jax.checkpoint(jnp.vdot)(u, u)


@pytest.mark.parametrize(("kind", "enclosed"), [(AxisType.Explicit, False), (AxisType.Auto, True)])
def test_a_function_keeps_its_derivatives_inside_shard_map(kind, enclosed):
    mesh = jax.make_mesh((4,), ("blocks",), axis_types=(kind,))

    def slopes(function, points):
        return jax.vmap(jax.grad(function))(points) ** 2

    def loss(w, points):
        function = trace(lambda x: model(w, x), jax.ShapeDtypeStruct((2,), float))
        specs = dict(in_specs=(P(), P("blocks")), out_specs=P("blocks"))
        return jax.shard_map(slopes, mesh=mesh, check_vma=False, **specs)(function, points).sum()

    expected = jax.jit(jax.grad(lambda w: slopes(lambda x: model(w, x), POINTS).sum()))(W)
    with jax.set_mesh(mesh) if enclosed else contextlib.nullcontext():
        inputs = jax.device_put((W, POINTS), (NamedSharding(mesh, P()), NamedSharding(mesh, P("blocks"))))
        assert_allclose(jax.jit(jax.grad(loss))(*inputs), expected)


def test_solve_under_set_mesh_with_a_closure_on_the_mesh_and_padding():
    """Each block is drawn to relu(w) * its point, and each column adds up to zero."""
    mesh, points = jax.make_mesh((4,), ("blocks",)), POINTS[:7]

    def loss(w):
        def cost(x, point):
            return jnp.sum((x - jax.nn.relu(w) * point) ** 2)

        blocks = dd.ConvexBlocks(cost, jnp.zeros(2), points, coupling_eq=lambda x, point: x)
        return jnp.sum(dd.solve(dd.Problem(blocks), mesh=mesh).x ** 2)

    with jax.set_mesh(mesh):
        gradient = jax.jit(jax.grad(loss))(jax.device_put(W, P()))
    assert_allclose(gradient, 2 * W * 7 * points.var(0), atol=1e-8)
