"""The paper's neighbourhoods V_k^omega, found on the host in a time that is linear in their total size.

A node is a block, or a whole uniform family, since the blocks of that have one neighbourhood and one estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._problem.graph import NOWHERE, Graph
from ..._problem.grouping import ranks

ENTRY_BYTES = 16  # of a sparse matrix while it is built


class Nodes(NamedTuple):
    """For each node: its family, its index there, the number of blocks that it stands for, and its device."""

    family: np.ndarray
    block: np.ndarray
    weight: np.ndarray
    device: np.ndarray


def nodes_of(graph: Graph) -> Nodes:
    """In the order of `Graph.incidence`."""
    lengths = [len(rows.array) for rows in graph.rows]
    family = np.repeat(np.arange(len(lengths)), lengths)
    block = ranks(family)
    weight = (np.array(graph.counts) // lengths)[family]
    return Nodes(family, block, weight, block // np.array(list(map(graph.local_count, range(len(lengths)))))[family])


def layers(graph: Graph, omega: int, check: Callable[[int], None] = lambda _: None) -> list[sp.csr_array]:
    """For l up to omega, which rows lie at distance 2 l + 1 from each node. V_k^omega is their union.

    The list ends early once no neighbourhood grows. `check` is told the bytes that a step may need before it is taken.
    """
    incidence = graph.incidence()
    found = [incidence]
    while len(found) <= omega:
        reached = product(product(found[-1], incidence.T, check), incidence, check)
        fresh = reached > sum(found[-2:-1], found[-1])  # One step cannot lead further back than one layer.
        if not fresh.nnz:
            break
        found.append(fresh)
        check(ENTRY_BYTES * sum(layer.nnz for layer in found))
    for layer in found:
        layer.sort_indices()
    return found


def product(left: sp.csr_array, right: sp.sparray, check: Callable[[int], None]) -> sp.csr_array:
    """The boolean product, once `check` has accepted a bound on its size."""
    right = sp.csr_array(right)
    check(ENTRY_BYTES * int(np.minimum(left @ np.diff(right.indptr).astype(np.int64), right.shape[1]).sum()))
    return left @ right


def entries(matrix: sp.sparray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each stored entry, sorted."""
    matrix = sp.csr_array(matrix).sorted_indices()
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices.astype(np.int64)


def table(groups: np.ndarray, values: np.ndarray, count: int, fill: float = NOWHERE) -> np.ndarray:
    """The values of each of `count` groups side by side, in their order, and padded with `fill`."""
    rank, dtype = ranks(groups), np.int32 if values.dtype.kind in "iu" else values.dtype
    result = np.full((count, rank.max(initial=0) + 1, *values.shape[1:]), fill, dtype)
    result[groups, rank] = values
    return result


def look_up(keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The value of each wanted key, or `NOWHERE`. The keys are sorted."""
    if not len(keys):
        return np.full(wanted.shape, NOWHERE)
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, values[at], NOWHERE)
