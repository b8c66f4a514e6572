"""CVXPY models on grids, meshes and trees, as layers, beside Clarabel's solve alone.

    python -m benchmarks.sparse [--side 128] [--only flow tree] [--structure]

A time covers a solve and its gradient in float64. The error in x is against Clarabel at its tightest, and that of the
gradient against a difference in one direction. Memory is that of XLA's temporary buffers. `--structure`
only builds the layers.
"""

import argparse
import time
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

from benchmarks import tables
from didiff.cvxpy import CvxpyLayer

# A problem, its one parameter, which has a value, and the variable to return.
Model = tuple[cp.Problem, cp.Parameter, cp.Variable]

# Clarabel seldom reaches these, and returns the best point that it has.
TIGHTEST = dict(tol_gap_abs=1e-15, tol_gap_rel=1e-15, tol_feas=1e-15, max_iter=35)


def differences(edges: np.ndarray) -> sp.csr_array:
    return sp.csr_array((np.tile([1.0, -1.0], len(edges)), (np.repeat(np.arange(len(edges)), 2), edges.ravel())))


def grid(side: int) -> sp.csr_array:
    nodes = np.arange(side**2).reshape(side, side)
    return differences(np.vstack([np.column_stack([one[:-1].ravel(), one[1:].ravel()]) for one in (nodes, nodes.T)]))


def planar(rng: np.random.Generator, count: int) -> tuple[np.ndarray, sp.csr_array]:
    points = rng.random((count, 2))
    corners = np.sort(Delaunay(points).simplices, axis=1)
    return points, differences(np.unique(corners[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2), axis=0))


def given(value: np.ndarray) -> cp.Parameter:
    return cp.Parameter(value.shape, value=value)


def picture(rng: np.random.Generator, side: int) -> cp.Parameter:
    row, column = np.indices((side, side)) / side
    return given((np.hypot(row - 0.4, column - 0.5) < 0.3) + (row > 0.8) / 2 + 0.2 * rng.normal(size=(side, side)))


def anisotropic(rng: np.random.Generator, side: int) -> Model:
    x, noisy = cp.Variable((side, side)), picture(rng, side)
    variation = cp.sum(cp.abs(cp.diff(x, axis=0))) + cp.sum(cp.abs(cp.diff(x, axis=1)))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) + 0.2 * variation)), noisy, x


def isotropic(rng: np.random.Generator, side: int) -> Model:
    x, noisy = cp.Variable((side, side)), picture(rng, side)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) + 0.2 * cp.tv(x))), noisy, x


def _flow(rng: np.random.Generator, D: sp.csr_array) -> Model:
    x, cost = cp.Variable(D.shape[0]), given(rng.normal(size=D.shape[0]))
    balances = D.T @ x == D.T @ rng.uniform(-0.5, 0.5, D.shape[0])
    return cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + cost @ x), [balances, x >= -1, x <= 1]), cost, x


def flow(rng: np.random.Generator, side: int) -> Model:
    return _flow(rng, grid(side))


def planar_flow(rng: np.random.Generator, side: int) -> Model:
    return _flow(rng, planar(rng, side**2)[1])


def obstacle(rng: np.random.Generator, side: int) -> Model:
    points, D = planar(rng, side**2)
    x, floor = cp.Variable(side**2), given(np.sin(9 * points).prod(1) + 0.01 * rng.normal(size=side**2))
    return cp.Problem(cp.Minimize(cp.sum_squares(D @ x) + 30 / side**2 * cp.sum(x)), [x >= floor]), floor, x


def tree(rng: np.random.Generator, side: int) -> Model:
    """Control of four states over a binary tree with side^2 / 16 scenarios."""
    nodes = side**2 // 8 - 1
    s, u, noise = cp.Variable((nodes, 4)), cp.Variable((nodes, 2)), given(0.3 * rng.normal(size=(nodes, 4)))
    A, B, parent = np.eye(4) + 0.1 * rng.normal(size=(4, 4)), rng.normal(size=(2, 4)), np.arange(nodes - 1) // 2
    moves = [s[0] == noise[0], s[1:] == s[parent] @ A + u[parent] @ B + noise[1:], u <= 0.2, u >= -0.2]
    return cp.Problem(cp.Minimize(cp.sum_squares(s) + cp.sum_squares(u)), moves), noise, u


MODELS = {model.__name__: model for model in (anisotropic, isotropic, flow, planar_flow, obstacle, tree)}


def measure(name: str, side: int, only_build: bool) -> None:
    rng = np.random.default_rng(0)
    problem, parameter, variable = MODELS[name](rng, side)
    start = time.perf_counter()
    layer, probe = CvxpyLayer(problem, [parameter], [variable], throw=False), rng.normal(size=variable.shape)
    built = time.perf_counter() - start
    if only_build:
        print(f"{name}, built in {built:.1f} s:\n{layer.structure}\n")
        return

    def loss(value: jax.Array) -> tuple:
        (x,), solution = layer.solve(value)
        return jnp.sum(probe * x), (x, solution.status, solution.stats.steps)

    start = time.perf_counter()
    both = jax.jit(jax.value_and_grad(loss, has_aux=True)).lower(parameter.value).compile()
    compiling, megabytes = time.perf_counter() - start, both.memory_analysis().temp_size_in_bytes / 1e6

    def timed(value: np.ndarray) -> tuple:
        start = time.perf_counter()
        return jax.device_get(both(value)), time.perf_counter() - start

    move, step = rng.normal(size=parameter.shape), 1e-7
    ((here, (x, status, steps)), gradient), first = timed(parameter.value)
    ((there, _), _), seconds = timed(parameter.value + step * move)
    slope = np.sum(gradient * move)
    problem.solve(cp.CLARABEL, ignore_dpp=True)  # With its parameter, CVXPY would make a dense matrix of these sizes.
    clarabel = problem.solver_stats.solve_time
    problem.solve(cp.CLARABEL, ignore_dpp=True, **TIGHTEST)
    errors = np.abs(x - variable.value).max(), abs((there - here) / step - slope) / max(abs(slope), 1)
    times = (f"{one:.3g}" for one in (built, compiling + first, seconds, clarabel, clarabel / seconds))
    tables.row(name, status.name, f"{steps}", *(f"{error:.0e}" for error in errors), *times, f"{megabytes:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--structure", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", category=UserWarning, module="cvxpy")
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    if not options.structure:
        seconds = (f"{name} (s)" for name in ("Building", "First call", "didiff", "Clarabel"))
        columns = "Model", "Status", "Steps", "Error in x", "In the gradient", *seconds, "Speed-up", "MB"
        tables.header(f"Sparse models of side {options.side}", *columns)
    for name in options.only:
        measure(name, options.side, options.structure)


if __name__ == "__main__":
    main()
