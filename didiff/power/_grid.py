"""The DC power flow, as a linear map from what the buses inject to what the lines carry."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from didiff.power._components import Values
from didiff.power._messages import listing
from didiff.power._network import Network


class Grid(NamedTuple):
    """Where `islands @ injection = 0`, the flows are `ptdf @ injection + loop_flow`."""

    islands: Float[Values, "islands buses"]
    ptdf: Float[Values, "lines buses"]
    loop_flow: Float[Values, " lines"]  # driven by phase shifters


def grid_of(network: Network) -> Grid:
    lines = network.lines
    try:
        return _grid(len(network.buses), lines.source, lines.target, lines.reactance, lines.shift)
    except RuntimeError:  # SuperLU's word for a singular matrix
        suspects = listing(name for name, x in zip(lines.names, lines.reactance, strict=True) if x <= 0)
        raise ValueError(
            f"The flows are not determined: reactances add up to zero around a loop. See the lines {suspects}."
        ) from None


def island_of(buses: int, source: ArrayLike, target: ArrayLike) -> Int[np.ndarray, " buses"]:
    """The number of each bus's island: of the buses that lines join."""
    ends = np.array([source, target], int)
    adjacency = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(buses, buses))
    return connected_components(adjacency, directed=False)[1]


def on_islands_with_demand(network: Network) -> Bool[np.ndarray, " buses"]:
    """The other buses are fuel depots, stores or dead ends."""
    island = island_of(len(network.buses), network.lines.source, network.lines.target)
    return np.isin(island, island[np.any(np.asarray(network.demand) > 0, axis=0)])


@functools.lru_cache(maxsize=2)
def _grid(
    buses: int, source: tuple[int, ...], target: tuple[int, ...], reactance: tuple[float, ...], shift: tuple[float, ...]
) -> Grid:
    lines = len(source)
    if not lines:
        return Grid(np.eye(buses), np.zeros((0, buses)), np.zeros(0))
    entries = np.repeat([1.0, -1.0], lines), (np.tile(np.arange(lines), 2), source + target)
    incidence = sparse.csc_array(entries, shape=(lines, buses))
    island = island_of(buses, source, target)
    free = np.setdiff1d(np.arange(buses), np.unique(island, return_index=True)[1])  # one angle an island is zero

    # With C the incidence matrix, flows f and angles a obey  diag(x) f - C a = -shift  and  C'f = injection.
    # Solving for both together, rather than dividing by x, admits lines without reactance.
    scale = np.abs(reactance).max() or 1.0
    C = incidence[:, free]
    factors = splu(sparse.block_array([[sparse.diags_array(np.divide(reactance, scale)), -C], [C.T, None]]).tocsc())
    ptdf = np.zeros((lines, buses))
    ptdf[:, free] = factors.solve(np.eye(lines + len(free), len(free), k=-lines))[:lines]
    ptdf[np.abs(ptdf) < 1e-12] = 0.0  # rounding noise, which a solver's row scaling could blow up
    loop_flow = factors.solve(np.concatenate([-np.divide(shift, scale), np.zeros(len(free))]))[:lines]
    return Grid((island == np.unique(island)[:, None]).astype(float), ptdf, loop_flow)
