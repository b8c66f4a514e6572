"""The findings in a screenful of text."""

from collections.abc import Sequence

import numpy as np

from didiff.power._findings import Bottleneck, Findings, counted

_LABEL_WIDTH = 17
_RANKED = 3  # hours or buses at each end of a ranking
_LISTED = 6  # carriers or lines; the tables have all
_SHOWN = 5e-4  # t/MWh or MWh/MWh; less does not show in three decimals


def summary_of(findings: Findings) -> str:
    network, dispatch, weights = findings.network, findings.dispatch, np.asarray(findings.network.weights)
    energy = weights @ findings.load.sum(axis=1)
    low, high = np.percentile(findings.rates, [10, 90])
    by_bus = np.average(findings.rates, axis=0, weights=weights)[findings.grid_buses]
    curtailed = [weights @ power for power in findings.curtailment().values()]
    rows = {
        "Network": f"{network.name}: {counted(len(network.buses), 'bus', 'buses')}, "
        f"{counted(len(network.generators.names), 'generator')}, {counted(len(network.storage.names), 'storage unit')}",
        "Snapshots": f"{len(network.times):,}, from {network.times[0]} to {network.times[-1]}",
        "Demand": f"{energy:,.0f} MWh, of which {weights @ findings.shed.sum(axis=1):,.6g} MWh shed",
        "Curtailed": f"{sum(curtailed):,.0f} MWh of renewables" if curtailed else "",
        "Cost": _money(float(dispatch.cost)),
        "Prices": _prices(findings),
        "Emissions": f"{dispatch.emissions:,.1f} t CO2",
        "Method": findings.method,
        "Marginal rate": f"{low:z.3f} to {high:z.3f} t/MWh (10th to 90th percentile)",
        "Marginal mix": _mix(findings),
        **_ranking("hours", network.times, findings.by_hour(findings.rates), "in every snapshot"),
        **_ranking("buses", [network.buses[bus] for bus in findings.grid_buses], by_bus, "at every bus"),
        "Congested lines": _bottlenecks(findings.congested_lines) or "none: no line reaches its limit",
        "Congested links": _bottlenecks(findings.congested_links),
        "Ramp limits": _bottlenecks(findings.limited_ramps),
    }
    if energy:
        rows["Emissions"] += f", {dispatch.emissions / energy:.3f} t/MWh of demand"
        rows["Marginal rate"] += f", {findings.overall(findings.rates):z.3f} weighted by demand"
    return "\n".join(labelled(label, text) for label, text in rows.items() if text)


def labelled(label: str, text: str) -> str:
    """A row of the summary. Further lines of `text` are indented to match."""
    return f"{label:<{_LABEL_WIDTH}}" + text.replace("\n", "\n" + " " * _LABEL_WIDTH)


def _money(amount: float) -> str:
    """In cents, unless the currency is so large that they would hide the amount."""
    return f"{amount:z,.2f}" if abs(amount) >= 1 or amount == 0 else f"{amount:.3g}"


def _prices(findings: Findings) -> str:
    prices = np.asarray(findings.dispatch.prices)
    # Digits below the regularization mean nothing, and would show a price of zero as 0.00371.
    decimals = max(2, int(np.floor(-np.log10(findings.network.regularization))))
    served = prices[:, findings.grid_buses]
    low, high, mean = (f"{price:z,.{decimals}f}" for price in (served.min(), served.max(), findings.overall(prices)))
    return f"{low} to {high} per MWh, {mean} weighted by demand"


def _mix(findings: Findings) -> str:
    shares = {carrier: findings.overall(values) for carrier, values in findings.mix.items()}
    largest = sorted((c for c in shares if abs(shares[c]) >= _SHOWN), key=lambda carrier: -abs(shares[carrier]))
    if not largest:
        return "none: no generator follows demand"
    rest = f", and {len(largest) - _LISTED} more" if len(largest) > _LISTED else ""
    return ", ".join(f"{carrier} {shares[carrier]:.3f}" for carrier in largest[:_LISTED]) + f"{rest} (MWh per MWh)"


def _ranking(kind: str, names: Sequence[str], rates: np.ndarray, everywhere: str) -> dict[str, str]:
    if len(rates) == 1:
        return {}
    if np.ptp(rates) < _SHOWN:
        return {f"Cleanest {kind}": f"none: the mean rate is {rates.mean():z.3f} t/MWh {everywhere}"}
    count = min(_RANKED, len(rates) // 2)

    def first(keys: np.ndarray) -> str:
        order = np.argsort(keys.round(6), kind="stable")  # of equals, the earliest
        return ", ".join(f"{names[i]} ({rates[i]:z.3f})" for i in order[:count])

    return {f"Cleanest {kind}": first(rates), f"Dirtiest {kind}": first(-rates)}


def _bottlenecks(bottlenecks: list[Bottleneck]) -> str:
    def place(one: Bottleneck) -> str:
        return f"at {one.source}" if one.source == one.target else f"between {one.source} and {one.target}"

    lines = [f"{one.name}, {place(one)}, in {counted(one.snapshots, 'snapshot')}" for one in bottlenecks[:_LISTED]]
    if len(bottlenecks) > _LISTED:
        lines.append(f"and {len(bottlenecks) - _LISTED} more, in congestion.csv")
    return "\n".join(lines)
