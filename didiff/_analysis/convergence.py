"""The guarantees of the distributed scheme, worked out on the host from the paper's coupling matrix."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import splu

from .._numerics.tolerances import Tolerances
from .._problem.graph import Graph
from .._schur.coupling.neighbourhoods import layers, nodes_of
from .._schur.coupling.overlap import whole_number

SINGULAR = (
    "The coupling matrix is singular, so the multipliers have no unique derivative: active constraints are dependent, "
    "or an inequality is at a kink. `diagnose` says where. `jax.grad` through `solve` does not need its inverse."
)


class History(NamedTuple):
    """Errors of the multipliers' derivative in the infinity norm, relative to its size. Entry t is after t rounds.

    Attributes:
        total: of the averaged estimate, of shape (steps + 1,).
        nodes: of each block's own estimate before averaging, of shape (steps + 1, N), family after family.
    """

    total: np.ndarray
    nodes: np.ndarray


class Convergence:
    """What `Sensitivity.convergence(omega)` returns. A round multiplies the error by the paper's Gamma S."""

    def __init__(self, matrix: sp.csr_array, graph: Graph, omega: int, small: Tolerances):
        self.omega, self._matrix = omega, matrix
        self._solve, found = solver_of(matrix, small), layers(graph, omega)
        self._own, self._reach, self._weight = (
            found[0],
            sum(found[1:], found[0]).sorted_indices(),
            nodes_of(graph).weight,
        )

    @cached_property
    def contraction(self) -> float:
        """The infinity norm of Gamma S. No round leaves more than this fraction of the error."""
        return float(abs(self._gamma @ self._S).sum(1).max(initial=0))

    @cached_property
    def alpha(self) -> float:
        """The bound of Theorem 2. It is often far above one, and then says nothing."""

        def rate(inside: np.ndarray, outside: np.ndarray) -> float:
            high, low = np.linalg.svd(inside, compute_uv=False)[[0, -1]]
            power = max(math.ceil(self.omega / (2 * max(bandwidth(inside), 1)) - 1), 0)
            return abs(outside).sum() * high / low**2 * ((high**2 - low**2) / (high**2 + low**2)) ** power

        return float(max((rate(inside, outside) for _, inside, outside, _ in self._projections()), default=0))

    def history(self, steps: int, q: ArrayLike | None = None) -> History:
        """The errors of `steps` rounds from zero, for the right-hand side `q`: `Split.q`, or by default all ones."""
        size = self._matrix.shape[0]
        q = np.ones(size) if q is None else np.asarray(q, float)
        if q.shape != (size,):
            raise ValueError(f"`q` must have shape ({size},), an entry for each coupling row, but has {q.shape}.")
        error = -self._solve(q)
        error /= abs(error).max(initial=0) or 1
        node = np.repeat(np.arange(len(self._weight)), np.diff(self._own.indptr))
        copies, total, nodes = error[self._own.indices], [], []
        for _ in range(whole_number("steps", steps, 0) + 1):
            worst = np.zeros(len(self._weight))
            np.maximum.at(worst, node, abs(copies))
            total.append(abs(error).max(initial=0))
            nodes.append(np.repeat(worst, self._weight))
            copies = self._S @ error
            error = self._gamma @ copies
        return History(np.array(total), np.array(nodes))

    def __repr__(self) -> str:
        return f"Convergence(omega={self.omega}, contraction={self.contraction:.3g}, alpha={self.alpha:.3g})"

    def _projections(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """For each node with rows: where V_k^0 lies in V_k^omega, dC_k, and dC_-k's nonzero columns with their rows."""
        owns, reaches = (np.split(matrix.indices, matrix.indptr[1:-1]) for matrix in (self._own, self._reach))
        for own, near in zip(owns, reaches, strict=True):
            if len(own):
                part = self._matrix[near]
                far = np.setdiff1d(part.indices, near)
                both = part[:, np.r_[near, far]].toarray()
                yield np.searchsorted(near, own), both[:, : len(near)], both[:, len(near) :], far

    @cached_property
    def _S(self) -> sp.csr_array:
        values, columns, lengths = [np.zeros(0)], [np.zeros(0, int)], [0]
        for own, inside, outside, far in self._projections():
            values.append(-np.linalg.solve(inside, outside)[own].ravel())
            columns.append(np.tile(far, len(own)))
            lengths += [len(far)] * len(own)
        parts = (np.concatenate(values), np.concatenate(columns), np.cumsum(lengths))
        return sp.csr_array(parts, shape=self._gamma.shape[::-1])

    @cached_property
    def _gamma(self) -> sp.csr_array:
        rows, weights = self._own.indices, np.repeat(self._weight, np.diff(self._own.indptr))
        shares = weights / np.bincount(rows, weights)[rows]
        return sp.csr_array((shares, (rows, np.arange(len(rows)))), shape=(self._matrix.shape[0], len(rows)))


def bandwidth(matrix: np.ndarray | sp.csr_array) -> int:
    """Of a coupling matrix, in the graph of blocks and rows. Only rows that share a block are linked: two edges."""
    rows, columns = matrix.nonzero()
    return 2 * int(np.any(rows != columns))


def solver_of(matrix: sp.csr_array, small: Tolerances) -> Callable[[np.ndarray], np.ndarray]:
    """A function that solves the coupling system, if that is regular at the precision of the data."""
    if not matrix.shape[0]:
        return np.copy
    # Rows first, since the paper scales them by the multipliers.
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    rows = sp.diags_array(1 / np.where(sizes > 0, sizes, 1))
    scaled = sp.csc_array(rows @ matrix)
    try:
        factors = splu(scaled)
    except RuntimeError as error:
        raise ValueError(SINGULAR) from error
    columns = abs(scaled).max(axis=0).toarray().ravel()
    if np.any(abs(factors.U.diagonal())[factors.perm_c] <= small.exact * columns):
        raise ValueError(SINGULAR)
    return lambda q: factors.solve(rows @ q)
