"""Two seeded families of QPs whose blocks share their last variables, and their forms without blocks.

The arrays are those of `workloads`, but any of them may have a leading axis of 1, and `P` lists diagonals.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

import didiff as dd
from problems.conic.form import Cone, Conic, Rows
from problems.qp.workloads import Central, Data, scatter


class Workload(NamedTuple):
    data: Data
    shared: int

    @property
    def mask(self) -> np.ndarray:
        n = self.data["q"].shape[1]
        return np.arange(n) >= n - self.shared

    @property
    def columns(self) -> np.ndarray:
        """The place of each block's entries in the central form, which ends in one copy of the shared ones."""
        count, n = self.data["q"].shape
        own = np.arange(count * (n - self.shared)).reshape(count, -1)
        return np.hstack([own, np.tile(own.size + np.arange(self.shared), (count, 1))])

    def summed(self, values: np.ndarray) -> np.ndarray:
        """A value for each block's entries, as one for each central variable."""
        return np.bincount(self.columns.ravel(), np.broadcast_to(values, self.columns.shape).ravel())

    def layer(self, arrays: Data) -> jax.Array:
        blocks = dd.QPBlocks(**arrays | dict(P=dd.Diagonal(arrays["P"])), shared=self.mask)
        return dd.solve(dd.Problem(blocks)).x

    def central(self) -> Central:
        count, n = self.data["q"].shape
        columns = self.columns
        spread = sparse.identity(columns.max() + 1, format="csr")[columns.ravel()]

        def rows(left: str, right: str) -> tuple[sparse.csc_matrix, np.ndarray]:
            matrices = self.data.get(left, np.zeros((1, 0, n)))
            matrices = np.broadcast_to(matrices, (count, *matrices.shape[1:]))
            rhs = np.broadcast_to(self.data.get(right, 0.0), matrices.shape[:2])
            return (scatter(matrices) @ spread).tocsc().sorted_indices(), rhs.flatten()

        lower = np.empty(spread.shape[1])
        lower[columns] = self.data["lower"]
        P = sparse.diags(self.summed(self.data["P"]), format="csc")
        return Central(
            P, self.summed(self.data["q"]), *rows("A", "b"), *rows("G", "h"), lower, np.full_like(lower, np.inf)
        )

    def conic(self) -> Conic:
        qp = self.central()
        G, h = qp.inequalities()
        rows = [Rows(Cone("zero"), -qp.A.tocsr(), qp.b), Rows(Cone("nonnegative"), -G, h)]
        return Conic(qp.q, [part for part in rows if part.count], qp.P)


def svm(count: int = 20_000, weights: int = 20, seed: int = 0) -> Workload:
    """A support-vector machine on synthetic classes that overlap. A block is a sample's hinge loss, and the weights."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((count, weights))
    features[:, -1] = 1
    truth = rng.standard_normal(weights) / np.sqrt(weights)
    labels = np.sign(features @ truth + 0.4 * rng.standard_normal(count))
    is_weight = np.arange(1 + weights)[None] > 0
    data = dict(
        P=0.01 * is_weight,
        q=rng.uniform(0.5, 1.5, (count, 1)) * ~is_weight,  # how much each sample counts
        G=-np.column_stack([np.ones(count), labels[:, None] * features])[:, None],
        h=-np.ones((1, 1)),
        lower=np.where(is_weight, -np.inf, 0.0),
    )
    return Workload(data, weights)


def svm_dual(workload: Workload) -> Central:
    """The dual, in a multiplier for each sample and then the weights, which are a weighted sum of the samples."""
    data = workload.data
    count = len(data["q"])
    ridge = count * data["P"][0, 1:]
    free = np.full(workload.shared, np.inf)
    return Central(
        P=sparse.diags(np.r_[np.zeros(count), ridge], format="csc"),
        q=np.r_[-np.ones(count), np.zeros(workload.shared)],
        A=sparse.hstack([sparse.csc_matrix(data["G"][:, 0, 1:].T), sparse.diags(ridge)], format="csc"),
        b=np.zeros(workload.shared),
        G=sparse.csc_matrix((0, count + workload.shared)),
        h=np.zeros(0),
        lower=np.r_[np.zeros(count), -free],
        upper=np.r_[data["q"][:, 0], free],
    )


def two_stage(count: int = 5000, plants: int = 4, markets: int = 3, seed: int = 0) -> Workload:
    """Capacities are built before demand and outages are known. A block is a scenario's shipments and shortfalls."""
    rng = np.random.default_rng(seed)
    routes = plants * markets
    n = routes + markets + plants
    shipped, unmet, capacity = np.split(np.identity(n), [routes, routes + markets])
    shipped = shipped.reshape(plants, markets, n)
    costs = np.r_[rng.uniform(0.5, 2, routes), np.full(markets, 8.0), rng.uniform(0.8, 1.2, plants)]
    available = rng.uniform(0.6, 1, (count, plants, 1))
    data = dict(
        P=rng.uniform(0.2, 0.6, (1, n)),
        q=costs * rng.uniform(0.8, 1.2, (count, n)),
        A=(shipped.sum(axis=0) + unmet)[None],
        b=rng.lognormal(0.5, 0.4, (count, markets)),
        G=shipped.sum(axis=1) - available * capacity,
        h=np.zeros((1, plants)),
        lower=np.zeros((1, n)),
    )
    return Workload(data, plants)


WORKLOADS = {"svm": svm, "two_stage": two_stage}
