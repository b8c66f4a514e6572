"""A model in the form that presolve rewrites.

    minimise    x'Px / 2 + q'x + d + the sum of w_i f_i(s_i) over the rows that are terms
    subject to  the other rows of s = Ax + b lie in their cones

P, q, d, w, A and b are affine in the parameters. The Lagrangian has -y's, as in CVXPY. So if a rewriting replaces s
by R s, plus any new variables, the old multipliers are R' times the new ones.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, hstack

from ._entries import WEIGHT, Entries, marked, selection


class Kind(IntEnum):
    """What is asked of a row s."""

    EQUALITY = 0  # s = 0
    INEQUALITY = 1  # s >= 0
    LOWER = 2  # s = x_j + b >= 0
    UPPER = 3  # s = b - x_j >= 0
    SECOND_ORDER = 4
    SEMIDEFINITE = 5  # the upper triangle by columns, times sqrt(2) off the diagonal
    EXPONENTIAL = 6
    POWER = 7
    SQUARE = 8  # the term s^2
    LOG = 9  # -log(s)
    ENTROPY = 10  # s log(s)
    EXP = 11  # exp(s)
    LOGISTIC = 12  # log(1 + exp(s))
    ROTATED = 13  # the cone |u|^2 <= 2 a b, of the rows (a, b, u)
    INVERSE = 14  # the term 1 / s


LINEAR = (Kind.EQUALITY, Kind.INEQUALITY)
BOUNDS = (Kind.LOWER, Kind.UPPER)
NORMS = (Kind.SECOND_ORDER, Kind.ROTATED)
CONES = (*NORMS, Kind.SEMIDEFINITE, Kind.EXPONENTIAL, Kind.POWER)
TERMS = (Kind.SQUARE, Kind.LOG, Kind.ENTROPY, Kind.EXP, Kind.LOGISTIC, Kind.INVERSE)


@dataclass(frozen=True)
class ConeProgram:
    """The data of the problem above. Variables keep their numbers through every rewriting; rows do not.

    Attributes:
        objective: P, with q in the column `OFFSET`, and d where the row is `OFFSET` too.
        rows: A, with b in the column `OFFSET` and w in the column `WEIGHT`.
        kind: each row's `Kind`.
        head: whether a row starts a group. The rows of a cone are one group, and any other row is its own.
        alpha: the exponent, in the rows of power cones.
        source: the number of the constraint that a row came from.
        auxiliary: for each variable, whether it is none of the user's, so that nobody asks for its value.
        duals: takes the multipliers of these rows to those of CVXPY's rows.
    """

    objective: Entries
    rows: Entries
    kind: np.ndarray
    head: np.ndarray
    alpha: np.ndarray
    source: np.ndarray
    auxiliary: np.ndarray
    duals: csr_array

    @property
    def height(self) -> int:
        return len(self.kind)

    @property
    def width(self) -> int:
        return len(self.auxiliary)

    @property
    def group(self) -> np.ndarray:
        """The number of each row's group."""
        return np.cumsum(self.head) - 1

    @property
    def place(self) -> np.ndarray:
        """Each row's place in its group."""
        return np.arange(self.height) - np.flatnonzero(self.head)[self.group]

    @property
    def group_size(self) -> np.ndarray:
        """For each row, the number of rows in its group."""
        return np.bincount(self.group)[self.group]

    def mixed(self, mixture: csr_array, like: np.ndarray) -> "ConeProgram":
        """With the rows `mixture @ s`, each of the same sort as the old row that `like` names."""
        return replace(
            self,
            rows=self.rows.combined(mixture),
            kind=self.kind[like],
            head=self.head[like],
            alpha=self.alpha[like],
            source=self.source[like],
            duals=csr_array(self.duals @ mixture.T),
        )

    def without_rows(self, dropped: np.ndarray) -> "ConeProgram":
        """Without the rows that the mask marks, whose multipliers are then zero."""
        kept = np.flatnonzero(~dropped)
        return self.mixed(selection(kept, self.height), kept) if np.any(dropped) else self

    def with_rows(self, entries: Entries, kind: Kind, source: np.ndarray) -> "ConeProgram":
        """With one more linear row, or term, for each of `source`. The entries number them from zero."""
        count = len(source)
        return replace(
            self,
            rows=self.rows + replace(entries, row=entries.row + self.height),
            kind=np.append(self.kind, np.full(count, kind)),
            head=np.append(self.head, np.ones(count, bool)),
            alpha=np.append(self.alpha, np.zeros(count)),
            source=np.append(self.source, source),
            duals=hstack([self.duals, csr_array((self.duals.shape[0], count))], format="csr"),
        )

    def with_variables(self, rows: np.ndarray, value: ArrayLike = 1.0) -> "ConeProgram":
        """With a new variable for each of `rows`, which appears there with this coefficient."""
        entries = Entries.of(rows, self.width + np.arange(len(rows)), value=value)
        return replace(self, rows=self.rows + entries, auxiliary=np.append(self.auxiliary, np.ones(len(rows), bool)))

    def lifted(self, rows: np.ndarray) -> "ConeProgram":
        """With each of these rows, given in order, replaced by a new variable that a new equality ties to it."""
        moves = marked(self.height, rows)[self.rows.row] & (self.rows.column != WEIGHT)
        moved = self.rows[moves]
        numbers = np.arange(len(rows))
        ties = replace(moved, row=np.searchsorted(rows, moved.row)) + Entries.of(
            numbers, self.width + numbers, value=-1
        )
        emptied = replace(self, rows=self.rows[~moves])
        return emptied.with_variables(rows).with_rows(ties, Kind.EQUALITY, self.source[rows])
