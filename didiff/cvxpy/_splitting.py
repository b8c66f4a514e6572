"""Split long second-order cones, which would each need one large block.

The rotated cone |u|^2 <= 2 a b says that there are v with u_i^2 <= 2 a v_i and sum(v) <= b: a small rotated cone for
each entry, and one inequality. With k entries in u, the cone |u| <= t is the case a = t / sqrt(2 k) and
b = t sqrt(k / 2), whose factors give a and v the same size. Unlike a tree of norms, this stays strictly complementary
where some u_i vanish.
"""

from dataclasses import replace

import numpy as np

from ._census import Census
from ._entries import Entries, selection
from ._program import NORMS, ConeProgram, Kind

LONG = 64  # rows. A shorter cone is cheap enough as it is.


def split_long_cones(program: ConeProgram) -> ConeProgram | None:
    """The same problem with no long second-order cone, or None if it has none already."""
    heads = np.flatnonzero(_is_long(program) & program.head)
    if not len(heads):
        return None
    # Every small cone gets a copy of a, so a is the simpler of the two factors, and must be short.
    census, rotated = Census(program), program.kind[heads] == Kind.ROTATED
    complexity = 2 * census.length + ~census.fixed
    swapped = rotated & (complexity[heads + 1] < complexity[heads])
    a, b = heads + swapped, heads + (rotated & ~swapped)
    program = program.lifted(a[census.length[a] > 1])

    long = _is_long(program)
    others = np.flatnonzero(~long)
    u = np.flatnonzero(long & (program.place > (program.kind == Kind.ROTATED)))
    cone = np.searchsorted(heads, u) - 1
    k = np.bincount(cone)
    of_a, of_b = np.where(rotated, 1, 1 / np.sqrt(2 * k)), np.where(rotated, 1, np.sqrt(k / 2))

    # The rows are the others, then each b, and then (a, 0, u_i) for each small cone. The v are added afterwards.
    triples = np.column_stack([a[cone], np.full(len(u), -1), u]).ravel()
    scales = np.column_stack([of_a[cone], np.ones((len(u), 2))]).ravel()
    mixture = selection(
        np.concatenate([others, b, triples]), program.height, np.concatenate([np.ones(len(others)), of_b, scales])
    )
    split = program.mixed(mixture, np.concatenate([others, heads, np.repeat(u, 3)]))

    sums = len(others) + np.arange(len(heads))
    firsts = len(others) + len(heads) + 3 * np.arange(len(u))
    v = split.width + np.arange(len(u))
    split = split.with_variables(firsts + 1)
    kind, head = split.kind.copy(), split.head.copy()
    kind[sums] = Kind.INEQUALITY
    kind[firsts[0] :] = Kind.ROTATED
    head[firsts] = True
    return replace(split, rows=split.rows + Entries.of(sums[cone], v, value=-1), kind=kind, head=head)


def _is_long(program: ConeProgram) -> np.ndarray:
    return np.isin(program.kind, NORMS) & (program.group_size > LONG)
