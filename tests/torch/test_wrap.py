"""Wrapped functions, against the same formulas in PyTorch."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

import didiff as dd
from didiff import power
from didiff.torch import wrap
from tests.torch.models import drawn, nearest_in_simplex, tensor


@jax.custom_vjp
def sine(x):
    """Like a solve, it refuses `jax.jvp`."""
    return jnp.sin(x)


sine.defvjp(lambda x: (sine(x), x), lambda x, cotangent: (jnp.cos(x) * cotangent,))


def wave(x, y):
    return sine(x * y) * jnp.exp(x).sum()


def wave_in_torch(x, y):
    return torch.sin(x * y) * x.exp().sum()


TRANSFORMS = {
    "jacrev": lambda f: jacrev(f, (0, 1)),
    "jacfwd": lambda f: jacfwd(f, (0, 1)),
    "hessian": lambda f: hessian(f, (0, 1)),
    "forward over forward": lambda f: jacfwd(jacfwd(f)),
    "reverse over forward": lambda f: jacrev(jacfwd(f), 1),
    "third order": lambda f: jacrev(jacrev(jacrev(f), 1)),
    "two maps": lambda f: vmap(vmap(grad(f, (0, 1)), (0, None)), (None, 0)),
    "grad of a map": lambda f: grad(lambda x, y: vmap(f, (0, None))(x, y).sum(), (0, 1)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms_compose(name):
    x, y = drawn(3).detach(), drawn(3, seed=1).detach()
    assert_close(TRANSFORMS[name](wrap(wave))(x, y), TRANSFORMS[name](wave_in_torch)(x, y))


def test_gradcheck():
    values = drawn(3), drawn(3, seed=1)
    assert torch.autograd.gradcheck(wrap(wave), values, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(wrap(wave), values, check_fwd_over_rev=True)


@pytest.mark.parametrize("mapped", [False, True])
def test_a_backward_pass_does_not_run_the_function_again(mapped):
    runs = []

    def counted(x):
        jax.debug.callback(lambda: runs.append(1))
        return jnp.exp(x)

    x = drawn(3)
    y = (vmap(wrap(counted)) if mapped else wrap(counted))(x)
    y.sum().backward()
    jax.effects_barrier()
    assert len(runs) == 1
    assert_close(x.grad, x.exp())


def test_pytrees_and_other_arguments():
    def describe(pair, offsets, *, scale, repeats):
        return {"tiled": scale * jnp.tile(pair["x"] + offsets, repeats), "picked": [pair["x"][pair["at"]], None]}

    layer, x = wrap(describe), drawn(3)
    for scale, repeats, offsets in [(0.1, 2, np.ones(3)), (0.7, 2, np.arange(3.0)), (0.7, 3, jnp.ones(3))]:
        found = layer({"x": x, "at": torch.tensor([2, 2])}, offsets, scale=scale, repeats=repeats)
        tiled = scale * (x + torch.tensor(np.array(offsets))).tile(repeats)
        assert_close(found, {"tiled": tiled, "picked": [x[[2, 2]], None]}, atol=1e-15, rtol=0)
    assert_close(torch.autograd.grad(found["picked"][0].sum(), x)[0], tensor([0.0, 0, 2]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_dtypes(dtype):
    x = tensor([0.5, 2.0], dtype)
    shifted, largest, positive = wrap(lambda x: (x + jnp.ones(2), x.argmax(), x > 0))(x)
    assert_close((shifted, largest, positive), (x + 1, x.argmax(), x > 0))
    assert_close(torch.autograd.grad(shifted.sum(), x)[0], torch.ones_like(x))


def test_residuals_of_any_dtype():
    def noisy(x, key):
        dropped = jax.checkpoint(lambda x, key: x * jax.random.bernoulli(key, shape=x.shape))(x, key)
        return jnp.abs(jnp.fft.fft(dropped + 1)).sum() + jnp.sin(x.astype(jnp.bfloat16)).sum()

    x, key = drawn(8), jax.random.key(1)
    wrap(noisy)(x, key).backward()
    with jax.enable_x64(True):
        np.testing.assert_allclose(x.grad, jax.jit(jax.grad(noisy))(x.detach().numpy(), key), atol=1e-12)


def test_only_inputs_that_need_a_gradient_must_have_one():
    layer = wrap(lambda x, y: x * jax.pure_callback(np.cbrt, jax.ShapeDtypeStruct((), y.dtype), y))
    x, y = tensor(3.0, torch.float32), tensor(8.0, torch.float32)
    with torch.no_grad():
        assert layer(x, y) == 6
    layer(x, y.detach()).backward()
    assert x.grad == 2


def test_an_unused_output_with_an_infinite_slope_spoils_no_gradient():
    x = tensor(0.0)
    wrap(lambda x: (2 * x, jnp.sqrt(x)))(x)[0].backward()
    assert x.grad == 2


def test_writing_to_inputs_and_results_changes_no_gradient():
    x, factors = drawn(64), np.ones(64)
    expected = x.detach().exp() + x.detach().cos()
    first, second = wrap(lambda x, factors: (jnp.exp(x), jnp.sin(x) * factors))(x, factors)
    with torch.no_grad():
        x.zero_()
    factors[:] = 0
    (first.add_(1) + second).sum().backward()
    assert_close(x.grad, expected)


def test_an_array_that_it_closes_over_still_serves_float32_code():
    factors = np.array([0.1, 0.2])
    layer = wrap(lambda x: x * factors)
    assert layer(tensor([1.0, 1.0])).tolist() == [0.1, 0.2]
    assert jax.jit(lambda x: x * factors)(jnp.ones(2)).dtype == np.float32


def test_copies():
    layer, values = wrap(wave), (drawn(3), drawn(3, seed=1))
    layer(*values)
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), torch.compile(layer, backend="eager")):
        assert_close(other(*values), wave_in_torch(*values))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wrap(3), "takes a JAX function, but got a int"),
        (lambda: wrap(torch.nn.ReLU()), "is a PyTorch module already"),
        (lambda: wrap(jnp.abs)(torch.tensor(1j)), "must be real"),
        (lambda: wrap(jnp.fft.fft)(torch.ones(2)), "must return real arrays"),
        (lambda: wrap(lambda x: "done")(torch.ones(2)), "its result holds a str"),
        (lambda: wrap(lambda x, y: x)(torch.ones(2), {1}), "must be hashable, but one is a set"),
    ],
)
def test_misuse(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_solve():
    def project(wish, total):
        ones = jnp.ones((4, 1, 1))
        return dd.solve(dd.Problem(dd.QPBlocks(ones, -wish[:, None], lower=0.0, H=ones), eq_rhs=total))

    layer, wishes, totals = vmap(wrap(lambda *values: project(*values).x[:, 0])), drawn(3, 4), tensor([1.0, 2, 3])
    found, expected = layer(wishes, totals), nearest_in_simplex(wishes, totals)
    assert_close(found, expected, atol=1e-12, rtol=0)
    assert_close(*(torch.autograd.grad(x.square().sum(), (wishes, totals)) for x in (found, expected)))
    with pytest.raises(RuntimeError, match="In element 1 of the batch: The problem is infeasible"):
        layer(wishes, tensor([1.0, -2, 3]))


def test_marginal_emissions():
    network = power.synthetic(buses=4, hours=2)
    layer = wrap(lambda demand: power.marginal_emissions(dataclasses.replace(network, demand=demand)))
    np.testing.assert_allclose(layer(torch.tensor(network.demand)), power.marginal_emissions(network), atol=1e-9)
