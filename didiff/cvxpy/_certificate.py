"""A problem whose multipliers prove that another is infeasible.

Minimise |r|^2 / 2 subject to Ax + b + r in the cones. At its solution y = r lies in the dual cones, A'y = 0, and
b'y = -|r|^2, which is negative unless the first problem is feasible. That is Farkas's certificate.
"""

from dataclasses import replace

import numpy as np

from ._entries import Entries
from ._program import ConeProgram


def least_violation(program: ConeProgram) -> ConeProgram:
    """That problem, for a program as CVXPY gives it."""
    r = program.width + np.arange(program.height)
    relaxed = program.with_variables(np.arange(program.height))
    # None is auxiliary, or presolve would drop the equalities, and their multipliers with them.
    return replace(relaxed, objective=Entries.of(r, r), auxiliary=np.zeros(relaxed.width, bool))
