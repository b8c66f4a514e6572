"""Times, errors and memory of didiff beside other solvers, as Markdown tables.

A time is the median of calls taken in turn with the other rows of its problem. It covers the solve and the gradient of
w.x in q, except in rows marked "solve alone". Errors are relative, in the 2-norm, against an independent reference.
"""

import argparse
import multiprocessing
import os
import platform
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

import didiff as dd
from benchmarks import layers, log_utility, million, race, reference, rivals, tables, workloads
from benchmarks.race import Entry, Run
from benchmarks.workloads import WORKLOADS, Data

# Sizes at which the solvers that work on one dense matrix can finish. `--quick` uses them everywhere.
SMALL = dict(
    allocation=dict(count=40), wide=dict(count=8), fleet=dict(count=16), chain=dict(count=50), layer=dict(batch=16)
)


def didiff_layer(data: Data, w: np.ndarray, layer: layers.Layer | None = None) -> Run:
    return race.compiled(layers.with_gradient(layer or layers.as_qp(data)), workloads.split(data)[0], w)


def didiff_alone(data: Data, w: np.ndarray) -> Run:
    layer = layers.as_qp(data)
    return race.compiled(lambda arrays: (layer(arrays), None), workloads.split(data)[0])


SPARSE = {
    "PIQP, solve alone": rivals.piqp_alone,
    "PIQP + SciPy LU": rivals.piqp_with_lu,
    "Moreau": rivals.moreau_layer,
}
DENSE = {
    "dense PIQP, solve alone": partial(rivals.piqp_alone, dense=True),
    "cvxpylayers": rivals.cvxpylayers_layer,
    "qpax": rivals.qpax_layer,
    "jaxopt": rivals.jaxopt_layer,
}


@cache
def case(name: str, **size: int) -> tuple[Data, np.ndarray, reference.Reference]:
    data = WORKLOADS[name](**size)
    w = reference.weights(data)
    return data, w, reference.solve(data, w)


def workload(name: str, quick: bool) -> tuple[Data, np.ndarray, reference.Reference]:
    return case(name, **(SMALL[name] if quick else {}))


def compare(name: str, solvers: dict, data: Data, w: np.ndarray, exact: reference.Reference) -> dict[str, Entry]:
    entries = race.race({solver: partial(prepare, data, w) for solver, prepare in solvers.items()})
    race.report(f"{name} ({' x '.join(map(str, w.shape))})", entries, exact)
    return entries


def full_size(names: list[str], quick: bool) -> None:
    """The workloads, beside every solver that can finish them."""
    race.header("Workloads")
    results = {}
    for name in names:
        data, w, exact = workload(name, quick)
        solvers = {"didiff": didiff_layer, "didiff, solve alone": didiff_alone} | SPARSE
        if name == "layer":
            solvers |= DENSE
        results[name] = compare(name, solvers, data, w, exact)
    columns = "Speed-up over PIQP's solve alone", "Backward over forward", "First call (s)"
    tables.header("Workloads in brief", "Problem", *columns)
    speed_ups = []
    for name, entries in results.items():
        both, forward = entries["didiff"], entries["didiff, solve alone"]
        piqp = min(entry.median for solver, entry in entries.items() if solver.endswith("PIQP, solve alone"))
        speed_ups.append(piqp / both.median)
        tables.row(name, f"{speed_ups[-1]:.2f}", f"{both.median / forward.median - 1:.2f}", f"{both.first:.1f}")
    tables.row("geometric mean", f"{statistics.geometric_mean(speed_ups):.2f}", "", "")


def small(names: list[str], quick: bool) -> None:
    """The workloads at sizes that cvxpylayers, qpax and jaxopt can finish."""
    race.header("Smaller workloads")
    for name in names:
        if name != "layer":
            compare(name, {"didiff": didiff_layer} | SPARSE | DENSE, *case(name, **SMALL[name]))


def unsuited(names: list[str], quick: bool) -> None:
    """Problems with no structure to use: nearly as many coupling rows as free variables, and one block."""
    race.header("Problems that do not split")
    count, n = (10, 20) if quick else (50, 200)
    strong = case("allocation", count=count, rows=3 * count)
    data = {key: value for key, value in workloads.allocation(1, n=n).items() if key not in ("H", "d", "F", "e")}
    w = reference.weights(data)
    for name, problem in {"strongly coupled": strong, "single block": (data, w, reference.solve(data, w))}.items():
        compare(name, {"didiff": didiff_layer} | SPARSE | DENSE, *problem)


