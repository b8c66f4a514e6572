"""Which rows hold which variables: all that the search for blocks looks at."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._problem.grouping import ranks
from ._entries import marked
from ._program import BOUNDS, LINEAR, NORMS, TERMS, ConeProgram, Kind

ELEMENTWISE_TERMS = 4  # of one kind on one variable. Each costs an array as large as the variables of its family.
EXACT_SIZES = 2  # With more sizes of second-order cones than this, similar ones are padded to one size.
MOST_SORTS = 64  # Each sort of cone is compiled apart, which for this many takes minutes.


class Sort(NamedTuple):
    """Groups of rows that are computed together."""

    kind: Kind
    size: int
    alpha: float


class Pattern:
    """A graph whose nodes are the variables and then the groups of rows.

    Attributes:
        attached: for each row, whether it is a bound or a term in one variable. It then goes where its variable
            goes, and is no part of the graph.
        variable: the variable of an attached row.
        row, column: the places at which the other rows have entries, in order.
        crossing: the pairs of variables that P joins, which no cut may part.
        used: for each variable, whether the program has it at all.
        sorts: the sorts of the groups in the graph.
        sort: for each row, its index in `sorts`, or -1 if it is attached.
    """

    def __init__(self, program: ConeProgram):
        self.program = program
        self.group = program.group
        self.nodes = program.width + int(np.count_nonzero(program.head))
        self.linear = np.isin(program.kind, LINEAR)

        entries = program.rows.on_variables()
        shape = (program.height, program.width)
        places = csr_array((np.ones(len(entries), bool), (entries.row, entries.column)), shape=shape).tocoo()
        row, column = places.row.astype(np.int64), places.col.astype(np.int64)
        self.variable = np.zeros(program.height, np.int64)
        self.variable[row] = column
        terms = np.flatnonzero(np.isin(program.kind, TERMS) & (np.bincount(row, minlength=program.height) == 1))
        terms = terms[ranks(self.variable[terms] * len(Kind) + program.kind[terms]) < ELEMENTWISE_TERMS]
        self.attached = np.isin(program.kind, BOUNDS) | marked(program.height, terms)
        self.row = row[~self.attached[row]]
        self.column = column[~self.attached[row]]

        costs = program.objective[program.objective.row >= 0]
        crossing = costs[costs.column > costs.row]
        self.crossing = np.stack([crossing.row, crossing.column])
        self.used = marked(program.width, np.append(column, costs.row))
        self.sorts, self.sort = _sorts(program, ~self.attached)

    def graph(self, shared: np.ndarray, cut: np.ndarray) -> csr_array:
        """The edges that are left without these variables and rows, each in one direction."""
        kept = ~shared[self.column] & ~cut[self.row]
        crossing = self.crossing[:, ~shared[self.crossing[0]]]
        starts = np.append(self.program.width + self.group[self.row[kept]], crossing[0])
        ends = np.append(self.column[kept], crossing[1])
        return csr_array((np.ones(len(starts)), (starts, ends)), shape=(self.nodes, self.nodes))


def _padded(sizes: np.ndarray) -> np.ndarray:
    """The sizes of second-order cones, with zeros added to u where that makes for fewer sorts."""
    sizes = np.maximum(sizes, 2)  # so that u is not empty
    if len(np.unique(sizes)) <= EXACT_SIZES:
        return sizes
    octave = np.ceil(np.log2(sizes)).astype(int)
    largest = np.zeros(octave.max() + 1, int)
    np.maximum.at(largest, octave, sizes)
    return largest[octave]


def _sorts(program: ConeProgram, in_graph: np.ndarray) -> tuple[list[Sort], np.ndarray]:
    size = program.group_size
    for kind in NORMS:
        size[program.kind == kind] = _padded(size[program.kind == kind])
    alphas, alpha = np.unique(program.alpha, return_inverse=True)
    rows = np.flatnonzero(in_graph)
    keys = (program.kind * (size.max(initial=0) + 1) + size) * len(alphas) + alpha
    _, first, inverse = np.unique(keys[rows], return_index=True, return_inverse=True)
    if len(first) > MOST_SORTS:
        raise ValueError(
            f"The model has {len(first)} sorts of cones, and at most {MOST_SORTS} can be compiled. Each exponent of a "
            "power cone and each order of a semidefinite one is a sort: use fewer, or a solver such as Clarabel."
        )
    sort = np.full(program.height, -1)
    sort[rows] = inverse
    return [Sort(Kind(program.kind[row]), int(size[row]), float(program.alpha[row])) for row in rows[first]], sort
