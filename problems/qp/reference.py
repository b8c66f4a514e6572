"""Solutions and gradients of strictly convex QPs to rounding error, from code that shares nothing with didiff.

PIQP suggests an active set. With C x = c the equalities and the active rows, and K = [[P, C'], [C, 0]],
the solution is K (x, y) = (-q, c). Rows enter and leave until no slack and no multiplier is negative.
Since K is symmetric, the gradient of w.x in q is then the first part of K^-1 (-w, 0).
"""

from typing import NamedTuple

import numpy as np
import piqp
from scipy import sparse
from scipy.sparse.linalg import splu

from problems.qp.workloads import Central, Data, centralise, unbatch


class Reference(NamedTuple):
    x: np.ndarray
    gradient: np.ndarray


def relative_error(value, expected) -> float:
    """In the 2-norm, over all entries. Where zero is expected, it is the absolute error."""
    return float(np.linalg.norm(np.ravel(value) - np.ravel(expected)) / (np.linalg.norm(np.ravel(expected)) or 1))


def run_piqp(qp: Central, tol: float | None = None, dense: bool = False):
    """PIQP's result, set-up included, at its default tolerances unless one is given."""
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    if tol is not None:
        solver.settings.eps_abs = solver.settings.eps_rel = tol
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = tol
    solver.setup(qp.P, qp.q, qp.A, qp.b, qp.G, None, qp.h, qp.lower, qp.upper)
    status = solver.solve()
    if status != piqp.PIQP_SOLVED:
        raise RuntimeError(f"PIQP stopped with {status}")
    return solver.result


def guess_active(qp: Central, result) -> np.ndarray:
    """Which of `qp.inequalities()` have a multiplier above their slack in PIQP's result."""
    slack = np.r_[qp.h - qp.G @ result.x, result.x - qp.lower, qp.upper - result.x]
    return (np.r_[result.z_u, result.z_bl, result.z_bu] > slack)[slack < np.inf]


class SaddleSystem:
    """K = [[P, C'], [C, 0]], factored by SciPy's sparse LU."""

    def __init__(self, P: sparse.spmatrix, C: sparse.spmatrix):
        self.n = P.shape[0]
        self.matrix = sparse.bmat([[P, C.T], [C, None]], format="csr")
        # Variables first and long rows last keeps the fill inside the blocks. The shift makes the matrix
        # quasi-definite, so that this order needs no pivoting; refinement takes the shift out again.
        self.order = np.r_[np.arange(self.n), self.n + np.argsort(C.getnnz(axis=1), kind="stable")]
        shifted = self.matrix - sparse.diags(np.r_[np.zeros(self.n), np.full(C.shape[0], 1e-11)])
        self.factors = splu(
            shifted[self.order][:, self.order].tocsc(),
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, top: np.ndarray, bottom: np.ndarray | float = 0.0, passes: int = 6):
        rhs = np.empty(self.matrix.shape[0])
        rhs[: self.n], rhs[self.n :] = top, bottom
        answer = np.zeros_like(rhs)
        for _ in range(passes):
            answer[self.order] += self.factors.solve((rhs - self.matrix @ answer)[self.order])
        return answer[: self.n], answer[self.n :]


def solve_central(qp: Central, w: np.ndarray, max_rounds: int = 30) -> Reference:
    G, h = qp.inequalities()
    active = guess_active(qp, run_piqp(qp, tol=1e-10))
    for _ in range(max_rounds):
        C, c = sparse.vstack([qp.A, G[active]], format="csr"), np.r_[qp.b, h[active]]
        system = SaddleSystem(qp.P, C)
        x, y = system.solve(-qp.q, c)
        wrong = G @ x - h > 1e-12 * (1 + np.abs(h))
        wrong[active] = y[len(qp.b) :] < -1e-12
        if not wrong.any():
            if np.any(np.abs(C @ x - c) > 1e-11 * (1 + abs(C) @ np.abs(x))):
                raise RuntimeError("the active rows contradict each other")
            return Reference(x, system.solve(-w)[0])
        active ^= wrong
    raise RuntimeError(f"the active set still changed after {max_rounds} rounds")


def solve(data: Data, w: np.ndarray) -> Reference:
    """x and the gradient of w.x in q. Both have the shape of `data["q"]`, with its batch axis if it has one."""
    weights = w.reshape(-1, np.prod(data["q"].shape[-2:]))
    answers = [solve_central(centralise(one), row) for one, row in zip(unbatch(data), weights, strict=True)]
    return Reference(*(np.reshape(part, data["q"].shape) for part in zip(*answers, strict=True)))


def weights(data: Data, seed: int = 0) -> np.ndarray:
    """The w of the loss w.x, from a stream apart from the one that made the problem."""
    return np.random.default_rng([1, seed]).standard_normal(data["q"].shape)
