"""Conic programs in Clarabel's form, A x + s = b with s in a list of cones, and their solution by it."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from problems.conic.form import Cone, Conic, Rows


class Standard(NamedTuple):
    """The arguments of Clarabel's solver. `P` is an upper triangle."""

    P: sparse.csc_matrix
    q: np.ndarray
    A: sparse.csc_matrix
    b: np.ndarray
    cones: list


def packing(rows: Rows) -> sparse.csr_matrix:
    """Takes each matrix to the triangle of its symmetric part, with the same norm. Other vectors stay as they are."""
    if rows.cone.kind != "semidefinite":
        return sparse.identity(len(rows.offset), format="csr")
    order = rows.cone.order
    i, j = np.tril_indices(order)
    axes = np.identity(order**2)
    triangle = (axes[i * order + j] + axes[j * order + i]) / np.where(i == j, 2, np.sqrt(2))[:, None]
    return sparse.kron(sparse.identity(rows.count), sparse.csr_matrix(triangle), format="csr")


def _cones(cone: Cone, count: int) -> list:
    match cone.kind:
        case "zero":
            return [clarabel.ZeroConeT(count)]
        case "nonnegative":
            return [clarabel.NonnegativeConeT(count)]
        case "second_order":
            return [clarabel.SecondOrderConeT(cone.size)] * count
        case "semidefinite":
            return [clarabel.PSDTriangleConeT(cone.order)] * count
        case "exponential":
            return [clarabel.ExponentialConeT()] * count
    return [clarabel.PowerConeT(cone.alpha)] * count


def standard(program: Conic) -> Standard:
    n = len(program.q)
    return Standard(
        P=sparse.csc_matrix((n, n)) if program.P is None else sparse.triu(program.P, format="csc"),
        q=program.q,
        A=sparse.vstack([-packing(rows) @ rows.matrix for rows in program.rows], format="csc"),
        b=np.concatenate([packing(rows) @ rows.offset for rows in program.rows]),
        cones=[cone for rows in program.rows for cone in _cones(rows.cone, rows.count)],
    )


def solve(form: Standard, tol: float | None = None) -> Any:
    """Clarabel's result, set-up included, at its default tolerances unless one is given."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    if tol is not None:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    return clarabel.DefaultSolver(*form, settings).solve()
