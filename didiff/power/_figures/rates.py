"""The picture of every rate: a heat map by bus and snapshot, or bars by bus for a single snapshot."""

from pathlib import Path
from typing import Any

import numpy as np

from didiff.power._figures import canvas
from didiff.power._figures.canvas import RATE_LABEL, SAME, Steps
from didiff.power._findings import Findings
from didiff.power._messages import SHOWN

POSITIVE_COLOUR, _NEGATIVE_COLOUR = "#b2182b", "#2171b5"
_LEAST_RANGE = 0.1  # t/MWh on the colour bar, so that small differences look small
_PIXELS = 1000  # about the width of the heat map
_MOST_CELLS = 4_000_000  # in its image, which then takes some 200 MB to draw
_SHADES = 256
_LEAST_SHADES = 16  # for either sign that occurs, so that it shows on the colour bar


def draw_rates(findings: Findings, path: Path) -> None:
    figure = canvas.new_figure(findings, height=6.5)
    axes = figure.subplots()
    if len(findings.network.times) > 1:
        _draw_heat_map(axes, findings)
    else:
        order = canvas.buses_by_rate(findings)
        draw_rate_bars(axes, findings.rates[0, order])
        canvas.label_buses(axes, [findings.network.buses[bus] for bus in order])
        axes.set_ylabel(RATE_LABEL)
        axes.grid(axis="y", alpha=0.3)
        axes.legend(loc="upper left", frameon=False)
    canvas.save(figure, path)


def draw_rate_bars(axes: Any, rates: Steps) -> None:
    zero = np.zeros_like(rates)
    canvas.draw_band(axes, zero, np.maximum(rates, 0.0), color=POSITIVE_COLOUR, label="marginal")
    if rates.min() < -SHOWN:
        canvas.draw_band(axes, np.minimum(rates, 0.0), zero, color=_NEGATIVE_COLOUR, label="marginal, negative")
    canvas.draw_line(axes, rates, color="black", alpha=0.5)  # which shows a bar that is thinner than a pixel
    canvas.cut_off_extremes(axes, rates, rates)


def _draw_heat_map(axes: Any, findings: Findings) -> None:
    network = findings.network
    rates = np.where(findings.rates < -SHOWN, findings.rates, np.maximum(findings.rates, 0.0))
    colours, low, high = _colour_scale(rates)
    extent = 0, len(network.times), len(network.buses) - 0.5, -0.5
    # Where pixels are too few, colours are blended, not rates: a mean of rates would hide the negative ones.
    image = axes.imshow(_with_sharp_edges(rates.T), aspect="auto", cmap=colours, vmin=low, vmax=high, extent=extent)
    image.set_interpolation_stage("rgba")

    below, above = np.count_nonzero(rates < low - SAME), np.count_nonzero(rates > high + SAME)
    extend = ("neither", "min", "max", "both")[bool(below) + 2 * bool(above)]
    axes.figure.colorbar(image, extend=extend, fraction=0.04, label=RATE_LABEL)
    notes = ["Negative rates are blue."] if rates.min() < 0 else []
    cuts = []
    if below:
        cuts.append(f"at {low:z,.2f} ({below:,} below, down to {rates.min():z,.2f})")
    if above:
        cuts.append(f"at {high:z,.2f} ({above:,} above, up to {rates.max():z,.2f})")
    if cuts:
        notes.append(f"The colours of these {rates.size:,} rates are cut off {' and '.join(cuts)}.")
    axes.set_title(" ".join(notes), loc="left", fontsize=9)

    buses = canvas.spaced(len(network.buses), 40)
    axes.set_yticks(buses, [canvas.short(network.buses[bus]) for bus in buses], fontsize=6, parse_math=False)
    axes.set_ylabel("Bus")
    canvas.label_snapshots(axes, network.times)


def _with_sharp_edges(cells: np.ndarray) -> np.ndarray:
    """Blending acts along both axes, and would smear a few wide cells into each other. So each is repeated."""
    for axis in np.argsort(cells.shape):
        times = min(_PIXELS // cells.shape[axis], _MOST_CELLS // cells.size)
        cells = np.repeat(cells, max(times, 1), axis)
    return cells


def _colour_scale(rates: np.ndarray) -> tuple[Any, float, float]:
    """A colour map and its two ends. It is linear, with blues below zero and warm colours from zero up."""
    from matplotlib import colormaps  # an extra, which the figure has already found
    from matplotlib.colors import ListedColormap

    # Behind a congested line a few rates can be many times any generator's, and would wash out all the others.
    low, high = np.percentile(rates, 1, method="lower"), np.percentile(rates, 99, method="higher")
    margin = max(_LEAST_RANGE - (high - low), 0.0) / 2
    low, high = low - margin, high + margin
    if rates.min() >= 0:
        return colormaps["magma_r"], max(low, 0.0), high

    # Zero must be the edge between two shades, so each sign gets a whole number of shades of one width.
    low, high = min(low, 0.0), max(high, 0.0)
    width = (high - low) / _SHADES
    negative, positive = (max(int(np.ceil(extent / width)), _LEAST_SHADES) for extent in (-low, high))
    blues = colormaps["Blues"](np.linspace(0.85, 0.35, negative))
    warm = colormaps["magma_r"](np.linspace(0.0, 1.0, positive))
    rounding = 1e-6 * width  # keeps a rate of exactly zero on the warm side
    return ListedColormap(np.vstack([blues, warm])), -negative * width - rounding, positive * width
