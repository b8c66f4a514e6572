"""Convex QPs of the Maros-Meszaros collection, solved with default settings.

    DIDIFF_DATA=/path/to/data python -m benchmarks.maros_meszaros [names]

The data folder holds `maros-meszaros/`, with a MAT file for each problem and `optima.csv`.
"""

import argparse
import csv
import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy import io, sparse

import didiff as dd
from benchmarks import statuses, tables, workloads
from benchmarks.options import check_names

# The files write infinity as 1e20, and one of them as a little less.
INFINITY = 9e19


class Instance(NamedTuple):
    """The least x'Px / 2 + q.x + constant with low <= A x <= high, where A ends in an identity for the bounds."""

    name: str
    form: str
    optimum: float
    P: sparse.csr_matrix
    q: np.ndarray
    constant: float
    A: sparse.csr_matrix
    low: np.ndarray
    high: np.ndarray

    def objective_error(self, x) -> float:
        x = np.ravel(x)
        value = x @ (self.P @ x) / 2 + self.q @ x + self.constant
        return float(abs(value - self.optimum) / max(1, abs(self.optimum)))

    def row_error(self, x) -> float:
        x = np.ravel(x)
        excess = np.maximum(self.low - self.A @ x, self.A @ x - self.high)
        return float(np.max(excess / (1 + abs(self.A) @ np.abs(x)), initial=0))

    def is_solved_by(self, x) -> bool:
        """The published optima have about five digits, which is all that can be asked of the objective."""
        return self.objective_error(x) <= 1e-5 and self.row_error(x) <= 1e-6


def catalogue(folder: Path) -> dict[str, dict[str, str]]:
    """The lines of `optima.csv`, by the problem's name."""
    with open(Path(folder) / "optima.csv", newline="") as file:
        return {line["name"]: line for line in csv.DictReader(file)}


def load(folder: Path, name: str) -> Instance:
    """Read a problem from the folder that holds the MAT files."""
    entry = catalogue(folder)[name]
    fields = io.loadmat(Path(folder) / f"{name}.mat")
    P, A = (sparse.csr_matrix(fields[key], dtype=float) for key in "PA")
    q, constant, low, high = (fields[key].astype(float).ravel() for key in "qrlu")
    low[low < -INFINITY], high[high > INFINITY] = -np.inf, np.inf
    return Instance(name, entry["form"], float(entry["optimum"]), P, q, constant.item(), A, low, high)


def arrays(instance: Instance) -> workloads.Data:
    """A `single` problem as one block, or a `separable` one as a block a variable with only coupling rows."""
    n = len(instance.q)
    rows = instance.A[:-n].toarray()
    (low, lower), (high, upper) = np.split(instance.low, [-n]), np.split(instance.high, [-n])
    equal = low == high
    capped, floored = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    A, b = rows[equal], high[equal]
    G, h = np.vstack([rows[capped], -rows[floored]]), np.r_[high[capped], -low[floored]]
    vectors = dict(q=instance.q, lower=lower, upper=upper)

    if instance.form == "single":
        data = dict(vectors, P=instance.P.toarray(), A=A, b=b, G=G, h=h)
        data = {key: value[None] for key, value in data.items()}
    else:
        if sparse.triu(instance.P, 1).count_nonzero():
            raise ValueError(f"{instance.name} is listed as separable, but its P is not diagonal")
        data = dict(vectors, P=instance.P.diagonal(), H=A.T[:, :, None], F=G.T[:, :, None])
        data = {key: value[:, None] if value.ndim == 1 else value for key, value in data.items()} | dict(d=b, e=h)
    return {key: value for key, value in data.items() if value.size}


def problem(instance: Instance) -> "dd.Problem":
    return workloads.problem(arrays(instance))


def solve(instance: Instance) -> "dd.Solution":
    return jax.jit(lambda data: dd.solve(workloads.problem(data), throw=False))(arrays(instance))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="default: all")
    names = parser.parse_args().names
    if "DIDIFF_DATA" not in os.environ:
        parser.error("set DIDIFF_DATA to the folder that holds maros-meszaros/")
    folder = Path(os.environ["DIDIFF_DATA"]) / "maros-meszaros"
    known = list(catalogue(folder))
    check_names(parser, names, known)
    jax.config.update("jax_enable_x64", True)

    verdicts = []
    columns = "problem", "form", "status", "steps", "certified", "objective error", "row error", "verdict"
    tables.header("Maros-Meszaros", *columns)
    for name in names or known:
        instance = load(folder, name)
        solution = solve(instance)
        x, stats = np.asarray(solution.x), solution.stats
        verdicts.append("unsolved" if not solution.ok else "solved" if instance.is_solved_by(x) else "WRONG")
        errors = f"{instance.objective_error(x):.1e}", f"{instance.row_error(x):.1e}"
        status = statuses.NAMES[int(statuses.index(solution.status))]
        tables.row(name, instance.form, status, stats.steps, stats.certified, *errors, verdicts[-1])
    print(f"\n{verdicts.count('solved')} of {len(verdicts)} solved; {verdicts.count('WRONG')} wrong but marked ok.")


if __name__ == "__main__":
    main()
