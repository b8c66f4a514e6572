"""Choose the corners to lift: those that reach the result only through linear steps and other lifted corners.

Corners often cancel, as in Huber's loss or in max(z, 0) + log1p(exp(-abs(z))), and lifting only some of them would
leave a remainder that is not convex. So where one corner stays, so do all that bend at the same place.
"""

import itertools
import operator
from collections.abc import Sequence

import numpy as np

from .corners import Corner
from .expression import Expression, Node

Corners = dict[Node, Corner]

_SWITCHES = {"abs", "clamp", "ge", "gt", "le", "lt", "max", "min", "sign"}
_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
_ARITHMETIC["dot_general"] = operator.mul
_SAME_ENTRIES = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze", "transpose"}
PROBES = 3  # Two tell a multiple from a shift, and one more makes a chance agreement unlikely.
PIECES = 16  # of a piecewise function that are followed. Nested corners multiply their number.


def choose(expression: Expression, corners: Corners, barred: Sequence[Node]) -> Corners:
    """The corners that can be lifted, in order. None that a `barred` output reads is among them."""
    places = _places_of_bends(expression)
    while True:
        signs, staying = _signs(expression, corners, barred)
        lifted = {node: corner for node, corner in corners.items() if node in signs and node not in staying}
        # A corner that is subtracted may be outweighed by another, as in relu(x) - relu(-x) / 10.
        bends = [place for node in lifted for place in places.get(node, ())]
        subtracted = [node for node in lifted if -lifted[node].sign in signs[node]]
        taken = {place for node in subtracted for place in places.get(node, ()) if bends.count(place) > 1}
        taken.update(place for node in signs if node not in lifted for place in places.get(node, ()))
        unfit = _not_affine(expression, lifted) | {node for node in lifted if taken & places.get(node, set())}
        if not unfit:
            return lifted
        corners = {node: corner for node, corner in lifted.items() if node not in unfit}


def _signs(expression: Expression, corners: Corners, barred: Sequence[Node]) -> tuple[dict[Node, set[int]], set[Node]]:
    """The signs with which each node enters the result, and the nodes that get there through a step that is not linear.

    A factor that is not known yet is taken to be positive.
    """
    staying = {*barred, *expression.effects}
    signs = {node: {1} for node in (*expression.outputs, *staying)}
    for node in reversed(expression.nodes):
        if node not in signs or not node.varies:
            continue
        if node in corners and node not in staying:
            signs.setdefault(corners[node].branches, set()).add(1)
            continue
        factor = -1 if node.name in ("mul", "div") and any((one.number or 0) < 0 for one in node.operands) else 1
        for place, operand in enumerate(node.operands):
            own = -1 if node.name == "neg" or (node.name == "sub" and place == 1) else factor
            signs.setdefault(operand, set()).update(own * sign for sign in signs[node])
        if node in staying or not node.is_linear:
            staying.update(node.operands)
    return signs, staying


def _not_affine(expression: Expression, lifted: Corners) -> set[Node]:
    """The two-sided corners whose argument is not affine, or adds a corner to a variable and so has no known sign."""
    curved, cornered = set[Node](), set(lifted)
    for node in expression.nodes:
        if node in lifted or not node.varies or node.equation is None:
            continue
        kinds = {operand in cornered for operand in node.operands if operand.varies}
        if True in kinds:
            cornered.add(node)
        if not node.is_linear or curved.intersection(node.operands) or (node.name in ("add", "sub") and len(kinds) > 1):
            curved.add(node)
    return {node for node, corner in lifted.items() if corner.two_sided and corner.branches in curved}


def _places_of_bends(expression: Expression) -> dict[Node, set[tuple[float, ...]]]:
    """For each corner and comparison, the functions at whose zeros it switches, up to a factor.

    Functions are told apart by their values at random numbers (Gulwani and Necula, 2003). One number stands for a whole
    array, and a corner has one for each of its pieces.
    """
    rng, values, places = np.random.default_rng(0), dict[Node, list[np.ndarray]](), {}
    with np.errstate(all="ignore"):
        for node in expression.nodes:
            name, operands = node.name, [values[operand] for operand in node.operands]
            if node.number is not None:
                pieces = [np.full(PROBES, node.number)]
            elif name in _ARITHMETIC:
                pieces = list(itertools.starmap(_ARITHMETIC[name], itertools.product(*operands)))
            elif name in ("neg", "abs"):
                pieces = [-piece for piece in operands[0]] + (operands[0] if name == "abs" else [])
            elif name in ("max", "min", "clamp", *_SAME_ENTRIES):
                pieces = list(itertools.chain(*operands))
            else:
                pieces = [rng.uniform(1, 2, PROBES if node.varies else 1) * np.ones(PROBES)]
            values[node] = pieces[:PIECES]
            if node.varies and name in _SWITCHES:
                sides = operands if len(operands) > 1 else [*operands, [np.zeros(PROBES)]]
                gaps = (a - b for pair in itertools.pairwise(sides) for a, b in itertools.product(*pair))
                places[node] = {tuple(np.round(gap / gap[0], 8)) for gap in gaps if np.ptp(gap) > 0}
    return places
