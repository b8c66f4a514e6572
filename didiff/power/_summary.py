"""The findings in a screenful of text."""

from collections.abc import Sequence

import numpy as np

from didiff.power._findings import Bottleneck, Findings
from didiff.power._groups import MOST_COLUMNS
from didiff.power._kinks import at_kinks
from didiff.power._messages import SHOWN, counted, first_few, listing, money
from didiff.power._network import Network, added_batteries
from didiff.power._trial_summary import added_demand, moving_units, tried_rate
from didiff.power._trials import Added, Trials

_LABEL_WIDTH = 17
_RANKED = 3  # hours or buses at each end of a ranking
_LISTED = 6  # carriers or lines; the tables have all


def summary_of(findings: Findings, trials: Trials, added: Added | None) -> str:
    network, dispatch, weights = findings.network, findings.dispatch, np.asarray(findings.network.weights)
    energy = weights @ np.asarray(network.demand).sum(axis=1)
    highest, lowest = trials.extremes()
    low, high = np.percentile(findings.rates, [10, 90])
    by_bus = np.average(findings.rates, axis=0, weights=weights)[findings.grid_buses]
    curtailed = [weights @ power for power in findings.curtailment().values()]
    rows = {
        "Network": f"{network.name}: {counted(len(network.buses), 'bus', 'buses')}, "
        f"{counted(len(network.generators.names), 'generator')}, {counted(len(network.storage.names), 'storage unit')}",
        "Snapshots": f"{len(network.times):,}, from {network.times[0]} to {network.times[-1]}",
        "Demand": _demand(findings),
        "Storage": _storage(findings),
        "Added batteries": _batteries(network),
        "Curtailed": f"{sum(curtailed):,.0f} MWh of renewables" if curtailed else "",
        "Cost": money(float(dispatch.cost)),
        "Prices": _prices(findings),
        "Emissions": f"{dispatch.emissions:,.1f} t CO2",
        "Method": findings.method,
        "Marginal rate": f"{low:z.3f} to {high:z.3f} t/MWh (10th to 90th percentile)",
        "Highest rate": tried_rate(network, highest),
        "Lowest rate": tried_rate(network, lowest),
        "Marginal mix": _mix(findings) + _grouping(findings),
        **_ranking("hours", network.times, findings.by_hour(findings.rates), "in every snapshot"),
        "Units that move": moving_units(network, trials.dirtiest_hour()),
        **_ranking("buses", [network.buses[bus] for bus in findings.grid_buses], by_bus, "at every bus"),
        "Congested lines": _bottlenecks(findings.congested_lines) or "none: no line reaches its limit",
        "Congested links": _bottlenecks(findings.congested_links),
        "Shadow prices": _kinks(findings),
        "Ramp limits": _bottlenecks(findings.limited_ramps),
        "Added demand": "" if added is None else added_demand(added),
    }
    if energy > 0:
        rows["Emissions"] += f", {dispatch.emissions / energy:.3f} t/MWh of demand"
    if findings.load.any():
        rows["Marginal rate"] += f", {findings.overall(findings.rates):z.3f} weighted by demand"
    return "\n".join(labelled(label, text) for label, text in rows.items() if text)


def labelled(label: str, text: str) -> str:
    """A row of the summary. Further lines of `text` are indented to match."""
    return f"{label:<{_LABEL_WIDTH}}" + text.replace("\n", "\n" + " " * _LABEL_WIDTH)


def _demand(findings: Findings) -> str:
    """The sum of the tables' `demand_mw`, in which negative loads count."""
    weights, demand = np.asarray(findings.network.weights), np.asarray(findings.network.demand)
    text = f"{weights @ demand.sum(axis=1):z,.0f} MWh, of which {weights @ findings.shed.sum(axis=1):,.6g} MWh shed"
    negative = weights @ (findings.load - demand).sum(axis=1)
    return f"{text}. It is net of {negative:,.6g} MWh of negative loads" if negative else text


def _storage(findings: Findings) -> str:
    if not findings.network.storage.names:
        return ""
    account = findings.storage
    charge, discharge, inflow, spill, losses = (
        f"{account.duration @ power:z,.0f}"
        for power in (account.charge, account.discharge, account.inflow, account.spill, account.losses)
    )
    gained = f"{charge} MWh charged" + (f" and {inflow} of inflow" if account.inflow.any() else "")
    spent = f"{discharge} discharged" + (f", {spill} spilled" if account.inflow.any() else "")
    return f"{gained}; {spent} and {losses} lost. The level changes by {account.level[-1] - account.start[0]:+z,.0f}"


