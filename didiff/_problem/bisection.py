"""Halve a set of items again and again, so that few of the links between them are cut.

Items get coordinates from their distances to a few landmarks that lie far apart. On a mesh the difference of two such
distances runs across it as a ruler would. Each part is halved along the coordinate that cuts the fewest links, and a
depth-first order serves the parts that are like trees.
"""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order, dijkstra

LANDMARKS = 4  # as many as a rectangle has corners
HUB = 64  # A link among more items than this is cut anyway, and would make them all seem near.


def bisected(links: sp.csr_array, depth: int) -> np.ndarray:
    """For each item its part, of 2^depth that are equally large. Parts 2 k and 2 k + 1 are the halves of one.

    `links` has a row for each link, with the items that it joins.
    """
    degree = np.diff(links.indptr)
    links = links[(degree > 1) & (degree <= HUB)]
    count = links.shape[1]
    part, orders = np.zeros(count, np.int64), _orders(links) if depth else []
    for level in range(depth):
        sizes = np.bincount(part, minlength=2**level)
        # Each order is sorted by part, so its second half in each part is at the same places.
        is_second = np.arange(count) >= np.repeat(np.cumsum(sizes) - sizes // 2, sizes)
        sides = np.zeros((len(orders), count), np.int8)
        np.put_along_axis(sides, np.array(orders), is_second[None], axis=1)
        is_cut = (links @ sides.T.astype(np.int32)) % np.diff(links.indptr)[:, None] > 0
        home = part[links.indices[links.indptr[:-1]]]
        best = np.argmin([np.bincount(home, cut, 2**level) for cut in is_cut.T], axis=0)

        links, part = links[~is_cut[np.arange(len(home)), best[home]]], 2 * part + sides[best[part], np.arange(count)]
        key = part.astype(np.min_scalar_type(part.max()))  # NumPy sorts short integers by their digits.
        orders = [order[np.argsort(key[order], kind="stable")] for order in orders]
    return part


def _orders(links: sp.csr_array) -> list[np.ndarray]:
    """The items in the order of each coordinate, with one connected component after the other."""
    count = links.shape[1]
    graph = sp.block_array([[None, links.T], [links, None]], format="csr").astype(float)
    component = connected_components(graph, directed=False)[1][:count]

    def farthest(distance: np.ndarray) -> np.ndarray:
        """In each component."""
        order = np.lexsort([distance, component])
        return order[np.diff(component[order], append=-1) != 0]

    def from_all(starts: np.ndarray) -> np.ndarray:
        return dijkstra(graph, indices=starts, unweighted=True, min_only=True)[:count]

    ends = farthest(from_all(farthest(np.arange(count))))
    distances = [from_all(ends)]
    while len(distances) < LANDMARKS:  # The product of the distances prefers a corner to the middle.
        distances.append(from_all(farthest(np.prod(distances, axis=0))))
    rulers = [a - b for a, b in itertools.combinations(distances, 2)]
    # Ties go by the next ruler, which keeps the step in a cut short.
    orders = [np.lexsort([tie, ruler, component]) for ruler, tie in zip(rulers, [*rulers[1:], rulers[0]], strict=True)]

    # One chain through the components' ends lets a single search visit them all.
    chain = sp.csr_array((np.ones(len(ends) - 1), (ends[:-1], ends[1:])), shape=graph.shape)
    visited = depth_first_order(graph + chain, ends[0], return_predecessors=False)
    visited = visited[visited < count]
    return [*orders, visited[np.argsort(component[visited], kind="stable")], np.arange(count)]
