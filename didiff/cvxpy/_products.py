"""Find the second-order cones that stand for products, and keep their factors apart.

CVXPY writes |c|^2 <= a b as the cone (a + b, a - b, 2 c), for `sum_squares`, `inv_pos`, `power`, `geo_mean` and more.
If a is far above b, then b is lost to rounding in both rows. Any cone (t, w, u) is the rotated cone
((t + w) / 2, t - w, u), and here the sum and the difference are taken coefficient by coefficient, so that what the two
rows have in common cancels exactly, whatever the parameters will be.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ._entries import OFFSET, ONE, Entries, in_pairs, marked
from ._program import ConeProgram, Kind


def restore_products(program: ConeProgram) -> ConeProgram:
    """The same problem, with a rotated cone wherever a variable or a parameter cancels and the rows get no longer."""
    heads = np.flatnonzero((program.kind == Kind.SECOND_ORDER) & program.head & (program.group_size > 2))
    group = program.group
    leading = program.rows[marked(program.height, np.append(heads, heads + 1))[program.rows.row]]
    turned = leading.combined(_turn(heads, program.height))

    def count(entries: Entries) -> np.ndarray:
        return np.bincount(group[entries.row], minlength=program.height)[group[heads]]

    def varying(entries: Entries) -> Entries:
        return entries[(entries.column != OFFSET) | (entries.slot != ONE)]

    # A term that is in either row is in both turned rows, unless it cancels in one.
    terms = replace(leading, row=leading.row - program.place[leading.row], value=np.ones(len(leading))).summed()
    heads = heads[(count(varying(turned)) < 2 * count(varying(terms))) & (count(turned) <= count(leading))]
    if not len(heads):
        return program
    kind = np.where(marked(program.height, group[heads])[group], Kind.ROTATED, program.kind)
    return replace(program, kind=kind).mixed(_turn(heads, program.height), np.arange(program.height))


def _turn(heads: np.ndarray, height: int) -> csr_array:
    """Takes the first two rows (t, w) of these cones to ((t + w) / 2, t - w), and leaves all other rows alone."""
    return in_pairs(np.column_stack([heads, heads + 1]), height, np.array([[0.5, 0.5], [1, -1]]))
