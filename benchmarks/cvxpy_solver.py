"""Run CVXPY's own continuous solver tests with Clarabel and with didiff, and solve one long chain from CBLIB."""

import argparse
import os
import textwrap
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import cvxpy as cp
import jax
from cvxpy.tests import solver_test_helpers

from benchmarks import conic_library, tables
from benchmarks.conic_form import Rows, batched
from didiff.cvxpy import Solver

CHAIN = "chainsing_1000_1"


def constraint(rows: Rows, x: cp.Variable) -> cp.Constraint:
    cone = rows.cone
    s = rows.matrix @ x + rows.offset
    match cone.kind:
        case "zero":
            return s == 0
        case "nonnegative":
            return s >= 0
        case "second_order":
            vectors = cp.reshape(s, (rows.count, cone.size), order="C")
            return cp.SOC(vectors[:, 0], vectors[:, 1:], axis=1)
        case "semidefinite":
            return cp.PSD(cp.reshape(s, (rows.count, cone.order, cone.order), order="C"))
        case "exponential":
            return cp.ExpCone(s[0::3], s[1::3], s[2::3])
    return cp.PowCone3D(s[0::3], s[1::3], s[2::3], cone.alpha)


def from_library(data: Path, name: str) -> tuple[cp.Problem, float | str]:
    """A problem of CBLIB or SDPLIB, and its known optimum."""
    _, program, optimum = conic_library.load(data, name)
    x = cp.Variable(len(program.q))
    cost = program.q @ x + program.constant
    objective = cp.Minimize(cost) if program.sense > 0 else cp.Maximize(-cost)
    return cp.Problem(objective, [constraint(rows, x) for rows in batched(program.rows)]), optimum


def standard_tests() -> Iterator[Callable[..., object]]:
    for name, group in dict(vars(solver_test_helpers)).items():
        if name.startswith("StandardTest"):
            yield from (getattr(group, one) for one in vars(group) if one.startswith("test_") and "_mi_" not in one)


def outcome(test: Callable[..., object], solver: object) -> str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            test(solver)
    except Exception as error:
        return f"{type(error).__name__}: {textwrap.shorten(str(error), 80)}"
    return "passes"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the tests whose names hold one of these")
    names = parser.parse_args().names or [""]
    tables.header("CVXPY's solver tests", "Test", "Clarabel", "didiff")
    for test in standard_tests():
        if any(name in test.__name__ for name in names):
            tables.row(test.__name__, outcome(test, cp.CLARABEL), outcome(test, Solver()))
            jax.clear_caches()
    if (data := os.environ.get("DIDIFF_DATA")) and any(name in CHAIN for name in names):
        problem, optimum = from_library(Path(data), CHAIN)
        start = time.perf_counter()
        problem.solve(solver=Solver())
        seconds = time.perf_counter() - start
        print(f"\n{CHAIN}: {problem.status}, {problem.value:.7g} against {optimum}, in {seconds:.0f} s")
        print(problem.solver_stats.num_iters, "steps on", problem.solver_stats.extra_stats["structure"])


if __name__ == "__main__":
    main()
