"""The two pictures of a report."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from didiff.power._findings import ByHour, Findings
from didiff.power._messages import import_extra

_DPI = 100
_SAME = 1e-6  # t/MWh; rates that differ by less are one rate
_LEAST_RANGE = 0.1  # t/MWh on the colour bar, so that small differences look small
_MOST_CARRIERS = 9  # more colours cannot be told apart, so the smallest carriers are drawn as one
_REST = "all others"
# The colours that analysts are used to. Each goes to the first carrier that it fits.
_USUAL_COLOURS = {
    "lignite|brown": "#8c564b",
    "coal": "#4d4d4d",
    "gas|^ng$|ccgt|ocgt": "#e8772e",
    "oil": "#b22222",
    "nuclear": "#9467bd",
    "solar|pv": "#f5cd2f",
    "wind": "#6bb7e0",
    "hydro(?!gen)|river|^ror$": "#1f5fa8",
}
_OTHER_COLOURS = ("#e377c2", "#17becf", "#bcbd22", "#fdbf8f", "#c5b0d5", "#006d5b", "#c49c94", "#7b0a5e", "#aec7e8")
_REST_COLOUR, _STORAGE_COLOUR, _SHED_COLOUR = "#c7c7c7", "#4daf4a", "#ff0000"


def draw_heat_map(findings: Findings, path: Path) -> None:
    network, rates = findings.network, findings.rates
    figure = _figure(findings, height=6.5)
    axes = figure.subplots()
    # Behind a congested line a few rates can be many times any generator's, and would wash out all the others.
    low, high = np.percentile(rates, [1, 99])
    margin = max(_LEAST_RANGE - (high - low), 0.0) / 2
    low, high = low - margin, high + margin
    below, above = rates.min() < low - _SAME, rates.max() > high + _SAME
    extent = 0, len(network.times), len(network.buses) - 0.5, -0.5
    image = axes.imshow(rates.T, aspect="auto", cmap="magma_r", vmin=low, vmax=high, extent=extent)
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    figure.colorbar(image, extend=extend, fraction=0.04, label="Marginal emissions (t CO$_2$/MWh)")
    buses = _ticks(len(network.buses), 40)
    axes.set_yticks(buses, [_short(network.buses[bus]) for bus in buses], fontsize=6, parse_math=False)
    axes.set_ylabel("Bus")
    _label_snapshots(axes, network.times)
    _save(figure, path)


def draw_over_time(findings: Findings, path: Path) -> None:
    figure = _figure(findings, height=10)
    rates, mix, dispatch, prices = panels = figure.subplots(4, sharex=True, height_ratios=[3, 3, 3, 2])
    shares = {carrier: findings.by_hour(values) for carrier, values in findings.mix.items()}
    generation = findings.generation()
    colours = _colours(shares, generation)

    _draw_mean_and_range(rates, findings, findings.rates, "marginal", "#b2182b")
    _draw_line(rates, findings.average_rates(), label="average", color="black", linestyle="--")
    rates.set_ylabel("Emission rate (t CO$_2$/MWh)")

    _draw_stack(mix, _layers(shares, colours))
    mix.set_ylabel("Marginal fuel (MWh per MWh)")

    storage = ("storage", findings.discharging() - findings.charging(), _STORAGE_COLOUR)
    shed = ("shed", findings.shed.sum(axis=1), _SHED_COLOUR)
    supply = _draw_stack(dispatch, [*_layers(generation, colours), storage, shed])
    if np.any(curtailed := sum(findings.curtailment().values(), np.zeros(len(supply))).round(3)):
        _draw_band(dispatch, supply, supply + curtailed, label="curtailed", color="#9ecae1", alpha=0.35)
    _draw_line(dispatch, np.sum(findings.network.demand, axis=1), label="load", color="black")
    dispatch.set_ylabel("Load and dispatch (MW)")

    _draw_mean_and_range(prices, findings, np.asarray(findings.dispatch.prices), "price", "#2166ac")
    prices.set_ylabel("Price (per MWh)")

    for axes in panels:
        axes.axhline(0, color="grey", linewidth=0.5)
        axes.grid(axis="x", alpha=0.3)
        if axes.get_legend_handles_labels()[0]:
            legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1.03), fontsize=8, frameon=False)
            for text in legend.get_texts():
                text.set_parse_math(False)
    _label_snapshots(prices, findings.network.times)
    _save(figure, path)


def _figure(findings: Findings, height: float) -> Any:
    figures = import_extra("matplotlib.figure", "Drawing the figures")
    figure = figures.Figure(figsize=(12, height), dpi=_DPI, layout="constrained")
    congestion = findings.congestion()
    if len(findings.network.buses) > 1 and np.ptp(findings.rates, axis=1).max() < _SAME:
        congestion += ", and in each snapshot all buses have the same rate"
    title = f"Marginal emissions of {findings.network.name}: {findings.method}\n{congestion.capitalize()}"
    figure.suptitle(title, fontsize=11, parse_math=False)
    return figure


def _save(figure: Any, path: Path) -> None:
    # Laying out once by hand spares `savefig` a whole trial drawing.
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(path)


def _draw_mean_and_range(axes: Any, findings: Findings, values: np.ndarray, label: str, colour: str) -> None:
    """The mean over buses, in a band that holds most of them: the extremes would dwarf it."""
    low, high = np.percentile(values[:, findings.grid_buses], [5, 95], axis=1, method="nearest")
    differ = not np.allclose(low, high, rtol=1e-4, atol=_SAME * np.abs(values).max())
    _draw_line(axes, findings.by_hour(values), label=f"{label}, mean by demand" if differ else label, color=colour)
    if differ:
        _draw_band(axes, low, high, label="90% of the buses", color=colour, alpha=0.2)


def _draw_stack(axes: Any, layers: list[tuple[str, ByHour, str]]) -> ByHour:
    """Positive parts go up from zero and negative ones down. Gives the top of the stack."""
    top = bottom = np.zeros(len(layers[0][1]) if layers else 0)
    largest = max((np.abs(values).max() for _, values, _ in layers), default=0.0)
    for label, values, colour in layers:
        if np.abs(values).max() <= 1e-4 * largest:  # thinner than a pixel
            continue
        up, down = np.maximum(values, 0.0), np.minimum(values, 0.0)
        _draw_band(axes, top, top + up, label=_short(label).lstrip("_"), color=colour)  # a legend skips `_name`
        if down.any():
            _draw_band(axes, bottom + down, bottom, color=colour)
        top, bottom = top + up, bottom + down
    return top


def _draw_line(axes: Any, values: ByHour, **style: Any) -> None:
    """Snapshot t lasts from t to t + 1."""
    axes.plot(np.append(values, values[-1]), drawstyle="steps-post", linewidth=1.3, **style)


def _draw_band(axes: Any, low: ByHour, high: ByHour, **style: Any) -> None:
    edges = np.arange(len(low) + 1)
    axes.fill_between(edges, np.append(low, low[-1]), np.append(high, high[-1]), step="post", linewidth=0, **style)


def _colours(shares: dict[str, ByHour], generation: dict[str, ByHour]) -> dict[str, str]:
    """For the carriers that matter most in either panel, from the steadiest output to the least steady."""

    def part(series: dict[str, ByHour]) -> dict[str, float]:
        sizes = {carrier: float(np.abs(values).sum()) for carrier, values in series.items()}
        total = sum(sizes.values()) or 1.0
        return {carrier: size / total for carrier, size in sizes.items()}

    of_mix, of_output = part(shares), part(generation)
    drawn = sorted(generation, key=lambda carrier: -max(of_mix[carrier], of_output[carrier]))[:_MOST_CARRIERS]
    usual, others, colours = dict(_USUAL_COLOURS), iter(_OTHER_COLOURS), {}
    for carrier in drawn:
        pattern = next((pattern for pattern in usual if re.search(pattern, carrier, re.IGNORECASE)), None)
        colours[carrier] = usual.pop(pattern) if pattern else next(others)
    unsteadiness = {c: np.std(generation[c]) / (np.abs(generation[c]).mean() or 1.0) for c in drawn}
    return {carrier: colours[carrier] for carrier in sorted(drawn, key=unsteadiness.__getitem__)}


def _layers(series: dict[str, ByHour], colours: dict[str, str]) -> list[tuple[str, ByHour, str]]:
    layers = [(carrier, series[carrier], colour) for carrier, colour in colours.items()]
    if rest := [values for carrier, values in series.items() if carrier not in colours]:
        layers.append((_REST, np.sum(rest, axis=0), _REST_COLOUR))
    return layers


def _label_snapshots(axes: Any, times: tuple[str, ...]) -> None:
    ticks = _ticks(len(times), 10)
    labels = [_short(re.sub(r" (\d\d:\d\d):00$", r"\n\1", times[hour])) for hour in ticks]
    axes.set_xticks(ticks, labels, fontsize=8, parse_math=False)
    axes.set(xlabel="Snapshot", xlim=(0, len(times)))


def _ticks(count: int, most: int) -> range:
    """At most so many, at steps that divide a day or are whole days."""
    step = -(-count // most)
    return range(0, count, next((hours for hours in (1, 2, 3, 4, 6, 12) if hours >= step), -(-step // 24) * 24))


def _short(label: str) -> str:
    return label if len(label) <= 24 else f"{label[:23]}\N{HORIZONTAL ELLIPSIS}"
