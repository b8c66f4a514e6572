"""Give the argument of each absolute value a variable of its own.

CVXPY writes |a| <= t as the rows t - a >= 0 and t + a >= 0. Where a reaches into other blocks both are coupling rows,
and t, which has no curvature, makes them look dependent. With a new variable d = a, the two rows are local, and the one
equality is all that couples.
"""

import numpy as np

from ._census import Census
from ._entries import in_pairs
from ._program import ConeProgram, Kind

SUM_AND_DIFFERENCE = np.array([[1, 1], [1, -1]])


def with_own_arguments(program: ConeProgram) -> ConeProgram | None:
    """The same problem in that form, or None if no absolute value is of several variables."""
    entries = program.rows.on_variables()
    entries = entries[(program.auxiliary & (Census(program).uses == 2))[entries.column]]
    pairs = np.unique(entries.row[np.argsort(entries.column, kind="stable")].reshape(-1, 2), axis=0)
    alone = np.bincount(pairs.ravel(), minlength=program.height) == 1
    pairs = pairs[np.all((alone & (program.kind == Kind.INEQUALITY))[pairs], axis=1)]

    def halved(pairs: np.ndarray) -> ConeProgram:
        """With half the sum and half the difference of each pair's rows."""
        return program.mixed(in_pairs(pairs, program.height, SUM_AND_DIFFERENCE / 2), np.arange(program.height))

    census = Census(halved(pairs))
    pairs = pairs[census.is_bare(pairs[:, 0]) & (census.length[pairs[:, 1]] > 1)]
    if not len(pairs):
        return None
    tied = halved(pairs).lifted(np.sort(pairs[:, 1]))
    return tied.mixed(in_pairs(pairs, tied.height, SUM_AND_DIFFERENCE), np.arange(tied.height))
