"""The dispatch as a quadratic program with one block for each snapshot.

    local rows      every island balances;  flow = ptdf @ injection + loop_flow  on each watched line
    coupling rows   level[t] = retained level[t-1] + duration (eta charge - discharge / eta + inflow - spill)
                    ramp[t] = output[t] - output[t-1]  for each watched generator

All limits are bounds. A watched flow or ramp is a variable of its own, so that it takes one row where a pair of
inequalities would take two: factoring costs the cube of the number of rows.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import didiff as dd
from didiff.power._components import Values, array_module, is_traced
from didiff.power._grid import GridRows
from didiff.power._network import Network

_SHED_SIZE = 1000.0  # MW; shedding has no capacity of its own to scale its quadratic term by
_HOLDING_HOURS = 168.0  # staying full for this long costs as much, at the margin, as a unit at full output


class Watched(NamedTuple):
    """The lines and generators whose flow and ramp limits are in the program. The rest are checked afterwards."""

    lines: Int[Values, " lines"]
    ramps: Int[Values, " ramps"]


class Variables(NamedTuple):
    """Anything laid out like the variables of a block, along its last axis."""

    segment: Any
    shed: Any
    link: Any
    charge: Any
    discharge: Any
    spill: Any
    level: Any
    flow: Any
    ramp: Any


class DispatchProgram(NamedTuple):
    network: Network
    grid: GridRows  # of the watched lines
    watched: Watched

    def problem(self) -> dd.Problem:
        network, weights = self.network, self.network.weights[:, None]
        linear, quadratic = self.costs()
        lower, upper = self.bounds()
        A, b = self._power_flow()
        coupling, rhs = self._coupling()
        blocks = dd.QPBlocks(
            dd.Diagonal(weights * (2 * quadratic + network.regularization * self._curvature())),
            weights * linear,
            A=A,
            b=b,
            lower=lower,
            upper=upper,
            **coupling,
        )
        return dd.Problem(blocks, eq_rhs=rhs)

    def with_demand(self, demand: Float[Array, "hours buses"]) -> Self:
        return self._replace(network=dataclasses.replace(self.network, demand=demand))

    def split(self, x: Float[Values, "hours n"]) -> Variables:
        return Variables(*array_module(x).split(x, np.cumsum(self._widths())[:-1].tolist(), axis=-1))

    def costs(self) -> tuple[Float[Array, "#hours n"], Float[Array, "#hours n"]]:
        """The coefficients of x and x^2 in the cost of an hour, without the regularization."""
        segments, links, storage = self.network.segments, self.network.links, self.network.storage
        linear = self._join(
            segment=segments.cost,
            shed=self.network.shed_cost,
            link=links.cost,
            charge=storage.charge_cost,
            discharge=storage.discharge_cost,
            level=storage.holding_cost,
        )
        return linear, self._join(segment=segments.quadratic_cost, link=links.quadratic_cost)

    def local_rows(self) -> Float[Array, "rows buses"]:
        """How an injection at each bus enters the local rows."""
        return jnp.concatenate([self.grid.islands, self.grid.ptdf])

    def supply(self, x: Float[Array, "hours n"]) -> Float[Array, " hours"]:
        """The MW that meet demand or are shed, less the losses of links. It always equals the demand."""
        parts, efficiency = self.split(x), self.network.links.efficiency
        sources = parts.segment, parts.shed, parts.discharge - parts.charge, (efficiency - 1) * parts.link
        return jnp.concatenate(sources, axis=1).sum(axis=1)

    def storage_balance(self, x: Float[Array, "hours n"]) -> Float[Array, "hours units"]:
        """The left-hand sides of the coupling rows of storage."""
        storage, duration, parts = self.network.storage, self.network.durations[:, None], self.split(x)
        carried = (np.arange(len(x)) > 0)[:, None] | np.array([storage.cyclic], bool)
        before = jnp.where(carried, (1 - storage.standing_loss) ** duration * jnp.roll(parts.level, 1, axis=0), 0.0)
        drawn = parts.discharge / storage.discharge_efficiency - storage.charge_efficiency * parts.charge + parts.spill
        return parts.level - before + duration * drawn

    def storage_values(self, nu: Float[Array, " rows"]) -> Float[Array, "hours units"]:
        """Their multipliers: what one more MWh in store would save."""
        return nu[self._coupling_rows()[:, : len(self.network.storage.names)]]

    def shape(self) -> tuple[Any, ...]:
        """Programs of one shape can start from each other's solutions."""
        return len(self.network.demand), len(self.grid.islands), *self._widths()

    def _widths(self) -> Variables:
        network, units = self.network, len(self.network.storage.names)
        segments, buses, links = len(network.segments.generator), len(network.buses), len(network.links.names)
        return Variables(segments, buses, links, units, units, units, units, *map(len, self.watched))

    def _join(self, rows: int | None = None, **parts: Any) -> Array:
        """Lay `parts` side by side with zeros for the rest: as vectors, or as matrices of `rows` rows.

        The leading axis stays 1 unless some part varies by the hour.
        """
        rank = 2 if rows is None else 3
        arrays = [jnp.array(parts.get(name, 0.0), float, ndmin=rank) for name in Variables._fields]
        shape = (max(len(array) for array in arrays), *([] if rows is None else [rows]))
        return jnp.concatenate(
            [jnp.broadcast_to(array, (*shape, width)) for array, width in zip(arrays, self._widths(), strict=True)], -1
        )

    def _curvature(self) -> Float[Array, "1 n"]:
        """The regularization's Hessian: 1 / capacity, so that units which tie in cost share load by their size."""
        network = self.network

        def inverse(capacity: Values, most: float = 1e4) -> Array:
            return 1 / jnp.clip(capacity, 0.1, most)  # zero and unlimited capacities occur

        power = inverse(network.storage.power)
        return self._join(
            segment=inverse(network.generators.capacity)[indices(network.segments.generator)],
            shed=1 / _SHED_SIZE,
            link=inverse(network.links.capacity),
            charge=power,
            discharge=power,
            spill=power,
            level=inverse(network.storage.energy, 1e7) / _HOLDING_HOURS,
        )

    def bounds(self) -> tuple[Float[Array, "hours n"], Float[Array, "hours n"]]:
        network, watched = self.network, self.watched
        links, storage = network.links, network.storage
        least_output, most_output = segment_limits(network)
        least_flow, most_flow = (limit[:, watched.lines] for limit in flow_limits(network))
        follows = np.arange(len(network.demand))[:, None] > 0  # the first snapshot has nothing to ramp from
        least_ramp, most_ramp = (jnp.where(follows, limit[:, watched.ramps], 0.0) for limit in ramp_limits(network))
        shed_capacity = np.array([network.shed_capacity or (0.0,)])
        lower = self._join(
            segment=least_output,
            link=scaled(links.min_pu, links.capacity),
            level=scaled(storage.min_level_pu, storage.energy),
            flow=least_flow,
            ramp=least_ramp,
        )
        upper = self._join(
            segment=most_output,
            shed=jnp.where(network.demand > shed_capacity, network.demand, shed_capacity),
            link=scaled(links.max_pu, links.capacity),
            charge=scaled(storage.charge_pu, storage.power),
            discharge=scaled(storage.discharge_pu, storage.power),
            spill=jnp.where(storage.inflow > 0, storage.inflow, 0.0),
            level=scaled(storage.max_level_pu, storage.energy),
            flow=most_flow,
            ramp=most_ramp,
        )
        return lower, upper

    def _power_flow(self) -> tuple[Float[Array, "#hours rows n"], Float[Array, "hours rows"]]:
        network, links = self.network, self.network.links
        rows, islands = self.local_rows(), len(self.grid.islands)
        at_storage = rows[:, indices(network.storage.bus)]
        A = self._join(
            len(rows),
            segment=rows[:, indices(network.generators.bus)[indices(network.segments.generator)]],
            shed=rows,
            link=links.efficiency[:, None] * rows[None, :, indices(links.target)]
            - rows[None, :, indices(links.source)],
            charge=-at_storage,
            discharge=at_storage,
            flow=-np.eye(len(rows), len(self.watched.lines), k=-islands),
        )
        loop_flow = jnp.concatenate([jnp.zeros(islands), self.grid.loop_flow])
        return A, network.demand @ rows.T - loop_flow[None]

    def _coupling_rows(self) -> Int[np.ndarray, "hours rows"]:
        """The number of each snapshot's storage and ramp rows, or -1: the first snapshot has no ramp."""
        units = len(self.network.storage.names)
        exists = np.ones((len(self.network.demand), units + len(self.watched.ramps)), bool)
        exists[0, units:] = False
        return np.where(exists, np.cumsum(exists).reshape(exists.shape) - 1, -1)

    def _coupling(self) -> tuple[dict[str, Any], Array | None]:
        """`H` and `eq_rows`, and the right-hand side. A block adds to its own rows and to those of the next."""
        network, storage = self.network, self.network.storage
        hours, units, ramps = len(network.demand), len(storage.names), len(self.watched.ramps)
        if not units + ramps:
            return {}, None
        duration = network.durations[:, None]
        retained = (1 - storage.standing_loss) ** duration

        def diagonal(values: Values) -> Array:
            return jnp.asarray(values)[:, None] * np.eye(units + ramps, units)[None]

        owned = jnp.asarray(self.watched.ramps)[:, None] == indices(network.segments.generator)[None]
        output = jnp.pad(owned.astype(float), ((units, 0), (0, 0)))
        own = self._join(
            units + ramps,
            charge=diagonal(-duration * storage.charge_efficiency),
            discharge=diagonal(duration / storage.discharge_efficiency),
            spill=diagonal(duration),
            level=np.eye(units + ramps, units),
            segment=output,
            ramp=-np.eye(units + ramps, ramps, k=-units),
        )
        following = self._join(units + ramps, level=diagonal(-jnp.roll(retained, -1, axis=0)), segment=-output)

        own_rows = self._coupling_rows()
        exists = own_rows >= 0
        following_rows = np.roll(own_rows, -1, axis=0)
        cyclic = np.array(storage.cyclic, bool)
        following_rows[-1, :units][~cyclic] = -1

        gained = jnp.broadcast_to(duration * storage.inflow, (hours, units))
        gained = gained.at[0].add(jnp.where(cyclic, 0.0, storage.initial))
        H = jnp.concatenate(jnp.broadcast_arrays(own, following), axis=1)
        return {"H": H, "eq_rows": np.hstack([own_rows, following_rows])}, jnp.pad(gained, ((0, 0), (0, ramps)))[exists]


