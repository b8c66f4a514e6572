"""Turn what CVXPY made of a smooth term of the objective back into that term.

Each pattern has an auxiliary variable t that carries the cost and appears nowhere else. CVXPY's rules of convexity
give that cost the sign that presses t against its constraint.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.grouping import ranks
from ._census import Census
from ._entries import ONE, WEIGHT, Entries, marked, selection
from ._program import ConeProgram, Kind


class Match(NamedTuple):
    """Each of `rows`, less its variable in `columns`, becomes a term whose weight is `scale` times that one's cost."""

    kind: Kind
    rows: np.ndarray
    columns: np.ndarray
    scale: np.ndarray | float
    dropped: np.ndarray


def restore_terms(program: ConeProgram) -> ConeProgram:
    """The same problem, with terms in place of the variables, equalities and cones that stood for them."""
    census = Census(program)
    matches = [_squares(program, census), *_one_cone(program, census), _logistics(program, census)]
    matches += _inverses(program, census)
    kind, head = program.kind.copy(), program.head.copy()
    term_of, scale = np.full(program.width, -1), np.zeros(program.width)
    for match in matches:
        kind[match.rows] = match.kind
        head[match.rows] = True
        term_of[match.columns] = match.rows
        scale[match.columns] = match.scale
    removed = np.flatnonzero(term_of >= 0)
    moves = np.isin(program.objective.row, removed)
    costs = program.objective[moves]
    weights = Entries.of(term_of[costs.row], WEIGHT, costs.slot, costs.value * scale[costs.row])
    rows = program.rows[~np.isin(program.rows.column, removed)] + weights
    program = replace(program, objective=program.objective[~moves], rows=rows, kind=kind, head=head)
    dropped = marked(program.height, np.concatenate([match.dropped for match in matches]))
    return _with_domains(program.without_rows(dropped))


def _squares(program: ConeProgram, census: Census) -> Match:
    """P t^2 / 2 with a t + s = 0 is P s^2 / (2 a^2)."""
    alone = program.auxiliary & (census.uses == 1) & census.curved & ~census.crossed & ~census.priced
    entries = program.rows.on_variables()
    entries = entries[alone[entries.column] & (entries.slot == ONE) & (program.kind[entries.row] == Kind.EQUALITY)]
    entries = entries[ranks(entries.row) == 0]
    return Match(Kind.SQUARE, entries.row, entries.column, 0.5 / entries.value**2, np.zeros(0, int))


def _one_cone(program: ConeProgram, census: Census) -> list[Match]:
    """The exponential cones (t, 1, s), (t, s, 1) and (s, 1, t) say t <= log s, t <= -s log s and exp s <= t."""
    heads = np.flatnonzero((program.kind == Kind.EXPONENTIAL) & program.head)
    alone = program.auxiliary & (census.uses == 1) & census.priced & ~census.curved
    matches = []
    for kind, t, one, s, sign in ((Kind.LOG, 0, 1, 2, -1), (Kind.ENTROPY, 0, 2, 1, -1), (Kind.EXP, 2, 1, 0, 1)):
        fits = census.is_bare(heads + t) & alone[census.column[heads + t]] & census.is_one(heads + one)
        found, heads = heads[fits], heads[~fits]
        matches.append(Match(kind, found + s, census.column[found + t], sign, np.append(found + t, found + one)))
    return matches


def _logistics(program: ConeProgram, census: Census) -> Match:
    """The cones (-t, 1, u) and (s - t, 1, v) with 1 - u - v >= 0 say log(1 + exp s) <= t."""
    twice = program.auxiliary & (census.uses == 2) & ~census.curved
    heads = np.flatnonzero((program.kind == Kind.EXPONENTIAL) & program.head)
    ends = census.column[heads + 2]
    fits = census.is_one(heads + 1) & census.is_bare(heads + 2) & twice[ends] & ~census.priced[ends]
    cone_of = np.full(program.width, -1)
    cone_of[ends[fits]] = heads[fits]

    entries = program.rows.on_variables()
    negated = entries[(entries.slot == ONE) & (entries.value == -1) & twice[entries.column]]
    is_sum = (program.kind == Kind.INEQUALITY) & (census.length == 2) & census.fixed & (census.offset == 1)
    parts = negated[is_sum[negated.row] & (cone_of[negated.column] >= 0)]
    parts = parts[np.bincount(parts.row)[parts.row] == 2]
    parts = parts[np.lexsort((parts.column, parts.row))]
    sums, first, second = parts.row[::2], cone_of[parts.column[::2]], cone_of[parts.column[1::2]]

    t = census.column[first]
    in_second = np.isin(second * program.width + t, negated.row * program.width + negated.column)
    fits = census.is_bare(first, -1) & twice[t] & census.priced[t] & in_second
    dropped = np.stack([sums, first, first + 1, first + 2, second + 1, second + 2])[:, fits]
    return Match(Kind.LOGISTIC, second[fits], t[fits], 1.0, dropped.ravel())


def _inverses(program: ConeProgram, census: Census) -> list[Match]:
    """The rotated cones (s, k t, u) and (k t, s, u), with constant k > 0 and u, say u^2 / (2 k s) <= t."""
    heads = np.flatnonzero((program.kind == Kind.ROTATED) & program.head & (program.group_size == 3))
    heads = heads[(census.length[heads + 2] == 0) & census.fixed[heads + 2] & (census.offset[heads + 2] != 0)]
    alone = program.auxiliary & (census.uses == 1) & census.priced & ~census.curved
    is_epigraph = census.single & (census.coefficient > 0) & census.fixed & (census.offset == 0) & alone[census.column]
    matches = []
    for t, s in ((1, 0), (0, 1)):
        fits = is_epigraph[heads + t]
        found, heads = heads[fits], heads[~fits]
        scale = census.offset[found + 2] ** 2 / (2 * census.coefficient[found + t])
        matches.append(Match(Kind.INVERSE, found + s, census.column[found + t], scale, np.append(found + t, found + 2)))
    return matches


def _with_domains(program: ConeProgram) -> ConeProgram:
    """Only a bound keeps the argument of a logarithm or an inverse positive, so it becomes one bounded variable."""
    rows = np.flatnonzero(np.isin(program.kind, (Kind.LOG, Kind.ENTROPY, Kind.INVERSE)))
    if not len(rows):
        return program
    census = Census(program)
    exact = (np.abs(census.coefficient) == 1) | (census.offset == 0)  # The bound is then found without rounding.
    program = program.lifted(rows[~(census.single & census.fixed & exact)[rows]])
    arguments = program.rows[program.rows.column != WEIGHT].combined(selection(rows, program.height))
    return program.with_rows(arguments, Kind.INEQUALITY, program.source[rows])
