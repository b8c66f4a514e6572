"""Thousands of awkward random problems in each precision, judged against an independent solver.

    python -m benchmarks.soak [--count 10000] [--precision float32] [--shape chain] [--seeds 17 4021]

To study one failure, take `random_problems.instance(seed).data` to `workloads.problem`, or call `run([seed], dtype)`.
Errors are measured in the units of the well-scaled original, whatever units didiff was given.
"""

import functools
import hashlib
import json
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd
from benchmarks import oracle, random_problems, soak_report, statuses, workloads
from benchmarks.random_problems import KINDS, SHAPES, SOLVABLE, Instance
from benchmarks.soak_report import LIMITS, Limits, Outcome, distance

BATCH = 50


def answers(instances: list[Instance]) -> list[oracle.Answer]:
    """The oracle's answers, kept in a temporary folder until the code that made them changes."""
    sources = b"".join(Path(module.__file__).read_bytes() for module in (oracle, random_problems, workloads))
    path = Path(tempfile.gettempdir()) / f"didiff-soak-{hashlib.sha256(sources).hexdigest()[:16]}.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    if missing := [one for one in instances if str(one.seed) not in known]:
        known |= {str(one.seed): oracle.answer(one.original, one.w) for one in missing}
        with tempfile.NamedTemporaryFile("w", delete=False) as draft:
            json.dump(known, draft, default=np.ndarray.tolist)
        Path(draft.name).replace(path)
    return [oracle.Answer(*known[str(one.seed)]) for one in instances]


@functools.cache
def batch_solver(shape: str):
    """From a batch of (arrays, w) to the solutions and the gradients of w.x in all the arrays."""

    def loss(arrays, w):
        coupling = dd.Banded() if SHAPES[shape].chain else None
        problem = workloads.problem(arrays | SHAPES[shape].graph())
        solution = dd.solve(problem, dd.InteriorPoint(coupling=coupling), throw=False)
        return jnp.sum(w * solution.x), dict(
            x=solution.x,
            others=(solution.z, solution.nu, solution.lam, solution.value),
            status=statuses.index(solution.status),
            steps=solution.stats.steps,
            certified=solution.stats.certified,
        )

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))


def judge(instance: Instance, answer: oracle.Answer, gradients: dict, result: dict, limits: Limits) -> Outcome:
    status, units = statuses.NAMES[result["status"]], instance.units
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((gradients, result)))
    errors, judged = {}, False
    if status == "solved" and instance.kind not in SOLVABLE:
        errors[instance.kind] = np.inf, 0
    elif status == "solved":
        x = units["x"] * result["x"]
        errors["rows"] = oracle.violation(instance.original, x), limits.rows
        if answer.status == "solved":
            errors["objective"] = distance(oracle.objective(instance.original, x), answer.value), limits.objective
        if answer.x is not None:
            errors["x"] = distance(x, answer.x), limits.x
        if judged := bool(answer.gradients) and answer.margin > limits.margin:
            for key, expected in answer.gradients.items():
                factor = units["objective"] * units["x"] if key == "q" else units[key]
                errors[f"gradient in {key}"] = distance(factor * gradients[key], expected), limits.gradient
    wrong = {name: error for name, (error, limit) in errors.items() if not error <= limit}
    return Outcome(instance, status, int(result["steps"]), bool(result["certified"]), finite, judged, wrong)


def _solve_batch(batch: list[Instance], dtype: str):
    """Each instance's gradients and result. A short batch is filled up, so that a shape compiles once."""
    inputs = [(workloads.split(one.data)[0], one.w * one.units["x"]) for one in batch]
    inputs += inputs[:1] * (BATCH - len(batch))
    with jax.enable_x64(dtype == "float64"):
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *inputs)
        leaves, structure = jax.tree.flatten(jax.device_get(batch_solver(batch[0].shape)(*stacked)))
    return [structure.unflatten(leaf[i] for leaf in leaves) for i in range(len(batch))]


def run(seeds: Iterable[int], dtype: str, shapes: Iterable[str] = SHAPES) -> list[Outcome]:
    instances = [random_problems.instance(seed) for seed in seeds]
    outcomes = []
    for shape in shapes:
        group = [one for one in instances if one.shape == shape]
        results = [pair for at in range(0, len(group), BATCH) for pair in _solve_batch(group[at : at + BATCH], dtype)]
        for one, answer, (gradients, result) in zip(group, answers(group), results, strict=True):
            outcomes.append(judge(one, answer, gradients, result, LIMITS[dtype]))
    return sorted(outcomes, key=lambda outcome: outcome.instance.seed)


def report(dtype: str, outcomes: list[Outcome], listed: int) -> bool:
    """Print the table and the first seeds of each sort of failure. True if the soak is passed."""
    groups = {}
    for kind in KINDS:
        for scaled, suffix in (False, ""), (True, ", badly scaled"):
            groups[kind + suffix] = [o for o in outcomes if (o.instance.kind, o.instance.scaled) == (kind, scaled)]
    solvable = [o for o in outcomes if o.instance.kind in SOLVABLE]
    for shape in SHAPES:
        groups[f"solvable, {shape} shape"] = [o for o in solvable if o.instance.shape == shape]
    soak_report.table(f"Soak in {dtype}", groups | {"**all solvable**": solvable})

    failures = {
        "NaN": [o for o in outcomes if not o.finite],
        "wrong but ok": [o for o in outcomes if o.wrong],
        "solvable but not ok": [o for o in solvable if o.status != "solved"],
        "cause not named": [o for o in outcomes if o.instance.kind not in (*SOLVABLE, o.status)],
    }
    soak_report.list_failures(failures, listed)
    few_unsolved = len(failures["solvable but not ok"]) <= (1 - LIMITS[dtype].share_ok) * len(solvable)
    return few_unsolved and not failures["NaN"] and not failures["wrong but ok"]


def main() -> None:
    options = soak_report.command_line(__doc__, SHAPES, count=10_000).parse_args()
    seeds = options.seeds or range(options.count)
    passed = [report(dtype, run(seeds, dtype, options.shape), options.list) for dtype in options.precision]
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
