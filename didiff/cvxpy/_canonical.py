"""Read the parametrised cone program that CVXPY hands to a solver."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from scipy.sparse import coo_array, eye_array

from ._entries import OFFSET, Entries
from ._program import ConeProgram, Kind

KINDS: dict[type, Kind] = {
    Zero: Kind.EQUALITY,
    NonNeg: Kind.INEQUALITY,
    SOC: Kind.SECOND_ORDER,
    SvecPSD: Kind.SEMIDEFINITE,
    ExpCone: Kind.EXPONENTIAL,
    PowCone3D: Kind.POWER,
}


def read_program(stuffed: Any, own: set[int] | None = None) -> ConeProgram:
    """The program in CVXPY's `ParamConeProg`, of whose variables those with the ids in `own` are the user's.

    Its rows must still be in the order of the constraints' arguments. CVXPY can reorder them cone by cone, but needs
    memory for the number of variables times the number of parameters to do so.
    """
    width, height = stuffed.x.size, stuffed.constr_size
    kind, source, target = np.zeros((3, height), np.int64)
    head, alpha = np.ones(height, bool), np.zeros(height)
    start = 0
    for number, constraint in enumerate(stuffed.constraints):
        rows = slice(start, start + constraint.size)
        kind[rows], source[rows] = KINDS[type(constraint)], number
        order, size = _cone_order(constraint)
        target[start + order] = np.arange(start, rows.stop)
        head[rows] = np.arange(constraint.size) % size == 0
        if isinstance(constraint, PowCone3D):
            alpha[rows] = np.repeat(np.broadcast_to(constraint.alpha.value, constraint.size // size), size)
        start = rows.stop

    flat = _tensor(stuffed.A if height else None)
    column, row = np.divmod(flat.row, max(height, 1))
    sign = np.where(kind[row] == Kind.EQUALITY, -1, 1)  # CVXPY's multiplier of an equality has the other sign.
    matrix = Entries(target[row], np.where(column == width, OFFSET, column), flat.slot, sign * flat.value)

    auxiliary = np.zeros(width, bool)
    for variable in stuffed.variables:
        first = stuffed.var_id_to_col[variable.id]
        auxiliary[first : first + variable.size] = own is not None and variable.id not in own
    duals = eye_array(height, format="csr")
    return ConeProgram(_objective(stuffed), matrix.summed(), kind, head, alpha, source, auxiliary, duals)


def own_ids(problem: cp.Problem, chain: Any) -> set[int]:
    """The ids that the problem's variables have at the end of the chain."""
    renamed = chain.compose_var_id_map()
    return {new for variable in problem.variables() for new in renamed.get(variable.id, [variable.id])}


def _cone_order(constraint: Any) -> tuple[np.ndarray, int]:
    """The constraint's rows, taken cone by cone, and the number of rows in a cone."""
    rows = np.arange(constraint.size)
    if isinstance(constraint, SOC):
        count = constraint.args[0].size
        return np.column_stack([rows[:count], rows[count:].reshape(count, -1)]).ravel(), len(rows) // count
    if isinstance(constraint, ExpCone | PowCone3D):
        return rows.reshape(3, -1).T.ravel(), 3
    return rows, len(rows) // len(constraint.cone_sizes()) if isinstance(constraint, SvecPSD) else 1


def _objective(stuffed: Any) -> Entries:
    width = stuffed.x.size
    q, P = _tensor(stuffed.q), _tensor(stuffed.P)
    linear = Entries.of(np.where(q.row == width, OFFSET, q.row), OFFSET, q.slot, q.value)
    i, j = np.divmod(P.row, width)
    return (linear + Entries(i, j, P.slot, P.value / 2) + Entries(j, i, P.slot, P.value / 2)).summed()


def _tensor(tensor: Any) -> Entries:
    """One of CVXPY's maps from the parameters, whose last column is the constant, to a flattened matrix."""
    entries = coo_array((0, 1) if tensor is None else tensor)
    return Entries.of(entries.row, 0, (entries.col.astype(np.int64) + 1) % entries.shape[1], entries.data)
