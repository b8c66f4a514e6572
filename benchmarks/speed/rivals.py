"""Other solvers on the workloads. Most functions take (data, w) and return a `Run`.

All get the problem already assembled in their own format, and keep whatever their interface lets them keep between
calls. Only PIQP is set up anew each time. Gradients are those of w.x in q.
"""

from collections.abc import Callable

import cvxpy
import jax
import jaxopt
import moreau
import moreau.jax
import numpy as np
import qpax
from cvxpylayers.jax import CvxpyLayer
from scipy import sparse

from benchmarks.race import Run, compiled
from problems.qp import reference, workloads
from problems.qp.shared_workloads import Workload, svm_dual
from problems.qp.workloads import Central, Data


def _problems(data: Data) -> list[Central]:
    return [workloads.centralise(one) for one in workloads.unbatch(data)]


def _flat(array: np.ndarray) -> np.ndarray:
    """The blocks' entries end to end, under the batch axis if there is one."""
    return array.reshape(*array.shape[:-2], -1)


def _first(data: Data) -> Central:
    return workloads.centralise(next(workloads.unbatch(data)))


def differentiated(solve: Callable, q: np.ndarray, w: np.ndarray, *constants: np.ndarray) -> Run:
    """Compile `solve(q, *constants)` with its gradient, under vmap if q is a batch."""

    def both(q, w, *constants):
        x, pull_back = jax.vjp(lambda q: solve(q, *constants), q)
        return x, pull_back(w)[0]

    batched = jax.vmap(both, (0, 0, *[None] * len(constants)))
    return compiled(batched if q.ndim == 2 else both, q, w, *constants)


def piqp_alone(data: Data, w: np.ndarray, dense: bool = False) -> Run:
    problems = _problems(data)
    if dense:
        problems = [Central(*(a.toarray("F") if sparse.issparse(a) else a for a in qp)) for qp in problems]
    return lambda: ([np.array(reference.run_piqp(qp, dense=dense).x) for qp in problems], None)


def piqp_with_lu(data: Data, w: np.ndarray) -> Run:
    """PIQP, then one sparse LU of the equalities and the rows that it leaves active."""
    problems = _problems(data)
    rows = problems[0].inequalities()[0]

    def one(qp: Central, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        result = reference.run_piqp(qp)
        active = sparse.vstack([qp.A, rows[reference.guess_active(qp, result)]], format="csr")
        return np.array(result.x), reference.SaddleSystem(qp.P, active).solve(-w, passes=2)[0]

    return lambda: tuple(zip(*map(one, problems, w.reshape(len(problems), -1)), strict=True))


def piqp_shared(workload: Workload) -> Callable[[], np.ndarray]:
    """x, by its default factorisation. The condensed and multistage ones are slower on both workloads."""
    qp, columns = workload.central(), workload.columns
    return lambda: reference.run_piqp(qp).x[columns]


def piqp_dual(workload: Workload) -> Callable[[], np.ndarray]:
    """x of the support-vector machine, from its dual."""
    qp, margins = svm_dual(workload), workload.data["G"][:, 0, 1:]

    def run() -> np.ndarray:
        weights = reference.run_piqp(qp).x[-workload.shared :]
        return np.column_stack([np.maximum(0, 1 + margins @ weights), np.broadcast_to(weights, margins.shape)])

    return run


def moreau_layer(data: Data, w: np.ndarray) -> Run:
    """At its default settings."""
    qp = _first(data)
    G, h = qp.inequalities()
    P, A = qp.P.tocsr().sorted_indices(), sparse.vstack([qp.A, G]).tocsr().sorted_indices()
    cones = moreau.Cones(num_zero_cones=len(qp.b), num_nonneg_cones=len(h))
    solver = moreau.jax.Solver(*A.shape[::-1], P.indptr, P.indices, A.indptr, A.indices, cones)
    run = differentiated(lambda q: solver.solve(P.data, A.data, q, np.r_[qp.b, h]).x, _flat(data["q"]), _flat(w))
    run.solver = solver  # Moreau's callbacks hold it only weakly
    return run


def cvxpylayers_layer(data: Data, w: np.ndarray) -> Run:
    """Through diffcp with Clarabel inside, which cannot be jitted. Its default solver, Moreau, is measured apart."""
    qp, P = _first(data), data["P"]
    root = sparse.diags(np.sqrt(P).ravel()) if P.ndim == 2 else workloads.scatter(np.linalg.cholesky(P).mT)
    G, h = qp.inequalities()
    x, q = cvxpy.Variable(len(qp.q)), cvxpy.Parameter(len(qp.q))
    constraints = [G @ x <= h, *([qp.A @ x == qp.b] if len(qp.b) else [])]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(root @ x) / 2 + q @ x), constraints)
    layer = CvxpyLayer(problem, [q], [x], solver="DIFFCP", solver_args={"solve_method": "Clarabel"})
    costs, weights = jax.device_put((_flat(data["q"]), _flat(w)))

    def run() -> tuple[jax.Array, jax.Array]:
        x, pull_back = jax.vjp(lambda q: layer(q)[0], costs)
        return x, pull_back(weights)[0]

    return run


def _dense_layer(solve: Callable, data: Data, w: np.ndarray) -> Run:
    qp = _first(data)
    G, h = qp.inequalities()
    return differentiated(solve, _flat(data["q"]), _flat(w), qp.P.toarray(), qp.A.toarray(), qp.b, G.toarray(), h)


def qpax_layer(data: Data, w: np.ndarray) -> Run:
    """By default qpax smooths its gradient on purpose. A small `target_kappa` asks for the exact one."""

    def solve(q, P, A, b, G, h):
        return qpax.solve_qp_primal(P, q, A, b, G, h, solver_tol=1e-9, target_kappa=1e-9)

    return _dense_layer(solve, data, w)


def jaxopt_layer(data: Data, w: np.ndarray) -> Run:
    """Its OSQP, with LU factors forward. The backward pass keeps the default iterations, as LU gives NaN there."""
    solver = jaxopt.OSQP(tol=1e-6, eq_qp_solve="lu")

    def solve(q, P, A, b, G, h):
        return solver.run(params_obj=(P, q), params_eq=(A, b) if len(b) else None, params_ineq=(G, h)).params.primal

    return _dense_layer(solve, data, w)
