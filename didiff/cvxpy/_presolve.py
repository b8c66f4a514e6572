"""Remove what canonicalisation added, by rewritings that hold for all values of the parameters."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, eye_array

from .._problem.grouping import ranks
from ._census import Census
from ._entries import ONE, marked, selection
from ._products import restore_products
from ._program import ConeProgram, Kind
from ._terms import restore_terms

NESTING = 4  # Each round of substitution undoes one atom inside another, as in abs(abs(x)) <= 1.


def presolve(program: ConeProgram) -> ConeProgram:
    """The same problem with fewer variables and rows, and with bounds."""
    program = restore_terms(restore_products(_without_idle_rows(program)))
    for _ in range(NESTING):
        simpler = _without_capped_variables(program)
        if simpler is program:
            break
        program = simpler
    return _with_bounds(_without_idle_rows(program))


def _without_idle_rows(program: ConeProgram) -> ConeProgram:
    """Drop the linear rows that always hold."""
    census = Census(program)
    constant = (census.length == 0) & census.fixed
    always = (constant & (census.offset >= 0)) | (census.offset == np.inf)
    trivial = constant & (census.offset == 0)
    return program.without_rows(
        np.where(program.kind == Kind.INEQUALITY, always, trivial & (program.kind == Kind.EQUALITY))
    )


def _without_capped_variables(program: ConeProgram) -> ConeProgram:
    """Put in its cap for an auxiliary variable that costs nothing, and that all rows but one short one push upward.

    So t >= x, t >= -x and t <= c become c >= x and c >= -x. The same goes for a floor.
    """
    census = Census(program)
    entries = program.rows.on_variables()
    push = np.sign(entries.value) * _slack_direction(program)[entries.row] * (entries.slot == ONE)
    free = program.auxiliary & ~census.priced & ~census.curved & ~marked(program.width, entries.column[push == 0])
    upward = np.bincount(entries.column[push > 0], minlength=program.width)
    lone = np.where(push > 0, upward[entries.column], (census.uses - upward)[entries.column]) == 1
    short = (program.kind == Kind.INEQUALITY) & (census.length <= 2)
    caps = entries[free[entries.column] & lone & short[entries.row]]
    caps = caps[np.argsort(census.length[caps.row], kind="stable")]
    caps = caps[ranks(caps.column) == 0]
    # A cap that holds another variable on its way out waits for a later round.
    leaving = np.bincount(entries.row[marked(program.width, caps.column)[entries.column]], minlength=program.height)
    caps = caps[leaving[caps.row] == 1]
    if not len(caps):
        return program

    cap_of = np.full(program.width, -1)
    cap_of[caps.column] = np.arange(len(caps))
    uses = entries[cap_of[entries.column] >= 0]
    pivots = caps[cap_of[uses.column]]
    additions = csr_array((-uses.value / pivots.value, (uses.row, pivots.row)), shape=(program.height,) * 2)
    kept = np.flatnonzero(~marked(program.height, caps.row))
    program = program.mixed(csr_array(eye_array(program.height) + additions)[kept], kept)
    return replace(program, rows=program.rows[~np.isin(program.rows.column, caps.column)])


def _slack_direction(program: ConeProgram) -> np.ndarray:
    """1 for a row that may always grow, -1 for one that may always shrink, and otherwise 0."""
    kind, place = program.kind, program.place
    grows = (
        (kind == Kind.INEQUALITY)
        | ((kind == Kind.SECOND_ORDER) & (place == 0))
        | ((kind == Kind.EXPONENTIAL) & (place == 2))
        | (np.isin(kind, (Kind.POWER, Kind.ROTATED)) & (place < 2))
    )
    return grows.astype(int) - ((kind == Kind.EXPONENTIAL) & (place == 0))


def _with_bounds(program: ConeProgram) -> ConeProgram:
    """Make a bound of one row for each side of each variable: the tightest constant one, if there is any."""
    census = Census(program)
    rows = np.flatnonzero((program.kind == Kind.INEQUALITY) & census.single)
    scale = np.ones(program.height)
    scale[rows] = 1 / np.abs(census.coefficient[rows])
    room = np.where(census.fixed, census.offset * scale, np.inf)
    # Of equal rows the last is kept, since CVXPY puts the user's constraints after those from attributes.
    rows = rows[np.lexsort((-rows, room[rows]))]
    is_upper = census.coefficient[rows] < 0
    chosen = ranks(2 * census.column[rows] + is_upper) == 0
    kind = program.kind.copy()
    kind[rows[chosen]] = np.where(is_upper[chosen], Kind.UPPER, Kind.LOWER)
    implied = rows[~chosen & np.isfinite(room[rows])]
    kept = np.flatnonzero(~marked(program.height, implied))
    return replace(program, kind=kind).mixed(selection(kept, program.height, scale[kept]), kept)
