"""Times, errors and memory on two workloads with shared variables, beside PIQP.

    python -m benchmarks.shared [svm two_stage] [--parts speed,growth] [--scale 0.1]

didiff's time covers the solve and the gradient of w.x in q. PIQP only solves. It gets a sparse problem with one copy
of the shared variables, and for the support-vector machine also the dual; the speed-up is over the faster form. Errors
are relative, in the 2-norm, against an independent reference.
"""

import argparse
from functools import partial

import jax
import numpy as np

from benchmarks import conic_reference, layers, race, reference, shared_workloads
from benchmarks.options import check_names
from benchmarks.race import Run
from benchmarks.reference import Reference
from benchmarks.shared_workloads import WORKLOADS, Workload

COUNTS = {"svm": 20_000, "two_stage": 5000}


def exact(workload: Workload) -> Reference:
    """x and the gradient, block by block."""
    central = conic_reference.solve(workload.conic(), workload.summed(reference.weights(workload.data)))
    return Reference(central.x[workload.columns], central.gradient[workload.columns])


def didiff_layer(workload: Workload) -> Run:
    return race.compiled(layers.with_gradient(workload.layer), workload.data, reference.weights(workload.data))


def piqp_primal(workload: Workload) -> Run:
    """With its default factorisation. The condensed and multistage ones are slower on both workloads."""
    qp = workload.central()
    columns = workload.columns
    return lambda: (reference.run_piqp(qp).x[columns], None)


def piqp_dual(workload: Workload) -> Run:
    qp = shared_workloads.svm_dual(workload)
    margins = workload.data["G"][:, 0, 1:]

    def run() -> tuple[np.ndarray, None]:
        weights = reference.run_piqp(qp).x[-workload.shared :]
        return np.column_stack([np.maximum(0, 1 + margins @ weights), np.broadcast_to(weights, margins.shape)]), None

    return run


def speed(counts: dict[str, int]) -> None:
    race.header("Shared variables")
    speed_ups = {}
    for name, count in counts.items():
        workload = WORKLOADS[name](count)
        solvers = {"didiff": didiff_layer, "PIQP, solve alone": piqp_primal}
        if name == "svm":
            solvers["PIQP on the dual, solve alone"] = piqp_dual
        entries = race.race({label: partial(prepare, workload) for label, prepare in solvers.items()})
        race.report(f"{name} ({count} x {len(workload.mask)}, {workload.shared} shared)", entries, exact(workload))
        ours, *theirs = (entry.median for entry in entries.values())
        speed_ups[name] = min(theirs) / ours
    print("\nSpeed-up over PIQP's solve alone:", ", ".join(f"{name} {ratio:.2f}" for name, ratio in speed_ups.items()))


def growth(counts: dict[str, int]) -> None:
    race.growth_header()
    for name, count in counts.items():
        cases = {size: WORKLOADS[name](size) for size in (count, 10 * count)}
        entries = race.race({size: partial(didiff_layer, workload) for size, workload in cases.items()})
        race.report_growth(name, entries, {size: exact(workload) for size, workload in cases.items()})


PARTS = {"speed": speed, "growth": growth}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--parts", default=",".join(PARTS), help="with commas between them")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the numbers of blocks")
    options = parser.parse_args()
    parts = options.parts.split(",")
    check_names(parser, options.names, WORKLOADS)
    check_names(parser, parts, PARTS)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    for part in parts:
        PARTS[part]({name: max(2, round(options.scale * COUNTS[name])) for name in options.names or WORKLOADS})


if __name__ == "__main__":
    main()