def convex(names: list[str], quick: bool) -> None:
    """`ConvexBlocks` against `QPBlocks`, and a log utility against a conic solver."""
    race.header("Blocks written as functions")
    as_functions = partial(didiff_layer, layer=layers.convex_allocation)
    compare("allocation", {"QPBlocks": didiff_layer, "ConvexBlocks": as_functions}, *workload("allocation", quick))
    data = log_utility.generate(100 if quick else 10_000)
    w = reference.weights(data)
    solvers = {
        "didiff": partial(didiff_layer, layer=log_utility.layer),
        "Clarabel, solve alone": log_utility.clarabel_alone,
    }
    compare("log utility", solvers, data, w, log_utility.exact(data, w))


def scaling(names: list[str], quick: bool) -> None:
    """Ten times the blocks. Memory is that of the compiled program: its arguments, buffers and results."""
    race.growth_header()
    for name in (name for name in names if name in ("allocation", "chain")):
        base = workload(name, quick)
        cases = {len(one[1]): one for one in (base, case(name, count=10 * len(base[1])))}
        entries = race.race({count: partial(didiff_layer, data, w) for count, (data, w, _) in cases.items()})
        race.report_growth(name, entries, {count: exact for count, (_, _, exact) in cases.items()})


def huge(names: list[str], quick: bool) -> None:
    """A million blocks of four variables."""
    columns = "Time of one call (s)", "Error of a slope against differences", "First call (s)", "Peak of process (GB)"
    tables.header("Very many blocks", "Blocks", *columns)
    count = 1000 if quick else 1_000_000
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, error, first, peak = pool.submit(million.measure, count).result()
    tables.row(count, f"{seconds:.1f}", f"{error:.0e}", f"{first:.1f}", f"{peak / 1e9:.2f}")


def warm(names: list[str], quick: bool) -> None:
    """Steps from a cold start and from the earlier solution, after a random change of 1% in each entry of q."""
    tables.header("Warm starts", "Problem", "Cold steps", "Warm steps", "Ratio", "Difference in x")
    for name in names:
        data, w, _ = workload(name, quick)
        arrays, graph = workloads.split(data)

        def one(q, init, arrays, graph=graph):
            return dd.solve(workloads.problem(arrays | graph | dict(q=q)), init=init)

        solve = jax.jit(jax.vmap(one, (0, 0, None)) if w.ndim == 3 else one)
        moved = data["q"] * (1 + 0.01 * w)
        cold, again = solve(moved, None, arrays), solve(moved, solve(data["q"], None, arrays), arrays)
        steps = np.mean(cold.stats.steps), np.mean(again.stats.steps)
        tables.row(name, *(f"{n:.1f}" for n in steps), f"{steps[1] / steps[0]:.2f}", race.error(again.x, cold.x))


def float32(names: list[str], quick: bool) -> None:
    """Single precision against the reference in double precision."""
    columns = "Time (ms)", "Error in x", "Gradient error", "Blocks with a gradient within 1e-3", "First call (s)"
    tables.header("float32", "Problem", *columns)
    for name in names:
        data, w, exact = workload(name, quick)
        with jax.enable_x64(False):
            entry = race.race({name: partial(didiff_layer, data, w)})[name]
        miss, size = (np.linalg.norm(g, axis=-1) for g in (np.asarray(entry.gradient) - exact.gradient, exact.gradient))
        # A block at a vertex has no gradient, so its error is measured against the typical block's.
        within = miss <= 1e-3 * np.where(size > 1e-9 * size.mean(), size, size.mean())
        errors = race.error(entry.x, exact.x), race.error(entry.gradient, exact.gradient)
        tables.row(name, f"{1e3 * entry.median:.1f}", *errors, f"{within.mean():.1%}", f"{entry.first:.1f}")


PARTS = dict(
    workloads=full_size,
    small=small,
    unsuited=unsuited,
    convex=convex,
    scaling=scaling,
    million=huge,
    warm=warm,
    float32=float32,
)


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    models = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    processor = models[0].partition(":")[2].strip() if models else platform.machine()
    packages = "didiff", "jax", "piqp", "scipy", "moreau", "clarabel", "cvxpylayers", "qpax", "jaxopt"
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}."


def main() -> None:
    listing = "\n".join(f"  {name:10} {part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"parts:\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="part", help="by default all")
    parser.add_argument("--only", nargs="+", choices=list(WORKLOADS), help="just these workloads")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that everything runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}: choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    print(describe_machine())
    start = time.perf_counter()
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.only or list(WORKLOADS), arguments.quick)
    print(f"\nThe run took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
