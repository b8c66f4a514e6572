"""The DC power flow, as a linear map from what the buses inject to what the lines carry."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from didiff.power._components import Values, is_traced
from didiff.power._messages import listing
from didiff.power._network import Network

_LINES_AT_ONCE = 256  # bounds the dense right-hand sides from which distribution factors are found


class GridRows(NamedTuple):
    """Where `islands @ injection = 0`, the flows on some lines are `ptdf @ injection + loop_flow`."""

    islands: Float[Values, "islands buses"]
    ptdf: Float[Values, "lines buses"]
    loop_flow: Float[Values, " lines"]  # driven by phase shifters


class Grid:
    """The sparse, factored equations of the flows. The dense map of all lines takes gigabytes on a large grid.

    With C the incidence matrix, flows f and angles a obey  diag(x) f - C a = -shift  and  C'f = injection.
    Solving for both together, rather than dividing by x, admits lines without reactance.
    """

    def __init__(
        self,
        buses: int,
        source: tuple[int, ...],
        target: tuple[int, ...],
        reactance: tuple[float, ...],
        shift: tuple[float, ...],
    ) -> None:
        island = island_of(buses, source, target)
        numbers, references = np.unique(island, return_index=True)
        self.islands = (island == numbers[:, None]).astype(float)
        self._free = np.setdiff1d(np.arange(buses), references)  # one angle an island is zero
        self._lines = lines = len(source)
        self._loop_flow = np.zeros(0)
        if not lines:
            return
        entries = np.repeat([1.0, -1.0], lines), (np.tile(np.arange(lines), 2), source + target)
        C = sparse.csc_array(entries, shape=(lines, buses))[:, self._free]
        scale = np.abs(reactance).max() or 1.0
        equations = sparse.block_array([[sparse.diags_array(np.divide(reactance, scale)), -C], [C.T, None]])
        self._factors = splu(equations.tocsc())
        self._loop_flow = self._factors.solve(np.pad(-np.divide(shift, scale), (0, len(self._free))))[:lines]

    def flows(self, injection: Float[Values, "hours buses"]) -> Float[Values, "hours lines"]:
        if is_traced(injection) or not self._lines:
            every_line = self.rows(np.arange(self._lines))
            return injection @ every_line.ptdf.T + every_line.loop_flow[None]
        right_sides = np.pad(np.asarray(injection, float).T[self._free], ((self._lines, 0), (0, 0)))
        return self._factors.solve(right_sides)[: self._lines].T + self._loop_flow[None]

    def rows(self, lines: Int[Values, " lines"]) -> GridRows:
        """A line's distribution factors are a row of the inverse, and so solve the transposed equations."""
        ptdf = np.zeros((len(lines), self.islands.shape[1]))
        for first in range(0, len(lines), _LINES_AT_ONCE):
            batch = slice(first, first + _LINES_AT_ONCE)
            unit_vectors = np.arange(self._lines + len(self._free))[:, None] == np.asarray(lines[batch])
            ptdf[batch, self._free] = self._factors.solve(unit_vectors.astype(float), "T")[self._lines :].T
        ptdf[np.abs(ptdf) < 1e-12] = 0.0  # rounding noise, which a solver's row scaling could blow up
        return GridRows(self.islands, ptdf, self._loop_flow[lines])


_grid = functools.lru_cache(maxsize=2)(Grid)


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
