"""Random expressions with corners, written in plain JAX, judged against Clarabel and against differences.

Each seed is one nesting of `abs`, `maximum`, norms and smooth terms, in the objective and perhaps in a local and a
coupling row. It compiles once, and is solved for many sets of data, some of whose weights are zero. It is then
solved for a quarter as many with a negative weight, which must be refused or end at a local minimum.
"""

import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd

N = 6  # variables
LIMITS = {"float64": (1e-4, 1e-4), "float32": (1e-2, 2e-2)}  # on x, which Clarabel knows to five digits, and on slopes

JAX = SimpleNamespace(
    abs=jnp.abs,
    maximum=jnp.maximum,
    minimum=jnp.minimum,
    relu=jax.nn.relu,
    clip=lambda a: jnp.clip(a, min=-0.5),
    max=lambda a: jnp.max(a, axis=1),
    norm=lambda a, order: jnp.linalg.norm(a, order, axis=1),
    hypot=jnp.hypot,
    square=jnp.square,
    softplus=jax.nn.softplus,
)
CVXPY = SimpleNamespace(
    abs=cp.abs,
    maximum=cp.maximum,
    minimum=cp.minimum,
    relu=cp.pos,
    clip=lambda a: cp.maximum(a, -0.5),
    max=lambda a: cp.max(a, axis=1),
    norm=lambda a, order: cp.norm(a, order, axis=1),
    hypot=lambda a, b: cp.norm(cp.vstack([a, b]), 2, axis=0),
    square=cp.square,
    softplus=cp.logistic,
)


class Writer:
    """Writes the expressions of a seed with one library's functions. Each call of `data` gives an array of a shape."""

    def __init__(self, seed: int, library: SimpleNamespace, x: Any, data: Callable[..., Any]):
        self.rng, self.lib, self.x, self.data = np.random.default_rng(seed), library, x, data
        self.smooth, self.norms = (self.rng.random(2) < 0.4).tolist()

    def affine(self, size: int) -> Any:
        return self.data(size, N) @ self.x + self.data(size)

    def convex(self, size: int, depth: int) -> Any:
        lib, width = self.lib, int(self.rng.integers(2, 5))

        def inner(size: int = size) -> Any:
            return self.convex(size, depth - 1)

        def table(column: Any) -> Any:
            return column.reshape((size, width), order="C")

        leaves = [
            lambda: lib.abs(self.affine(size)),
            lambda: lib.relu(self.affine(size)),
            lambda: -lib.minimum(self.affine(size), self.affine(size)),
            lambda: lib.max(table(self.affine(size * width))),
            lambda: lib.norm(table(self.affine(size * width)), 1),
            lambda: lib.norm(table(self.affine(size * width)), np.inf),
        ]
        leaves += self.smooth * [lambda: lib.square(self.affine(size)) / 4, lambda: lib.softplus(self.affine(size))]
        leaves += self.norms * [
            lambda: lib.norm(table(self.affine(size * width)), 2),
            lambda: lib.hypot(self.affine(size), self.affine(size)),
            lambda: lib.norm(table(lib.relu(self.affine(size * width))), 2),
        ]
        branches = [
            lambda: lib.maximum(inner(), inner()),
            lambda: lib.relu(inner() - 1),
            lambda: lib.clip(inner() + self.affine(size)),
            lambda: inner() / 2 + inner(),
            lambda: lib.max(table(inner(size * width))),
        ]
        choices = branches if depth and self.rng.random() < 0.7 else leaves
        return choices[self.rng.integers(len(choices))]()

    def problem(self, target: Any, weights: Any) -> tuple[Any, list[Any]]:
        """The objective, and the left sides of up to two constraints."""
        x, objective = self.x, self.lib.square(self.x - target).sum() / 2
        objective += weights[0] * self.convex(2, 2).sum() + weights[1] * self.lib.abs(x).sum()
        return objective, [weights[2] * self.convex(2, 1) for _ in range(self.rng.integers(3))]


