"""Times and errors on three conic workloads, beside Clarabel, Moreau and cvxpylayers.

    python -m benchmarks.cones [portfolios radios covariances] [--only didiff,clarabel] [--count 2000] [--limit 300]

A time covers the solve and the gradient of w.x in q, except for Clarabel, which only solves. didiff and Clarabel take
turns. The other two each run in a process of their own, which is ended at the time limit. Errors are relative, in the
2-norm, against an independent reference.
"""

import argparse
import multiprocessing
import statistics
import textwrap
from functools import partial

import jax
import numpy as np

from benchmarks import conic_clarabel, conic_reference, layers, race, reference, tables
from benchmarks.conic_workloads import WORKLOADS, Workload
from benchmarks.options import check_names
from benchmarks.race import Entry, Run

LABELS = dict(didiff="didiff", clarabel="Clarabel, solve alone", moreau="Moreau", cvxpylayers="cvxpylayers")
CALLS_APART = 3


def didiff_layer(workload: Workload, w: np.ndarray) -> Run:
    return race.compiled(layers.with_gradient(workload.layer), workload.data, w)


def clarabel_alone(workload: Workload, w: np.ndarray) -> Run:
    form = conic_clarabel.standard(workload.central)
    return lambda: (np.array(conic_clarabel.solve(form).x), None)


IN_TURN = dict(didiff=didiff_layer, clarabel=clarabel_alone)


def _measure(solver: str, name: str, count: int) -> Entry:
    from benchmarks import conic_rivals  # Only this process needs the rivals' packages.

    jax.config.update("jax_enable_x64", True)
    workload = WORKLOADS[name](count)
    prepare = getattr(conic_rivals, f"{solver}_layer")
    entry = race.enter(partial(prepare, workload.central, reference.weights(workload.data)))
    times = [race.timed(entry.run)[1]]
    if times[0] < race.SLOW:
        times += [race.timed(entry.run)[1] for _ in range(CALLS_APART - 1)]
    return Entry(None, entry.first, np.asarray(entry.x), np.asarray(entry.gradient), times)


def apart(solver: str, name: str, count: int, limit: float) -> Entry | str:
    """A rival's result, or the reason why there is none."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_measure, (solver, name, count)).get(limit)
        except multiprocessing.TimeoutError:
            return f"set-up and two calls not done in {limit:.0f} s"
        except Exception as error:
            return f"{type(error).__name__}: {textwrap.shorten(str(error), 100)}"


def compare(name: str, count: int, solvers: list[str], limit: float) -> dict[str, Entry]:
    workload = WORKLOADS[name](count)
    w = reference.weights(workload.data)
    exact = conic_reference.solve(workload.central, w)
    entries = race.race({solver: partial(IN_TURN[solver], workload, w) for solver in solvers if solver in IN_TURN})
    others = {solver: apart(solver, name, count, limit) for solver in solvers if solver not in IN_TURN}
    entries |= {solver: result for solver, result in others.items() if isinstance(result, Entry)}
    title = f"{name} ({' x '.join(map(str, w.shape))})"
    if entries:
        race.report(title, {LABELS[solver]: entry for solver, entry in entries.items()}, exact)
    for solver in (solver for solver in others if solver not in entries):
        tables.row(title, LABELS[solver], others[solver], *"----")
    return entries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--only", default=",".join(LABELS), help="solvers, with commas between them")
    parser.add_argument("--count", type=int, default=2000, help="blocks")
    parser.add_argument("--limit", type=float, default=300, help="seconds for Moreau or cvxpylayers on one workload")
    options = parser.parse_args()
    solvers = options.only.split(",")
    check_names(parser, options.names, WORKLOADS)
    check_names(parser, solvers, LABELS)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)

    race.header("Cones")
    results = {name: compare(name, options.count, solvers, options.limit) for name in options.names or WORKLOADS}
    if set(IN_TURN) <= set(solvers):
        speed_ups = [entries["clarabel"].median / entries["didiff"].median for entries in results.values()]
        print(f"\nSpeed-up over Clarabel's solve alone, in geometric mean: {statistics.geometric_mean(speed_ups):.2f}")


if __name__ == "__main__":
    main()
