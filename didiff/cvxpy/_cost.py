"""Estimate the time of one step of the solver, in nanoseconds, and the size of its matrices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._schur.coupling.choice import BANDED_RATIO, BANDED_ROWS, is_worth_dissecting, multiplications
from .._schur.coupling.dissection import Tree
from ._partition import COUPLING_EQ, COUPLING_INEQ, CROSSED, GROUPS, VARIABLES
from ._pattern import Sort
from ._program import CONES, TERMS, Kind

# Rough times on a CPU. Only their ratios matter.
PER_UNKNOWN = 100.0  # the passes over vectors
PER_COUPLING_TERM = 20.0  # the same, for a block's part in a coupling row or a shared variable
PER_SCATTERED_TERM = 120.0  # more, if that part is gathered and scattered by an index
PER_ENTRY = 6.0  # the products of a matrix with vectors
PER_MULTIPLICATION = 0.3  # in products and factorisations of matrices
SUMMED = 0.2  # the share of that which is left if one large product does the work for all blocks
PER_DERIVATIVE = 1.0  # for an entry of the square array through which a block's derivatives are taken
PER_BAND_ROW = 300.0  # the sweeps along a band, which cannot be done at once

# What is added for the time to compile, which is seconds, as if it were spread over some 10,000 steps.
PER_FAMILY = 2e5
PER_SORT_OF_CONE = 1e5
FOR_COUPLING = 1e5

NEARLY_ALL = 0.75  # Blocks that touch this share of the coupling rows are said to touch all, which is cheaper.


class Estimate(NamedTuple):
    """The time of a step, the numbers that are stored, and the order of the largest square matrix."""

    time: np.ndarray
    entries: np.ndarray
    order: np.ndarray


class BlockCost:
    """The cost of one block, from its shape. Shapes may have leading axes."""

    def __init__(self, sorts: list[Sort], shared: int, coupling_rows: int):
        def sizes(*kinds: Kind) -> np.ndarray:
            return np.array([0] * GROUPS + [sort.size * (sort.kind in kinds) for sort in sorts], float)

        self.shared = shared
        self.coupling_rows = coupling_rows
        self.equalities = sizes(Kind.EQUALITY)
        self.inequalities = sizes(Kind.INEQUALITY)
        self.cones = sizes(*CONES)
        self.terms = sizes(*TERMS)

    def __call__(self, shapes: np.ndarray) -> Estimate:
        n = np.maximum(shapes[..., VARIABLES] + self.shared, 1.0)
        touched = shapes[..., COUPLING_EQ] + shapes[..., COUPLING_INEQ]
        r = touched + float(self.shared)
        inequalities, terms = shapes @ self.inequalities, shapes @ self.terms
        # Inequalities that far outnumber the variables are folded into the Hessian, where they cost as terms do.
        folded = np.where(inequalities > 2 * n + 4, inequalities, 0)
        m = shapes @ (self.equalities + self.cones) + inequalities - folded
        dense = (shapes[..., CROSSED] + terms + folded) > 0

        entries = n * (m + r + terms + folded) + m * (m + r) + dense * n**2
        # The terms in the coupling matrix are kept block by block and scattered, unless the blocks touch all its rows.
        scattered = touched < NEARLY_ALL * self.coupling_rows
        entries += scattered * r**2
        products = dense * n**2 * (n + m + r + terms + folded) + m**2 * (n + m + r)
        products += r * (n + m) * (m + r) * np.where(scattered, 1, SUMMED)
        time = (
            PER_UNKNOWN * (n - self.shared + m + terms + folded)
            + PER_COUPLING_TERM * r
            + PER_SCATTERED_TERM * scattered * touched
            + PER_ENTRY * entries
            + PER_MULTIPLICATION * products
            + PER_DERIVATIVE * n**2
        )
        return Estimate(time, entries, n + m)

    def of_family(self, shapes: np.ndarray, count: np.ndarray) -> np.ndarray:
        """The time for `count` blocks that are padded to one shape."""
        return count * self(shapes).time + PER_FAMILY + PER_SORT_OF_CONE * ((shapes > 0) @ np.sign(self.cones))


def band_width(incidence: csr_array) -> int | None:
    """The width of the coupling system's band, or None if it will be solved as a dense matrix."""
    rows = incidence.shape[0]
    if rows <= BANDED_ROWS or BANDED_RATIO * np.bincount(incidence.indices).max() > 2 * rows:
        return None
    order = reverse_cuthill_mckee(block_array([[None, incidence], [incidence.T, None]], format="csr"), True)
    by_block = incidence.tocsc()
    starts = by_block.indptr[:-1][np.diff(by_block.indptr) > 0]

    def width(position: np.ndarray) -> int:
        touched = position[by_block.indices]
        return max(int(np.max(np.maximum.reduceat(touched, starts) - np.minimum.reduceat(touched, starts))), 1)

    narrowest = min(width(np.arange(rows)), width(np.argsort(order[order < rows])))
    return narrowest if BANDED_RATIO * narrowest <= rows else None


class Coupling(NamedTuple):
    """How the coupling system will be solved: as a band of some width, in fronts up to some size, or else densely."""

    cost: Estimate
    band: int | None = None
    front: int | None = None


def coupling_of(incidence: csr_array, shared: int, tree: Callable[[], Tree]) -> Coupling:
    """As `solve` will choose it, which finds a `tree` of its own. Each shared variable asks for one more solve."""
    rows, width = incidence.shape[0], band_width(incidence)

    def cost(order: int, entries: int, products: float, swept: int = 0) -> Estimate:
        time = (
            FOR_COUPLING * (rows + shared > 0)
            + PER_UNKNOWN * rows
            + PER_BAND_ROW * swept
            + PER_ENTRY * entries
            + PER_MULTIPLICATION * (products + shared * entries + shared**3)
        )
        return Estimate(np.array(time), np.array(entries), np.array(order))

    plain = multiplications(rows, width)
    if is_worth_dissecting(plain):
        shapes = tree().shapes
        if is_worth_dissecting(plain, shapes.multiplications):
            found = cost(shapes.largest, shapes.in_factors, shapes.multiplications)
            return Coupling(found._replace(entries=np.array(shapes.entries)), front=shapes.largest)
    if width is None:
        return Coupling(cost(rows, rows**2, plain))
    return Coupling(cost(2 * width, 4 * rows * width, plain, rows), band=width)
