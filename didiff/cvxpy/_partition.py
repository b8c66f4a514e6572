"""What follows from a candidate: the block of each row, the coupling rows, and the shape of each block."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ._candidates import SHARED, Candidate
from ._entries import marked
from ._pattern import Pattern
from ._program import Kind

UNUSED = -2
COUPLING = -1

# The columns of a table of shapes. The number of groups of each sort follows.
VARIABLES, COUPLING_EQ, COUPLING_INEQ, CROSSED, GROUPS = range(5)


@dataclass(frozen=True)
class Partition:
    """The blocks of a program.

    Attributes:
        column_block: for each variable its block, or `SHARED` or `UNUSED`.
        row_block: for each row its block, or `COUPLING`.
        lifted: the rows of cones and terms that reach into other blocks. Each needs a variable of its own, and a
            coupling equality.
        home: the block that carries the cost, the bounds and the coupling entries of the shared variables.
        shapes: a row of counts for each block.
        incidence: which blocks each coupling row touches.
    """

    column_block: np.ndarray
    row_block: np.ndarray
    lifted: np.ndarray
    home: int
    shapes: np.ndarray
    incidence: csr_array

    @property
    def shared(self) -> int:
        return int(np.count_nonzero(self.column_block == SHARED))


def partition(pattern: Pattern, candidate: Candidate) -> Partition:
    """Make every row local that can be."""
    program = pattern.program
    column_label = np.where(pattern.used, candidate.labels[: program.width], UNUSED)
    group_label = candidate.labels[program.width :]
    labels = column_label[pattern.column]
    rows, labels = pattern.row[labels >= 0], labels[labels >= 0]

    # A group goes to the block of its variables, if that is one block.
    lowest, highest = np.full(len(group_label), np.iinfo(np.int64).max), np.full(len(group_label), -1)
    np.minimum.at(lowest, pattern.group[rows], labels)
    np.maximum.at(highest, pattern.group[rows], labels)
    row_label = np.where(lowest == highest, lowest, group_label)[pattern.group]
    strays = marked(program.height, rows[labels != row_label[rows]])
    coupling = (strays & pattern.linear) | candidate.coupled
    lifted = np.flatnonzero(strays & ~pattern.linear)
    local = ~coupling & ~pattern.attached

    taken = marked(candidate.labels.max() + 1, np.append(column_label[column_label >= 0], row_label[local]))
    number = np.cumsum(taken) - 1
    count = max(int(taken.sum()), 1)
    column_block = column_label.copy()
    column_block[column_label >= 0] = number[column_label[column_label >= 0]]
    row_block = np.full(program.height, COUPLING)
    row_block[local] = number[row_label[local]]

    heads = local & program.head
    sorts = len(pattern.sorts)
    shapes = np.zeros((count, GROUPS + sorts), np.int64)
    groups = np.bincount(row_block[heads] * sorts + pattern.sort[heads], minlength=count * sorts)
    shapes[:, GROUPS:] = groups.reshape(count, sorts)
    shapes[:, VARIABLES] = np.bincount(np.append(column_block[column_block >= 0], row_block[lifted]), minlength=count)
    home = int(np.argmax(shapes.sum(1)))
    carrier = np.where(column_block == SHARED, home, column_block)
    row_block[pattern.attached] = carrier[pattern.variable[pattern.attached]]
    shapes[carrier[pattern.crossing[0]], CROSSED] = 1

    crosses = coupling | marked(program.height, lifted)
    edges = crosses[pattern.row]
    touching = np.append(pattern.row[edges], lifted)
    touched = np.append(carrier[pattern.column[edges]], row_block[lifted])
    incidence = csr_array((np.ones(len(touched), bool), (touching, touched)), shape=(program.height, count))
    is_inequality = program.kind == Kind.INEQUALITY
    shapes[:, COUPLING_EQ] = np.bincount(incidence[crosses & ~is_inequality].indices, minlength=count)
    shapes[:, COUPLING_INEQ] = np.bincount(incidence[crosses & is_inequality].indices, minlength=count)
    return Partition(column_block, row_block, lifted, home, shapes, incidence[crosses])
