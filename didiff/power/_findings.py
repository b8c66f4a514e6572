"""What an analyst asks of a dispatch and its rates: averages, dispatch by carrier, curtailment and congestion."""

import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from didiff.power._dispatch import Settled
from didiff.power._flows import Flows, line_flows, link_flows
from didiff.power._grid import on_islands_with_demand
from didiff.power._groups import Groups
from didiff.power._limits import BINDING, room_left
from didiff.power._marginal import carrier_labels
from didiff.power._messages import counted
from didiff.power._network import Network, is_renewable
from didiff.power._outcome import NEGLIGIBLE_POWER
from didiff.power._program import scaled, summed
from didiff.power._result import Dispatch
from didiff.power._storage_account import StorageAccount, storage_account

ByHour = Float[np.ndarray, " hours"]
ByHourAndBus = Float[np.ndarray, "hours buses"]
_FOSSIL = 0.2  # t/MWh; above the life cycle of any renewable, and below any fuel. Outages can look like weather.
_KEEPS_WATER = re.compile("storage|reservoir|pump", re.IGNORECASE)  # what such a plant does not generate is not lost


class Bottleneck(NamedTuple):
    """A line, a link or a generator's ramp that is at its limit in some snapshots."""

    name: str
    source: str
    target: str
    snapshots: int


@dataclasses.dataclass(frozen=True)
class Findings:
    network: Network
    settled: Settled
    rates: ByHourAndBus
    mix: dict[str, ByHourAndBus]
    groups: Groups  # the generators behind each entry of `mix`
    method: str

    @property
    def dispatch(self) -> Dispatch:
        return self.settled.solved.result

    @functools.cached_property
    def load(self) -> ByHourAndBus:
        """Demand in MW, without the negative demand that stands for generation."""
        return np.maximum(np.asarray(self.network.demand), 0.0)

    @functools.cached_property
    def grid_buses(self) -> np.ndarray:
        """Those whose rates and prices are of interest: all, if there is no demand anywhere."""
        return np.flatnonzero(on_islands_with_demand(self.network) | ~self.load.any())

    @functools.cached_property
    def shed(self) -> ByHourAndBus:
        return np.where(self.dispatch.shed > NEGLIGIBLE_POWER, self.dispatch.shed, 0.0)

    @functools.cached_property
    def demand_shares(self) -> ByHourAndBus:
        """Each bus's share of a snapshot's load, and even shares in a snapshot that has none."""
        load = np.where(self.load.any(axis=1, keepdims=True), self.load, 1.0)
        return load / load.sum(axis=1, keepdims=True)

    def by_hour(self, values: ByHourAndBus) -> ByHour:
        """The mean over buses, weighted by their demand."""
        return np.sum(values * self.demand_shares, axis=1)

    def overall(self, values: ByHourAndBus) -> float:
        """The mean over buses and snapshots, weighted by the energy demanded."""
        energy = np.asarray(self.network.weights)[:, None] * (self.load if self.load.any() else self.load + 1)
        return float(np.average(values, weights=energy))

    def average_rates(self) -> ByHour:
        """Each snapshot's emissions over its demand, in t/MWh, or NaN."""
        energy = np.asarray(self.network.weights) * np.asarray(self.network.demand).sum(axis=1)
        return np.asarray(self.dispatch.snapshot_emissions) / np.where(energy > 0, energy, np.nan)

    def not_generated(self) -> ByHourAndBus:
        """What the mix leaves of one more MWh. It is shed, would have been spilled, or saves losses.

        Where it is negative, generators cover more losses too.
        """
        return 1 - sum(self.mix.values(), np.zeros_like(self.rates))

    def generation(self) -> dict[str, ByHour]:
        return self._by_carrier(np.asarray(self.dispatch.generation), np.ones(len(self.network.generators.names), bool))

    def curtailment(self) -> dict[str, ByHour]:
        """The renewable output that was available and not used, in MW."""
        generators, segments = self.network.generators, self.network.segments
        available = np.asarray(scaled(generators.max_pu, generators.capacity))
        keeps_water = np.array([bool(_KEEPS_WATER.search(carrier)) for carrier in generators.carriers], bool)
        fossil = np.max(summed(segments.co2, segments.generator, len(generators.names)), axis=0) > _FOSSIL
        units = is_renewable(generators) & ~fossil & ~keeps_water & np.isfinite(available).all(axis=0)
        return self._by_carrier(np.maximum(available - self.dispatch.generation, 0.0), units)

    @functools.cached_property
    def storage(self) -> StorageAccount:
        return storage_account(self.network, self.settled.variables())

    def link_losses(self) -> ByHour:
        return np.sum((1 - np.asarray(self.network.links.efficiency)) * np.asarray(self.dispatch.link_flow), axis=1)

    @functools.cached_property
    def line_flows(self) -> Flows:
        return line_flows(self.network, self.settled)

    @functools.cached_property
    def link_flows(self) -> Flows:
        return link_flows(self.network, self.settled)

    @functools.cached_property
    def congested_lines(self) -> list[Bottleneck]:
        lines = self.network.lines
        return self._bottlenecks(lines.names, lines.source, lines.target, self.line_flows.at_limit)

    @functools.cached_property
    def congested_links(self) -> list[Bottleneck]:
        links = self.network.links
        return self._bottlenecks(links.names, links.source, links.target, self.link_flows.at_limit)

    @functools.cached_property
    def limited_ramps(self) -> list[Bottleneck]:
        generators = self.network.generators
        room = room_left(self.network, self.dispatch.line_flow, self.dispatch.generation).ramps
        moves = np.abs(np.diff(self.dispatch.generation, axis=0, prepend=0.0)) > BINDING
        return self._bottlenecks(generators.names, generators.bus, generators.bus, (room < BINDING) & moves)

    def congestion(self) -> str:
        """In a few words."""
        counts = {"line": len(self.congested_lines), "link": len(self.congested_links)}
        some = [counted(count, kind) for kind, count in counts.items() if count]
        if not some:
            return "no line is congested"
        return f"{' and '.join(some)} {'is' if sum(counts.values()) == 1 else 'are'} congested"

    def _bottlenecks(
        self, names: Sequence[str], source: Sequence[int], target: Sequence[int], at_limit: np.ndarray
    ) -> list[Bottleneck]:
        """Those that are most often at their limit come first."""
        buses, snapshots = self.network.buses, at_limit.sum(axis=0)
        order = np.argsort(-snapshots, kind="stable")[: np.count_nonzero(snapshots)]
        return [Bottleneck(names[i], buses[source[i]], buses[target[i]], int(snapshots[i])) for i in order]

    def _by_carrier(self, power: Float[np.ndarray, "hours generators"], units: np.ndarray) -> dict[str, ByHour]:
        labels = np.array(carrier_labels(self.network), object)
        return {label: power[:, units & (labels == label)].sum(axis=1) for label in dict.fromkeys(labels[units])}
