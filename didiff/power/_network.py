"""A power network over a run of snapshots."""

import dataclasses
import operator
import os
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from didiff.power._components import Generators, Lines, Links, Segments, Storage, Values, is_traced, joined, static
from didiff.power._factors import match_factors, read_factors

_RENEWABLE = re.compile(r"wind|solar|pv|hydro(?!gen)|river|\bror\b", re.IGNORECASE)
_ADDED = "added battery"


class Network(eqx.Module):
    """A pytree of everything that decides a dispatch. Get one from `read` or `synthetic`.

    It is immutable: use the methods below, or `dataclasses.replace(network, demand=...)` for any field.
    """

    name: str = eqx.field(static=True)
    buses: tuple[str, ...] = eqx.field(static=True)
    times: tuple[str, ...] = eqx.field(static=True)
    has_factors: bool = eqx.field(static=True)
    demand: Float[Values, "hours buses"]  # MW
    weights: Float[Values, " hours"]  # the hours that a snapshot counts for in cost and emissions
    durations: Float[Values, " #hours"]  # the hours for which it charges and discharges storage
    generators: Generators
    segments: Segments
    lines: Lines
    links: Links
    storage: Storage
    # These two suit costs of some tens per MWh. `read` sets them from the network's own costs.
    shed_cost: Float[Values, " #buses"] | float = 10_000.0  # per MWh of demand not served
    regularization: Float[Values, ""] | float = 0.01  # per MWh: the rise in marginal cost from idle to full output
    # MW by bus. Where a generator stood for shedding, it may give this much even if the bus itself demands less.
    shed_capacity: tuple[float, ...] = eqx.field(static=True, default=())
    # The name and the carrier of each generator that the source lists and the dispatch leaves out.
    out_of_service: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        return (
            f"Network({self.name!r}: {len(self.times)} snapshots, {len(self.buses)} buses, "
            f"{len(self.generators.names)} generators, {len(self.lines.names)} lines, {len(self.links.names)} links, "
            f"{len(self.storage.names)} storage units)"
        )

    def select(self, start: int | str = 0, hours: int | None = None) -> Self:
        """`hours` snapshots (default: all the rest) from `start`, a position counted from 0 or a timestamp."""
        first, total = snapshot_index(self, start), len(self.times)
        count = total - first if hours is None else _whole(hours, "hours")
        if not 1 <= count <= total - first:
            raise ValueError(
                f"Cannot take {count} snapshots from position {first}: the network has {total}, "
                f"so hours must be between 1 and {total - first}."
            )
        window = slice(first, first + count)

        def cut(series: Any) -> Any:
            return series if len(series) == 1 else series[window]

        network = jax.tree.map(lambda leaf: cut(leaf) if np.ndim(leaf) == 2 else leaf, self)
        return dataclasses.replace(
            network, times=self.times[window], weights=self.weights[window], durations=cut(self.durations)
        )

    def with_storage(
        self, fraction: float, *, count: int = 10, duration: float = 4.0, efficiency: float = 0.95
    ) -> Self:
        """Add `count` equal cyclic batteries that together hold `fraction` of the mean daily load.

        They go to the buses with the highest peak renewable output, empty in `duration` hours at full power, and have
        `efficiency` each way.
        """
        if not is_traced(fraction):
            if not 0 <= fraction < np.inf:
                raise ValueError(f"Storage is a fraction of the daily load, such as 0.1; got {fraction}.")
            if fraction == 0:
                return self
            fraction = float(fraction)
        if _whole(count, "count") < 1 or not duration > 0 or not 0 < efficiency <= 1:
            raise ValueError(
                f"Batteries need count >= 1, duration > 0 and 0 < efficiency <= 1; got {count}, {duration} and "
                f"{efficiency}."
            )
        if is_traced((self.demand, self.generators)):
            raise ValueError(
                "with_storage picks buses by the values of demand and generation, which are traced here. Call it "
                "outside jit and grad, and resize the batteries with with_capacities."
            )
        sites = _battery_sites(self)[:count]
        daily_load = 24 * np.average(np.asarray(self.demand, float).sum(axis=1), weights=self.weights)
        energy = fraction * np.full(len(sites), daily_load / len(sites))
        each_way = np.full((1, len(sites)), efficiency)
        batteries = Storage.build(
            tuple(unused_name(f"{self.buses[bus]} {_ADDED}", self.storage.names) for bus in sites),
            sites,
            cyclic=(True,) * len(sites),
            power=energy / duration,
            energy=energy,
            charge_efficiency=each_way,
            discharge_efficiency=each_way,
        )
        return dataclasses.replace(self, storage=joined(self.storage, batteries))

    def with_factors(self, factors: Mapping[str, float] | str | os.PathLike[str]) -> Self:
        """Set emission factors, in t per MWh of electricity, from a CSV or a mapping by generator or carrier."""
        given = match_factors(
            read_factors(factors),
            self.generators.names,
            self.generators.carriers,
            has_factors=self.has_factors,
            out_of_service=self.out_of_service,
        )[list(self.segments.generator)]
        co2 = self.segments.co2 * np.isnan(given)[None] + np.nan_to_num(given)[None]
        return dataclasses.replace(self, segments=dataclasses.replace(self.segments, co2=co2), has_factors=True)

    def with_capacities(
        self,
        *,
        generators: ArrayLike | None = None,
        lines: ArrayLike | None = None,
        links: ArrayLike | None = None,
        storage_power: ArrayLike | None = None,
        storage_energy: ArrayLike | None = None,
    ) -> Self:
        """Replace capacities, one value for each unit, in MW (MWh for energy). `dispatch` is differentiable in them."""

        def resized(table: Any, field: str, values: Any, argument: str) -> Any:
            if values is None:
                return table
            values = jax.numpy.asarray(values) if is_traced(values) else np.asarray(values, float)
            if values.shape != (len(table.names),):
                raise ValueError(f"{argument} must have shape ({len(table.names)},), but has {values.shape}.")
            return dataclasses.replace(table, **{field: values})

        storage = resized(self.storage, "power", storage_power, "storage_power")
        return dataclasses.replace(
            self,
            generators=resized(self.generators, "capacity", generators, "generators"),
            lines=resized(self.lines, "capacity", lines, "lines"),
            links=resized(self.links, "capacity", links, "links"),
            storage=resized(storage, "energy", storage_energy, "storage_energy"),
        )


