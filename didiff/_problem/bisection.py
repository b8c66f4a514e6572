"""Halve a set of items again and again, so that few of the links between them are cut.

`links` is a boolean matrix with a row for each link and a column for each item. Parts 2 k and 2 k + 1 are the halves of
one, so part k at the `height` h is made of the leaves whose numbers, shifted right by h, are k.

METIS (Karypis and Kumar, 1998) does this well on any graph. Rulers do it perfectly on a grid, and need no library:
items get coordinates from their distances to a few landmarks that lie far apart, and on a mesh the difference of two
such distances runs across it as a ruler would. A depth-first order serves the parts that are like trees.
"""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order, dijkstra

from .grouping import ranks

try:
    import pymetis
except ImportError:  # It is installed only on the platforms for which it comes compiled.
    pymetis = None  # type: ignore[assignment, unused-ignore]

LANDMARKS = 4  # as many as a rectangle has corners
HUB = 64  # A link among more items than this is cut anyway, and would make them all seem near.
CLIQUE = 12  # METIS sees a link among more items than this as one more item, which joins them.
FEWEST = 4  # items in a part that METIS makes. With fewer some are empty, and it prints complaints.


class Cuts:
    """Which links leave which parts.

    Attributes:
        link, leaf: the pairs of a link and a leaf that it reaches.
        top: for each link the height of the least part that holds all its items, and `home` one of its leaves.
        reach: for each pair, the number of heights at which it stands for the link in the border of the leaf's part.
    """

    def __init__(self, links: sp.csr_array, leaf: np.ndarray, depth: int):
        count, self.depth = links.shape[0], depth
        keys = np.sort((np.repeat(np.arange(count), np.diff(links.indptr)) << depth) + leaf[links.indices])
        keys = keys[np.diff(keys, prepend=-1) > 0]
        self.link, self.leaf = keys >> depth, keys % 2**depth
        is_first = np.diff(self.link, prepend=-1) > 0
        parting = np.where(is_first, 0, np.frexp(self.leaf ^ np.roll(self.leaf, 1))[1])  # from the leaf before
        self.top, self.home = np.zeros(count, int), np.arange(count) % 2**depth
        self.top[self.link[is_first]] = np.maximum.reduceat(parting, np.flatnonzero(is_first))
        self.home[self.link] = self.leaf
        self.reach = np.where(is_first, self.top[self.link], parting)

    def borders(self) -> list[np.ndarray]:
        """For each height, the number of links that leave each part."""
        leaf, reach, borders = self.leaf, self.reach, []
        for height in range(self.depth + 1):
            leaf, reach = leaf[reach > height], reach[reach > height]
            borders.append(np.bincount(leaf >> height, minlength=2 ** (self.depth - height)))
        return borders


def bisected(links: sp.csr_array, depth: int) -> np.ndarray:
    """For each item its leaf, of 2^depth that are about equally large."""
    degree = np.diff(links.indptr)
    links = links[(degree > 1) & (degree <= HUB)]
    if pymetis is None or links.shape[1] < 2 * FEWEST or not depth or not links.nnz:
        return _by_rulers(links, depth)

    def squares(leaf: np.ndarray) -> int:
        return sum(int(border @ border) for border in Cuts(links, leaf, depth).borders())

    return min(_by_rulers(links, depth), _by_metis(links, depth), key=squares)


def _by_metis(links: sp.csr_array, depth: int) -> np.ndarray:
    count, is_short = links.shape[1], np.diff(links.indptr) <= CLIQUE
    short, long = (links[chosen].astype(np.int64) for chosen in (is_short, ~is_short))
    graph = sp.block_array([[short.T @ short, long.T], [long, None]], format="csr")
    graph = sp.csr_array(graph - sp.diags_array(graph.diagonal(), dtype=np.int64))
    halvings = min(depth, int(np.log2(count / FEWEST)))
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    part = np.array(pymetis.part_graph(2**halvings, adjacency, eweights=graph.data, recursive=True).vertex_part)[:count]

    # Any further halvings go by the items' own order.
    sizes, further = np.bincount(part), depth - halvings
    return (part.astype(np.int64) << further) + (ranks(part) << further) // sizes[part]


def _by_rulers(links: sp.csr_array, depth: int) -> np.ndarray:
    """Each part is halved along the coordinate that cuts the fewest links."""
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
