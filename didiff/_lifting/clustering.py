"""Split the new variables into small clusters that no row joins, so that each can be eliminated with its own rows.

Two things stand in the way. A row that spans many variables, as that of a 1-norm ball does, is left out of the clusters
and stays a row. A variable that is in many rows with others, as the largest of many corners is, joins the block's own.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

WIDTHS = 0, 1, 2, 4, 8, 16, 32, 64, 128, 256  # the limits on a cluster's size that are tried


@dataclass(frozen=True)
class Clustering:
    """For each variable its cluster, or -1 if it joins the block's own; and for each constraint its cluster, or -1."""

    of_variable: np.ndarray
    of_constraint: np.ndarray
    is_long: np.ndarray

    @property
    def count(self) -> int:
        return int(self.of_variable.max(initial=-1)) + 1

    @property
    def width(self) -> int:
        """The size of the largest cluster, to which all are padded."""
        return int(np.bincount(self.of_variable[self.of_variable >= 0]).max(initial=0))

    @property
    def dense(self) -> int:
        """The number of variables in no cluster."""
        return int(np.count_nonzero(self.of_variable < 0))

    def places(self) -> np.ndarray:
        """Of each variable, in a vector that has the `dense` ones and then each cluster."""
        order = np.argsort(self.of_variable, kind="stable")
        cluster = self.of_variable[order]
        rank = np.arange(len(order)) - np.searchsorted(cluster, cluster)
        return np.where(cluster < 0, rank, self.dense + cluster * self.width + rank)[np.argsort(order)]


def clustered(pattern: sp.csr_array, is_cone: np.ndarray, own: int) -> Clustering:
    """The clustering whose matrices are smallest.

    The pattern has a line for each row, and a cone's first has the variables of all. `own` is the size of x.
    """

    def entries(choice: Clustering) -> int:
        dense, long, width = own + choice.dense, int(choice.is_long.sum()), choice.width
        return (dense + long) ** 2 + len(is_cone) * (dense + width) + choice.count * width * (width + long)

    return min((_within(pattern.astype(np.int32), is_cone, width) for width in WIDTHS), key=entries)


def _within(pattern: sp.csr_array, is_cone: np.ndarray, width: int) -> Clustering:
    is_hub = pattern.T @ (pattern.sum(1) > 1) > width
    is_long = ~is_cone & (pattern @ ~is_hub > width)
    short = pattern.multiply(~is_long[:, None]).multiply(~is_hub[None]).tocsr()
    short.eliminate_zeros()
    _, labels = connected_components(sp.block_array([[None, short.T], [short, None]]), directed=False)
    of_variable, of_constraint = np.split(labels, [pattern.shape[1]])

    sizes = np.bincount(of_variable[~is_hub], minlength=len(labels))
    is_cluster = (sizes > 0) & (sizes <= width)
    number = np.where(is_cluster, np.cumsum(is_cluster) - 1, -1)
    return Clustering(number[of_variable], number[of_constraint], is_long & (pattern @ is_cluster[of_variable] > 0))