class Model:
    """One seed's problem. Its constraints have the right-hand sides `limits`."""

    def __init__(self, seed: int):
        self.seed, self.shapes = seed, []
        writer = Writer(seed, CVXPY, cp.Variable(N), lambda *shape: self.shapes.append(shape) or np.ones(shape))
        self.rows = len(writer.problem(np.zeros(N), np.ones(3))[1])
        self.solve = jax.jit(jax.value_and_grad(self._loss, (0, 1), has_aux=True))
        self.values = jax.jit(jax.vmap(self.written, (0, None, None, None)))

    def written(self, x: Any, target: Any, weights: Any, arrays: list[Any], library: Any = JAX) -> tuple[Any, list]:
        supply = iter(arrays)
        return Writer(self.seed, library, x, lambda *_: next(supply)).problem(target, weights)

    def _loss(self, target: Any, weights: Any, arrays: list[Any], limits: Any) -> tuple[jax.Array, dd.Solution]:
        def row(index: int) -> Callable[[jax.Array], jax.Array]:
            return lambda x: self.written(x, target, weights, arrays)[1][index] - limits[index]

        rows = {name: row(index) for index, name in enumerate(["ineq", "coupling_ineq"][: self.rows])}
        blocks = dd.ConvexBlocks(lambda x: self.written(x, target, weights, arrays)[0], jnp.zeros(N), **rows)
        solution = dd.solve(dd.Problem(blocks), throw=False)
        return solution.x[0] @ jnp.cos(jnp.arange(N, dtype=target.dtype)), solution


def outcome(model: Model, draw: int, convex: bool, dtype: str) -> str:
    """One of "right" and "refused", or what went wrong."""
    rng = np.random.default_rng([model.seed, draw, convex])
    target, arrays = 2 * rng.normal(size=N), [rng.normal(size=shape) for shape in model.shapes]
    weights = 10 ** rng.uniform(-1.5, 1, 3) * [rng.random() > 0.15, rng.random() > 0.3, 1]
    if not convex:
        weights[rng.integers(2 + bool(model.rows))] = -(10 ** rng.uniform(-2, 0))
    with jax.enable_x64(True):
        at_anchor = model.values(rng.normal(size=(1, N)), target, weights, arrays)[1]
        limits = np.reshape(at_anchor, (model.rows, 2)) + 10 ** rng.uniform(-2, 1, (model.rows, 2))

    def solved(target: np.ndarray, weights: np.ndarray, dtype: str) -> tuple[tuple[float, dd.Solution], tuple]:
        with jax.enable_x64(dtype == "float64"):
            inputs = jax.tree.map(lambda leaf: leaf.astype(dtype), (target, weights, arrays, limits))
            return jax.device_get(model.solve(*inputs))

    (_, solution), slopes = solved(target, weights, dtype)
    x, (x_limit, slope_limit) = np.asarray(solution.x[0], float), LIMITS[dtype]
    if not solution.ok:
        return "refused" if not convex and solution.status == dd.Status.not_convex else solution.status.name

    def judged(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective at each, and its largest violation."""
        with jax.enable_x64(True):
            costs, rows = jax.device_get(model.values(points, target, weights, arrays))
        return costs, np.max(np.reshape(rows, (model.rows, len(points), 2)) - limits[:, None], (0, 2), initial=-1)

    if not convex:
        costs, excess = judged(x + np.vstack([np.zeros(N), 1e-3 * rng.normal(size=(999, N))]))
        is_minimum = excess[0] < x_limit and costs[excess <= 0].min(initial=np.inf) > costs[0] - x_limit / 100
        return "right" if is_minimum else "wrong: no local minimum"

    variable = cp.Variable(N)
    objective, rows = model.written(variable, target, weights, arrays, CVXPY)
    reference = cp.Problem(cp.Minimize(objective), [row <= limit for row, limit in zip(rows, limits, strict=True)])
    reference.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    if np.abs(x - variable.value).max() > x_limit * max(1, np.abs(x).max()):
        costs, excess = judged(np.stack([x, variable.value]))
        if excess[0] > 1e-12 or costs[0] > costs[1]:  # Otherwise it is Clarabel that stopped short.
            return "wrong x"

    # Weights only rise, since some are zero. The point may be a kink, so one side that agrees is enough.
    moves = rng.normal(size=N), rng.random(3)
    slope, here = sum(map(np.dot, slopes, moves)), solved(target, weights, "float64")[0][0]
    for step in 1e-6, -1e-6, 1e-8:
        there = solved(target + step * moves[0], weights + step * moves[1], "float64")[0][0]
        if abs((there - here) / step - slope) <= slope_limit * max(1, abs(slope)):
            return "right"
    return "wrong gradient" if np.isfinite(slope) else "no gradient"


def run(seed: int, draws: int, dtype: str = "float64") -> tuple[list[str], list[str]]:
    """The outcomes of the convex draws, and of the others."""
    model = Model(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        convex = [outcome(model, draw, True, dtype) for draw in range(draws)]
    return convex, [outcome(model, draw, False, dtype) for draw in range(draws // 4)]
