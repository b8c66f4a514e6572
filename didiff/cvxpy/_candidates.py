"""Ways to cut a pattern into blocks. Any of them gives the same solution, so these are only guesses at a cheap one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ._chains import pieces
from ._entries import marked
from ._pattern import Pattern
from ._program import Kind

SHARED = -1

THRESHOLDS = 4  # The widest gaps among the degrees that are tried.
CLASSES = 3  # The heaviest sets of rows with one degree, and from one constraint, that are tried alone.
MOST_SHARED = 1000  # Each shared variable costs a solve in every step.
HUB = 4  # A row or variable with this many times the degree of the next is taken out before a chain is looked for.


class Candidate(NamedTuple):
    """A label for each node, which names its block or is `SHARED`, and the rows that are to couple in any case."""

    labels: np.ndarray
    coupled: np.ndarray


def candidates(pattern: Pattern) -> Iterator[Candidate]:
    """One block; the components without the densest rows and variables; and long components in pieces."""
    program = pattern.program
    no_rows, no_variables = np.zeros(program.height, bool), np.zeros(program.width, bool)
    yield Candidate(np.zeros(pattern.nodes, int), no_rows)

    column_degree = _column_degree(pattern)
    thresholds = _thresholds(column_degree, MOST_SHARED)
    for shared in [no_variables, *(column_degree >= threshold for threshold in thresholds)]:
        degree = _row_degree(pattern, shared)
        for cut in _cuts(pattern, degree):
            yield Candidate(_components(pattern, shared, cut), no_rows)
        # With every equality a coupling row, the few that hold one variable do not make their blocks differ.
        if np.any((degree == 1) & (program.kind == Kind.EQUALITY)):
            yield Candidate(_components(pattern, shared, degree > 1), (degree > 0) & (program.kind == Kind.EQUALITY))

    hub_variables, hub_rows = hub_variables_and_rows(pattern)
    bases = [(no_variables, no_rows), (hub_variables, hub_rows)]
    for shared, cut in bases[: 2 if np.any(hub_variables) or np.any(hub_rows) else 1]:
        for labels in pieces(pattern, shared, cut):
            labels[np.flatnonzero(shared)] = SHARED
            yield Candidate(labels, no_rows)


def hub_variables_and_rows(pattern: Pattern, share: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """The few that have far more entries than the others, with at most this `share` of the variables."""
    variables = _hubs(_column_degree(pattern), min(MOST_SHARED, int(share * pattern.used.sum())))
    degree = _row_degree(pattern, variables)
    return variables, _hubs(degree, int(np.sum(degree > 1)) // 2)


def _components(pattern: Pattern, shared: np.ndarray, cut: np.ndarray) -> np.ndarray:
    labels = connected_components(pattern.graph(shared, cut), directed=False)[1].astype(np.int64)
    labels[np.flatnonzero(shared)] = SHARED
    return labels


def _column_degree(pattern: Pattern) -> np.ndarray:
    """The rows that hold each variable. Those that P joins are shared all or none, so each counts as the densest."""
    program = pattern.program
    degree = np.bincount(pattern.column, minlength=program.width)
    joined = _components(pattern, np.zeros(program.width, bool), np.ones(program.height, bool))[: program.width]
    densest = np.zeros(pattern.nodes, int)
    np.maximum.at(densest, joined, degree)
    return densest[joined]


def _row_degree(pattern: Pattern, shared: np.ndarray) -> np.ndarray:
    return np.bincount(pattern.row[~shared[pattern.column]], minlength=pattern.program.height)


def _gaps(degree: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The degrees above one that at most `most` reach, and the ratio of each to the one below it."""
    values, counts = np.unique(degree[degree > 1], return_counts=True)
    below = np.append(1 if np.any(degree <= 1) else np.inf, values[:-1])[: len(values)]
    few = np.cumsum(counts[::-1])[::-1] <= most
    return values[few], (values / below)[few]


def _thresholds(degree: np.ndarray, most: int) -> np.ndarray:
    values, ratios = _gaps(degree, most)
    return np.union1d(values[np.argsort(-ratios, kind="stable")[:THRESHOLDS]], values[:1])[::-1]


def _hubs(degree: np.ndarray, most: int) -> np.ndarray:
    """Those above the highest wide gap among the degrees, if there is one."""
    values, ratios = _gaps(degree, most)
    return degree >= values[ratios >= HUB][-1] if np.any(ratios >= HUB) else np.zeros(len(degree), bool)


def _cuts(pattern: Pattern, degree: np.ndarray) -> list[np.ndarray]:
    """Sets of rows to take out. The coupling rows are mostly the densest, or else those of one degree or constraint."""
    cuts = [np.zeros(len(degree), bool), *(degree >= threshold for threshold in _thresholds(degree, len(degree)))]
    # In a model with a variable for each agent, a coupling row may be short, but is scattered over many of those.
    breaks = (np.diff(pattern.column) > 1) & (np.diff(pattern.row) == 0)
    runs = np.bincount(pattern.row[1:][breaks], minlength=len(degree)) + 1
    if np.any(scattered := _hubs(runs, len(runs))):
        cuts.append(scattered)
    long = np.flatnonzero(degree > 1)
    for classes in (degree[long], pattern.program.source[long]):
        weight = np.bincount(classes, degree[long]) if len(long) else np.zeros(0)
        cuts += [marked(len(degree), long[classes == heavy]) for heavy in np.argsort(-weight)[:CLASSES]]
    return list({cut.tobytes(): cut for cut in cuts}.values())
