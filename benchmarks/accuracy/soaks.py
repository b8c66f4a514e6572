"""Thousands of random problems, and sweeps of the textbook's models.

Run as `python -m benchmarks.accuracy.soaks`, it lists the problems of a soak that did not come out right.
"""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Sequence

import jax
import numpy as np

import didiff as dd
from benchmarks.manual import Figure, Phrase, Row
from problems.conic.soak import CONIC_SOAK
from problems.corners import expressions
from problems.cvxpy import textbook as course
from problems.qp import infeasible_lps
from problems.qp.soak import QP_SOAK
from problems.smooth.soak import SMOOTH_SOAK
from problems.soaking import LIMITS, Outcome, Soak, faults

SOAKS = dict(qp=QP_SOAK, smooth=SMOOTH_SOAK, conic=CONIC_SOAK)
COUNT = 2000

os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")  # Most of the time goes to compiling.


def _counted(outcomes: list[Outcome]) -> Row:
    solvable = [one.status == "solved" for one in outcomes if one.label.kind == "solvable"]
    others = [one.status == one.label.kind for one in outcomes if one.label.kind != "solvable"]
    return {
        "Solved": f"{sum(solvable):,} of {len(solvable):,}",
        "Cause named": f"{sum(others):,} of {len(others):,}",
        "Wrong but ok": sum(bool(one.wrong) for one in outcomes),
        "No finite gradient": sum(not one.finite for one in outcomes),
    }


def _outcomes(soak: Soak, seeds: Sequence[int], dtype: str) -> list[Outcome]:
    outcomes, shapes = [], len(soak.shapes)
    for shape in range(shapes):
        outcomes += soak.run([seed for seed in seeds if seed % shapes == shape], dtype)
        jax.clear_caches()  # A process can map only so many kernels.
    return outcomes


def _figure(soak: Soak) -> Figure:
    for dtype in LIMITS:
        yield {"Precision": dtype} | _counted(_outcomes(soak, range(COUNT), dtype))


def qp() -> Figure:
    return _figure(QP_SOAK)


def smooth() -> Figure:
    return _figure(SMOOTH_SOAK)


def conic() -> Figure:
    return _figure(CONIC_SOAK)


def _tally(outcomes: Counter) -> str:
    return ", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.most_common())


def corners() -> Figure:
    totals = {"Convex": Counter(), "With a negative weight": Counter()}
    for seed in range(42):
        for total, outcomes in zip(totals.values(), expressions.run(seed, draws=48), strict=True):
            total.update(outcomes)
        jax.clear_caches()
    yield from ({"Problems": kind, "Outcomes": _tally(total)} for kind, total in totals.items())


def textbook() -> Figure:
    sweeps = []
    for name in course.MODELS:
        sweeps.append(course.sweep(name, LIMITS))
        jax.clear_caches()
    for dtype in LIMITS:
        cases = [case for sweep in sweeps for case in sweep[dtype]]
        steps = {"Median steps over Clarabel's": f"{np.median([case.steps / case.iterations for case in cases]):.2f}"}
        yield {"Precision": dtype, "Outcomes": _tally(Counter(case.outcome for case in cases))} | steps


def infeasible() -> Figure:
    for dtype in LIMITS:
        sizes = infeasible_lps.SIZES.values()
        found = [status for size in sizes for status in infeasible_lps.statuses(range(400), size, dtype)]
        yield Phrase(dtype, f"{found.count('infeasible')} of {len(found)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("soak", choices=SOAKS)
    parser.add_argument("--count", type=int, default=COUNT, help="the number of seeds, from zero")
    parser.add_argument("--seeds", type=int, nargs="+", help="these only")
    parser.add_argument("--precision", choices=LIMITS, default="float64")
    parser.add_argument("--newton", action="store_true", help="solve with dd.Newton()")
    options = parser.parse_args()
    soak = SOAKS[options.soak]._replace(solver=lambda _: dd.Newton()) if options.newton else SOAKS[options.soak]
    outcomes = _outcomes(soak, options.seeds or range(options.count), options.precision)
    print(*(one for one in outcomes if not one.right), _counted(outcomes), sep="\n")
    sys.exit(bool(faults(outcomes, options.precision)))


if __name__ == "__main__":
    main()
