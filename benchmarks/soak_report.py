"""What the soaks share: their limits, their command line, and their report."""

import argparse
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks import tables


class Limits(NamedTuple):
    """The errors above which an answer is wrong, the margin that a gradient needs to be judged, and the goal."""

    rows: float
    objective: float
    x: float
    gradient: float
    margin: float
    share_ok: float


LIMITS = {
    "float64": Limits(rows=1e-6, objective=1e-6, x=1e-5, gradient=1e-5, margin=1e-3, share_ok=0.99),
    "float32": Limits(rows=1e-3, objective=1e-3, x=1e-2, gradient=1e-2, margin=1e-2, share_ok=0.95),
}


class Outcome(NamedTuple):
    """`instance` has a `seed` and `facts()`. `wrong` holds the errors above their limits in an answer marked ok."""

    instance: Any
    status: str
    steps: int
    certified: bool
    finite: bool
    gradient_judged: bool
    wrong: dict[str, float]

    @classmethod
    def of(
        cls, instance: Any, solution: Any, gradients: Any, errors: dict[str, tuple[float, float]], gradient_judged: bool
    ) -> "Outcome":
        """`errors` has each error with its limit."""
        outputs = solution.x, solution.z, solution.nu, solution.lam, solution.value, gradients
        return cls(
            instance,
            status=solution.status.name,
            steps=int(solution.stats.steps),
            certified=bool(solution.stats.certified),
            finite=all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(outputs)),
            gradient_judged=gradient_judged,
            wrong={name: error for name, (error, limit) in errors.items() if not error <= limit},
        )

    def __str__(self) -> str:
        facts = [*self.instance.facts(), f"{self.status} in {self.steps} steps"]
        facts += ["certified"] * self.certified
        facts += [f"{name} {error:.1e}" for name, error in self.wrong.items()]
        return f"seed {self.instance.seed}: {', '.join(facts)}"


def distance(value: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(value - expected).max() / (1 + np.abs(expected).max()))


def table(title: str, groups: dict[str, list[Outcome]]) -> None:
    """One row for each group that is not empty."""
    columns = "instances", "ok", "certified", "gradients judged", "NaN", "wrong but ok", "median steps", "not ok"
    tables.header(title, "kind", *columns)
    for label, outcomes in groups.items():
        if not outcomes:
            continue
        counts = Counter(outcome.status for outcome in outcomes)
        tables.row(
            label,
            len(outcomes),
            f"{counts.pop('solved', 0) / len(outcomes):.2%}",
            sum(outcome.certified for outcome in outcomes),
            sum(outcome.gradient_judged for outcome in outcomes),
            sum(not outcome.finite for outcome in outcomes),
            sum(bool(outcome.wrong) for outcome in outcomes),
            f"{np.median([outcome.steps for outcome in outcomes]):.0f}",
            ", ".join(f"{count} {status}" for status, count in counts.most_common()),
        )


def list_failures(failures: dict[str, list[Outcome]], listed: int) -> None:
    """The number of each sort of failure, and its first few seeds."""
    print()
    for title, failed in failures.items():
        print(f"- {title}: {len(failed)}")
        for outcome in failed[:listed]:
            print(f"  - {outcome}")


def passed(outcomes: list[Outcome], limits: Limits, listed: int) -> bool:
    """List the failures among planted problems, whose `kind` is "solvable" or the status that they should get."""
    solvable = [o for o in outcomes if o.instance.kind == "solvable"]
    forbidden = {
        "NaN": [o for o in outcomes if not o.finite],
        "wrong but ok": [o for o in outcomes if o.wrong],
        "falsely infeasible or unbounded": [
            o for o in outcomes if o.status in ("infeasible", "unbounded") and o.instance.kind == "solvable"
        ],
    }
    unsolved = [o for o in solvable if o.status != "solved"]
    unnamed = [o for o in outcomes if o.instance.kind not in ("solvable", o.status)]
    list_failures(forbidden | {"solvable but not ok": unsolved, "cause not named": unnamed}, listed)
    return len(unsolved) <= (1 - limits.share_ok) * len(solvable) and not any(forbidden.values())


def command_line(description: str, shapes: Iterable[str], count: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=count, help="instances in each precision")
    parser.add_argument("--seeds", type=int, nargs="+", help="these instances only")
    parser.add_argument("--precision", choices=LIMITS, nargs="+", default=list(LIMITS))
    parser.add_argument("--shape", choices=shapes, nargs="+", default=list(shapes))
    parser.add_argument("--list", type=int, default=10, help="seeds to list for each sort of failure")
    return parser
