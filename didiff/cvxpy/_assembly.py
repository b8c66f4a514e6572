"""Give every variable and row of a layout its place in the padded arrays of a plan."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._problem.grouping import ranks
from ._candidates import SHARED
from ._cones import inner_point
from ._cost import NEARLY_ALL
from ._entries import OFFSET, WEIGHT, Entries, marked, selection
from ._maps import SparseMap
from ._partition import COUPLING
from ._plan import Block, Elementwise, Family, ParameterTable, Plan, RowGroup
from ._program import LINEAR, TERMS, Kind
from ._search import BlockLayout


class Assembled(NamedTuple):
    """A plan, and the matrices that take its `primal` and `dual` vectors to CVXPY's variables and multipliers."""

    plan: Plan
    primal: csr_array
    dual: csr_array


class Positions:
    """The program with its rows lifted, and where each of its parts goes.

    Attributes:
        carrier: for each variable, the block that has its cost and its bounds.
        position: its place in a block. Those of shared variables count from the end.
        member: for each block, its place in its family.
        coupling: the coupling equalities, and the coupling inequalities.
    """

    def __init__(self, layout: BlockLayout):
        blocks, pattern = layout.partition, layout.pattern
        ties = len(blocks.lifted)
        self.program = pattern.program.lifted(blocks.lifted)
        self.sorts = pattern.sorts
        self.sort = np.append(pattern.sort, np.full(ties, -1))
        self.attached = np.append(pattern.attached, np.zeros(ties, bool))
        self.variable = pattern.variable
        self.row_block = np.append(blocks.row_block, np.full(ties, COUPLING))
        self.column_block = np.append(blocks.column_block, blocks.row_block[blocks.lifted])
        self.shared = blocks.shared
        self.carrier = np.where(self.column_block == SHARED, blocks.home, self.column_block)
        self.position = ranks(self.column_block) - self.shared * (self.column_block == SHARED)
        self.family = layout.family
        self.member = ranks(layout.family)
        self.coupling = [np.flatnonzero((self.row_block == COUPLING) & (self.program.kind == kind)) for kind in LINEAR]


def assemble(layout: BlockLayout) -> Assembled:
    """The plan of a layout."""
    places = Positions(layout)
    program = places.program
    builders = [_FamilyBuilder(places, family) for family in range(layout.family.max() + 1)]

    offsets = program.rows[program.rows.column == OFFSET]
    sides = []
    for rows in places.coupling:
        entries = offsets[marked(program.height, rows)[offsets.row]]
        side = SparseMap.of_parameters(np.zeros(len(rows) or 1), (np.searchsorted(rows, entries.row),), entries)
        sides.append(side if len(rows) else None)
    constant = SparseMap.of_parameters(np.zeros(1), (0,), program.objective[program.objective.row == OFFSET])
    plan = Plan(tuple(builder.family() for builder in builders), sides[0], sides[1], constant)

    columns = np.concatenate([builder.column_at.ravel() for builder in builders])
    rows = np.concatenate([table.ravel() for builder in builders for table in builder.row_tables] + places.coupling)
    primal = csr_array(selection(columns, program.width).T)
    return Assembled(plan, primal, csr_array(program.duals @ selection(rows, program.height).T))


