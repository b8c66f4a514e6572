"""Write a sparse quadratic form as a sum of squares of pairs, which can go to different blocks.

An entry p of P off the diagonal adds p x_i x_j to the objective. That is |p| / 2 times (x_i + sign(p) x_j)^2, less |p|
on the diagonal of P at i and at j. What is left is convex if P is diagonally dominant, as a mesh's Laplacian is.
"""

from dataclasses import replace

import numpy as np

from ._entries import WEIGHT, Entries
from ._program import ConeProgram, Kind

NEIGHBOURS = 32  # for each variable on average. A form with more is left whole.
ROUNDING = 1e-13  # the share of an entry on the diagonal by which the sum of the others in its row may miss it


def with_pairs_squared(program: ConeProgram) -> ConeProgram | None:
    """The same problem with a diagonal P, or None if it has one, or if its form cannot be taken apart."""
    objective = program.objective
    in_form = (objective.row >= 0) & (objective.column >= 0)
    diagonal, across = (objective[in_form & ((objective.row == objective.column) == on)] for on in (True, False))
    if not 0 < len(across) <= NEIGHBOURS * len(np.unique(across.row)):
        return None

    # Each parameter's part in P must be dominant by itself, so that this holds whatever their values are.
    shares = Entries(across.row, across.row, across.slot, np.abs(across.value))
    left = (diagonal + replace(shares, value=-shares.value)).summed()
    terms = (replace(diagonal, value=np.abs(diagonal.value)) + shares).summed()
    slots = 1 + objective.slot.max()
    sizes = terms.value[np.searchsorted(terms.row * slots + terms.slot, left.row * slots + left.slot)]
    left = left[np.abs(left.value) > ROUNDING * sizes]
    if np.any(left.value < 0):
        return None

    pairs = across[across.row < across.column]
    rows = np.arange(len(pairs))
    squares = Entries.of(rows, pairs.row) + Entries.of(rows, pairs.column, value=np.sign(pairs.value))
    squares += Entries.of(rows, WEIGHT, pairs.slot, np.abs(pairs.value) / 2)
    source = np.full(len(pairs), program.source.max(initial=-1) + 1)
    return replace(program, objective=objective[~in_form] + left).with_rows(squares, Kind.SQUARE, source)
