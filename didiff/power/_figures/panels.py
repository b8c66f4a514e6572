"""The picture of rate, marginal fuel, dispatch and price: over time, or by bus for a single snapshot."""

from pathlib import Path
from typing import Any

import numpy as np

from didiff.power._figures import canvas
from didiff.power._figures.canvas import SAME, Layer, Steps, draw_band, draw_line, draw_stack
from didiff.power._figures.colours import carrier_colours, carrier_layers
from didiff.power._figures.rates import POSITIVE_COLOUR, draw_rate_bars
from didiff.power._findings import Findings
from didiff.power._program import indices, summed

_STORAGE_COLOUR, _INFLOW_COLOUR, _SHED_COLOUR, _PRICE_COLOUR = "#4daf4a", "#b8e186", "#ff0000", "#2166ac"
_MOST_BARS = 250  # across a panel
_LABELS = "Emission rate (t CO$_2$/MWh)", "Marginal fuel (MWh per MWh)", "Load and dispatch (MW)", "Price (per MWh)"


def draw_panels(findings: Findings, path: Path) -> None:
    figure = canvas.new_figure(findings, height=10)
    panels = figure.subplots(4, sharex=True, height_ratios=[3, 3, 3, 2])
    if len(findings.network.times) > 1:
        _draw_over_time(findings, *panels)
    else:
        _draw_by_bus(findings, *panels)
    for axes, label in zip(panels, _LABELS, strict=True):
        axes.set_ylabel(label)
        axes.axhline(0, color="grey", linewidth=0.5)
        if axes.get_legend_handles_labels()[0]:
            legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1.03), fontsize=8, frameon=False)
            for text in legend.get_texts():
                text.set_parse_math(False)
    canvas.save(figure, path)


def _draw_over_time(findings: Findings, rates: Any, mix: Any, dispatch: Any, prices: Any) -> None:
    shares = {carrier: findings.by_hour(values) for carrier, values in findings.mix.items()}
    generation, storage = findings.generation(), findings.storage
    colours = carrier_colours(shares, generation)

    _draw_mean_and_range(rates, findings, findings.rates, "marginal", POSITIVE_COLOUR)
    draw_line(rates, findings.average_rates(), label="average", color="black", linestyle="--")

    draw_stack(mix, [*carrier_layers(shares, colours), _no_generator(findings.by_hour(findings.not_generated()))])

    layers = [
        *carrier_layers(generation, colours),
        Layer("storage, from inflow", storage.discharge_of_inflow, _INFLOW_COLOUR),
        Layer("storage", storage.discharge - storage.discharge_of_inflow - storage.charge, _STORAGE_COLOUR),
        Layer("shed", findings.shed.sum(axis=1), _SHED_COLOUR),
    ]
    _, supply = draw_stack(dispatch, layers)
    if np.any(curtailed := sum(findings.curtailment().values(), np.zeros(len(supply))).round(3)):
        draw_band(dispatch, supply, supply + curtailed, label="curtailed", color="#9ecae1", alpha=0.35)
    draw_line(dispatch, np.sum(findings.network.demand, axis=1), label="load", color="black")

    _draw_mean_and_range(prices, findings, np.asarray(findings.dispatch.prices), "price", _PRICE_COLOUR)
    canvas.label_snapshots(prices, findings.network.times)
    for axes in (rates, mix, dispatch, prices):
        axes.grid(axis="x", alpha=0.3)


def _draw_by_bus(findings: Findings, rates: Any, mix: Any, dispatch: Any, prices: Any) -> None:
    network, order = findings.network, canvas.buses_by_rate(findings)
    run = -(-len(order) // _MOST_BARS)

    def bars(by_bus: Any) -> Steps:
        """In the order of the rates. Where bars would be too thin to see, each run of buses shows its mean."""
        bar = np.arange(len(order)) // run
        return (np.bincount(bar, np.ravel(by_bus)[order]) / np.bincount(bar))[bar]

    shares = {carrier: bars(values) for carrier, values in findings.mix.items()}
    generation = {carrier: bars(power) for carrier, power in _generation_by_bus(findings).items()}
    colours = carrier_colours({c: v for c, v in shares.items() if c != findings.groups.rest}, generation)

    draw_rate_bars(rates, findings.rates[0, order])
    draw_line(rates, np.repeat(findings.average_rates(), len(order)), label="average", color="black", linestyle="--")

    fuels = [*carrier_layers(shares, colours), _no_generator(bars(findings.not_generated()))]
    canvas.cut_off_extremes(mix, *draw_stack(mix, fuels))

    storage = summed(findings.dispatch.storage_output, network.storage.bus, len(order))
    layers = [
        *carrier_layers(generation, colours),
        Layer("storage", bars(storage), _STORAGE_COLOUR),
        Layer("shed", bars(findings.shed), _SHED_COLOUR),
    ]
    draw_stack(dispatch, layers)
    draw_line(dispatch, bars(network.demand), label="load", color="black")
    if run > 1:
        for axes in (mix, dispatch):
            axes.set_title(f"Means over {run} buses at a time", loc="right", fontsize=9)

    price = np.asarray(findings.dispatch.prices)[0, order]
    draw_line(prices, price, label="price", color=_PRICE_COLOUR)
    canvas.cut_off_extremes(prices, price, price)
    canvas.label_buses(prices, [network.buses[bus] for bus in order])


def _generation_by_bus(findings: Findings) -> dict[str, Steps]:
    """In the first snapshot, for each entry of the mix."""
    network, labels = findings.network, np.array(findings.groups.labels, object)
    bus, power = indices(network.generators.bus), np.asarray(findings.dispatch.generation)[0]
    return {carrier: np.bincount(bus, power * (labels == carrier), len(network.buses)) for carrier in findings.mix}


def _no_generator(not_generated: Steps) -> Layer:
    """Brings a mix that sums to less than 1 up to it. One that sums to more shows its losses by itself."""
    return Layer("no generator: saved spill\nor losses, or shed", np.maximum(not_generated, 0.0), "white", "////")


def _draw_mean_and_range(axes: Any, findings: Findings, values: np.ndarray, label: str, colour: str) -> None:
    """The mean over buses, in a band that holds most of them: the extremes would dwarf it."""
    low, high = np.percentile(values[:, findings.grid_buses], [5, 95], axis=1, method="nearest")
    differ = not np.allclose(low, high, rtol=1e-4, atol=SAME * np.abs(values).max())
    draw_line(axes, findings.by_hour(values), label=f"{label}, mean by demand" if differ else label, color=colour)
    if differ:
        draw_band(axes, low, high, label="90% of the buses", color=colour, alpha=0.2)
