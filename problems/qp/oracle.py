"""What can be said for certain about a small, well-scaled, possibly degenerate QP, by Clarabel and dense algebra."""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from problems.conic.clarabel_form import Standard, solve
from problems.qp.workloads import Central, Data, centralise

STATUSES = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
# Curvatures, singular values and margins below this are too near zero to build a verdict on.
CLEAR = 1e-3


class Answer(NamedTuple):
    """`x` is None unless it is unique. `gradients` has those of w.x in q, d and e that exist.

    `margin` is the distance to a kink: the least, over the inequalities, of the larger of slack and multiplier.
    """

    status: str
    value: float = np.nan
    x: np.ndarray | None = None
    gradients: Data | None = None
    margin: float = 0.0


def _rows(qp: Central) -> tuple[np.ndarray, np.ndarray, int]:
    """All constraints, equalities first, and how many those are. A fixed variable counts as an equality."""
    identity, fixed = np.identity(len(qp.q)), qp.lower == qp.upper
    floored, capped = ~fixed & (qp.lower > -np.inf), ~fixed & (qp.upper < np.inf)
    rows = np.vstack([qp.A.toarray(), identity[fixed], qp.G.toarray(), -identity[floored], identity[capped]])
    rhs = np.r_[qp.b, qp.lower[fixed], qp.h, -qp.lower[floored], qp.upper[capped]]
    return rows, rhs, len(qp.b) + int(fixed.sum())


def answer(data: Data, w: np.ndarray) -> Answer:
    qp = centralise(data)
    rows, rhs, equalities = _rows(qp)
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(rhs) - equalities)]
    for tol in 1e-11, 1e-8:
        result = solve(Standard(sparse.triu(qp.P, format="csc"), qp.q, sparse.csc_matrix(rows), rhs, cones), tol)
        if status := STATUSES.get(str(result.status)):
            break
    if status != "solved":
        return Answer(status or "unknown")

    slack, multiplier = np.array(result.s), np.array(result.z)
    is_equality = np.arange(len(rhs)) < equalities
    binding = is_equality | ((multiplier > CLEAR) & (multiplier > 100 * slack))
    margin = np.maximum(slack, multiplier * binding)[~is_equality & rows.any(axis=1)].min(initial=np.inf)

    # Every optimum lies on the face C x = c of the binding rows. It is unique if P curves in all directions Z
    # along that face, and then x = C^+ c - Z (Z'PZ)^-1 Z' (q + P C^+ c).
    P, C = qp.P.toarray(), rows[binding]
    left, singular, right = np.linalg.svd(C)
    rank = int(np.sum(singular > 1e-10))
    Z = right[rank:].T
    curvature = Z.T @ P @ Z
    if np.r_[singular[:rank], np.linalg.eigvalsh(curvature)].min() < CLEAR:
        return Answer(status, result.obj_val)
    pseudoinverse = right[:rank].T / singular[:rank] @ left[:, :rank].T
    compliance = Z @ np.linalg.solve(curvature, Z.T)
    on_face = pseudoinverse @ rhs[binding]
    x = on_face - compliance @ (qp.q + P @ on_face)
    if np.max(rows @ x - rhs) > 1e-9 or np.abs(x - result.x).max() > CLEAR:
        return Answer(status, result.obj_val)

    gradients = {}
    if margin > CLEAR:
        in_q = -compliance @ w.ravel()
        gradients["q"] = in_q.reshape(w.shape)
        if rank == len(C):  # Of dependent rows, none can be moved alone.
            in_rhs = np.zeros(len(rhs))
            in_rhs[binding] = pseudoinverse.T @ (w.ravel() + P @ in_q)
            ends = {"d": len(qp.b), "e": equalities + len(qp.h)}
            gradients |= {key: in_rhs[end - len(data[key]) : end] for key, end in ends.items() if key in data}
    return Answer(status, x @ P @ x / 2 + qp.q @ x, x.reshape(w.shape), gradients, margin)


def objective(data: Data, x: np.ndarray) -> float:
    curved = data["P"] * x if data["P"].ndim == 2 else np.einsum("Nij,Nj->Ni", data["P"], x)
    return float(np.sum(x * (curved / 2 + data["q"])))


def violation(data: Data, x: np.ndarray) -> float:
    """The largest amount by which x misses a constraint, relative to the size of that row's terms."""
    rows, rhs, equalities = _rows(centralise(data))
    excess = (rows @ x.ravel() - rhs) / (1 + np.abs(rows) @ np.abs(x.ravel()))
    return float(np.r_[np.abs(excess[:equalities]), excess[equalities:], 0].max())
