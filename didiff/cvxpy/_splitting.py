"""Split long second-order cones, which would each need one large block.

With k entries in u and r = t / sqrt(k), the cone |u| <= t says that there are v with u_i^2 <= r v_i, v >= 0 and
sum(v) / sqrt(k) <= t. Each small cone is |(2 u_i, r - v_i)| <= r + v_i. The factor gives r and v the same size. Unlike
a tree of norms, this stays strictly complementary where some u_i vanish.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import vstack

from ._census import Census
from ._entries import Entries, selection
from ._program import Kind, Program

LONG = 64  # rows. A shorter cone is cheap enough as it is.


def split_long_cones(program: Program) -> Program | None:
    """The same problem with no long second-order cone, or None if it has none already."""
    if not np.any(_is_long(program)):
        return None
    # Every small cone gets a copy of t, so t must be short.
    program = program.lifted(np.flatnonzero(_is_long(program) & program.head & (Census(program).length > 1)))
    long = _is_long(program)
    others = np.flatnonzero(~long)
    heads = np.flatnonzero(long & program.head)
    tails = np.flatnonzero(long & ~program.head)
    head_of = tails - program.place[tails]
    factor = 1 / np.sqrt(program.group_size[tails] - 1)

    triples = np.stack([head_of, head_of, tails], axis=1).ravel()
    scales = np.stack([factor, factor, np.full(len(tails), 2.0)], axis=1).ravel()
    kept = np.append(others, heads)
    mixture = vstack([selection(kept, program.height), selection(triples, program.height, scales)], format="csr")
    split = program.mixed(mixture, np.append(kept, triples))

    firsts = len(kept) + 3 * np.arange(len(tails))
    sums = len(others) + np.searchsorted(heads, head_of)
    v = split.width + np.arange(len(tails))
    split = split.with_variables(firsts)
    rows = split.rows + Entries.of(firsts + 1, v, value=-1) + Entries.of(sums, v, value=-factor)
    kind, head = split.kind.copy(), split.head.copy()
    kind[sums] = Kind.INEQUALITY
    head[firsts + 1] = False
    return replace(split, rows=rows, kind=kind, head=head)


def _is_long(program: Program) -> np.ndarray:
    return (program.kind == Kind.SECOND_ORDER) & (program.group_size > LONG)
