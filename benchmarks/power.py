"""didiff.power on public networks: costs, rates against finite differences, the error against omega, and times.

    DIDIFF_DATA=FOLDER python -m benchmarks.power [costs] [differences] [omega] [speed] [scigrid] [year] [added] [large]
    DIDIFF_DATA=FOLDER python -m benchmarks.power command --beside REVISION

Without a part, all run. `omega` also draws docs/power_omega.png. `speed` and `scigrid` time PyPSA too. `command` times
`didiff emissions` in new processes, and with `--beside` that of a git revision as well. `added` compares
`--add` with PyPSA's second solve, and `large` runs the command on a synthetic MATPOWER case of 10,000 buses.
"""

import argparse
import dataclasses
import functools
import io
import logging
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pypsa
from matplotlib.figure import Figure
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from benchmarks.tables import header, row
from didiff import power

SCIGRID = "pypsa-examples/scigrid-de/scigrid-de.nc"
COSTS = {
    "pglib-opf/pglib_opf_case5_pjm.m": 17_479.90,
    "pglib-opf/pglib_opf_case14_ieee.m": 2_051.53,
    "pglib-opf/pglib_opf_case73_ieee_rts.m": 183_003.72,
    "pglib-opf/pglib_opf_case118_ieee.m": 93_132.68,
    "pglib-opf/pglib_opf_case240_pserc.m": None,
    "rts-gmlc/RTS_Data/FormattedData/MATPOWER/RTS_GMLC.m": 225_806.07,
    SCIGRID: 6_684_817.32,
}
STORAGE = (0.01, 0.10, 0.25)
OMEGAS = (0, 4, 8, 16, 32, 48)
ROOT = Path(__file__).resolve().parents[1]
FIGURE = ROOT / "docs" / "power_omega.png"
BESIDE_PYPSA = "Network", "First call, s", "Later calls, s", "PyPSA with HiGHS, s", "Relative difference in cost"

# Round figures for a network that has none, in t/MWh. They make the work of differentiating real, not the rates.
SCIGRID_FACTORS = {"Brown Coal": 1.1, "Hard Coal": 0.85, "Gas": 0.4, "Oil": 0.75}


@functools.cache
def read(name: str) -> power.Network:
    return power.read(Path(os.environ["DIDIFF_DATA"]) / name)


def rts(storage: float, hours: int | None = 120) -> power.Network:
    return read("rts-gmlc").select(0, hours).with_storage(storage)


def costs() -> None:
    header("Reference costs", "Case", "Cost", "Reference", "Relative difference", "Shed, MWh")
    for name, reference in COSTS.items():
        result = power.dispatch(read(name))
        compared = ("none", "") if reference is None else (f"{reference:,.2f}", f"{result.cost / reference - 1:.0e}")
        row(Path(name).stem, f"{result.cost:,.2f}", *compared, f"{result.shed.sum():.3f}")


def differences(wanted: int = 50, step: float = 0.01) -> None:
    title = f"Rates against finite differences of {step} MW: RTS-GMLC, 120 hours"
    header(title, "Storage", "Bus-hours drawn", "Both sides agree to 1e-4", "Largest error there, t/MWh")
    for seed, storage in enumerate(STORAGE):
        network, errors, drawn = rts(storage), [], 0
        base, rates = power.dispatch(network), power.marginal_emissions(network)
        for position in np.random.default_rng(seed).permutation(rates.size):
            change = step * (np.arange(rates.size) == position).reshape(rates.shape)
            more, less = (
                power.dispatch(dataclasses.replace(network, demand=network.demand + delta), init=base).emissions
                for delta in (change, -change)
            )
            drawn += 1
            if abs(more - 2 * base.emissions + less) / step <= 1e-4:
                errors.append(abs(rates.flat[position] - (more - less) / (2 * step)))
            if len(errors) == wanted:
                break
        row(f"{storage:.0%}", drawn, len(errors), f"{max(errors):.0e}")


