"""Nested dissection (George, 1973) of the coupling system, from its pattern alone.

The blocks are split into a tree of ever smaller groups. Each group has a front: a dense matrix on the rows that its
blocks touch and that no smaller group has eliminated. Its pivots are those of these rows that no block outside it
touches, and the others are its border. All fronts of a level are padded to one shape.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from ..._problem.bisection import bisected
from ..._problem.graph import Graph

LEAF = 12  # rows for each front of the lowest level, at the least
HALVINGS = 2  # from one level to the next. Each level compiles kernels of its own, and copies its fronts once.
LARGE = 4  # A block with this many times the rows of an average one, or of a leaf, would pad all the leaves.


class Level(NamedTuple):
    """A front has its pivots first, and then its border. In the tables, the place after the last stands for none.

    Attributes:
        pivots: the rows that each front eliminates.
        border: the number of further places.
        in_parent: for each place in a front's border, its place in the parent's front.
        in_child: for each of a front's children and each of its places, the place in that child's border.
    """

    pivots: Int[np.ndarray, "fronts pivots"]
    border: int
    in_parent: Int[np.ndarray, "fronts border"]
    in_child: Int[np.ndarray, "fronts children size"]

    @property
    def size(self) -> int:
        return self.pivots.shape[1] + self.border


class Dissection(NamedTuple):
    """The levels from the leaves to the root.

    Attributes:
        leaf: for each block its front in the first level, or -1 if it is large and goes to the root.
        places: shaped as the blocks against the rows, with the place of each of a block's rows in that front, plus one.
    """

    levels: list[Level]
    leaf: np.ndarray
    places: sp.csr_array


class Shapes(NamedTuple):
    """For each level the number of its fronts, of their pivots and of the rows in their borders."""

    fronts: np.ndarray
    pivots: np.ndarray
    border: np.ndarray

    @property
    def largest(self) -> int:
        return int(np.max(self.pivots + self.border))

    @property
    def entries(self) -> int:
        """Of the factors, and of the largest level's fronts."""
        size = self.pivots + self.border
        return int(np.sum(self.fronts * self.pivots * size) + np.max(self.fronts * size**2))

    @property
    def multiplications(self) -> float:
        """In a factorisation. Copying an entry from the children takes about as long as thirty."""
        p, b = self.pivots.astype(float), self.border.astype(float)
        return float(np.sum(self.fronts * (p**3 + p**2 * b + p * b**2 + 30 * (p + b) ** 2)))


class Tree:
    """Which rows are in which fronts, for an `incidence` of blocks against rows."""

    def __init__(self, incidence: sp.csr_array):
        self.incidence, (blocks, rows) = incidence, incidence.shape
        degree = np.diff(incidence.indptr)
        is_small = degree <= LARGE * max(LEAF, incidence.nnz / max(np.count_nonzero(degree), 1))
        small = np.flatnonzero(is_small & (degree > 0))
        self.depth = int(math.log2(max(min(rows / LEAF, len(small)), 1)))
        self.leaf = np.where(is_small, 0, -1)
        self.leaf[small] = bisected(sp.csr_array(incidence[small].T), self.depth)
        self.halvings = [*range(0, self.depth, HALVINGS), self.depth]  # from the leaves up to each level

        # A row is a pivot of the lowest front that has all its blocks. One that no block touches goes to any leaf.
        block, row = np.repeat(np.arange(blocks), degree), incidence.indices.astype(np.int64)
        idle = np.setdiff1d(np.arange(rows), row)
        front, row = np.append(self.leaf[block], np.arange(len(idle)) % 2**self.depth), np.append(row, idle)
        first, last = np.full(rows, 2**self.depth), np.zeros(rows, int)
        np.minimum.at(first, row, np.maximum(front, 0))
        np.maximum.at(last, row, np.where(front < 0, 2**self.depth - 1, front))
        self.level: np.ndarray = np.searchsorted(self.halvings, np.asarray(np.frexp(first ^ last)[1]))

        # Each level's members, as sorted keys front * rows + row.
        self.members, keys = [], np.unique(front[front >= 0] * rows + row[front >= 0])
        for level, step in enumerate(np.diff(self.halvings)):
            self.members.append(keys)
            front, row = np.divmod(keys[self.level[keys % rows] > level], rows)
            keys = np.unique((front >> step) * rows + row)
        self.members.append(np.flatnonzero(self.level == len(self.halvings) - 1))

    @property
    def shapes(self) -> Shapes:
        rows, found = self.incidence.shape[1], []
        for level, (keys, halvings) in enumerate(zip(self.members, self.halvings, strict=True)):
            is_pivot = self.level[keys % rows] == level
            sizes = (np.bincount(keys[kind] // rows).max(initial=1) for kind in (is_pivot, ~is_pivot))
            found.append((2 ** (self.depth - halvings), *sizes))
        return Shapes(*np.transpose(found))

    def dissection(self) -> Dissection:
        rows, shapes = self.incidence.shape[1], self.shapes
        places = [self._places(level, pivots) for level, pivots in enumerate(shapes.pivots)]

        def place_in(level: int, front: np.ndarray | int, row: np.ndarray) -> np.ndarray:
            return places[level][np.searchsorted(self.members[level], front * rows + row)]

        levels, in_child = [], np.zeros((shapes.fronts[0], 0, 0), np.int32)
        for level, (fronts, width, border) in enumerate(np.transpose(shapes).tolist()):
            (front, row), place = np.divmod(self.members[level], rows), places[level]
            pivots = _table((fronts, width), rows, (front[place < width], place[place < width]), row[place < width])
            if level == len(places) - 1:
                levels.append(Level(pivots, border, np.zeros((1, border), np.int32), in_child))
                break
            front, row, place = front[place >= width], row[place >= width], place[place >= width] - width
            children, size = fronts // shapes.fronts[level + 1], shapes.pivots[level + 1] + shapes.border[level + 1]
            above = place_in(level + 1, front // children, row)
            levels.append(Level(pivots, border, _table((fronts, border), size, (front, place), above), in_child))
            in_child = _table((fronts, size), border, (front, above), place).reshape(-1, children, size)

        leaf, row = np.repeat(self.leaf, np.diff(self.incidence.indptr)), self.incidence.indices
        own = np.zeros(len(row), int)
        own[leaf >= 0], own[leaf < 0] = place_in(0, leaf[leaf >= 0], row[leaf >= 0]), place_in(-1, 0, row[leaf < 0])
        return Dissection(levels, self.leaf, sp.csr_array((own + 1, row, self.incidence.indptr), self.incidence.shape))

    def _places(self, level: int, pivots: int) -> np.ndarray:
        """Of each member in its front."""
        front, row = np.divmod(self.members[level], self.incidence.shape[1])
        in_border, start = self.level[row] > level, np.searchsorted(front, front)
        before: np.ndarray = np.cumsum(in_border) - in_border
        earlier_in_border = before - before[start]
        return np.where(in_border, pivots + earlier_in_border, np.arange(len(row)) - start - earlier_in_border)


@lru_cache(maxsize=16)
def tree_of(graph: Graph) -> Tree:
    return Tree(graph.incidence())


@lru_cache(maxsize=16)
def dissect(graph: Graph) -> Dissection:
    return tree_of(graph).dissection()


def _table(shape: tuple[int, int], missing: int, where: tuple[np.ndarray, ...], values: np.ndarray) -> np.ndarray:
    table = np.full(shape, missing, np.int32)
    table[where] = values
    return table
