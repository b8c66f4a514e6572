"""Derivatives of every output in every input, against finite differences and jaxopt's centralised `custom_root`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from tests.derivative import planted
from tests.helpers import close
from tests.trio import KINDS

pytestmark = pytest.mark.parametrize("kind", KINDS)


def noise(shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


@functools.cache
def setting(kind):
    """The inputs as one vector, and the outputs as a function of it: by didiff, given options, and by jaxopt."""
    inputs, point = planted.plant(kind)
    flat, unravel = ravel_pytree(inputs)

    def ours(flat, **options):
        return planted.by_didiff(kind, **options)(unravel(flat))

    return flat, ours, lambda flat: planted.by_jaxopt(point)(unravel(flat))


def loss(outputs):
    return jnp.sin(outputs) @ noise(outputs.shape)


def with_jacobian(function, flat):
    return jax.jacrev(lambda flat: (function(flat),) * 2, has_aux=True)(flat)[::-1]


def gradient_through_vmap_scan_and_checkpoint(function, flat):
    @jax.checkpoint
    def step(flat, _):
        outputs = function(flat)
        return flat + 1e-3 * jnp.tanh(noise((flat.size, outputs.size)) @ outputs / 10), loss(outputs)

    def total(flat):
        return jax.lax.scan(step, flat, length=2)[1].sum()

    return jax.grad(lambda batch: jax.vmap(total)(batch).sum())(flat[None] + 1e-3 * noise((2, flat.size)))


def hessian(function, flat):
    return jax.hessian(lambda flat: loss(function(flat)))(flat)


def hessian_by_reverse_mode(function, flat):
    """jaxopt has no forward mode."""
    return jax.jacrev(jax.grad(lambda flat: loss(function(flat))))(flat)


def gradient_of_gradient(function, flat):
    return jax.grad(lambda flat: loss(jax.grad(lambda flat: loss(function(flat)))(flat)))(flat)


@functools.cache
def compiled(transform, function):
    return jax.jit(functools.partial(transform, function))


def expected(transform, kind):
    # Convex and residual blocks state the same problem, and so share jaxopt's compiled program.
    flat, _, central = setting("qp" if kind == "qp" else "convex")
    return compiled(hessian_by_reverse_mode if transform is hessian else transform, central)(flat)


def test_jacobian_matches_jaxopt(kind):
    flat, ours, _ = setting(kind)
    for found, wanted in zip(compiled(with_jacobian, ours)(flat), expected(with_jacobian, kind), strict=True):
        close(found, wanted, 1e-7)


def test_jacobian_matches_finite_differences(kind):
    flat, ours, _ = setting(kind)
    evaluate, flat, step = compiled(with_jacobian, ours), np.asarray(flat), 1e-4
    differences = [evaluate(flat + move)[0] - evaluate(flat - move)[0] for move in step * np.identity(flat.size)]
    close(evaluate(flat)[1], np.transpose(differences) / (2 * step), 2e-5)


def test_forward_mode_matches_jaxopt(kind):
    flat, ours, _ = setting(kind)
    close(jax.jit(jax.jacfwd(functools.partial(ours, mode="forward")))(flat), expected(with_jacobian, kind)[1], 1e-7)


@pytest.mark.parametrize("transform", [gradient_through_vmap_scan_and_checkpoint, hessian, gradient_of_gradient])
@pytest.mark.slow
def test_transformation_matches_jaxopt(kind, transform):
    flat, ours, _ = setting(kind)
    close(compiled(transform, ours)(flat), expected(transform, kind), 1e-6)
