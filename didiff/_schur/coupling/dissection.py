"""Nested dissection (George, 1973) of the coupling system, from its pattern alone.

The blocks are split into a tree of ever smaller parts, and some parts get a front: a dense matrix on the rows that
their blocks touch and that no smaller part has eliminated. Its pivots are those of these rows that no block outside
it touches, and the others are its border.

The fronts of a level are padded to one shape. So a level takes the largest parts that fit a shape which suits most, and
a part that is larger waits for a later level.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from ..._problem.bisection import Cuts, bisected
from ..._problem.graph import NOWHERE, Graph
from ..._problem.grouping import ranks
from .neighbourhoods import table

LEAF = 6  # rows for each leaf of the tree, at the least
HALVINGS = 2  # from one level to the next. Each level compiles kernels of its own, and copies its fronts once.
SHARES = 0.7, 0.85, 0.97, 1  # of a height's parts that the shape of its level may be made to suit

# The time of a factorisation on a CPU, in multiplications of `Dense` or `Banded`.
PER_PRODUCT = 0.3  # for one multiplication in a batch of matrix products
PER_ENTRY = 24  # for assembling and copying an entry of a front
PER_INVERTED = 60  # more for an entry among the pivots, since small matrices are inverted slowly
PER_FRONT, PER_LEVEL = 1e4, 6e5
SPARSEST = 4  # A part waits if it would fill less than one in so many of a level's pivots.


class Route(NamedTuple):
    """How some of a family's terms, or of what a level leaves on its borders, are added to the fronts of one level.

    With those fronts flat and end to end, entry (i, j) of a matrix goes to `lines[i] + columns[j]`.

    Attributes:
        source: the number of the family, or that of the level after all families.
        members: the matrices that the tables are for, or None for all. Those that go elsewhere are `NOWHERE`.
    """

    source: int
    members: Int[np.ndarray, " count"] | None
    lines: Int[np.ndarray, "count size"]
    columns: Int[np.ndarray, "count size"]


class Level(NamedTuple):
    """The rows of each front, padded with `NOWHERE`, and all that is added to the fronts."""

    pivots: Int[np.ndarray, "fronts pivots"]
    border: Int[np.ndarray, "fronts border"]
    routes: list[Route]


class Shapes(NamedTuple):
    """For each level the number of its fronts, of their pivots and of the rows in their borders."""

    fronts: np.ndarray
    pivots: np.ndarray
    border: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return self.pivots + self.border

    @property
    def largest(self) -> int:
        return int(np.max(self.sizes))

    @property
    def in_factors(self) -> int:
        return int(np.sum(self.fronts * self.pivots * self.sizes))

    @property
    def entries(self) -> int:
        """Of the factors, and of the largest level's fronts with what is left on their borders."""
        return self.in_factors + int(np.max(self.fronts * (self.sizes**2 + self.border**2)))

    @property
    def multiplications(self) -> float:
        """As many as take the time of a factorisation."""
        p, b = self.pivots.astype(float), self.border.astype(float)
        each = PER_PRODUCT * (p**3 + p**2 * b + p * b**2) + PER_ENTRY * (p + b) ** 2 + PER_INVERTED * p**2
        return float(np.sum(self.fronts * (each + PER_FRONT) + PER_LEVEL))


def depth_for(incidence: sp.csr_array) -> int:
    """Of the tree for an `incidence` of blocks against rows."""
    blocks, rows = incidence.shape
    return int(math.log2(max(min(rows / LEAF, blocks), 1)))


class _Choice(NamedTuple):
    """The fronts, level by level: each one's `level`, and the `height` and the number of its `part`."""

    shapes: Shapes
    level: np.ndarray
    height: np.ndarray
    part: np.ndarray


def _chosen(inside: list[np.ndarray], borders: list[np.ndarray], lowest: int, share: float) -> _Choice:
    """With levels whose shapes suit this `share` of the parts at every second height, from the `lowest`.

    For each height and part, `inside` counts the rows that no smaller part holds, and `borders` those that leave it.
    """
    depth, waiting, shapes, fronts = len(inside) - 1, list(inside), list[tuple[int, int, int]](), []
    for usual in [*range(lowest, depth, HALVINGS), depth]:
        pivots = list(itertools.accumulate(waiting, lambda below, own: own + below.reshape(-1, 2).sum(1)))
        width, border = (np.quantile(sizes[usual], share, method="higher") for sizes in (pivots, borders))
        taken, found = np.zeros(1, bool), []
        for h in range(depth, -1, -1):
            fits = (pivots[h] <= width) & (SPARSEST * pivots[h] >= max(width, 1)) & (borders[h] <= border)
            part = np.flatnonzero(fits & ~taken)
            found.append(np.stack(np.broadcast_arrays(len(shapes), h, part, pivots[h][part], borders[h][part])))
            waiting[h] = np.where(fits | taken, 0, waiting[h])
            taken = np.repeat(fits | taken, 2)
        if (level := np.hstack(found)).size:
            fronts.append(level[:3])
            shapes.append((level.shape[1], *level[3:].max(1, initial=1)))
    return _Choice(Shapes(*np.transpose(shapes)), *np.hstack(fronts))


