"""Problems of CBLIB and SDPLIB, each solved as one block with default settings.

    DIDIFF_DATA=/path/to/data python -m benchmarks.conic_library [names]

The data folder holds `cblib/` and `sdplib/`, each with its files and an `optima.csv`.
"""

import argparse
import os
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd
from benchmarks import conic_faces, maros_meszaros, tables
from benchmarks.conic_files import FormatError, read_cbf, read_sdpa
from benchmarks.conic_form import Conic
from benchmarks.options import check_names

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
        return "right" if close and conic_faces.violation(self.program, x) <= ROW_LIMIT else "WRONG"


def catalogue(data: Path) -> dict[str, str]:
    """The collection of each problem, by name."""
    return {name: library for library in FORMATS for name in maros_meszaros.catalogue(Path(data) / library)}


def load(data: Path, name: str) -> Instance:
    library = catalogue(data)[name]
    suffix, read = FORMATS[library]
    folder = Path(data) / library
    optimum = maros_meszaros.catalogue(folder)[name]["optimum"]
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"default: all but {', '.join(TOO_LARGE)}")
    names = parser.parse_args().names
    if "DIDIFF_DATA" not in os.environ:
        parser.error("set DIDIFF_DATA to the folder that holds cblib/ and sdplib/")
    data = Path(os.environ["DIDIFF_DATA"])
    try:
        known = [name for name in catalogue(data) if name not in TOO_LARGE]
        check_names(parser, names, known)
        instances = [load(data, name) for name in names or known]
    except (OSError, FormatError) as error:
        parser.error(str(error))
    jax.config.update("jax_enable_x64", True)

    verdicts = []
    tables.header("CBLIB and SDPLIB", "problem", "status", "steps", "certified", "value", "expected", "verdict")
    for instance in instances:
        solution = solve(instance)
        x = np.asarray(solution.x[0])
        status = solution.status.name
        verdicts.append(instance.verdict(status, x))
        value = f"{instance.program.value(x):.7g}" if solution.ok else "-"
        stats = solution.stats
        tables.row(instance.name, status, stats.steps, stats.certified, value, instance.expected, verdicts[-1])
    print(f"\n{verdicts.count('right')} of {len(verdicts)} right; {verdicts.count('WRONG')} wrong.")
    sys.exit(1 if "WRONG" in verdicts else 0)


if __name__ == "__main__":
    main()
