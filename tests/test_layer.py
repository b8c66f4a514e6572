"""`dd.Layer` as part of an Equinox model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import didiff as dd
from tests import trio
from tests.helpers import close

TOTALS = np.array([7.0, 8.0, 11.0])


class Sharing(eqx.Module):
    targets: jax.Array

    def __call__(self, total):
        return trio.plain("convex", total, a=self.targets)


def exact(targets):
    return targets + np.outer(TOTALS - targets.sum(), trio.SHARES)


def layer_with(targets):
    return dd.Layer(Sharing(jnp.asarray(targets)))


@eqx.filter_jit
@eqx.filter_value_and_grad
def misfit(layer):
    return jnp.mean((jax.vmap(layer)(TOTALS) - exact(trio.TARGETS)) ** 2)


def test_training_reaches_the_arrays_of_the_builder():
    layer, optimiser = layer_with(np.zeros(3)), optax.sgd(1.0)
    state = optimiser.init(eqx.filter(layer, eqx.is_inexact_array))
    assert misfit(layer)[0] > 1
    for _ in range(30):
        updates, state = optimiser.update(misfit(layer)[1], state)
        layer = eqx.apply_updates(layer, updates)
    assert misfit(layer)[0] < 1e-12


def test_saved_layer_reloads(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "layer.eqx", layer_with(trio.TARGETS))
    reloaded = eqx.tree_deserialise_leaves(tmp_path / "layer.eqx", layer_with(np.zeros(3)))
    close(misfit(reloaded)[0], 0, 1e-15)


def test_options_and_init_reach_the_solver():
    layer = dd.Layer(lambda d: trio.plain("qp", d), throw=False)
    solution = layer.solve(7.0)
    close(solution.nu, [1])
    close(layer(9.0, init=solution).ravel(), trio.TARGETS)
    assert layer.solve(np.nan).status == dd.Status.non_finite
