"""Three seeded families of coupled blocks, one for each of the second-order, exponential and semidefinite cones.

Each is written twice: as a user would give it to didiff, and as one sparse conic program with the same variables laid
end to end. Every block's cost has the term q.x, in which the gradient is taken.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import didiff as dd
from problems.conic.form import Cone, Conic, Rows, batched
from problems.qp.layers import Layer
from problems.qp.workloads import Data, scatter

ZERO = Cone("zero")
NONNEGATIVE = Cone("nonnegative")


class Workload(NamedTuple):
    data: Data
    layer: Layer
    central: Conic


def _local(cone: Cone, count: int, matrix: np.ndarray, offset: np.ndarray | float) -> Rows:
    """Each block's `matrix @ x + offset` in `cone`. All blocks may share either."""
    matrices = np.broadcast_to(matrix, (count, *matrix.shape[-2:]))
    return Rows(cone, scatter(matrices).tocsr(), np.broadcast_to(offset, matrices.shape[:2]).flatten())


def _budgets(count: int, matrix: np.ndarray, limits: np.ndarray) -> Rows:
    """The sum of the blocks' `matrix @ x` is at most `limits`."""
    matrices = np.broadcast_to(matrix, (count, *matrix.shape[-2:]))
    rows = np.tile(np.arange(len(limits)), (count, 1))
    return Rows(NONNEGATIVE, -scatter(matrices, rows, len(limits)).tocsr(), limits)


def _per_block(arrays: Data) -> Data:
    return {key: value for key, value in arrays.items() if key != "limits"}


def _accounts(arrays: Data) -> jax.Array:
    accounts = dd.ConvexBlocks(
        lambda x, p: p["q"] @ x + p["impact"] @ x**2 / 2,
        jnp.zeros(arrays["q"].shape[1]),
        _per_block(arrays),
        eq=lambda x, p: jnp.sum(x) - 1,
        ineq=lambda x, p: dd.cones.SecondOrder(p["risk"], p["root"] @ x),
        lower=0.0,
        coupling_ineq=lambda x, p: x,
    )
    return dd.solve(dd.Problem(accounts, ineq_rhs=arrays["limits"])).x


def portfolios(count: int = 2000, assets: int = 8, seed: int = 0) -> Workload:
    """Long-only accounts, each with a risk model and a limit on its risk, and a cap on their total of each asset."""
    rng = np.random.default_rng(seed)
    volatility = np.linspace(0.5, 1.5, assets)
    root = (np.identity(assets) + 0.2 * rng.standard_normal((count, assets, assets))) * volatility
    data = dict(
        q=-volatility - 0.3 * rng.standard_normal((count, assets)),
        impact=rng.uniform(0.5, 1.5, (count, assets)),
        root=root,
        risk=np.linalg.norm(root.mean(axis=2), axis=1) * rng.uniform(1.05, 1.8, count),
        limits=np.full(assets, 1.3 * count / assets),
    )
    offsets = np.column_stack([data["risk"], np.zeros((count, assets))])
    rows = [
        _local(ZERO, count, np.ones((1, assets)), -1.0),
        _local(NONNEGATIVE, count, np.identity(assets), 0.0),
        _budgets(count, np.identity(assets), data["limits"]),
        _local(Cone("second_order", assets + 1), count, np.pad(root, ((0, 0), (1, 0), (0, 0))), offsets),
    ]
    return Workload(data, _accounts, Conic(data["q"].ravel(), batched(rows), sparse.diags(data["impact"].ravel())))


def _transmitters(arrays: Data) -> jax.Array:
    channels = len(arrays["limits"])

    def limits(x: jax.Array, p: Data) -> tuple:
        power, rate = jnp.split(x, 2)
        return jnp.sum(power) - p["battery"], dd.cones.Exponential(rate, 1.0, 1 + p["gain"] * power)

    transmitters = dd.ConvexBlocks(
        lambda x, p: p["q"] @ x,
        jnp.zeros(2 * channels),
        _per_block(arrays),
        ineq=limits,
        lower=np.repeat([0.0, -np.inf], channels),
        coupling_ineq=lambda x, p: p["leak"] * x[:channels],
    )
    return dd.solve(dd.Problem(transmitters, ineq_rhs=arrays["limits"])).x


def radios(count: int = 2000, channels: int = 4, seed: int = 0) -> Workload:
    """Transmitters that buy rates up to log(1 + gain power), with a cap on the interference in each channel."""
    rng = np.random.default_rng(seed)
    size = count, channels
    data = dict(
        q=np.hstack([rng.uniform(0.05, 0.15, size), -rng.uniform(0.5, 1.5, size)]),
        gain=0.2 + rng.exponential(2.0, size),
        leak=rng.uniform(0.5, 1.5, size),
        battery=rng.uniform(1, 4, count),
        limits=count * rng.uniform(0.35, 0.55, channels),
    )
    power, rate = np.split(np.identity(2 * channels), 2)
    cones = np.zeros((count, channels, 3, 2 * channels))
    cones[:, :, 0] = rate
    cones[:, :, 2] = data["gain"][..., None] * power
    rows = [
        _local(NONNEGATIVE, count, power, 0.0),
        _local(NONNEGATIVE, count, -power.sum(axis=0, keepdims=True), data["battery"][:, None]),
        _budgets(count, data["leak"][..., None] * power, data["limits"]),
        _local(Cone("exponential", 3), count, cones.reshape(count, -1, 2 * channels), np.tile([0.0, 1, 1], channels)),
    ]
    return Workload(data, _transmitters, Conic(data["q"].ravel(), batched(rows)))


def _triangle(order: int) -> np.ndarray:
    """The place of each entry of a symmetric matrix in a list of its lower triangle."""
    places = np.zeros((order, order), int)
    places[np.tril_indices(order)] = np.arange(order * (order + 1) // 2)
    return np.maximum(places, places.T)


def _sites(arrays: Data) -> jax.Array:
    places = _triangle(len(arrays["limits"]))
    sites = dd.ConvexBlocks(
        lambda x, p: p["q"] @ x + jnp.sum(x[places] ** 2) / 2,
        jnp.zeros(arrays["q"].shape[1]),
        _per_block(arrays),
        ineq=lambda x, p: (jnp.trace(x[places]) - p["variance"], dd.cones.Semidefinite(x[places])),
        coupling_ineq=lambda x, p: jnp.diag(x[places]),
    )
    return dd.solve(dd.Problem(sites, ineq_rhs=arrays["limits"])).x


def covariances(count: int = 2000, order: int = 4, seed: int = 0) -> Workload:
    """The covariance matrices nearest to noisy estimates, with a cap on each trace and on each variance's total."""
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((count, order, order)) / np.sqrt(order)
    estimate = factor @ factor.mT + 0.4 * rng.standard_normal(factor.shape)
    places = _triangle(order)
    entries = np.identity(places.max() + 1)[places.ravel()]
    diagonal = entries[:: order + 1]
    data = dict(
        q=-estimate.reshape(count, -1) @ entries,
        variance=order * rng.uniform(0.7, 1.5, count),
        limits=count * rng.uniform(0.7, 0.9, order),
    )
    rows = [
        _local(NONNEGATIVE, count, -diagonal.sum(axis=0, keepdims=True), data["variance"][:, None]),
        _budgets(count, diagonal, data["limits"]),
        _local(Cone("semidefinite", order**2), count, entries, 0.0),
    ]
    P = sparse.diags(np.tile(entries.sum(axis=0), count))
    return Workload(data, _sites, Conic(data["q"].ravel(), batched(rows), P))


WORKLOADS = {"portfolios": portfolios, "radios": radios, "covariances": covariances}
