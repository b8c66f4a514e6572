"""Problems of CBLIB and SDPLIB, from `cblib/` and `sdplib/` of a folder. Each has its files and an `optima.csv`."""

from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import didiff as dd
from problems.conic import geometry
from problems.conic.files import read_cbf, read_sdpa
from problems.conic.form import Conic
from problems.data import catalogue

FORMATS = {"cblib": (".cbf.gz", read_cbf), "sdplib": (".dat-s", read_sdpa)}
TOO_LARGE = ("chainsing_1000_1",)  # for one dense block
CAUSES = ("infeasible", "unbounded")
OBJECTIVE_LIMIT = 1e-4  # Some optima are published to five digits.
ROW_LIMIT = 1e-6


class Instance(NamedTuple):
    """`expected` is the optimum, or one of `CAUSES`."""

    name: str
    program: Conic
    expected: float | str

    def verdict(self, status: str, x: np.ndarray) -> str:
        """Whether an answer is right or WRONG, or makes no claim and so is unsolved."""
        if status in CAUSES:
            return "right" if status == self.expected else "WRONG"
        if status != "solved":
            return "unsolved"
        if self.expected in CAUSES:
            return "WRONG"
        close = abs(self.program.value(x) - self.expected) <= OBJECTIVE_LIMIT * max(1, abs(self.expected))
        return "right" if close and geometry.violation(self.program, x) <= ROW_LIMIT else "WRONG"


def collections(data: Path) -> dict[str, str]:
    """The collection of each problem, by name."""
    return {name: library for library in FORMATS for name in catalogue(Path(data) / library)}


def load(data: Path, name: str) -> Instance:
    library = collections(data)[name]
    suffix, read = FORMATS[library]
    folder = Path(data) / library
    optimum = catalogue(folder)[name]["optimum"]
    return Instance(name, read(folder / (name + suffix)), optimum if optimum in CAUSES else float(optimum))


def problem(program: Conic) -> "dd.Problem":
    """A program with a linear objective as one block. `ineq` gives a list, with an entry for each distinct cone."""
    n = len(program.q)
    cones = [rows.cone for rows in program.rows]
    matrices = [rows.matrix.toarray().reshape(1, rows.count, -1, n) for rows in program.rows]
    offsets = [rows.offset.reshape(1, rows.count, -1) for rows in program.rows]

    def constraints(equalities: bool):
        chosen = [k for k, cone in enumerate(cones) if (cone.kind == "zero") == equalities]
        if not chosen:
            return None
        return lambda x, p: [cones[k].constraint(p["matrices"][k] @ x + p["offsets"][k]) for k in chosen]

    params = dict(q=program.q[None], matrices=matrices, offsets=offsets)
    block = dd.ConvexBlocks(
        lambda x, p: p["q"] @ x, jnp.zeros(n), params, eq=constraints(True), ineq=constraints(False)
    )
    return dd.Problem(block)


def solve(instance: Instance) -> "dd.Solution":
    return dd.solve(problem(instance.program), throw=False)
