"""The harness of the soaks: draw problems by seed, solve and differentiate them in batches, and judge the answers."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd


class Limits(NamedTuple):
    """The errors above which an answer is wrong, the margin that a gradient needs to be judged, and the goal."""

    rows: float
    objective: float
    x: float
    gradient: float
    margin: float
    share_ok: float


LIMITS = {
    "float64": Limits(rows=1e-6, objective=1e-6, x=1e-5, gradient=1e-5, margin=1e-3, share_ok=0.995),
    "float32": Limits(rows=1e-3, objective=1e-3, x=1e-2, gradient=1e-2, margin=1e-2, share_ok=0.98),
}
Errors = dict[str, tuple[float, float]]  # each with its limit


class Label(NamedTuple):
    """`kind` is solvable, infeasible or unbounded."""

    seed: int
    shape: str
    kind: str
    traits: tuple[str, ...]


class Result(NamedTuple):
    solution: dd.Solution
    gradients: Any


class Outcome(NamedTuple):
    """`wrong` holds the errors above their limits in an answer that is marked ok."""

    label: Label
    status: str
    steps: int
    finite: bool
    wrong: dict[str, float]

    @property
    def right(self) -> bool:
        expected = "solved" if self.label.kind == "solvable" else self.label.kind
        return self.status == expected and self.finite and not self.wrong


class Soak(NamedTuple):
    """A family of problems. Consecutive seeds take the shapes in turn, and a shape compiles once.

    Attributes:
        instance: from a seed and a dtype to a problem, which has a `label`, and as `inputs` a program and a w.
        varied: the part of a program in which w.x is differentiated.
        problem: from a shape, a program and other values for that part to a `dd.Problem`.
        errors: those of a solvable instance's `Result`, given the `Limits`.
        batch: how many are solved under one `vmap`. With 1 there is no `vmap`.
        solver: for each shape.
    """

    shapes: tuple[str, ...]
    instance: Callable[[int, str], Any]
    varied: Callable[[Any], Any]
    problem: Callable[[str, Any, Any], dd.Problem]
    errors: Callable[[Any, Result, Limits], Errors]
    batch: int
    solver: Callable[[str], Any] = lambda shape: None

    def seeds_of(self, shape: str, count: int) -> range:
        """The first seeds that have this shape."""
        return range(self.shapes.index(shape), count * len(self.shapes), len(self.shapes))

    def solve(self, shape: str, inputs: list[tuple[Any, np.ndarray]], dtype: str = "float64") -> list[Result]:
        """Up to a batch of inputs. A short batch is filled up."""

        def stack(*leaves):
            stacked = np.array(leaves, dtype if leaves[0].dtype.kind == "f" else np.int32)
            return stacked if self.batch > 1 else stacked[0]

        filled = inputs + inputs[:1] * (self.batch - len(inputs))
        with jax.enable_x64(dtype == "float64"):
            results = jax.device_get(_solved(self, shape, *jax.tree.map(stack, *filled)))
        leaves, structure = jax.tree.flatten(results)
        return [structure.unflatten(a[i] for a in leaves) for i in range(len(inputs))] if self.batch > 1 else [results]

    def judge(self, instance: Any, result: Result, dtype: str) -> Outcome:
        (solution, gradients), kind, errors = result, instance.label.kind, {}
        if solution.ok:
            errors = self.errors(instance, result, LIMITS[dtype]) if kind == "solvable" else {kind: (np.inf, 0)}
        outputs = solution.x, solution.z, solution.nu, solution.lam, solution.value, gradients
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(outputs))
        wrong = {name: error for name, (error, limit) in errors.items() if not error <= limit}
        return Outcome(instance.label, solution.status.name, int(solution.stats.steps), finite, wrong)

    def run(self, seeds: Iterable[int], dtype: str) -> list[Outcome]:
        outcomes = []
        by_shape = sorted((self.shapes[seed % len(self.shapes)], seed) for seed in seeds)
        for shape, group in itertools.groupby(by_shape, lambda pair: pair[0]):
            instances = (self.instance(seed, dtype) for _, seed in group)
            while batch := list(itertools.islice(instances, self.batch)):
                results = self.solve(shape, [one.inputs for one in batch], dtype)
                outcomes += [self.judge(one, result, dtype) for one, result in zip(batch, results, strict=True)]
        return outcomes


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solved(soak: Soak, shape: str, program: Any, w: jax.Array) -> Result:
    def loss(varied, program, w):
        solution = dd.solve(soak.problem(shape, program, varied), soak.solver(shape), throw=False)
        return jnp.sum(w * solution.x), solution

    def one(program, w):
        gradients, solution = jax.grad(loss, has_aux=True)(soak.varied(program), program, w)
        return Result(solution, gradients)

    return (jax.vmap(one) if soak.batch > 1 else one)(program, w)


def distance(value: Any, expected: Any) -> float:
    return float(np.abs(value - expected).max() / (1 + np.abs(expected).max()))


def faults(outcomes: list[Outcome], dtype: str) -> list[Outcome]:
    """What fails a soak: any NaN, wrong answer or false cause, and the unsolved problems if they are too many."""
    solvable = [one for one in outcomes if one.label.kind == "solvable"]
    unsolved = [one for one in solvable if one.status != "solved"]
    if len(unsolved) <= (1 - LIMITS[dtype].share_ok) * len(solvable):
        unsolved = [one for one in unsolved if one.status in ("infeasible", "unbounded")]
    return [one for one in outcomes if one.wrong or not one.finite] + unsolved
