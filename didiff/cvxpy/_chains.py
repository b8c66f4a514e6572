"""Cut long components into pieces: line each up from one end, and cut where few rows pass."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ._entries import marked
from ._pattern import Pattern

PIECE_SIZES = (4, 8, 16, 32, 64, 128, 256, 512)  # variables. Each is tried, and a piece may be a third off.
WIDE = 128  # A chain that has more rows across a cut is not tried in pieces that are much shorter.


def pieces(pattern: Pattern, shared: np.ndarray, cut: np.ndarray) -> Iterator[np.ndarray]:
    """For each size of piece, a label for each node."""
    graph, width = pattern.graph(shared, cut), pattern.program.width
    count, component = connected_components(graph, directed=False)
    order = np.arange(pattern.nodes)
    for _ in range(2):  # The first sweep finds a far end.
        order = _sweep(graph, component, order)
    order = order[np.argsort(component[order], kind="stable")]

    # The variables stand in a line, and a group stands with the last variable before it.
    is_variable = order < width
    position = np.empty(pattern.nodes, np.int64)
    position[order] = np.maximum(np.cumsum(is_variable) - 1, 0)
    spans = _row_spans(pattern, position, shared, cut)
    pairs = np.sort(position[pattern.crossing[:, ~shared[pattern.crossing[0]]]], axis=0)
    passing = np.where(_severed(pairs, width) > 0, np.inf, _severed(spans, width))
    lengths = np.bincount(component[:width], minlength=count)
    ends = np.cumsum(lengths)

    for size in PIECE_SIZES:
        long = np.flatnonzero(lengths > 2 * size)
        if not len(long):
            return
        cuts = [point for one in long for point in _cut_points(passing, ends[one] - lengths[one], ends[one], size)]
        if size < PIECE_SIZES[-1] and cuts and np.median(passing[cuts]) > max(WIDE, 2 * size):
            continue
        piece = np.cumsum(marked(width, np.array(cuts, int)))
        # If each of many cuts severs most of the same rows, those are dense rows and this is no chain.
        if len(cuts) <= 2 or np.count_nonzero(piece[spans[0]] != piece[spans[1]]) > 2 * passing[cuts].mean():
            yield piece[position] + component


def _sweep(graph: csr_array, component: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """A breadth-first order that starts, in each component, from the node that came last in the previous order."""
    nodes = len(component)
    starts = previous[::-1][np.unique(component[previous[::-1]], return_index=True)[1]]
    root = csr_array((np.ones(len(starts)), (np.zeros(len(starts), int), starts)), shape=(1, nodes))
    rooted = block_array([[graph, csr_array((nodes, 1))], [root, None]], format="csr")
    return breadth_first_order(rooted, nodes, directed=False, return_predecessors=False)[1:]


def _row_spans(pattern: Pattern, position: np.ndarray, shared: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """The first and the last position of each row that is left. A cone's or a term's own position counts."""
    width = pattern.program.width
    kept = ~shared[pattern.column] & ~cut[pattern.row]
    rows, places = pattern.row[kept], position[pattern.column[kept]]
    home = position[width + pattern.group]
    first, last = np.where(pattern.linear, width, home), np.where(pattern.linear, 0, home)
    np.minimum.at(first, rows, places)
    np.maximum.at(last, rows, places)
    return np.stack([first, last])[:, marked(pattern.program.height, rows)]


def _severed(spans: np.ndarray, width: int) -> np.ndarray:
    """How many spans a cut just before each position would sever."""
    opened, closed = (np.bincount(ends + 1, minlength=width + 1) for ends in spans)
    return np.cumsum(opened - closed)[:width]


def _cut_points(passing: np.ndarray, start: int, end: int, size: int) -> list[int]:
    """Cuts about `size` apart, each the cheapest in reach, and of those the farthest."""
    points, reach = [], size // 3
    while start + size + reach < end:
        farthest = start + size + reach
        start = farthest - int(passing[farthest : start + size - reach - 1 : -1].argmin())
        if passing[start] < np.inf:
            points.append(start)
    return points
