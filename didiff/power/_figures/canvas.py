"""What the pictures share: the page, its axes, and marks that are one snapshot or one bus wide."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from didiff.power._findings import Findings
from didiff.power._messages import counted, import_extra

Steps = Float[np.ndarray, " steps"]  # a value for each snapshot, or for each bus
SAME = 1e-6  # t/MWh; rates that differ by less are one rate
RATE_LABEL = "Marginal emissions (t CO$_2$/MWh)"
_DPI = 100
_NAMED_BUSES = 60  # along the width of a picture
_DWARFED = 4.0  # an axis is cut off if the extremes would stretch it to this many times what most values need


class Layer(NamedTuple):
    """One part of a stack."""

    label: str
    values: Steps
    colour: str
    hatch: str | None = None


def new_figure(findings: Findings, height: float) -> Any:
    figures = import_extra("matplotlib.figure", "Drawing the figures")
    figure = figures.Figure(figsize=(12, height), dpi=_DPI, layout="constrained")
    congestion = findings.congestion()
    if len(findings.network.buses) > 1 and np.ptp(findings.rates, axis=1).max() < SAME:
        congestion += ", and in each snapshot all buses have the same rate"
    title = f"Marginal emissions of {findings.network.name}: {findings.method}\n{congestion.capitalize()}"
    figure.suptitle(title, fontsize=11, parse_math=False)
    return figure


def save(figure: Any, path: Path) -> None:
    # Laying out once by hand spares `savefig` a whole trial drawing.
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(path)


def draw_stack(axes: Any, layers: list[Layer]) -> tuple[Steps, Steps]:
    """Positive parts go up from zero and negative ones down. Gives the bottom and the top of the stack."""
    top = bottom = np.zeros(len(layers[0].values))
    largest = max(np.abs(layer.values).max() for layer in layers)
    for label, values, colour, hatch in layers:
        if np.abs(values).max() <= 1e-4 * largest:  # thinner than a pixel
            continue
        up, down = np.maximum(values, 0.0), np.minimum(values, 0.0)
        style = {"facecolor": colour, "hatch": hatch, "edgecolor": "grey"}
        draw_band(axes, top, top + up, label=label.lstrip("_"), **style)  # a legend skips `_name`
        if down.any():
            draw_band(axes, bottom + down, bottom, **style)
        top, bottom = top + up, bottom + down
    return bottom, top


def draw_line(axes: Any, values: Steps, **style: Any) -> None:
    """Step t lasts from t to t + 1."""
    axes.plot(np.append(values, values[-1]), drawstyle="steps-post", linewidth=1.3, **style)


def draw_band(axes: Any, low: Steps, high: Steps, **style: Any) -> None:
    edges = np.arange(len(low) + 1)
    axes.fill_between(edges, np.append(low, low[-1]), np.append(high, high[-1]), step="post", linewidth=0, **style)


def cut_off_extremes(axes: Any, bottom: Steps, top: Steps) -> None:
    """Where a few values would dwarf the others, end the axis before them, and say so above it."""
    low, high = min(np.percentile(bottom, 1, method="higher"), 0), max(np.percentile(top, 99, method="lower"), 0)
    if high - low < SAME or top.max() - bottom.min() < _DWARFED * (high - low):
        return
    margin = 0.25 * (high - low)
    low, high = low - margin, high + margin
    axes.set_ylim(low, high)
    for beyond, edge, marker in ((bottom < low, low, "v"), (top > high, high, "^")):
        steps = np.flatnonzero(beyond)
        style = {"color": "black", "markersize": 4, "clip_on": False, "in_layout": False}
        axes.plot(steps + 0.5, np.full(len(steps), edge), marker, **style)
    buses = counted(int(np.count_nonzero((bottom < low) | (top > high))), "bus", "buses")
    extremes = f"{bottom.min():z,.2f} to {top.max():z,.2f}"
    axes.set_title(f"Cut off at the triangles, for {buses}. The full range is {extremes}", loc="left", fontsize=9)


def buses_by_rate(findings: Findings) -> np.ndarray:
    """The order in which a single snapshot is drawn."""
    return np.argsort(findings.rates[0].round(6), kind="stable")


def label_buses(axes: Any, names: list[str]) -> None:
    named = np.unique(np.linspace(0, len(names) - 1, _NAMED_BUSES).round().astype(int))
    labels = [short(names[bus]) for bus in named]
    upright = sum(map(len, labels)) < 80
    axes.set_xticks(named + 0.5, labels, fontsize=8 if upright else 7, rotation=0 if upright else 90, parse_math=False)
    some = f" ({len(named)} of {len(names):,} are named)" if len(named) < len(names) else ""
    margin = 0.01 * len(names)  # the extreme rates come first and last, where the frame would hide their thin bars
    axes.set(xlabel=f"Bus, from the lowest rate to the highest{some}", xlim=(-margin, len(names) + margin))


def label_snapshots(axes: Any, times: tuple[str, ...]) -> None:
    ticks = spaced(len(times), 10)
    labels = [short(re.sub(r" (\d\d:\d\d):00$", r"\n\1", times[hour])) for hour in ticks]
    axes.set_xticks(ticks, labels, fontsize=8, parse_math=False)
    axes.set(xlabel="Snapshot", xlim=(0, len(times)))


def spaced(count: int, most: int) -> range:
    """At most so many, at steps that divide a day or are whole days."""
    step = -(-count // most)
    return range(0, count, next((hours for hours in (1, 2, 3, 4, 6, 12) if hours >= step), -(-step // 24) * 24))


def short(label: str) -> str:
    return label if len(label) <= 24 else f"{label[:23]}\N{HORIZONTAL ELLIPSIS}"
