"""Published problems, with default settings."""

import contextlib
import warnings
from collections import Counter

import cvxpy as cp
import jax
import numpy as np
from cvxpy.tests import solver_test_helpers

from benchmarks.manual import Figure, Phrase, Row
from didiff.cvxpy import Solver
from problems import data
from problems.conic import library
from problems.qp import maros_meszaros


def _row(collection: str, judged: dict) -> Row:
    """From each problem's verdict and solution."""
    verdicts = Counter(verdict for verdict, _ in judged.values())
    steps = {name: int(solution.stats.steps) for name, (_, solution) in judged.items()}
    longest = max(steps, key=steps.get)
    unsolved = [name for name, (verdict, _) in judged.items() if verdict == "unsolved"]
    uncertified = [name for name, (_, one) in judged.items() if one.ok and not one.stats.certified]
    return {
        "Collection": collection,
        "Right": f"{verdicts['right']} of {len(judged)}",
        "Wrong": verdicts["WRONG"],
        "Not solved": ", ".join(f"{name}: `{judged[name][1].status.name}`" for name in unsolved),
        "Not certified": ", ".join(name for name in uncertified if name not in unsolved),
        "Most steps": f"{steps[longest]}, on {longest}",
    }


def quadratic() -> Figure:
    folder, judged = data.folder() / "maros-meszaros", {}
    for name in data.catalogue(folder):
        solution = maros_meszaros.solve(instance := maros_meszaros.load(folder, name))
        right = instance.is_solved_by(np.asarray(solution.x))
        judged[name] = "unsolved" if not solution.ok else "right" if right else "WRONG", solution
    yield _row("Maros-Meszaros", judged)


def conic() -> Figure:
    judged = {}
    for name in sorted(library.collections(data.folder()).keys() - library.TOO_LARGE):
        solution = library.solve(instance := library.load(data.folder(), name))
        judged[name] = instance.verdict(solution.status.name, np.asarray(solution.x[0])), solution
    yield _row("CBLIB and SDPLIB", judged)


def _passes(test, solver) -> bool:
    jax.clear_caches()
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        test(solver)
        return True
    return False


def cvxpy_tests() -> Figure:
    groups = [group for name, group in vars(solver_test_helpers).items() if name.startswith("StandardTest")]
    tests = [
        getattr(group, one) for group in groups for one in vars(group) if one.startswith("test_") and "_mi_" not in one
    ]
    tests = [test for test in tests if _passes(test, cp.CLARABEL)]
    failed = [f"`{test.__name__}`" for test in tests if not _passes(test, Solver())]
    yield Phrase("passed", ", not ".join([f"{len(tests) - len(failed)} of the {len(tests)}", *failed]))
