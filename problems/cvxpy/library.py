"""The problems of CBLIB and SDPLIB as CVXPY models."""

from pathlib import Path

import cvxpy as cp

from problems.conic import library
from problems.conic.form import Rows, batched

CHAIN = "chainsing_1000_1"


def constraint(rows: Rows, x: cp.Variable) -> cp.Constraint:
    cone = rows.cone
    s = rows.matrix @ x + rows.offset
    match cone.kind:
        case "zero":
            return s == 0
        case "nonnegative":
            return s >= 0
        case "second_order":
            vectors = cp.reshape(s, (rows.count, cone.size), order="C")
            return cp.SOC(vectors[:, 0], vectors[:, 1:], axis=1)
        case "semidefinite":
            return cp.PSD(cp.reshape(s, (rows.count, cone.order, cone.order), order="C"))
        case "exponential":
            return cp.ExpCone(s[0::3], s[1::3], s[2::3])
    return cp.PowCone3D(s[0::3], s[1::3], s[2::3], cone.alpha)


def from_library(data: Path, name: str) -> tuple[cp.Problem, float | str]:
    """A problem of CBLIB or SDPLIB, and its known optimum."""
    _, program, optimum = library.load(data, name)
    x = cp.Variable(len(program.q))
    cost = program.q @ x + program.constant
    objective = cp.Minimize(cost) if program.sense > 0 else cp.Maximize(-cost)
    return cp.Problem(objective, [constraint(rows, x) for rows in batched(program.rows)]), optimum