def omega() -> None:
    """The error at a bus is the 2-norm over hours, relative to that of its exact rates."""
    header("Median error over buses: RTS-GMLC, 120 hours", "Storage", "Guess", *(f"omega = {w}" for w in OMEGAS))
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, len(STORAGE), sharey=True)
    for storage, axes in zip(STORAGE, panels, strict=True):
        network = rts(storage)
        power.dispatch(network)
        exact = power.marginal_emissions(network)

        def percentiles(rates: Any, exact: Any = exact) -> np.ndarray:
            return np.percentile(np.linalg.norm(rates - exact, axis=0) / np.linalg.norm(exact, axis=0), [10, 50, 90])

        for guess, label in (("zero", "from zero"), ("prices", "from the guess by prices")):
            errors = [percentiles(power.marginal_emissions(network, w, guess=guess)) for w in OMEGAS]
            low, median, high = np.transpose(errors)
            row(f"{storage:.0%}", guess, *(f"{error:.2g}" for error in median))
            axes.semilogy(OMEGAS, median, marker="o", markersize=3, label=label)
            axes.fill_between(OMEGAS, low, high, alpha=0.25, linewidth=0)
        static = percentiles(power.static_marginal_emissions(network))[1]
        row(f"{storage:.0%}", "static", *[f"{static:.2g}"] * len(OMEGAS))
        axes.axhline(static, color="grey", linestyle="--", linewidth=1, label="static approximation")
        axes.set(title=f"Storage: {storage:.0%} of daily load", xlabel=r"$\omega$ (hours)")
    panels[0].set_ylabel("Relative error of a bus's rates")
    panels[-1].legend(loc="lower left", fontsize=8)
    figure.savefig(FIGURE, dpi=90)


def speed() -> None:
    header("Dispatch and all rates", *BESIDE_PYPSA)
    for storage in STORAGE:
        network = rts(storage)
        compare(f"RTS-GMLC, 120 hours, {storage:.0%} storage", network, as_pypsa(network))


def scigrid() -> None:
    header("Dispatch and all rates", *BESIDE_PYPSA)
    twin = pypsa.Network(Path(os.environ["DIDIFF_DATA"]) / SCIGRID)
    compare("scigrid-de, 24 hours", power.read(twin).with_factors(SCIGRID_FACTORS), twin, repeats=2)


def added() -> None:
    columns = "Network", "Added", "Change in cost", "By PyPSA", "Relative difference", "Predicted by the prices"
    header("More demand in each snapshot", *columns)
    network = read("rts-gmlc").select("2020-07-01", 48).with_storage(0.10)
    compare_added("RTS-GMLC, 48 hours, 10% storage", network, as_pypsa(network), "309")
    twin = pypsa.Network(Path(os.environ["DIDIFF_DATA"]) / SCIGRID)
    compare_added("scigrid-de", power.read(twin).with_factors(SCIGRID_FACTORS), twin, "1")


def compare_added(label: str, network: power.Network, twin: pypsa.Network, bus: str) -> None:
    def cost_with(megawatts: float) -> float:
        twin.add("Load", "added", bus=bus, p_set=megawatts, overwrite=True)
        twin.optimize(log_to_console=False, include_objective_constant=False, progress=False)
        return twin.objective

    before = cost_with(0.0)
    for megawatts in (100.0, -100.0):
        ours, theirs = power.Report(network, add={bus: megawatts}).added, cost_with(megawatts) - before
        figures = f"{ours.cost:,.2f}", f"{theirs:,.2f}", f"{ours.cost / theirs - 1:.0e}", f"{ours.predicted_cost:,.2f}"
        row(label, f"{megawatts:+.0f} MW at {bus}", *figures)


def large(buses: int = 10_000, generators: int = 2_000) -> None:
    header("The whole command, with compilation", "Network", "Time, s", "CPU time, s", "Peak memory, GB")
    for rating in (1.0, 0.56):  # the thinner lines leave over five times as many congested
        run_large(buses, generators, rating)


def run_large(buses: int, generators: int, rating: float) -> None:
    factors = np.random.default_rng(1).choice([0.0, 0.37, 0.6, 0.98], generators)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "large.m").write_text(large_case(buses, generators, rating))
        rows = "".join(f"gen{number},{factor}\n" for number, factor in enumerate(factors, 1))
        Path(scratch, "factors.csv").write_text(f"generator,t_per_mwh\n{rows}")
        options = ["large.m", "--factors", "factors.csv", "--no-cache", "--quiet"]
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "didiff.cli", "emissions", *options],
            cwd=scratch,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            stdout=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)  # which measures this process alone
        seconds = time.perf_counter() - start
        if status:
            raise RuntimeError("The command failed.")
        congested = Path(scratch, "emissions", "congestion.csv").read_text().count("\nline,")
    label = f"{buses:,} buses, {generators:,} generators without carriers, {congested} congested lines"
    row(label, f"{seconds:.0f}", f"{usage.ru_utime + usage.ru_stime:.0f}", f"{peak_gigabytes(usage):.1f}")


