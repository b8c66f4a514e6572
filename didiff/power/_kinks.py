"""The lines and links whose shadow price is not unique, so that more room saves less than less room costs.

Each unit that is between its limits fixes one combination of a snapshot's multipliers: the price at its bus. Where
those units are too few for the limits that bind, some directions of the multipliers stay free, and any shadow price
that changes along them is one of many. Storage counts as free here, so a kink that only its level causes is missed.
"""

import numpy as np
from jaxtyping import Bool
from scipy.linalg import null_space

from didiff.power._components import Values
from didiff.power._dispatch import Settled
from didiff.power._flows import Flows
from didiff.power._limits import BINDING
from didiff.power._network import Network
from didiff.power._program import indices, scaled, segment_limits, summed

_DEPENDENT = 1e-9  # of singular values: rows this near to dependent differ by rounding
_MOVES = 1e-6  # along a free direction of length 1


def at_kinks(network: Network, settled: Settled, lines: Flows, links: Flows) -> list[str]:
    """Their names, if in any snapshot they are at their limit with a shadow price that is not unique."""
    grid, watched = settled.program.grid, np.asarray(settled.program.watched.lines)
    source, target = indices(network.links.source), indices(network.links.target)
    efficiency = np.broadcast_to(network.links.efficiency, links.flow.shape)
    free_buses, free_links = _between_limits(network, settled)
    kinked_lines, kinked_links = np.zeros(len(network.lines.names), bool), np.zeros(len(source), bool)

    for hour in np.flatnonzero(lines.at_limit.any(axis=1) | links.at_limit.any(axis=1)):
        binding = lines.at_limit[hour, watched]
        at_buses = np.vstack([grid.islands, np.asarray(grid.ptdf)[binding]])
        across_links = efficiency[hour] * at_buses[:, target] - at_buses[:, source]
        fixed = np.hstack([at_buses[:, free_buses[hour]], across_links[:, free_links[hour]]])
        directions = null_space(fixed.T, _DEPENDENT) if fixed.size else np.eye(len(fixed))
        kinked_lines[watched[binding]] |= (np.abs(directions[len(grid.islands) :]) > _MOVES).any(axis=1)
        kinked_links |= links.at_limit[hour] & (np.abs(across_links.T @ directions) > _MOVES).any(axis=1)

    names = network.lines.names + network.links.names
    return [names[i] for i in np.flatnonzero(np.concatenate([kinked_lines, kinked_links]))]


def _between_limits(
    network: Network, settled: Settled
) -> tuple[Bool[np.ndarray, "hours buses"], Bool[np.ndarray, "hours links"]]:
    """The buses at which some unit or shedding can move either way, and the links that can."""
    x, storage, links, buses = settled.variables(), network.storage, network.links, len(network.buses)

    def inside(values: Values, lower: Values | float, upper: Values) -> np.ndarray:
        return np.asarray((values > lower + BINDING) & (values < upper - BINDING))

    segment_bus = tuple(network.generators.bus[unit] for unit in network.segments.generator)
    charging = inside(x.charge, 0.0, scaled(storage.charge_pu, storage.power))
    discharging = inside(x.discharge, 0.0, scaled(storage.discharge_pu, storage.power))
    units = summed(inside(x.segment, *segment_limits(network)), segment_bus, buses)
    units += summed(charging | discharging, storage.bus, buses)
    shedding = inside(x.shed, 0.0, np.maximum(network.demand, [network.shed_capacity or (0.0,)]))
    flowing = inside(x.link, scaled(links.min_pu, links.capacity), scaled(links.max_pu, links.capacity))
    return np.asarray(units > 0) | shedding, flowing
