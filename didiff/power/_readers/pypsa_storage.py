"""PyPSA's storage units and stores."""

from typing import NamedTuple

import numpy as np

from didiff.power._components import Storage, joined, static
from didiff.power._messages import warn
from didiff.power._readers.pypsa_table import Components


class _Start(NamedTuple):
    cyclic: tuple[bool, ...]
    initial: np.ndarray  # MWh


def storage_of(storage_units: Components, stores: Components) -> Storage:
    return joined(_storage_units(storage_units), _stores(stores))


def _storage_units(table: Components) -> Storage:
    power, hours = table.capacity, table.values("max_hours")
    energy = np.where(hours == 0, 0.0, power) * np.where(power == 0, 0.0, hours)
    empty = np.zeros((1, len(power)))
    min_level_pu, max_level_pu = table.held("state_of_charge_set", energy, empty, empty + 1)
    start = _start(table, cyclic="cyclic_state_of_charge", level="state_of_charge")
    return Storage.build(
        table.names,
        table.bus(),
        start.cyclic,
        power,
        energy,
        initial=start.initial,
        charge_pu=-table.series("p_min_pu"),
        discharge_pu=table.series("p_max_pu"),
        min_level_pu=min_level_pu,
        max_level_pu=max_level_pu,
        charge_efficiency=table.series("efficiency_store"),
        discharge_efficiency=table.series("efficiency_dispatch"),
        standing_loss=table.series("standing_loss"),
        inflow=table.series("inflow"),
        discharge_cost=table.series("marginal_cost"),
        holding_cost=table.series("marginal_cost_storage"),
    )


def _stores(table: Components) -> Storage:
    """A store has no limit on power and no conversion loss: links beside it give those."""
    energy, cost = table.capacity, table.series("marginal_cost")
    min_level_pu, max_level_pu = table.held("e_set", energy, table.series("e_min_pu"), table.series("e_max_pu"))
    start = _start(table, cyclic="e_cyclic", level="e")
    return Storage.build(
        table.names,
        table.bus(),
        start.cyclic,
        np.full(len(energy), np.inf),
        energy,
        initial=start.initial,
        min_level_pu=min_level_pu,
        max_level_pu=max_level_pu,
        standing_loss=table.series("standing_loss"),
        charge_cost=-cost,
        discharge_cost=cost,
        holding_cost=table.series("marginal_cost_storage"),
    )


def _start(table: Components, *, cyclic: str, level: str) -> _Start:
    """How each unit begins the period that is read. `cyclic` and `level` are PyPSA's names for the attributes."""
    horizon, is_cyclic, initial = table.horizon, table.flags(cyclic), table.values(f"{level}_initial")
    if horizon.period is None:
        return _Start(static(is_cyclic), initial)
    cycles_in_period, restarts = table.flags(f"{cyclic}_per_period"), table.flags(f"{level}_initial_per_period")
    active = np.array([table.active_in(period) for period in horizon.periods])
    linked = ~cycles_in_period & ~restarts & (active.sum(axis=0) > 1)
    inherits = linked & ~is_cyclic & active[: horizon.periods.index(horizon.period)].any(axis=0)
    if linked.any():
        warn(
            f"Not modelled: the energy that the {table.kind} {table.named(linked)} carry between investment periods. "
            f"Cyclic ones cycle within {horizon.period}. Others go on from their saved {level} at the end of the "
            "period before, or from empty if none is saved, and keep nothing for the next."
        )
    if inherits.any():
        retained = (1 - table.series("standing_loss")[0]) ** horizon.weightings["stores"].iloc[0]
        initial = np.where(inherits, retained * np.maximum(table.result_before(level), 0.0), initial)
    return _Start(static(cycles_in_period | (is_cyclic & ~restarts)), initial)