def _batteries(network: Network) -> str:
    storage = network.storage
    sites: dict[str, list[str]] = {}
    for unit in added_batteries(network):
        size = f"{storage.power[unit]:,.6g} MW and {storage.energy[unit]:,.6g} MWh"
        sites.setdefault(size, []).append(network.buses[storage.bus[unit]])
    return "\n".join(
        f"{size} at {'each of the buses' if len(buses) > 1 else 'bus'} {', '.join(buses)}"
        for size, buses in sites.items()
    )


def _prices(findings: Findings) -> str:
    prices = np.asarray(findings.dispatch.prices)
    # Digits below the regularization mean nothing, and would show a price of zero as 0.00371.
    decimals = max(2, int(np.floor(-np.log10(findings.network.regularization))))
    served = prices[:, findings.grid_buses]
    low, high, mean = (f"{price:z,.{decimals}f}" for price in (served.min(), served.max(), findings.overall(prices)))
    return f"{low} to {high} per MWh, {mean} weighted by demand"


def _mix(findings: Findings) -> str:
    shares = {carrier: findings.overall(values) for carrier, values in findings.mix.items()}
    largest = sorted((c for c in shares if abs(shares[c]) >= SHOWN), key=lambda carrier: -abs(shares[carrier]))
    if not largest:
        return "none: no generator follows demand"
    text = first_few([f"{carrier} {shares[carrier]:.3f}" for carrier in largest], _LISTED)
    not_generated = findings.overall(findings.not_generated())  # net, like the shares, so that all add up to 1
    if not_generated >= SHOWN:
        text += f"; no generator {not_generated:.3f}"
    elif not_generated <= -SHOWN:
        text += f"; {-not_generated:.3f} of the sum covers losses"
    return f"{text} (MWh per MWh)"


def _grouping(findings: Findings) -> str:
    _, rest, in_rest = findings.groups
    if rest is None:
        return ""
    return (
        f"\nThe {MOST_COLUMNS - 1} carriers or units that follow demand most have a column each, "
        f"and the other {in_rest:,} are grouped as {rest!r}"
    )


def _ranking(kind: str, names: Sequence[str], rates: np.ndarray, everywhere: str) -> dict[str, str]:
    if len(rates) == 1:
        return {}
    if np.ptp(rates) < SHOWN:
        return {f"Cleanest {kind}": f"none: the mean rate is {rates.mean():z.3f} t/MWh {everywhere}, so all tie"}
    count = min(_RANKED, len(rates) // 2)
    return {f"Cleanest {kind}": _first(names, rates, 1, count), f"Dirtiest {kind}": _first(names, rates, -1, count)}


def _first(names: Sequence[str], rates: np.ndarray, sign: int, count: int) -> str:
    """At least `count` of the lowest rates, or with a `sign` of -1 the highest. Those that print alike are a tie."""
    ties: dict[str, list[str]] = {}
    for i in np.argsort(sign * rates.round(6), kind="stable"):  # of equals, the earliest
        ties.setdefault(f"{rates[i]:z.3f}", []).append(names[i])
    entries, listed = [], 0
    for rate, tied in ties.items():
        if listed >= count:
            break
        tie = f"{len(tied):,} tie at {rate}: {first_few(tied, _RANKED)}"
        entries.append(tie if len(tied) > 1 else f"{tied[0]} ({rate})")
        listed += len(tied)
    return (", " if listed == len(entries) else "\n").join(entries)


def _kinks(findings: Findings) -> str:
    names = at_kinks(findings.network, findings.settled, findings.line_flows, findings.link_flows)
    if not names:
        return ""
    return (
        f"not unique for {listing(names, _LISTED)}, whose limits bind together with others\n"
        "More room on one alone may save less than flows.csv gives"
    )


def _bottlenecks(bottlenecks: list[Bottleneck]) -> str:
    def place(one: Bottleneck) -> str:
        return f"at {one.source}" if one.source == one.target else f"between {one.source} and {one.target}"

    lines = [f"{one.name}, {place(one)}, in {counted(one.snapshots, 'snapshot')}" for one in bottlenecks[:_LISTED]]
    if len(bottlenecks) > _LISTED:
        lines.append(f"and {len(bottlenecks) - _LISTED} more, in congestion.csv")
    return "\n".join(lines)
