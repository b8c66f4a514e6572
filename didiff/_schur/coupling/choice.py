"""The coupling solver that is used if none is given."""

from ..._problem.graph import Graph
from .banded import Banded, find_band
from .base import AbstractCoupling
from .dense import Dense
from .dissection import tree_of
from .sparse import Sparse

BANDED_ROWS, BANDED_RATIO = 64, 4  # A band is used above so many rows, if these are so many times its width.
# `Sparse` takes seconds longer to compile, so it must save this many multiplications in a step, and half of all.
WORTH_DISSECTING = 2e7


def multiplications(rows: int, width: int | None) -> float:
    """To factor a band of this width, or a dense matrix."""
    return rows**3 / 6 if width is None else 4.0 * rows * width**2


def is_worth_dissecting(plain: float, dissected: float = 0.0) -> bool:
    """From the multiplications of `Dense` or `Banded`, and of `Sparse`."""
    return plain > max(2 * dissected, dissected + WORTH_DISSECTING)


def automatic(graph: Graph) -> AbstractCoupling:
    """`Banded` for many rows in a narrow band, and otherwise `Dense`; or `Sparse` if that takes much less work."""
    whole = graph.whole
    is_banded = whole.size > BANDED_ROWS and BANDED_RATIO * find_band(whole).width <= whole.size
    plain = multiplications(whole.size, find_band(whole).width if is_banded else None)
    may_pay = graph.axis is None and is_worth_dissecting(plain)  # On a mesh, the devices already dissect the graph.
    if may_pay and is_worth_dissecting(plain, tree_of(graph).shapes.multiplications):
        return Sparse()
    return Banded() if is_banded else Dense()
