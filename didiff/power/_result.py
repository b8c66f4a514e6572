"""One solve of a program, and its solution in the network's terms."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import didiff as dd
from didiff.power._components import Values
from didiff.power._grid import Grid
from didiff.power._limits import Limits
from didiff.power._messages import NO_FACTORS
from didiff.power._program import DispatchProgram, indices, summed


class Start(eqx.Module):
    """What a later solve can take over: the limits always, and the solution if its program has the same `shape`."""

    limits: Limits = eqx.field(static=True)
    shape: tuple[Any, ...] = eqx.field(static=True, default=())
    solution: dd.Solution | None = None


class Dispatch(eqx.Module):
    """The optimum. Arrays have one row for each snapshot, and columns in the order of the network's names."""

    cost: Float[Values, ""]  # with shedding, without the regularization
    prices: Float[Values, "hours buses"]  # per MWh
    shed: Float[Values, "hours buses"]  # MW
    generation: Float[Values, "hours generators"]  # MW
    line_flow: Float[Values, "hours lines"]  # MW, from source to target
    link_flow: Float[Values, "hours links"]  # MW, at the source
    storage_output: Float[Values, "hours storage"]  # MW; negative while charging
    storage_level: Float[Values, "hours storage"]  # MWh, at the end of the snapshot
    _emissions: Float[Values, " hours"] | None
    _start: Start | None = eqx.field(default=None, repr=False)

    @property
    def snapshot_emissions(self) -> Float[Values, " hours"]:
        """Tonnes of CO2 in each snapshot."""
        if self._emissions is None:
            raise ValueError(NO_FACTORS)
        return self._emissions

    @property
    def emissions(self) -> Float[Values, ""]:
        """Tonnes of CO2 in all."""
        return self.snapshot_emissions.sum()


class Solved(NamedTuple):
    result: Dispatch
    solution: dd.Solution
    injection: Float[Values, "hours buses"]  # MW, into the lines
    pullback: Any = None  # from the cotangent of `solution.x` to that of demand
    derivative: Any = None
    served: Any = None  # the derivative of all supply in demand, which is 1 unless the dispatch is at a kink


@eqx.filter_jit
def solve(program: DispatchProgram, **options: Any) -> Solved:
    """The result has no line flows yet: a program knows only the watched lines. See `with_line_flows`."""
    network = program.network
    generators, links, storage = network.generators, network.links, network.storage
    solution = dd.solve(program.problem(), **options)
    x = program.split(solution.x)

    generation = summed(x.segment, network.segments.generator, len(generators.names))
    injection = x.shed - network.demand
    for power, bus in [
        (generation, generators.bus),
        (x.discharge - x.charge, storage.bus),
        (-x.link, links.source),
        (links.efficiency * x.link, links.target),
    ]:
        injection += summed(power, bus, len(network.buses))

    linear, quadratic = program.costs()
    hourly_cost = jnp.sum(solution.x * (linear + quadratic * solution.x), axis=1) + generators.fixed_cost.sum()
    result = Dispatch(
        cost=network.weights @ hourly_cost,
        prices=_prices(program, solution.z.eq),
        shed=x.shed,
        generation=generation,
        line_flow=jnp.zeros((len(injection), 0)),
        link_flow=x.link,
        storage_output=x.discharge - x.charge,
        storage_level=x.level,
        _emissions=network.weights * jnp.sum(network.segments.co2 * x.segment, axis=1) if network.has_factors else None,
    )
    return Solved(result, solution, injection)


@eqx.filter_jit
def solve_with_pullback(program: DispatchProgram, **options: Any) -> Solved:
    """As `solve`. Derivatives in demand can then be taken later, without solving or compiling the solver again."""

    def variables(demand: Float[Array, "hours buses"]) -> tuple[Array, Solved]:
        solved = solve(program.with_demand(demand), **options)
        return solved.solution.x, solved

    _, pullback, solved = jax.vjp(variables, program.network.demand, has_aux=True)
    return solved._replace(pullback=pullback)


def with_line_flows(solved: Solved, grid: Grid) -> Solved:
    return solved._replace(result=dataclasses.replace(solved.result, line_flow=grid.flows(solved.injection)))


def _prices(program: DispatchProgram, multipliers: Float[Array, "hours rows"]) -> Float[Array, "hours buses"]:
    network, islands = program.network, program.grid.islands
    prices = -(multipliers @ program.local_rows()) / network.weights[:, None]
    # Further demand can always be shed, and must be on an island with no equipment, whose multiplier is arbitrary.
    equipped = indices(network.generators.bus + network.storage.bus + network.links.source + network.links.target)
    sheds_for_others = islands[:, np.flatnonzero(network.shed_capacity)].sum(axis=1) * (islands.sum(axis=1) - 1)
    supplied = (islands[:, equipped].sum(axis=1) + sheds_for_others) @ islands > 0
    return jnp.minimum(jnp.where(supplied[None], prices, jnp.inf), jnp.atleast_2d(network.shed_cost))