def snapshot_index(network: Network, hour: int | str) -> int:
    times = network.times
    if isinstance(hour, str):
        try:
            label = hour if hour in times else datetime.fromisoformat(hour).isoformat(sep=" ")
            return times.index(label)
        except ValueError:
            raise ValueError(f"No snapshot is at {hour!r}. They run from {times[0]!r} to {times[-1]!r}.") from None
    if not 0 <= _whole(hour, "A snapshot's position") < len(times):
        raise ValueError(f"There is no snapshot {hour}: positions run from 0 to {len(times) - 1}.")
    return int(hour)


def is_renewable(generators: Generators) -> np.ndarray:
    """By their carriers. Where those do not say, weather shows as availability that varies."""
    named = np.array([bool(_RENEWABLE.search(carrier)) for carrier in generators.carriers], bool)
    return named if named.any() else np.ptp(np.asarray(generators.max_pu), axis=0) > 0


def added_batteries(network: Network) -> list[int]:
    """The storage units that `with_storage` made, which are known by their names."""
    return [unit for unit, name in enumerate(network.storage.names) if re.search(rf" {_ADDED}( \d+)?$", name)]


def _whole(value: Any, what: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{what} must be a whole number; got {value!r}.") from None


def unused_name(name: str, taken: tuple[str, ...]) -> str:
    return next(new for n in range(1, len(taken) + 2) if (new := name if n == 1 else f"{name} {n}") not in taken)


def _battery_sites(network: Network) -> tuple[int, ...]:
    """All buses, by falling peak renewable output, and then by falling peak demand."""
    generators = network.generators
    max_pu, renewable = np.asarray(generators.max_pu), is_renewable(generators)
    available = max_pu[:, renewable] * np.nan_to_num(np.asarray(generators.capacity)[renewable], posinf=1e9)
    output = np.zeros((len(network.buses), len(max_pu)))
    np.add.at(output, np.array(generators.bus, int)[renewable], available.T)
    return static(np.lexsort((-np.max(network.demand, axis=0), -output.max(axis=1))))
