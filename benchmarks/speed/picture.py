"""The README's picture: each layer's time and gradient error, on each problem."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.manual import ROOT

MARKERS = "os^vDP"


def draw(results: dict[str, dict[str, tuple[float, float]]]) -> None:
    """From the milliseconds and the error, by problem and then by layer. The first layer is the one to stand out."""
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for place, layer in enumerate(next(iter(results.values()))):
        columns = np.transpose([row[layer] for row in results.values()])
        style = dict(markersize=6, alpha=0.8) if place else dict(color="black", markersize=9, zorder=1.8)
        for axes, values in zip(panels, columns, strict=True):
            axes.semilogx(values, list(results), MARKERS[place], label=layer, **style)
    for axes, title in zip(panels, ("Solve and gradient (ms)", "Relative error of the gradient"), strict=True):
        axes.set_title(title, fontsize=11)
        axes.grid(color="0.9")
        axes.tick_params(which="both", length=0)
        axes.spines[:].set_visible(False)
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(ROOT / "docs" / "peers.png", dpi=100)
