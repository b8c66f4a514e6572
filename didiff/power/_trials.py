"""Rates are slopes. These trials dispatch again with more demand, to see how far they hold and which units move."""

import difflib
import logging
import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from didiff.power._csv import folded
from didiff.power._findings import Findings
from didiff.power._messages import listing, warn
from didiff.power._network import Network
from didiff.power._redispatch import Redispatch
from didiff.power._result import Dispatch

_log = logging.getLogger("didiff.power")
_SMALL_STEP = 0.01  # MW; seldom reaches another limit, and is far above the error of a polished solution
_NOTICEABLE_SHED = 1e-3  # MWh


class Added(NamedTuple):
    """What more demand in every snapshot changes in all, beside what the rates and the prices predict."""

    demand: dict[str, float]  # MW by bus
    emissions: float  # t
    predicted_emissions: float
    cost: float
    predicted_cost: float
    shed: float  # MWh


class TriedRate(NamedTuple):
    hour: int
    bus: int
    rate: float  # t/MWh
    caused: float | None  # t/MWh, by 1 MW more. None if no dispatch was found.


class Moves(NamedTuple):
    """What one more MWh in one snapshot, spread over the buses as demand is, changes in each snapshot. In MWh."""

    hour: int
    emissions: float  # t, in all
    generation: Float[np.ndarray, "hours generators"]
    storage_output: Float[np.ndarray, "hours storage"]
    shed: float  # in all


class Trials:
    def __init__(self, findings: Findings, with_more: Redispatch) -> None:
        self._findings = findings
        self._with_more = with_more
        self._weights = np.asarray(findings.network.weights)

    def added(self, demand: dict[str, float]) -> Added:
        """`demand` is as `checked_additions` gives it."""
        network, before = self._findings.network, self._findings.dispatch
        extra = np.array([[demand.get(bus, 0.0) for bus in network.buses]])
        _log.info("Dispatching again with the added demand")
        try:
            after = self._with_more(extra).result
        except RuntimeError as error:
            raise RuntimeError(f"With the demand added at {listing(demand)}: {error}") from None
        shed = float(self._weights @ (after.shed - before.shed).sum(axis=1))
        if shed > _NOTICEABLE_SHED:
            warn(f"With the added demand, {shed:,.6g} MWh more is shed. It costs the shed price, and emits nothing.")
        energy = self._weights[:, None] * extra
        return Added(
            demand=demand,
            emissions=float(after.emissions - before.emissions),
            predicted_emissions=float(np.sum(energy * self._findings.rates)),
            cost=float(after.cost - before.cost),
            predicted_cost=float(np.sum(energy * before.prices)),
            shed=shed,
        )

    def extremes(self) -> tuple[TriedRate, TriedRate]:
        """The highest and the lowest rate, each tried with 1 MW. Of equals, the first is taken."""
        buses = self._findings.grid_buses
        rates = self._findings.rates[:, buses].round(6)
        highest, lowest = (divmod(int(position), len(buses)) for position in (rates.argmax(), rates.argmin()))
        _log.info("Trying the highest and the lowest rate with 1 MW")
        tried = {(hour, bus): self._one_megawatt(hour, int(buses[bus])) for hour, bus in {highest, lowest}}
        return tried[highest], tried[lowest]

    def dirtiest_hour(self) -> Moves | None:
        """None if no dispatch was found."""
        findings, before = self._findings, self._findings.dispatch
        hour = int(findings.by_hour(findings.rates).round(6).argmax())
        spread = np.zeros_like(findings.rates)
        spread[hour] = findings.demand_shares[hour]
        _log.info("Finding the units that move in the dirtiest hour")
        try:
            step = _SMALL_STEP
            solved = self._with_more(step * spread)
            if not (solved.solution.stats.certified and findings.settled.solved.solution.stats.certified):
                step = 1.0  # the error of a solution that is not polished would swamp a small step
                solved = self._with_more(step * spread)
        except RuntimeError:
            return None
        after, energy = solved.result, step * self._weights[hour]
        per_mwh = self._weights[:, None] / energy
        return Moves(
            hour=hour,
            emissions=float(after.emissions - before.emissions) / energy,
            generation=np.asarray(per_mwh * (after.generation - before.generation)),
            storage_output=np.asarray(per_mwh * (after.storage_output - before.storage_output)),
            shed=float(np.sum(per_mwh * (after.shed - before.shed))),
        )

    def _one_megawatt(self, hour: int, bus: int) -> TriedRate:
        extra = np.zeros_like(self._findings.rates)
        extra[hour, bus] = 1.0
        try:
            change = self._with_more(extra).result.emissions - self._findings.dispatch.emissions
            caused = float(change / self._weights[hour])
        except RuntimeError:
            caused = None
        return TriedRate(hour, bus, float(self._findings.rates[hour, bus]), caused)


def movement(network: Network, before: Dispatch, with_more: Redispatch) -> Float[np.ndarray, " generators"]:
    """How far each generator moves, in MW over all snapshots, when every load grows a little."""
    load = np.maximum(np.asarray(network.demand, float), 0.0)
    after = with_more(_SMALL_STEP * load / (load.sum(axis=1).max() or 1.0)).result
    return np.abs(after.generation - before.generation).sum(axis=0).round(9)


def checked_additions(network: Network, demand: Mapping[str, float]) -> dict[str, float]:
    """MW by the name of a bus. Positions are refused, since many names look like numbers."""
    if not isinstance(demand, Mapping):
        raise TypeError(f"add must map names of buses to MW, as in {{{network.buses[0]!r}: 100}}; got {demand!r}.")
    for bus, power in demand.items():
        if not isinstance(bus, str):
            raise TypeError(f"add takes the name of a bus as a string, such as {network.buses[0]!r}; got {bus!r}.")
        if bus not in network.buses:
            raise ValueError(f"There is no bus {bus!r} to add demand at. {_suggestion(bus, network.buses)}")
        if not isinstance(power, numbers.Real) or not np.isfinite(float(power)):
            raise ValueError(f"The demand added at {bus!r} must be a finite number of MW; got {power!r}.")
    return {bus: float(power) for bus, power in demand.items()}


def _suggestion(name: str, buses: tuple[str, ...]) -> str:
    wanted = folded(name)
    close = difflib.get_close_matches(wanted, set(map(folded, buses)), n=5, cutoff=0.5)
    near = [bus for spelling in close for bus in buses if folded(bus) == spelling]
    near += [bus for bus in buses if wanted in folded(bus)]
    return f"Did you mean {listing(near)}?" if near else f"The buses are {listing(buses, 10)}."