def large_case(buses: int, generators: int, rating: float = 1.0) -> str:
    """A planar grid with four lines to three buses, as a MATPOWER case. `rating` scales the limits of its lines."""
    random = np.random.default_rng(0)
    sites = random.uniform(size=(buses, 2))
    sides = Delaunay(sites).simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    sides = np.unique(np.sort(sides), axis=0)
    length = np.linalg.norm(sites[sides[:, 0]] - sites[sides[:, 1]], axis=1)
    tree = minimum_spanning_tree(coo_array((length, tuple(sides.T)), shape=(buses, buses)))
    ends = np.unique(np.vstack([np.transpose(tree.nonzero()), random.permutation(sides)[: buses // 2]]), axis=0) + 1
    homes = random.choice(buses, generators, replace=False) + 1
    draw = random.uniform
    tables = {
        "bus": [f"{b} {3 if b == 1 else 1} {draw(0, 15):.3f} 0 0 0 1 1 0 230 1 1.1 0.9" for b in range(1, buses + 1)],
        "gen": [f"{home} 0 0 0 0 1 100 1 {draw(20, 110):.2f} 0" for home in homes],
        "branch": [
            f"{a} {b} 0 {draw(0.01, 0.1):.4f} 0 {rating * draw(60, 400):.1f} 0 0 0 0 1 -360 360" for a, b in ends
        ],
        "gencost": [f"2 0 0 3 {draw(0, 0.02) * (g % 2):.5f} {draw(10, 60):.3f} 0" for g in range(generators)],
    }
    matrices = "".join(f"mpc.{name} = [\n" + ";\n".join(rows) + ";\n];\n" for name, rows in tables.items())
    return f"function mpc = large\nmpc.version = '2';\nmpc.baseMVA = 100;\n{matrices}"


def peak_gigabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def command(beside: str | None = None, repeats: int = 3) -> None:
    """The versions take turns, so that a change in the machine's speed meets both."""
    times: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        if beside is not None:
            archive = subprocess.check_output(["git", "archive", beside, "didiff"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(Path(scratch, "source"), filter="data")
        for _ in range(repeats):
            if beside is not None:
                times.setdefault(beside, []).append(run_command(Path(scratch, "source"), tempfile.mkdtemp(dir=scratch)))
            home = tempfile.mkdtemp(dir=scratch)
            for label in ("first run", "second run"):
                times.setdefault(label, []).append(run_command(ROOT, home))
    title = "The whole command: RTS-GMLC, 120 hours, 10% storage"
    header(title, "Run", f"Median of {repeats}, s", "Range, s", f"Share of {beside or 'the first run'}")
    reference = statistics.median(times[beside or "first run"])
    for label, seconds in times.items():
        median = statistics.median(seconds)
        row(label, f"{median:.1f}", f"{min(seconds):.1f} to {max(seconds):.1f}", f"{median / reference:.2f}")


def run_command(source: Path, home: str) -> float:
    """The seconds that the package in `source` takes, with `home` for its cache and its output."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(source), "HOME": home, "XDG_CACHE_HOME": home}
    environment["MPLCONFIGDIR"] = matplotlib.get_cachedir()  # or it would list the fonts again in each new home
    network = Path(os.environ["DIDIFF_DATA"], "rts-gmlc").resolve()
    arguments = [sys.executable, "-m", "didiff.cli", "emissions", str(network), "--hours", "120", "--storage", "10%"]
    return timed(lambda: subprocess.run(arguments, cwd=home, env=environment, capture_output=True, check=True))[0]


def year() -> None:
    header("Dispatch and all rates, with compilation", "Network", "Time, s", "Peak memory, GB", "Cost")
    seconds, cost = timed(functools.partial(dispatch_and_rates, rts(0.10, hours=None)))
    peak = peak_gigabytes(resource.getrusage(resource.RUSAGE_SELF))
    row("RTS-GMLC, 8,784 hours, 10% storage", f"{seconds:.0f}", f"{peak:.1f}", f"{cost:,.0f}")


def compare(label: str, network: power.Network, twin: pypsa.Network, repeats: int = 3) -> None:
    ours = [timed(functools.partial(dispatch_and_rates, network)) for _ in range(1 + repeats)]
    optimize = functools.partial(twin.optimize, log_to_console=False, include_objective_constant=False, progress=False)
    theirs = min(timed(optimize)[0] for _ in range(repeats))
    (first, cost), later = ours[0], min(seconds for seconds, _ in ours[1:])
    row(label, f"{first:.1f}", f"{later:.1f}", f"{theirs:.1f}", f"{cost / twin.objective - 1:.0e}")


def dispatch_and_rates(network: power.Network) -> float:
    """`dispatch` starts from cold on every call, and only the rates start from it."""
    cost = power.dispatch(network).cost
    power.marginal_emissions(network)
    return float(cost)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def as_pypsa(network: power.Network) -> pypsa.Network:
    """RTS-GMLC as a linear program: a generator for each segment, behind a link where the unit has a ramp limit."""
    generators, segments, lines, storage = network.generators, network.segments, network.lines, network.storage
    n, buses, hours = pypsa.Network(), np.array(network.buses), len(network.times)
    n.set_snapshots(range(hours))

    def add(kind: str, names: Any, **attributes: Any) -> None:
        for key, values in attributes.items():
            if np.ndim(values) == 2:
                attributes[key] = values[0] if len(values) == 1 else values
        n.add(kind, list(names), **attributes)

    def ends(table: Any) -> dict[str, np.ndarray]:
        return {"bus0": buses[list(table.source)], "bus1": buses[list(table.target)]}

    names, home, owner = np.array(generators.names), buses[list(generators.bus)], np.array(segments.generator)
    ramp = np.array(generators.ramp_up_pu)
    slow = np.isfinite(ramp)
    add("Bus", [*buses, *names[slow]])
    add("Load", buses, bus=buses, p_set=network.demand)
    add("Line", lines.names, **ends(lines), x=np.array(lines.reactance), s_nom=lines.capacity)
    add("Link", network.links.names, **ends(network.links), p_nom=network.links.capacity, p_min_pu=-1)
    limits = {"ramp_limit_up": ramp[slow], "ramp_limit_down": ramp[slow]}
    add("Link", names[slow], bus0=names[slow], bus1=home[slow], p_nom=generators.capacity[slow], **limits)
    start, end = np.maximum(segments.start_pu, 0), np.array(segments.end_pu)
    add(
        "Generator",
        map(str, range(len(owner))),
        bus=np.where(slow, names, home)[owner],
        p_nom=generators.capacity[owner],
        p_max_pu=np.clip(generators.max_pu[:, owner], start, end) - start,
        marginal_cost=segments.cost,
    )
    add(
        "StorageUnit",
        storage.names,
        bus=buses[list(storage.bus)],
        p_nom=storage.power,
        max_hours=storage.energy / storage.power,
        p_min_pu=-storage.charge_pu,
        efficiency_store=storage.charge_efficiency,
        efficiency_dispatch=storage.discharge_efficiency,
        cyclic_state_of_charge=np.array(storage.cyclic),
        state_of_charge_initial=storage.initial * ~np.array(storage.cyclic),
        inflow=storage.inflow,
        marginal_cost=storage.discharge_cost,
    )
    return n


def main() -> None:
    order = large, year, command, speed, scigrid, added, costs, differences, omega  # peaks of memory first
    parts: dict[str, Callable[[], None]] = {part.__name__: part for part in order}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--beside", metavar="REVISION", help="a git revision whose command is timed too")
    arguments = parser.parse_args()
    parts["command"] = functools.partial(command, arguments.beside)
    chosen = arguments.parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    if not Path(os.environ.get("DIDIFF_DATA", ""), "rts-gmlc").is_dir():
        parser.error("set DIDIFF_DATA to the folder that holds rts-gmlc, pglib-opf and pypsa-examples")
    pypsa.options.general.allow_network_requests = False
    for library in ("pypsa", "linopy", "didiff.power"):
        logging.getLogger(library).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "RTS-GMLC: commitment|No emission factor is given", power.NetworkWarning)
    warnings.simplefilter("ignore", FutureWarning)
    for name, part in parts.items():
        if name in chosen:
            part()


if __name__ == "__main__":
    main()
