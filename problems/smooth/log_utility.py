"""Proportional fairness: the most sum(q log x) with x <= cap, where the agents share each resource's budget."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import didiff as dd
from problems.conic.clarabel_form import Standard
from problems.qp.reference import Reference
from problems.qp.workloads import Data


def generate(count: int, resources: int = 4, seed: int = 0) -> Data:
    rng = np.random.default_rng(seed)
    q, cap = rng.uniform(0.5, 1.5, (count, resources)), rng.uniform(0.8, 2.0, (count, resources))
    return dict(q=q, cap=cap, budget=count * rng.uniform(0.7, 1.1, resources))


def layer(arrays: Data) -> jax.Array:
    agents = dd.ConvexBlocks(
        lambda x, p: -p["q"] @ jnp.log(x),
        jnp.ones(arrays["q"].shape[1]),
        dict(q=arrays["q"], cap=arrays["cap"]),
        lower=0.0,
        upper=lambda p: p["cap"],
        coupling_ineq=lambda x, p: x,
    )
    return dd.solve(dd.Problem(agents, ineq_rhs=arrays["budget"])).x


def exact(data: Data, w: np.ndarray) -> Reference:
    """The agents below their caps share what the others leave, in proportion to q."""
    q, cap = data["q"], data["cap"]
    free, settled = np.ones(q.shape, bool), False
    while not settled:
        left = data["budget"] - np.sum(cap * ~free, axis=0)
        share = left / np.sum(q * free, axis=0)
        below = free & (q * share < cap)
        free, settled = below, np.array_equal(below, free)
    x = np.where(free, q * share, cap)
    return Reference(x, free * share * (w - np.sum(w * x * free, axis=0) / left))


def standard(data: Data) -> Standard:
    """For Clarabel, in the variables (x, t): budgets and caps, then each (t, 1, x) in an exponential cone."""
    count, resources = data["q"].shape
    identity = sparse.identity(count * resources)
    A = sparse.bmat(
        [
            [sparse.kron(np.ones((1, count)), sparse.identity(resources)), None],
            [identity, None],
            [sparse.kron(identity, [[0], [0], [-1]]), sparse.kron(identity, [[-1], [0], [0]])],
        ],
        format="csc",
    )
    A.eliminate_zeros()
    b = np.r_[data["budget"], data["cap"].ravel(), np.tile([0, 1, 0], count * resources)]
    q = np.r_[np.zeros(count * resources), -data["q"].ravel()]
    cones = [clarabel.NonnegativeConeT((count + 1) * resources), *[clarabel.ExponentialConeT()] * (count * resources)]
    return Standard(sparse.csc_matrix((len(q), len(q))), q, A, b, cones)