def segment_limits(network: Network) -> tuple[Float[Values, "#hours segments"], Float[Values, "#hours segments"]]:
    generators, segments = network.generators, network.segments
    owner, start, end = indices(segments.generator), np.array([segments.start_pu]), np.array([segments.end_pu])

    def part_in_segment(output_pu: Values) -> Values:
        part_pu = array_module(output_pu).clip(output_pu[:, owner], start, end) - np.clip(0.0, start, end)
        return scaled(part_pu, generators.capacity[owner])

    return part_in_segment(generators.min_pu), part_in_segment(generators.max_pu)


def flow_limits(network: Network) -> tuple[Float[Values, "#hours lines"], Float[Values, "#hours lines"]]:
    lines, xp = network.lines, array_module(network.lines)
    rating = scaled(lines.max_pu, lines.capacity)
    return xp.maximum(-rating, lines.min_flow[None]), xp.minimum(rating, lines.max_flow[None])


def ramp_limits(network: Network) -> tuple[Float[Values, "1 generators"], Float[Values, "1 generators"]]:
    generators = network.generators
    down, up = np.array([generators.ramp_down_pu]), np.array([generators.ramp_up_pu])
    return -scaled(down, generators.capacity), scaled(up, generators.capacity)


def scaled(per_unit: Float[Values, "#hours n"], capacity: Float[Values, " n"]) -> Float[Values, "#hours n"]:
    """A limit in MW. Either factor may be infinite, and neither the value nor its derivative is ever NaN."""
    xp = array_module(per_unit, capacity)
    open_ended, unlimited = xp.isinf(per_unit), xp.isinf(capacity)[None]
    finite = xp.where(open_ended, 0.0, per_unit) * xp.where(unlimited, 0.0, capacity[None])
    return xp.where(open_ended | (unlimited & (per_unit != 0)), xp.where(per_unit > 0, np.inf, -np.inf), finite)


def summed(values: Float[Values, "hours n"], group: tuple[int, ...], groups: int) -> Float[Values, "hours groups"]:
    if is_traced(values):
        return jnp.zeros((len(values), groups)).at[:, indices(group)].add(values)
    totals = np.zeros((groups, len(values)))
    np.add.at(totals, indices(group), np.transpose(values))
    return totals.T


def indices(positions: tuple[int, ...]) -> Int[np.ndarray, " n"]:
    return np.array(positions, dtype=int)
