"""Public networks: costs against references, rates against differences, and the error against omega."""

import dataclasses

import matplotlib.figure
import numpy as np

from benchmarks.manual import ROOT, Figure, Phrase
from didiff import power
from problems.power import networks

# The least cost, and who found it.
COSTS = {
    "pglib-opf/pglib_opf_case5_pjm.m": (17_479.90, "PYPOWER"),
    "pglib-opf/pglib_opf_case14_ieee.m": (2_051.53, "PYPOWER"),
    "pglib-opf/pglib_opf_case73_ieee_rts.m": (183_003.72, "PYPOWER"),
    "pglib-opf/pglib_opf_case118_ieee.m": (93_132.68, "PYPOWER"),
    "rts-gmlc/RTS_Data/FormattedData/MATPOWER/RTS_GMLC.m": (225_806.07, "MATPOWER"),
    networks.SCIGRID: (6_684_817.32, "PyPSA with HiGHS"),
}
STORAGE = (0.01, 0.10, 0.25)
OMEGAS = (0, 4, 8, 16, 32, 48)
BUS_HOURS, STEP = 20, 0.01  # for each size of storage; MW

networks.hush()


def costs() -> Figure:
    for name, (expected, source) in COSTS.items():
        cost = power.dispatch(networks.read(name)).cost
        yield {
            "Case": f"`{name.split('/')[-1]}`",
            "Cost": f"{cost:,.2f}",
            "Reference": f"{expected:,.2f}",
            "From": source,
        }


def differences() -> Figure:
    """At random bus-hours where the differences to both sides agree."""
    errors = []
    for count, storage in enumerate(STORAGE, 1):
        network = networks.rts(storage)
        base, rates = power.dispatch(network), power.marginal_emissions(network)
        for position in np.random.default_rng(count).permutation(rates.size):
            change = STEP * (np.arange(rates.size) == position).reshape(rates.shape)
            more, less = (
                power.dispatch(dataclasses.replace(network, demand=network.demand + delta), init=base).emissions
                for delta in (change, -change)
            )
            if abs(more - 2 * base.emissions + less) / STEP <= 1e-4:
                errors.append(abs(rates.flat[position] - (more - less) / (2 * STEP)))
            if len(errors) == count * BUS_HOURS:
                break
    yield from (Phrase("count", f"{len(errors)}"), Phrase("error", f"{max(errors):.0e}"))


def omega() -> Figure:
    """The error at a bus is the 2-norm over hours, relative to that of its exact rates. It also draws the picture."""
    figure = matplotlib.figure.Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, len(STORAGE), sharey=True)
    for storage, axes in zip(STORAGE, panels, strict=True):
        network = networks.rts(storage)
        power.dispatch(network)
        exact = power.marginal_emissions(network)

        def percentiles(rates: np.ndarray, exact: np.ndarray = exact) -> np.ndarray:
            return np.percentile(np.linalg.norm(rates - exact, axis=0) / np.linalg.norm(exact, axis=0), [10, 50, 90])

        static = percentiles(power.static_marginal_emissions(network))[1]
        for guess, label in (("zero", "from zero"), ("prices", "from the guess by prices")):
            errors = [percentiles(power.marginal_emissions(network, w, guess=guess)) for w in OMEGAS]
            low, median, high = np.transpose(errors)
            axes.semilogy(OMEGAS, median, marker="o", markersize=3, label=label)
            axes.fill_between(OMEGAS, low, high, alpha=0.25, linewidth=0)
            cells = {f"ω = {w}": f"{error:.2g}" for w, error in zip(OMEGAS, median, strict=True)}
            yield (
                {"Storage": f"{storage:.0%}", "Start": guess} | cells | {"Static": f"{static:.2g}" * (guess == "zero")}
            )
        axes.axhline(static, color="grey", linestyle="--", linewidth=1, label="static approximation")
        axes.set(title=f"Storage: {storage:.0%} of daily load", xlabel=r"$\omega$ (hours)")
    panels[0].set_ylabel("Relative error of a bus's rates")
    panels[-1].legend(loc="lower left", fontsize=8)
    figure.savefig(ROOT / "docs" / "power_omega.png", dpi=90)


def added() -> Figure:
    july = networks.rts(0.10, 48, "2020-07-01")
    cases = {
        "RTS-GMLC, 48 hours of July, 10% storage": (july, networks.as_pypsa(july), "309"),
        "scigrid-de": (*networks.scigrid(), "1"),
    }
    for title, (network, twin, bus) in cases.items():
        before = networks.cost_by_pypsa(twin)
        for megawatts in 100.0, -100.0:
            twin.add("Load", "added", bus=bus, p_set=megawatts, overwrite=True)
            ours, theirs = power.Report(network, add={bus: megawatts}).added, networks.cost_by_pypsa(twin) - before
            changes = {"Change in cost": ours.cost, "By PyPSA": theirs, "Predicted by the prices": ours.predicted_cost}
            cells = {column: f"{change:,.2f}" for column, change in changes.items()}
            yield {"Network": title, "Added": f"{megawatts:.0f} MW at bus {bus}"} | cells
