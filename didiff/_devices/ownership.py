"""Give each coupling row that only one device's blocks touch to that device. The other rows are cut."""

import warnings
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._problem.graph import Graph, Ownership, Rows
from .._problem.grouping import ranks
from .._schur.coupling.banded import find_band
from .._schur.coupling.neighbourhoods import entries, nodes_of, table
from .._schur.coupling.substructures import touched_cuts
from .._schur.coupling.window import by_device

MOST_CUT = 4096  # rows, beyond which a dense matrix on them costs more than summing all rows does
MOST_RESPONSES = 2**27  # a device's own rows times the cut rows that it touches
WORTH_A_WARNING = 64  # rows


@lru_cache(maxsize=4)
def with_owned_rows(graph: Graph) -> Graph:
    """The graph with each device's own rows, or as it is if too many are cut for that to pay."""
    if graph.devices == 1 or not graph.size:
        return graph
    home = _homes(graph)
    owned, cut = np.flatnonzero(home >= 0), np.flatnonzero(home < 0)
    if len(cut) > min(len(owned), MOST_CUT):
        return graph
    owned = owned[np.argsort(find_band(graph).position[owned])]  # Each device's band is then as narrow as the whole.
    own_rows = table(home[owned], owned, graph.devices, -1)
    own = own_rows.shape[1]
    place = np.full(graph.size + 1, -1)
    place[owned], place[cut] = ranks(home[owned]), own + np.arange(len(cut))
    places = Rows(np.hstack([own_rows, np.tile(cut, (graph.devices, 1))]))
    rows = tuple(Rows(place[rows.array]) for rows in graph.rows)
    split = replace(graph, rows=rows, ownership=Ownership(graph, places, own))
    return split if touched_cuts(split).shape[1] * own <= MOST_RESPONSES else graph


def warn_of_numbering(graph: Graph) -> None:
    """If most of the rows that would fit on one device are cut."""
    if graph.devices == 1 or graph.size < WORTH_A_WARNING:
        return
    blocks, cut = nodes_of(graph).weight @ graph.incidence(), _homes(graph) < 0
    small = (blocks > 0) & (blocks**2 <= sum(graph.counts) / graph.devices)
    if (count := np.sum(small & cut)) > max(small.sum() / 2, WORTH_A_WARNING):
        warnings.warn(
            f"{count} of the {graph.size} coupling rows join blocks on different devices, so every step exchanges "
            "them, and the mesh may be slower than one device. Each family is split in the order of its blocks: "
            "number them so that blocks with a common row are near each other, for instance in the order that "
            "`scipy.sparse.csgraph.reverse_cuthill_mckee` gives.",
            stacklevel=2,
        )


def _homes(graph: Graph) -> np.ndarray:
    """The device of each row that only one touches, and -1 for the others. A uniform family is on all devices."""
    device, row = entries(by_device(graph, graph.incidence()))
    home = np.full(graph.size + 1, -1)
    home[row] = np.where(np.bincount(row, minlength=graph.size)[row] == 1, device, -1)
    for family in filter(graph.is_uniform, range(len(graph.rows))):
        home[graph.rows[family].array] = -1
    return home[:-1]
