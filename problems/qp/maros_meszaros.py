"""Convex QPs of the Maros-Meszaros collection, from a folder with a MAT file for each problem and `optima.csv`."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy import io, sparse

import didiff as dd
from problems.data import catalogue
from problems.qp import workloads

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


def solve(instance: Instance) -> "dd.Solution":
    return jax.jit(lambda data: dd.solve(workloads.problem(data), throw=False))(arrays(instance))