class Tree:
    """The cheapest of a few choices of fronts, for an `incidence` of blocks against rows and each block's `leaf`."""

    def __init__(self, incidence: sp.csr_array, leaf: np.ndarray, depth: int):
        self.incidence, self.leaf, self.cuts = incidence, leaf, Cuts(sp.csr_array(incidence.T), leaf, depth)
        top, home, borders = self.cuts.top, self.cuts.home, self.cuts.borders()
        inside = [np.bincount(home[top == h] >> h, minlength=len(border)) for h, border in enumerate(borders)]
        choices = (_chosen(inside, borders, lowest, share) for lowest in range(1 + HALVINGS) for share in SHARES)
        self.shapes, self.level, self.height, self.part = min(choices, key=lambda one: one.shapes.multiplications)

    def levels(self, graph: Graph) -> list[Level]:
        """From the leaves to the root, for the graph whose incidence this is."""
        shapes, rows, (front, row, in_border) = self.shapes, self.incidence.shape[1], self._members()
        in_level, rank = ranks(self.level), ranks(2 * front + in_border)
        order = np.argsort(front * rows + row)
        keys, places = (front * rows + row)[order], (rank + in_border * shapes.pivots[self.level[front]])[order]

        def rows_of(level: int, kind: np.ndarray) -> np.ndarray:
            ours = kind & (self.level[front] == level)
            return table(in_level[front[ours]], row[ours], shapes.fronts[level])

        levels = [Level(rows_of(level, ~in_border), rows_of(level, in_border), []) for level in np.unique(self.level)]
        tables = [*(family.array for family in graph.rows), *(level.border for level in levels)]
        parents = self._first_front(self.part << self.height, self.height, self.level + 1)
        targets = np.split(np.append(self._first_front(self.leaf, 0), parents), np.cumsum(list(map(len, tables)))[:-1])
        for source, (given, target) in enumerate(zip(tables, targets, strict=True)):
            real = (given >= 0) & (given < rows)
            for level in np.unique(self.level[target[real.any(1)]]):
                ours, size = real & (self.level[target] == level)[:, None], shapes.sizes[level]
                within, (lines, columns) = target[np.nonzero(ours)[0]], np.full((2, *given.shape), NOWHERE, np.int32)
                columns[ours] = places[np.searchsorted(keys, within * rows + given[ours])]
                lines[ours] = size * (size * in_level[within] + columns[ours])
                # A device has only its own blocks' terms, so it cannot pick them by their numbers.
                members = np.flatnonzero(ours.any(1))
                if graph.axis is None and 2 * len(members) < len(given):
                    levels[level].routes.append(Route(source, members, lines[members], columns[members]))
                else:
                    levels[level].routes.append(Route(source, None, lines, columns))
        return levels

    def _over(self, level: int, leaf: np.ndarray) -> np.ndarray:
        """The front of this level that holds each leaf, or -1."""
        fronts, over = np.flatnonzero(self.level == level), np.full(2**self.cuts.depth, -1)
        for height in np.unique(self.height[fronts]):
            ours = fronts[self.height[fronts] == height]
            over.reshape(-1, 2**height)[self.part[ours]] = ours[:, None]
        return over[leaf]

    def _first_front(self, leaf: np.ndarray, height: np.ndarray | int, earliest: np.ndarray | int = 0) -> np.ndarray:
        """The first that holds each leaf's part of this height, from the `earliest` level on."""
        first = np.full(len(leaf), -1)
        for level in reversed(range(len(self.shapes.fronts))):
            over = self._over(level, leaf)
            first = np.where((over >= 0) & (self.height[over] >= height) & (level >= earliest), over, first)
        return first

    def _members(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The front and the row of each member, and whether it is in the border. Each front's pivots come first."""
        cuts = self.cuts
        fronts, rows = [self._first_front(cuts.home, cuts.top)], [np.arange(len(cuts.top))]
        for level in range(len(self.shapes.fronts)):
            over = self._over(level, cuts.leaf)
            leaves = (over >= 0) & (cuts.reach > self.height[over])
            fronts.append(over[leaves])
            rows.append(cuts.link[leaves])
        order = np.argsort(np.concatenate(fronts), kind="stable")
        return np.concatenate(fronts)[order], np.concatenate(rows)[order], order >= len(cuts.top)


@lru_cache(maxsize=16)
def tree_of(graph: Graph) -> Tree:
    incidence = graph.incidence()
    depth = depth_for(incidence)
    return Tree(incidence, bisected(sp.csr_array(incidence.T), depth), depth)


@lru_cache(maxsize=16)
def dissect(graph: Graph) -> list[Level]:
    return tree_of(graph).levels(graph)
