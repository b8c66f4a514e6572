"""Thousands of smooth nonlinear problems in each precision, judged against their planted answers.

    python -m benchmarks.smooth_soak [--count 20000] [--precision float32] [--shape dense] [--seeds 17 4021]
                                     [--solver Newton]

To study one failure, solve `smooth_problems.instance(seed, dtype).problem()`, or call `run([seed], dtype)`.
Errors are measured in the problem's natural units, whatever units didiff was given.
"""

import functools
import sys
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd
from benchmarks import smooth_problems, smooth_programs, smooth_terms, soak_report
from benchmarks.smooth_problems import KINDS, SHAPES, TRAITS, Instance
from benchmarks.smooth_programs import OBJECTIVE, Gradients, Program, Shape
from benchmarks.soak_report import Limits, Outcome, distance

BATCH = 25
SOLVERS = ("InteriorPoint", "Newton")
LIMITS = {
    "float64": soak_report.LIMITS["float64"]._replace(share_ok=0.995),
    "float32": soak_report.LIMITS["float32"]._replace(share_ok=0.98),
}


class Result(NamedTuple):
    solution: "dd.Solution"
    gradients: Gradients


@functools.cache
def _batch_solver(shape: Shape, solver: str):
    def loss(varied: Gradients, program: Program, w):
        linear = program.functions.linear.at[:, OBJECTIVE].set(varied.linear)
        functions = program.functions._replace(linear=linear)
        program = Program(functions, varied.rhs, varied.lower, varied.upper, program.start)
        solution = dd.solve(smooth_programs.problem(shape, program), getattr(dd, solver)(), throw=False)
        return jnp.sum(w * solution.x), solution

    def solve_one(program: Program, w) -> Result:
        varied = Gradients(program.functions.linear[:, OBJECTIVE], program.rhs, program.lower, program.upper)
        gradients, solution = jax.grad(loss, has_aux=True)(varied, program, w)
        return Result(solution, gradients)

    return jax.jit(jax.vmap(solve_one))


def solve_batch(
    shape: Shape, inputs: list[tuple[Program, np.ndarray]], dtype: str, solver: str = "InteriorPoint"
) -> list[Result]:
    """Up to `BATCH` pairs of a program and its w. A short batch is filled up, so that a shape compiles once."""

    def stack(*leaves):
        return np.array(leaves, dtype if leaves[0].dtype.kind == "f" else np.int32)

    filled = inputs + inputs[:1] * (BATCH - len(inputs))
    with jax.enable_x64(dtype == "float64"):
        results = _batch_solver(shape, solver)(*jax.tree.map(stack, *filled))
    leaves, structure = jax.tree.flatten(jax.device_get(results))
    return [structure.unflatten(leaf[i] for leaf in leaves) for i in range(len(inputs))]


def _violation(shape: Shape, program: Program, x: np.ndarray) -> float:
    """The largest amount by which x misses a row, relative to its right-hand side, or a bound."""
    with np.errstate(all="ignore"):  # A wrong x may lie outside the domain. NaN then counts as too large.
        values = smooth_terms.expand(program.functions, x).value
        excess = shape.total(values - program.rhs) / (1 + np.abs(shape.total(program.rhs)))
    misses = excess[:, shape.mask(*shape.sorts)], -excess[:, shape.mask("eq", "coupling_eq")]
    return float(np.max([miss.max(initial=0) for miss in (*misses, program.lower - x, x - program.upper)]))


def _errors(instance: Instance, result: Result, limits: Limits) -> dict[str, tuple[float, float]]:
    """Each error of an answer that is marked ok, with its limit."""
    shape, units, answer = SHAPES[instance.label.shape], instance.units, instance.planted.answer
    if answer is None:
        return {instance.label.kind: (np.inf, 0)}
    x = units.x * result.solution.x
    errors = {
        "rows": (_violation(shape, instance.planted.program, x), limits.rows),
        "objective": (distance(result.solution.value / units.rows[0, OBJECTIVE], answer.value), limits.objective),
        "x": (distance(x, answer.x), limits.x),
    }
    gradients = smooth_programs.from_units(result.gradients, units)
    if instance.repeated:
        gradients = smooth_programs.without_repeated_row(shape, gradients, instance.repeated)
    for name, found, expected in zip(Gradients._fields, gradients, answer.gradients, strict=True):
        errors[f"gradient in {name}"] = distance(found, expected), limits.gradient
    return errors


def judge(instance: Instance, result: Result, limits: Limits) -> Outcome:
    errors = _errors(instance, result, limits) if result.solution.ok else {}
    judged = bool(errors) and instance.label.kind == "solvable"
    return Outcome.of(instance.label, *result, errors, gradient_judged=judged)


def run(
    seeds: Iterable[int], dtype: str, shapes: Iterable[str] = SHAPES, solver: str = "InteriorPoint"
) -> list[Outcome]:
    seeds = list(seeds)
    outcomes = []
    for shape in shapes:
        group = [seed for seed in seeds if smooth_problems.shape_of(seed) == shape]
        for at in range(0, len(group), BATCH):
            batch = [smooth_problems.instance(seed, dtype) for seed in group[at : at + BATCH]]
            inputs = [(one.program, one.planted.w * one.units.x) for one in batch]
            results = solve_batch(SHAPES[shape], inputs, dtype, solver)
            outcomes += [judge(one, result, LIMITS[dtype]) for one, result in zip(batch, results, strict=True)]
    return sorted(outcomes, key=lambda outcome: outcome.instance.seed)


def report(dtype: str, outcomes: list[Outcome], listed: int) -> bool:
    """Print the table and the first seeds of each sort of failure. True if the soak is passed."""
    by_kind = {kind: [o for o in outcomes if o.instance.kind == kind] for kind in KINDS}
    solvable = by_kind.pop("solvable")
    features = *SHAPES, *smooth_terms.TERMS, "mixtures", "log sum exp", "nonlinear rows", *TRAITS
    groups = {feature: [o for o in solvable if feature in o.instance.facts()] for feature in features}
    groups["no disguise"] = [o for o in solvable if not o.instance.traits]
    soak_report.table(f"Smooth soak in {dtype}", groups | {"**all solvable**": solvable} | by_kind)
    return soak_report.passed(outcomes, LIMITS[dtype], listed)


def main() -> None:
    parser = soak_report.command_line(__doc__, SHAPES, count=20_000)
    parser.add_argument("--solver", choices=SOLVERS, default=SOLVERS[0])
    options = parser.parse_args()
    seeds = options.seeds or range(options.count)
    passed = [
        report(dtype, run(seeds, dtype, options.shape, options.solver), options.list) for dtype in options.precision
    ]
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
