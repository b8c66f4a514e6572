"""What to tell the user about a dispatch that failed, or that does what no real grid would."""

import numpy as np

import didiff as dd
from didiff.power._grid import on_islands_with_demand
from didiff.power._messages import listing, warn
from didiff.power._network import Network
from didiff.power._program import Variables, scaled

NEGLIGIBLE_POWER = 1e-6  # MW; what a solver leaves of a zero
_NOTICEABLE_WASTE = 1e-4  # MW; a solution that is not polished leaves more of two zeros than of one
_UNSERVED = 1e-4  # of one more MWh: far above the error of a derivative


def report_oddities(network: Network, x: Variables) -> None:
    _report_shedding(network, x.shed)
    storage = network.storage
    lossy = storage.charge_efficiency * storage.discharge_efficiency < 1
    both_ways = np.minimum(x.charge, x.discharge) * lossy
    _report_waste(network, both_ways, storage.names, "The storage units {} charge and discharge at once")
    _report_waste(network, _circulating(network, x.link), network.links.names, "The links {} run both ways at once")


def report_kinks(network: Network, served: np.ndarray) -> None:
    """Where one more MWh needs other limits to bind, the derivative keeps the present ones and serves only a part."""
    hours, buses = np.nonzero((np.abs(served - 1) > _UNSERVED) & on_islands_with_demand(network)[None])
    if len(hours):
        warn(
            f"The dispatch is at a kink in {len(set(hours))} of {len(served)} snapshots "
            f"({listing(network.times[hour] for hour in hours)}), at the buses "
            f"{listing(network.buses[bus] for bus in buses)}: limits are met exactly, as capacities that were "
            "optimised for this demand are. More and less demand have different rates and prices there, and those "
            "given may be neither. Scale the demand by 0.9999 or 1.0001 to get either side."
        )


def _report_shedding(network: Network, shed: np.ndarray) -> None:
    hours, buses = np.nonzero(shed > NEGLIGIBLE_POWER)
    if len(hours):
        warn(
            f"{np.asarray(network.weights) @ shed.sum(axis=1):,.6g} MWh of demand is shed, in {len(set(hours))} of "
            f"{len(shed)} snapshots, at the buses {listing(network.buses[bus] for bus in buses)}. Where further "
            "demand would be shed too, it causes no emissions."
        )


def _report_waste(network: Network, power: np.ndarray, names: tuple[str, ...], what: str) -> None:
    hours, units = np.nonzero(power > _NOTICEABLE_WASTE)
    if len(hours):
        warn(
            f"{what.format(listing(names[unit] for unit in units))}, in {len(set(hours))} of {len(power)} snapshots "
            f"and first at {network.times[hours[0]]}. That burns energy in losses, which pays where a price is "
            "negative or output cannot be lowered. Real equipment may be unable to, so doubt the rates of those hours."
        )


def _circulating(network: Network, flow: np.ndarray) -> np.ndarray:
    """How much of each link's flow another link brings straight back at a loss, as a store's charger may."""
    links = network.links
    by_ends: dict[tuple[int, int], list[int]] = {}
    for link, ends in enumerate(zip(links.source, links.target, strict=True)):
        by_ends.setdefault(ends, []).append(link)
    circulating = np.zeros_like(flow)
    for (source, target), outward in by_ends.items():
        for back in by_ends.get((target, source), []):
            lossy = links.efficiency[:, outward] * links.efficiency[:, [back]] < 1
            circulating[:, outward] += np.minimum(flow[:, outward], flow[:, [back]]).clip(min=0.0) * lossy
    return circulating


def failure_message(network: Network, status: dd.Status) -> str:
    # Shedding covers any shortage, so a network is infeasible only by what it forces to happen.
    generators, storage = network.generators, network.storage
    forced = scaled(generators.min_pu, generators.capacity).sum(axis=1)
    surplus = forced - network.demand.sum(axis=1) - scaled(storage.charge_pu, storage.power).sum(axis=1)
    hour = int(surplus.argmax())
    if surplus[hour] > 0 and np.all(network.links.efficiency == 1):  # losses could take up a surplus
        return (
            f"The dispatch is infeasible: at {network.times[hour]}, minimum outputs exceed what demand and storage can "
            f"take by {surplus[hour]:,.6g} MW. Lower the generators' minimum outputs."
        )
    if status == dd.Status.infeasible:
        return (
            "The dispatch is infeasible. Look for minimum outputs, negative loads or storage levels that the limits "
            "on lines, links and ramps cannot allow."
        )
    if status == dd.Status.unbounded:
        return "The dispatch is unbounded. Look for units of unlimited capacity that run at a profit."
    return f"No dispatch was found ({status.name}). Try a larger `regularization` or a lower `shed_cost`."
