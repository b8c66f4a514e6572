"""Thousands of problems with cones or shared variables, judged against their planted answers.

    python -m benchmarks.conic_soak [--count 5000] [--start 0] [--dtype float32] [--shapes power,linear] [--seeds 17 42]

`--shapes` also takes "cones" and "shared", for all shapes without and with shared variables. To study one failure,
solve `conic_problems.instance(seed).problem()`, or call `run([seed], dtype)`. Errors are measured in the planted
units, whatever units didiff was given.
"""

import argparse
import functools
import itertools
import sys
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd
from benchmarks import conic_answers, conic_faces, conic_problems, conic_programs, soak_report
from benchmarks.conic_answers import Gradients
from benchmarks.conic_problems import KINDS, TRAITS, Instance
from benchmarks.conic_programs import SHAPES, Program
from benchmarks.soak_report import LIMITS, Limits, Outcome, distance

SELECTIONS = {
    "cones": [name for name, shape in SHAPES.items() if not shape.shared],
    "shared": [name for name, shape in SHAPES.items() if shape.shared],
}


class Result(NamedTuple):
    solution: "dd.Solution"
    gradients: Gradients


@functools.cache
def _solver(shape: str) -> Callable[[Program, np.ndarray], Result]:
    def loss(varied: Gradients, program: Program, w: jax.Array) -> tuple[jax.Array, "dd.Solution"]:
        problem = conic_programs.problem(SHAPES[shape], program._replace(**varied._asdict()))
        solution = dd.solve(problem, throw=False)
        return jnp.sum(w * solution.x), solution

    def solve_one(program: Program, w: jax.Array) -> Result:
        gradients, solution = jax.grad(loss, has_aux=True)(Gradients(program.q, program.offsets), program, w)
        return Result(solution, gradients)

    return jax.jit(solve_one)


def solve(instance: Instance, dtype: str = "float64") -> Result:
    """The solution and the gradients of w.x, in the units that didiff was given. Each shape compiles once."""
    inputs = jax.tree.map(lambda leaf: leaf.astype(dtype), (instance.program, instance.planted.w * instance.units.x))
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(_solver(instance.label.shape)(*inputs))


def _errors(instance: Instance, result: Result, limits: Limits) -> dict[str, tuple[float, float]]:
    """Each error of an answer that is marked ok, with its limit."""
    shape, units, planted = instance.shape, instance.units, instance.planted
    answer = planted.answer
    if answer is None:
        return {instance.label.kind: (np.inf, 0)}
    x = units.x * result.solution.x
    variables = np.zeros(shape.columns.max() + 1)
    variables[shape.columns] = x
    errors = {
        "shared entries differ": (distance(x, variables[shape.columns]), 0),
        "rows": (conic_faces.violation(conic_programs.centralise(shape, planted.program), variables), limits.rows),
        "objective": (distance(conic_answers.expand(planted.program, x).value, answer.value), limits.objective),
        "value": (distance(result.solution.value / units.objective, answer.value), limits.objective),
    }
    if answer.x is not None:
        errors["x"] = distance(x, answer.x), limits.x
    if answer.gradients is not None:
        multipliers = units.multipliers(conic_programs.multipliers(shape, result.solution))
        gradients = units.gradients(result.gradients)
        errors["multipliers"] = distance(_joined(multipliers), _joined(answer.multipliers)), limits.gradient
        errors["gradient"] = distance(_joined(gradients), _joined(answer.gradients)), limits.gradient
    return errors


def _joined(tree: object) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def judge(instance: Instance, result: Result, limits: Limits) -> Outcome:
    errors = _errors(instance, result, limits) if result.solution.ok else {}
    return Outcome.of(instance.label, *result, errors, gradient_judged="gradient" in errors)


def seeds_of(shapes: Iterable[str], count: int, start: int = 0) -> list[int]:
    """The first `count` seeds from `start` on that have one of these shapes."""
    wanted = set(shapes)
    return list(itertools.islice((s for s in itertools.count(start) if conic_problems.shape_of(s) in wanted), count))


def run(seeds: Iterable[int], dtype: str = "float64") -> list[Outcome]:
    return [judge(one, solve(one, dtype), LIMITS[dtype]) for one in map(conic_problems.instance, seeds)]


def report(dtype: str, outcomes: list[Outcome], listed: int) -> bool:
    """Print the table and the first seeds of each sort of failure. True if the soak is passed."""
    by_kind = {kind: [o for o in outcomes if o.instance.kind == kind] for kind in KINDS}
    solvable = by_kind.pop("solvable")
    faces = sorted({face for o in solvable for face in o.instance.faces})
    groups = {fact: [o for o in solvable if fact in o.instance.facts()] for fact in (*SHAPES, *TRAITS, *faces)}
    soak_report.table(f"Conic soak in {dtype}", groups | {"**all solvable**": solvable} | by_kind)
    return soak_report.passed(outcomes, LIMITS[dtype], listed)


def _shapes(text: str) -> list[str]:
    names = [name for word in text.split(",") for name in SELECTIONS.get(word, [word])]
    if unknown := [name for name in names if name not in SHAPES]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not among {', '.join([*SELECTIONS, *SHAPES])}")
    return names


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=5000, help="instances, of all the chosen shapes together")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="these instances only")
    parser.add_argument("--dtype", choices=LIMITS, default="float64")
    parser.add_argument("--shapes", type=_shapes, default=list(SHAPES), help=", ".join(SHAPES))
    parser.add_argument("--list", type=int, default=10, help="seeds to list for each sort of failure")
    options = parser.parse_args()
    seeds = options.seeds or seeds_of(options.shapes, options.count, options.start)
    sys.exit(0 if report(options.dtype, run(seeds, options.dtype), options.list) else 1)


if __name__ == "__main__":
    main()
