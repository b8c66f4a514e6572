"""What presolve asks about each row and each variable. It holds for all values of the parameters."""

import numpy as np

from ._entries import OFFSET, ONE, marked
from ._program import ConeProgram


class Census:
    """Counts and flags, read off a program.

    Attributes:
        length: for each row, the number of its entries on variables.
        single: whether that is one entry, with a constant coefficient.
        column: the variable of a single row.
        coefficient: its coefficient.
        fixed: whether a row's offset is constant.
        offset: the constant part of that offset.
        uses: for each variable, the number of its entries in rows.
        priced: whether it has a linear cost.
        curved: whether it is in P.
        crossed: whether it is in P off the diagonal.
    """

    def __init__(self, program: ConeProgram):
        height, width = program.height, program.width
        entries = program.rows.on_variables()
        self.length = np.bincount(entries.row, minlength=height)
        self.single = (self.length == 1) & marked(height, entries.row[entries.slot == ONE])
        self.column = np.zeros(height, np.int64)
        self.column[entries.row] = entries.column
        self.coefficient = np.bincount(entries.row, entries.value, height)

        offsets = program.rows[program.rows.column == OFFSET]
        constant = offsets.slot == ONE
        self.fixed = ~marked(height, offsets.row[~constant])
        self.offset = np.bincount(offsets.row[constant], offsets.value[constant], height)

        costs = program.objective[program.objective.row >= 0]
        quadratic = costs.on_variables()
        self.uses = np.bincount(entries.column, minlength=width)
        self.priced = marked(width, costs.row[costs.column == OFFSET])
        self.curved = marked(width, quadratic.row)
        self.crossed = marked(width, quadratic.row[quadratic.row != quadratic.column])

    def is_one(self, rows: np.ndarray) -> np.ndarray:
        """Whether these rows are the constant 1."""
        return (self.length[rows] == 0) & self.fixed[rows] & (self.offset[rows] == 1)

    def is_bare(self, rows: np.ndarray, sign: int = 1) -> np.ndarray:
        """Whether these rows are a variable times `sign`, and nothing else."""
        return self.single[rows] & (self.coefficient[rows] == sign) & self.fixed[rows] & (self.offset[rows] == 0)
