"""What an analyst asks of a dispatch and its rates: averages, dispatch by carrier, curtailment and congestion."""

import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from didiff.power._grid import on_islands_with_demand
from didiff.power._limits import BINDING, room_left
from didiff.power._marginal import carrier_labels
from didiff.power._network import Network, is_renewable
from didiff.power._outcome import NEGLIGIBLE_POWER
from didiff.power._program import scaled, summed
from didiff.power._result import Dispatch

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
    dispatch: Dispatch
    rates: ByHourAndBus
    mix: dict[str, ByHourAndBus]
    method: str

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

    def by_hour(self, values: ByHourAndBus) -> ByHour:
        """The mean over buses, weighted by their demand, and evenly in a snapshot that has none."""
        shares = np.where(self.load.any(axis=1, keepdims=True), self.load, 1.0)
        return np.average(values, axis=1, weights=shares)

    def overall(self, values: ByHourAndBus) -> float:
        """The mean over buses and snapshots, weighted by the energy demanded."""
        energy = np.asarray(self.network.weights)[:, None] * (self.load if self.load.any() else self.load + 1)
        return float(np.average(values, weights=energy))

    def average_rates(self) -> ByHour:
        """Each snapshot's emissions over its demand, in t/MWh, or NaN."""
        energy = np.asarray(self.network.weights) * self.load.sum(axis=1)
        return np.asarray(self.dispatch.snapshot_emissions) / np.where(energy > 0, energy, np.nan)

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

    def charging(self) -> ByHour:
        return np.maximum(-np.asarray(self.dispatch.storage_output), 0.0).sum(axis=1)

    def discharging(self) -> ByHour:
        return np.maximum(np.asarray(self.dispatch.storage_output), 0.0).sum(axis=1)

    def link_losses(self) -> ByHour:
        return np.sum((1 - np.asarray(self.network.links.efficiency)) * np.asarray(self.dispatch.link_flow), axis=1)

    @functools.cached_property
    def congested_lines(self) -> list[Bottleneck]:
        lines = self.network.lines
        room = room_left(self.network, self.dispatch.line_flow, self.dispatch.generation).lines
        return self._bottlenecks(lines.names, lines.source, lines.target, np.asarray(room) < BINDING)

    @functools.cached_property
    def congested_links(self) -> list[Bottleneck]:
        """Those that carry all that they can. One that is idle is at a limit too, but is not congested."""
        links, flow = self.network.links, np.asarray(self.dispatch.link_flow)
        limit = np.where(flow > 0, scaled(links.max_pu, links.capacity), -scaled(links.min_pu, links.capacity))
        full = (np.abs(flow) > BINDING) & (np.abs(flow) > (1 - BINDING) * limit)
        return self._bottlenecks(links.names, links.source, links.target, full)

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


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"
