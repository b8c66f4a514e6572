"""Train a network through an allocation layer, and check a gradient against finite differences.

In each market, 50 agents want shares of three scarce resources. We see the agents' features and what each one got, but
never what it wanted. The network learns to predict the wishes, because the layer turns them into allocations.
"""

import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import didiff as dd

jax.config.update("jax_enable_x64", True)  # for the finite differences; training works in float32 too

AGENTS, FEATURES, RESOURCES, BATCH, STEPS = 50, 4, 3, 8, 300


def market(wishes, supply):
    """Each agent gets as near to its wishes as the supply allows."""
    agents = dd.ConvexBlocks(
        lambda x, wish: jnp.sum((x - wish) ** 2), jnp.zeros(RESOURCES), wishes, lower=0.0, coupling_ineq=lambda x, _: x
    )
    return dd.Problem(agents, ineq_rhs=supply)


class Model(eqx.Module):
    network: eqx.nn.MLP
    layer: dd.Layer

    def __call__(self, features, supply):
        return self.layer(jax.vmap(self.network)(features), supply)


def make_batch(rng, tastes):
    """Markets and their true allocations. Every agent gives up the same amount, found here by bisection."""
    features = rng.standard_normal((BATCH, AGENTS, FEATURES))
    supply = AGENTS * rng.uniform(0.3, 0.9, (BATCH, RESOURCES))
    wishes = 1 + np.tanh(features @ tastes)
    cut = np.zeros((BATCH, 1, RESOURCES))
    for halving in range(40):
        trial = cut + 0.5**halving
        cut = np.where(np.maximum(wishes - trial, 0).sum(axis=1, keepdims=True) > supply[:, None], trial, cut)
    return features, supply, np.maximum(wishes - cut, 0)


@eqx.filter_jit
@eqx.filter_value_and_grad
def loss_and_gradient(model, features, supply, observed):
    return jnp.mean((jax.vmap(model)(features, supply) - observed) ** 2)


def slopes(model, batch, rng, step=1e-6):
    """The slope of the loss in a random direction, from the gradient and from central differences."""
    direction = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), eqx.filter(model, eqx.is_inexact_array))

    def loss_at(distance):
        return loss_and_gradient(eqx.apply_updates(model, optax.tree.scale(distance, direction)), *batch)[0]

    gradient = loss_and_gradient(model, *batch)[1]
    return optax.tree.vdot(gradient, direction), (loss_at(step) - loss_at(-step)) / (2 * step)


def main():
    rng = np.random.default_rng(0)
    tastes = rng.standard_normal((FEATURES, RESOURCES))
    held_out = make_batch(rng, tastes)
    network = eqx.nn.MLP(FEATURES, RESOURCES, 32, 2, jax.nn.tanh, jax.nn.softplus, key=jax.random.key(0))
    model = Model(network, dd.Layer(market))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    update = jax.jit(optimiser.update)

    print(f"Learning the wishes of {AGENTS} agents from their allocations. Compiling...", flush=True)
    start = time.perf_counter()
    for step in range(STEPS + 1):
        if step % 30 == 0:
            loss = loss_and_gradient(model, *held_out)[0]
            print(f"step {step:3d}   held-out loss {loss:.5f}   {time.perf_counter() - start:5.1f} s", flush=True)
        if step < STEPS:
            updates, state = update(loss_and_gradient(model, *make_batch(rng, tastes))[1], state)
            model = eqx.apply_updates(model, updates)

    exact, approximate = slopes(model, held_out, rng)
    error = abs(exact - approximate) / abs(approximate)
    print(f"Slope in a random direction: {exact:.9f} by didiff, {approximate:.9f} by finite differences")
    print(f"Relative difference: {error:.1e}")
    if not error < 1e-4:
        sys.exit("The gradient does not match the finite differences.")


if __name__ == "__main__":
    main()
