"""Differentiable layers of others on a conic program. Each function takes (program, w) and returns a `Run`."""

import cvxpy
import moreau
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from scipy import sparse

from benchmarks import conic_clarabel, rivals
from benchmarks.conic_form import Conic
from benchmarks.cvxpy_solver import constraint
from benchmarks.race import Run

MOREAU_ORDER = "zero", "nonnegative", "second_order", "semidefinite", "exponential"


def moreau_layer(program: Conic, w: np.ndarray) -> Run:
    parts = sorted(program.rows, key=lambda rows: MOREAU_ORDER.index(rows.cone.kind))
    each = {kind: [r.cone for r in parts if r.cone.kind == kind for _ in range(r.count)] for kind in MOREAU_ORDER}
    cones = moreau.Cones(
        num_zero_cones=len(each["zero"]),
        num_nonneg_cones=len(each["nonnegative"]),
        so_cone_dims=[cone.size for cone in each["second_order"]],
        psd_dims=[cone.order for cone in each["semidefinite"]],
        num_exp_cones=len(each["exponential"]),
    )
    form = conic_clarabel.standard(program._replace(rows=parts))
    solve = rivals.moreau_conic(form.P + sparse.triu(form.P, 1).T, form.A, form.b, cones)
    run = rivals.differentiated(solve, program.q, w.ravel())
    run.solve = solve  # Moreau's callbacks hold their solver only weakly
    return run


def cvxpylayers_layer(program: Conic, w: np.ndarray) -> Run:
    """Through diffcp with Clarabel inside, as for the QPs. `P` must be diagonal.

    Semidefinite cones get its default, SCS: with Clarabel, its gradient on `covariances` is 50% off.
    """
    x = cvxpy.Variable(len(program.q))
    q = cvxpy.Parameter(len(program.q))
    cost = q @ x
    if program.P is not None:
        cost += cvxpy.sum_squares(cvxpy.multiply(np.sqrt(program.P.diagonal()), x)) / 2
    problem = cvxpy.Problem(cvxpy.Minimize(cost), [constraint(rows, x) for rows in program.rows])
    semidefinite = any(rows.cone.kind == "semidefinite" for rows in program.rows)
    layer = CvxpyLayer(problem, [q], [x], solver_args={} if semidefinite else {"solve_method": "Clarabel"})
    return rivals.pulled_back(layer, program.q, w.ravel())
