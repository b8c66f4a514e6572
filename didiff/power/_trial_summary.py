"""The rows of the summary that tell what the trials found."""

import numpy as np

from didiff.power._messages import SHOWN, counted, first_few, money
from didiff.power._network import Network
from didiff.power._trials import Added, Moves, TriedRate

_HOLDS = 0.01  # a rate holds if 1 MW causes it to within this share, or to within this many t/MWh
_LISTED = 8  # generators, each on a line
_LISTED_STORAGE = 3  # units, which share a line


def added_demand(added: Added) -> str:
    sites = ", ".join(f"{power:+,.10g} MW at {bus}" for bus, power in added.demand.items())
    lines = [
        f"{sites}, in each snapshot. The other rows and the tables are without it",
        f"Emissions change by {added.emissions:+z,.1f} t CO2, and the rates predict {added.predicted_emissions:+z,.1f}",
        f"Cost changes by {money(added.cost, '+')}, and the prices predict {money(added.predicted_cost, '+')}",
    ]
    if abs(added.shed) >= SHOWN:
        lines.append(f"Shed demand changes by {added.shed:+,.6g} MWh")
    return "\n".join(lines)


def tried_rate(network: Network, tried: TriedRate) -> str:
    when = f", {network.times[tried.hour]}" if len(network.times) > 1 else ""
    rate = f"{tried.rate:z,.3f} t/MWh at bus {network.buses[tried.bus]}{when}"
    if tried.caused is None:
        return f"{rate}. It is not confirmed: no dispatch was found with 1 MW more"
    holds = abs(tried.caused - tried.rate) <= _HOLDS * max(1.0, abs(tried.rate))
    return f"{rate}. It {'holds' if holds else 'does not hold'}: 1 MW more causes {tried.caused:z,.3f} t/MWh"


def moving_units(network: Network, moves: Moves | None) -> str:
    if moves is None:
        return "not known: no dispatch was found with more demand in the dirtiest hour"
    when = f" in the dirtiest hour, {network.times[moves.hour]}" if len(network.times) > 1 else ""
    return "\n".join(
        [
            f"One more MWh{when}, spread as demand is, causes {moves.emissions:z.3f} t",
            *(_generators(network, moves) or ["No generator moves"]),
            *_storage(network, moves),
            *([f"{moves.shed:+.3f} MWh shed"] if abs(moves.shed) >= SHOWN else []),
        ]
    )


def _generators(network: Network, moves: Moves) -> list[str]:
    """By their change over all snapshots."""
    generators, totals = network.generators, moves.generation.sum(axis=0)
    moving = _largest_first(totals)
    lines = []
    for unit in moving[:_LISTED]:
        carrier = f"{generators.carriers[unit]}, " if generators.carriers[unit] else ""
        bus = network.buses[generators.bus[unit]]
        line = f"{totals[unit]:+.3f} MWh from {generators.names[unit]} ({carrier}bus {bus})"
        now = moves.generation[moves.hour, unit]
        if abs(totals[unit] - now) >= SHOWN:
            line += ", in other hours" if abs(now) < SHOWN else f", of which {totals[unit] - now:+.3f} in other hours"
        lines.append(line)
    if rest := moving[_LISTED:]:
        lines.append(f"{totals[rest].sum():+z.3f} MWh from {counted(len(rest), 'more generator')}")
    return lines


def _storage(network: Network, moves: Moves) -> list[str]:
    """By their change in the hour itself, since over all snapshots only their losses remain."""
    output = moves.storage_output[moves.hour]
    moving = _largest_first(output)
    if not moving:
        return []
    names = first_few([network.storage.names[unit] for unit in moving], _LISTED_STORAGE)
    return [f"In that hour storage gives {output.sum():+z.3f} MWh: {names}"]


def _largest_first(changes: np.ndarray) -> list[int]:
    order = np.argsort(-np.abs(changes).round(6), kind="stable")
    return [unit for unit in order.tolist() if abs(changes[unit]) >= SHOWN]
