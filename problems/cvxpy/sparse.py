"""CVXPY models on grids, meshes and trees."""

from collections.abc import Callable

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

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


def differentiated(layer: CvxpyLayer, probe: np.ndarray) -> Callable:
    """From the parameter's value to probe.x, x and the steps, and to the gradient of the first."""

    def loss(value: jax.Array) -> tuple:
        (x,), solution = layer.solve(value)
        return jnp.sum(probe * x), (x, solution.stats.steps)

    return jax.jit(jax.value_and_grad(loss, has_aux=True))
