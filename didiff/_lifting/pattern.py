"""Which new variables each entry of an array depends on, as a sparse matrix with a row for each entry."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._problem.structure import MOVES, moved
from .expression import ELEMENTWISE_SUMS, Node
from .function import LiftedFunction

_ELEMENTWISE = {*ELEMENTWISE_SUMS, "convert_element_type", "div", "mul", "select_n"}


def patterns(function: LiftedFunction, nodes: Sequence[Node], first: int, width: int) -> list[sp.csr_array]:
    """Of these nodes. The function's new variables are the columns from `first` on, of `width` in all."""
    known: dict[Node, sp.csr_array] = {}
    for node, corner in function.corners.items():
        known[node] = sp.eye_array(corner.size, width, k=first, dtype=bool, format="csr")
        first += corner.size
    for node in function.expression.needed(nodes, lambda node: () if node in known else node.operands):
        if node not in known and any(operand in known for operand in node.operands):
            steps = _steps(node, [operand in known for operand in node.operands])
            terms = [step @ known[one] for step, one in zip(steps, node.operands, strict=True) if step is not None]
            known[node] = sum(terms[1:], terms[0])
    return [known.get(node, sp.csr_array((node.aval.size, width), dtype=bool)) for node in nodes]


def _steps(node: Node, wanted: list[bool]) -> list[sp.csr_array | None]:
    """For each operand of a linear step that is `wanted`, which of its entries go into which of the result's."""
    sizes = [operand.aval.size for operand in node.operands]
    if node.name not in MOVES:
        return [_mixed(node, place) if one else None for place, one in enumerate(wanted)]
    assert node.equation is not None
    starts = np.cumsum([0, *sizes])
    tables = [start + _numbered(one.aval.shape) for start, one in zip(starts, node.operands, strict=False)]
    step = _picks(moved(node.equation, tables)[node.index], starts[-1])
    return [step[:, starts[place] : starts[place + 1]] if one else None for place, one in enumerate(wanted)]


def _mixed(node: Node, place: int) -> sp.csr_array:
    """The entries that are summed, and then the entries of the result to which each sum goes."""
    shape, result = node.operands[place].aval.shape, node.aval.shape
    if node.name in _ELEMENTWISE:
        return _picks(np.broadcast_to(_numbered(shape), result), math.prod(shape))
    kept, at = [], []  # The axes that are not summed, and their places in the result. Any other step mixes all entries.
    if node.name == "reduce_sum":
        kept = [axis for axis in range(len(shape)) if axis not in node.params["axes"]]
        at = list(range(len(kept)))
    elif node.name == "dot_general":
        summed, batch = (axes[place] for axes in node.params["dimension_numbers"])
        free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
        first = len(result) - len(free) if place else len(batch)
        kept, at = [*batch, *free], [*range(len(batch)), *range(first, first + len(free))]
    sums = math.prod(shape[axis] for axis in kept)
    return _picks(_positions(result, at), sums) @ _picks(_positions(shape, kept), sums).T


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _positions(shape: tuple[int, ...], axes: list[int]) -> np.ndarray:
    """For each entry of an array, its number if the array had only these axes."""
    number = np.zeros(shape, int)
    for axis in axes:
        number = number * shape[axis] + np.indices(shape, sparse=True)[axis]
    return number


def _picks(sources: np.ndarray, width: int) -> sp.csr_array:
    return sp.eye_array(width, dtype=bool, format="csr")[sources.ravel()]
