"""Cut a sparse pattern into compact patches, as an image into tiles."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .._problem.bisection import bisected
from ._candidates import SHARED, Candidate, hub_variables_and_rows
from ._entries import Entries, marked
from ._pattern import Pattern
from ._program import Kind

SMALLEST_PATCH, PATCH_SIZES = 4, 5  # the fewest variables in a patch, and how many doublings of that are tried
FEWEST_GROUPS, OVERLAPPING_SIZES = 12, 3  # the same for the groups in a patch that has copies
SPARSE = 8  # the most entries for each variable and group with which patches are tried
CROWDED = 2  # Copies are tried where there are so many groups for each variable, as a triangular mesh has edges.


class Map:
    """Where the variables lie: in leaves of a tree of halvings. One map serves all the forms of a program."""

    def __init__(self, pattern: Pattern, leaf: np.ndarray | None = None, depth: int | None = None):
        self.pattern, self._given = pattern, leaf
        self.depth = _depth(pattern.used.sum(), SMALLEST_PATCH) if depth is None else depth

    @cached_property
    def _leaf(self) -> np.ndarray:
        if self._given is not None:
            return self._given
        used, leaf = self.pattern.used, np.zeros(self.pattern.program.width, int)
        leaf[used] = bisected(_links(self.pattern)[0][:, used], self.depth)
        return leaf

    def of_groups(self, form: Pattern) -> np.ndarray:
        """The leaf of each group's first variable. A rewriting adds its variables after those that the map has."""
        group, column = form.group[form.row], form.column
        known, leaf = column < len(self._leaf), np.zeros(form.nodes - form.program.width, int)
        leaf[group[known][::-1]] = self._leaf[column[known][::-1]]
        return leaf

    def of_variables(self, form: Pattern) -> np.ndarray:
        """A variable that was added lies with the shortest of its groups that has an older one."""
        group, leaf = form.group[form.row], np.zeros(form.program.width, int)
        order = np.argsort(-np.bincount(group)[group], kind="stable")
        order = order[marked(form.nodes, group[form.column < len(self._leaf)])[group[order]]]
        leaf[form.column[order]] = self.of_groups(form)[group[order]]
        leaf[: len(self._leaf)] = self._leaf
        return leaf


def patches(pattern: Pattern, places: Map) -> Iterator[Candidate]:
    """Patches of variables, of several sizes. The rows that reach from one into another couple them."""
    links, shared = _links(pattern)
    if places.depth and _is_sparse(pattern, links, shared):
        labels = np.append(places.of_variables(pattern), places.of_groups(pattern))
        for merged in range(min(PATCH_SIZES, places.depth)):
            yield _candidate(pattern, labels >> merged, shared)


def overlapping_patches(pattern: Pattern) -> Iterator[tuple[Pattern, Candidate, Map]]:
    """Patches of groups, each with its own copy of the variables that it has in common with others.

    Then the ties between copies couple them: one for each variable on a cut, where `patches` have one for each row.
    """
    links, shared = _links(pattern)
    groups = np.flatnonzero(np.diff(links.indptr) > 1)  # So a logarithm keeps its variable, which has the bound.
    depth = _depth(len(groups), FEWEST_GROUPS)
    if not (depth and len(groups) >= CROWDED * pattern.used.sum() and _is_sparse(pattern, links, shared)):
        return
    leaf = np.full(links.shape[0], -1)
    leaf[groups] = bisected(csr_array(links[groups].T), depth)
    for merged in range(min(OVERLAPPING_SIZES, depth)):
        form, labels = _with_copies(pattern, leaf >> merged, shared)
        places = Map(form, labels, depth - merged)
        yield form, _candidate(form, np.append(labels, places.of_groups(form)), shared), places


def _with_copies(pattern: Pattern, patch: np.ndarray, shared: np.ndarray) -> tuple[Pattern, np.ndarray]:
    """The same problem in which each group that has a `patch` has only variables of that patch; and each variable's."""
    program, rows, count = pattern.program, pattern.program.rows, patch.max() + 1
    of_entry = patch[pattern.group[rows.row]]
    copied = (rows.column >= 0) & (of_entry >= 0) & ~shared[np.maximum(rows.column, 0)]
    keys, which = np.unique(rows.column[copied] * count + of_entry[copied], return_inverse=True)
    # The variable itself stays in the first of its patches. Each copy is tied to the one in the patch before, so that
    # a halving cuts one tie.
    is_copy = np.diff(keys // count, prepend=-1) == 0
    number = np.where(is_copy, program.width + np.cumsum(is_copy) - 1, keys // count)
    column, labels = rows.column.copy(), np.zeros(program.width + is_copy.sum(), int)
    column[copied], labels[number] = number[which], keys % count

    ties, copies = np.arange(is_copy.sum()), np.flatnonzero(is_copy)
    program = replace(program, rows=replace(rows, column=column), auxiliary=np.append(program.auxiliary, ties >= 0))
    entries = Entries.of(ties, number[copies]) + Entries.of(ties, number[copies - 1], value=-1)
    return Pattern(program.with_rows(entries, Kind.EQUALITY, np.full(len(ties), program.source.max() + 1))), labels


def _links(pattern: Pattern) -> tuple[csr_array, np.ndarray]:
    """The groups against the variables, without the dense rows and columns; and which variables those columns are."""
    width, (shared, cut) = pattern.program.width, hub_variables_and_rows(pattern, share=1 / 2)
    kept = ~shared[pattern.column] & ~cut[pattern.row]
    edges = pattern.group[pattern.row[kept]], pattern.column[kept]
    return csr_array((np.ones(kept.sum(), bool), edges), (pattern.nodes - width, width)), shared


def _is_sparse(pattern: Pattern, links: csr_array, shared: np.ndarray) -> bool:
    return links.nnz <= SPARSE * pattern.nodes and bool(np.all(shared[pattern.crossing[0]]))


def _depth(items: int, fewest: int) -> int:
    return int(np.log2(max(items / fewest, 1)))


def _candidate(pattern: Pattern, labels: np.ndarray, shared: np.ndarray) -> Candidate:
    is_shared = marked(pattern.nodes, np.flatnonzero(shared))
    return Candidate(np.where(is_shared, SHARED, labels), np.zeros(pattern.program.height, bool))
