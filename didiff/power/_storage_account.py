"""Where the energy in storage comes from and goes to, summed over all units.

level = start + duration (charge + inflow - spill - discharge - losses)
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from didiff.power._network import Network
from didiff.power._program import Variables

ByHour = Float[np.ndarray, " hours"]


class StorageAccount(NamedTuple):
    duration: ByHour  # hours
    start: ByHour  # MWh, as the snapshot begins
    level: ByHour  # MWh, as it ends
    charge: ByHour  # MW from the grid, like all below. A unit that charges and discharges at once counts by its net.
    discharge: ByHour
    inflow: ByHour
    spill: ByHour
    losses: ByHour  # in charging, in discharging and while standing
    discharge_of_inflow: ByHour  # the part of `discharge` that never came from the grid


def storage_account(network: Network, x: Variables) -> StorageAccount:
    storage = network.storage
    duration = np.broadcast_to(network.durations, len(network.times))
    inflow = np.broadcast_to(storage.inflow, x.level.shape)
    charge, discharge = np.maximum(x.charge - x.discharge, 0.0), np.maximum(x.discharge - x.charge, 0.0)

    # A cyclic unit starts where it ends. Another starts at its initial level, of which nothing is lost by standing.
    start = np.roll(x.level, 1, axis=0)
    standing = start * (1 - (1 - storage.standing_loss) ** duration[:, None]) / duration[:, None]
    start[0] = np.where(storage.cyclic, start[0], storage.initial)
    standing[0] = np.where(storage.cyclic, standing[0], 0.0)
    converting = (1 - storage.charge_efficiency) * x.charge + (1 / storage.discharge_efficiency - 1) * x.discharge

    # Energy in a store is mixed, so each unit's discharge is split as all that entered it over the snapshots is.
    from_inflow = np.maximum(duration @ (inflow - x.spill), 0.0)
    entered = from_inflow + duration @ (storage.charge_efficiency * charge)
    share_of_inflow = from_inflow / np.where(entered > 0, entered, 1.0)

    return StorageAccount(
        duration=duration,
        start=start.sum(axis=1),
        level=x.level.sum(axis=1),
        charge=charge.sum(axis=1),
        discharge=discharge.sum(axis=1),
        inflow=inflow.sum(axis=1),
        spill=x.spill.sum(axis=1),
        losses=(standing + converting).sum(axis=1),
        discharge_of_inflow=discharge @ share_of_inflow,
    )
