"""A first guess of the emissions that one more MWh in store avoids: the unknown of the coupling system.

Stored energy is worth what some generator's output costs, before or after the losses of storing it. If that generator
is the marginal one, it is also the one whose emissions the energy stands for. So the value of stored energy, which the
dispatch gives, is looked up among the costs of the generators that are marginal in some hour.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

import didiff as dd
from didiff.power._program import DispatchProgram


def stored_emissions(
    program: DispatchProgram, solution: dd.Solution, factors: Float[Array, "#hours segments"]
) -> Float[Array, "hours units"]:
    """By the emission `factors` given, in t/MWh."""
    network = program.network
    segments, storage = network.segments, network.storage
    output = program.split(solution.x).segment
    lower, upper = (program.split(bound).segment for bound in program.bounds())
    marginal = (lower < output) & (output < upper)
    cost = jnp.where(marginal, segments.cost + 2 * segments.quadratic_cost * output, jnp.inf).ravel()
    order = jnp.argsort(cost)
    cost, co2 = cost[order], jnp.where(marginal, factors, 0.0).ravel()[order]
    if not len(cost):
        return jnp.zeros((len(output), len(storage.names)))

    # One MWh in store replaces 1 / eta of charging, or eta of another plant's output, in a snapshot of this weight.
    value = program.storage_values(solution.nu)
    weight = (network.weights / network.durations)[:, None]
    guess, miss = jnp.zeros_like(value), jnp.full_like(value, jnp.inf)
    for worth, fee in [
        (weight / jnp.maximum(storage.charge_efficiency, 1e-3), storage.charge_cost),
        (weight * storage.discharge_efficiency, -storage.discharge_cost),
    ]:
        price = value / worth - fee
        above = jnp.searchsorted(cost, price)
        for neighbour in (jnp.maximum(above - 1, 0), jnp.minimum(above, len(cost) - 1)):
            distance = jnp.abs(cost[neighbour] - price)
            guess, miss = jnp.where(distance < miss, worth * co2[neighbour], guess), jnp.minimum(distance, miss)
    return guess