class _FamilyBuilder:
    """Builds one family.

    Attributes:
        column_at: the variable at each place of the family's x, or -1.
        row_tables: likewise the rows, for each array in `Family.multipliers`. `family` fills it.
    """

    def __init__(self, places: Positions, family: int):
        self.places, self.program = places, places.program
        ours = np.append(places.family == family, [False, False])  # A negative block is in no family.
        self.count = int(np.count_nonzero(ours))
        self.has_row, self.has_column = ours[places.row_block], ours[places.carrier]
        columns = np.flatnonzero(self.has_column)
        self.own = max(places.position[columns].max(initial=-1) + 1, 0 if places.shared else 1)
        self.size = int(self.own + places.shared)
        self.position = places.position % self.size
        self.column_at = np.full((self.count, self.size), -1)
        self.column_at[self._member(columns), self.position[columns]] = columns
        self.entries = self.program.rows[self.has_row[self.program.rows.row]]
        self.row_tables: list[np.ndarray] = []

    def family(self) -> Family:
        costs = self.program.objective[self.program.objective.row >= 0]
        costs = costs[self.has_column[costs.row]]
        lower, upper = self._bound(Kind.LOWER), self._bound(Kind.UPPER)
        sections = [self._rows(int(sort)) for sort in np.unique(self.places.sort[self.has_row & ~self.places.attached])]
        attached = np.unique(self.program.kind[self.has_row & self.places.attached])
        elementwise = [self._elementwise(kind) for kind in TERMS if kind in attached]
        coupling_eq, eq_rows = self._coupling(self.places.coupling[0])
        coupling_ineq, ineq_rows = self._coupling(self.places.coupling[1])
        data = Block(
            linear=self._by_variable(np.zeros(self.column_at.shape), costs[costs.column == OFFSET]),
            quadratic=self._quadratic(costs.on_variables()),
            terms=(*elementwise, *(rows for rows in sections if rows.sort.kind in TERMS)),
            eq=next((rows for rows in sections if rows.sort.kind == Kind.EQUALITY), None),
            ineq=tuple(rows for rows in sections if rows.sort.kind not in (Kind.EQUALITY, *TERMS)),
            lower=lower,
            upper=upper,
            coupling_eq=coupling_eq,
            coupling_ineq=coupling_ineq,
        )
        return Family(data, self.places.shared, eq_rows, ineq_rows)

    def _member(self, columns: np.ndarray) -> np.ndarray:
        return self.places.member[self.places.carrier[columns]]

    def _by_variable(self, base: np.ndarray, entries: Entries) -> SparseMap:
        return SparseMap.of_parameters(base, (self._member(entries.row), self.position[entries.row]), entries)

    def _quadratic(self, entries: Entries) -> SparseMap | None:
        if not len(entries):
            return None
        if np.array_equal(entries.row, entries.column):
            return self._by_variable(np.zeros(self.column_at.shape), entries).collapsed()
        where = (self._member(entries.row), self.position[entries.row], self.position[entries.column])
        return SparseMap.of_parameters(np.zeros((self.count, self.size, self.size)), where, entries).collapsed()

    def _bound(self, kind: Kind) -> SparseMap | None:
        """The offsets of the bounds. A variable that is only padding is held at zero."""
        rows = np.flatnonzero(self.has_row & (self.program.kind == kind))
        columns = self.places.variable[rows]
        table = np.full(self.column_at.shape, -1)
        table[self._member(columns), self.position[columns]] = rows
        self.row_tables.append(table)
        bounded = (table >= 0) | ((self.column_at < 0) & (np.arange(self.size) < self.own))
        if not np.any(bounded):
            return None
        entries = self.entries[(self.program.kind[self.entries.row] == kind) & (self.entries.column == OFFSET)]
        entries = Entries(self.places.variable[entries.row], entries.column, entries.slot, entries.value)
        return self._by_variable(np.where(bounded, 0.0, np.inf), entries).collapsed()

    def _rows(self, index: int) -> RowGroup:
        sort, places = self.places.sorts[index], self.places
        chosen = self.has_row & (places.sort == index)
        rows = np.flatnonzero(chosen)
        heads = self.program.head[rows]
        rank = ranks(places.row_block[rows[heads]])[np.cumsum(heads) - 1]
        member, line = np.zeros((2, self.program.height), np.int64)
        member[rows] = places.member[places.row_block[rows]]
        line[rows] = rank * sort.size + self.program.place[rows]
        groups = int(rank.max()) + 1
        table = np.full((self.count, groups * sort.size), -1)
        table[member[rows], line[rows]] = rows
        if sort.kind not in TERMS:
            self.row_tables.append(table)
        entries = self.entries[chosen[self.entries.row]]

        def vector(column: int, base: np.ndarray) -> SparseMap:
            part = entries[entries.column == column]
            return SparseMap.of_parameters(base, (member[part.row], line[part.row]), part).collapsed()

        part = entries.on_variables()
        where = (member[part.row], line[part.row], self.position[part.column])
        matrix = SparseMap.of_parameters(np.zeros((*table.shape, self.size)), where, part).collapsed()
        offset = vector(OFFSET, np.where(table < 0, np.tile(inner_point(sort), groups), 0.0))
        return RowGroup(matrix, offset, vector(WEIGHT, np.zeros(table.shape)) if sort.kind in TERMS else None, sort)

    def _elementwise(self, kind: Kind) -> Elementwise:
        chosen = self.has_row & self.places.attached & (self.program.kind == kind)
        rows = np.flatnonzero(chosen)
        columns = self.places.variable[rows]
        start = int(self.position[columns].min())
        where = np.stack([self._member(columns), ranks(columns), self.position[columns] - start])
        shape = (self.count, *(where[1:].max(1) + 1))
        idle = np.ones(shape)  # Where there is no term, its argument is one and its weight is zero.
        idle[tuple(where)] = 0
        entries = self.entries[chosen[self.entries.row]]

        def array(base: np.ndarray, part: Entries) -> SparseMap:
            return SparseMap.of_parameters(base, tuple(where[:, np.searchsorted(rows, part.row)]), part).collapsed()

        return Elementwise(
            slope=array(np.zeros(shape), entries.on_variables()),
            offset=array(idle, entries[entries.column == OFFSET]),
            weight=array(np.zeros(shape), entries[entries.column == WEIGHT]),
            kind=kind,
            start=start,
        )

    def _coupling(self, rows: np.ndarray) -> tuple[SparseMap | None, ParameterTable | None]:
        """The blocks' parts of these coupling rows, and which rows those are, unless they are all."""
        entries = self.program.rows.on_variables()
        entries = entries[marked(self.program.height, rows)[entries.row] & self.has_column[entries.column]]
        if not len(entries):
            return None, None
        member, number = self._member(entries.column), np.searchsorted(rows, entries.row)
        pairs, pair = np.unique(member * len(rows) + number, return_inverse=True)
        rank = ranks(pairs // len(rows))
        if rank.max() + 1 >= NEARLY_ALL * len(rows):
            line, height, table = number, len(rows), None
        else:
            line, height = rank[pair], int(rank.max()) + 1
            touched = np.full((self.count, height), -1)
            touched[member, line] = number
            table = ParameterTable(touched)
        base = np.zeros((self.count, height, self.size))
        return SparseMap.of_parameters(base, (member, line, self.position[entries.column]), entries).collapsed(), table
