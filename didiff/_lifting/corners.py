"""Recognise the corners in an expression. Each becomes the largest, or the norm, of some branches."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.tolerances import Tolerances
from .._problem.walker import bind
from .expression import Expression, Node

_RESHAPES = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose"}


class Corner(NamedTuple):
    """An array whose entries, times `sign`, are each the largest in a column of `branches`, or else its norm.

    Attributes:
        two_sided: whether it grows with minus its argument too, and so is convex only if that is affine.
    """

    branches: Node
    sign: int = 1
    is_norm: bool = False
    two_sided: bool = False

    @property
    def size(self) -> int:
        return self.branches.aval.shape[1]

    @property
    def height(self) -> int:
        """The number of rows that bound each new variable."""
        return self.branches.aval.shape[0] + self.is_norm

    def value(self, branches: Float[Array, "branches size"]) -> Float[Array, " size"]:
        """With the slope zero at the tip of a norm, where it would be NaN."""
        if not self.is_norm:
            return branches.max(0)
        squares = jnp.sum(branches**2, axis=0)
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def rows(self, branches: Float[Array, "branches size"], t: Float[Array, " size"]) -> Float[Array, " rows"]:
        """Inequalities c <= 0 branch by branch, or minus the second-order cones (t, u) one after the other."""
        return -jnp.concatenate([t[None], branches]).T.ravel() if self.is_norm else (branches - t[None]).ravel()


class Finder:
    """Notes the corners while an `Expression` is built, and takes out those that a power rounds off."""

    def __init__(self) -> None:
        self.corners: dict[Node, Corner] = {}
        self.has_squared_norm = False
        self.powers: dict[Node, Node] = {}  # as they were written, by the smooth steps that took their place

    def __call__(self, expression: Expression, node: Node) -> Node:
        if not node.is_float or not node.aval.size:
            return node
        if (exponent := _exponent(node)) > 1 and (base := node.operands[0]) in self.corners:
            two_sided = self.corners[base].two_sided
            if two_sided and exponent == 2:
                self.has_squared_norm |= base.name != "abs"
                return _squared(expression, base)
            if two_sided or any(operand.number == 0 for operand in base.operands):  # It is zero where it bends.
                smooth = _rounded(expression, base, exponent)
                self.powers[smooth] = node
                return smooth
        if (corner := _corner(expression, node, self.powers)) is not None:
            self.corners[node] = corner
        return node


def _corner(expression: Expression, node: Node, powers: dict[Node, Node]) -> Corner | None:
    name, size = node.name, node.aval.size
    sign = -1 if name in ("min", "reduce_min") else 1
    if name in ("max", "min"):
        return Corner(expression.traced(lambda a, b: _stacked(sign * a, sign * b), *node.operands), sign)
    if name in ("reduce_max", "reduce_min") and node.operands[0].aval.size:
        axes = node.params["axes"]
        return Corner(expression.traced(lambda a: sign * _in_front(a, axes).reshape(-1, size), *node.operands), sign)
    if name == "abs" and node.operands[0].is_float:
        entries = expression.traced(lambda a: a[None], *node.operands)
    elif name == "hypot" and all(operand.varies for operand in node.operands):
        entries = expression.traced(_stacked, *node.operands)
    elif name == "sqrt" or _exponent(node) == 0.5:
        entries = _roots(expression, node.operands[0], powers)  # type: ignore[assignment]
    else:
        return None
    if entries is None or not entries.aval.size:
        return None
    if entries.aval.size == size:
        return Corner(expression.traced(lambda u: _stacked(u, -u), entries), two_sided=True)
    return Corner(expression.traced(lambda u: u.reshape(-1, size), entries), is_norm=True, two_sided=True)


def _roots(expression: Expression, node: Node, powers: dict[Node, Node]) -> Node | None:
    """An array u with one more axis, in front, for which the node is the sum of u^2 along that axis.

    A constant term is not taken, since it makes the root smooth. Nor is a weight whose sign is not known yet.
    """
    node = powers.get(node, node)
    name, operands = node.name, node.operands
    if _exponent(node) == 2:
        return expression.traced(lambda u: u[None], operands[0]) if operands[0].varies else None
    if name == "dot_general" and operands[0] is operands[1]:
        (axes, other_axes), (batch, other_batch) = node.params["dimension_numbers"]
        if axes != other_axes or batch != other_batch or len(axes) + len(batch) != operands[0].aval.ndim:
            return None
        return expression.traced(lambda u: u.transpose(*axes, *batch).reshape(-1, *node.aval.shape), operands[0])
    if name not in ("add", "mul", "div", "reduce_sum", *_RESHAPES):
        return None

    weights = [operand.number for operand in operands if operand.number is not None]
    parts = [_roots(expression, operand, powers) for operand in operands if operand.number is None]
    if None in parts or not parts or not node.is_float:
        return None
    if name == "add" and not any(weights):
        return expression.traced(lambda *us: jnp.concatenate([_widened(u, node) for u in us]), *parts)  # type: ignore[arg-type]
    if name in ("mul", "div") and weights and weights[0] > 0 and (name == "mul" or operands[0].varies):
        factor = math.sqrt(weights[0] if name == "mul" else 1 / weights[0])
        return expression.traced(lambda u: factor * _widened(u, node), *parts)  # type: ignore[arg-type]
    if name == "reduce_sum":
        axes = [0, *(1 + axis for axis in node.params["axes"])]
        return expression.traced(lambda u: _in_front(u, axes).reshape(-1, *node.aval.shape), *parts)  # type: ignore[arg-type]
    if name in _RESHAPES:
        return expression.traced(jax.vmap(lambda u: bind(node.equation, [u])[0]), *parts)  # type: ignore[arg-type]
    return None


def _exponent(node: Node) -> float:
    """The known power to which the node raises its first operand, or else NaN."""
    name, operands = node.name, node.operands
    if name == "square" or (name == "mul" and operands[0] is operands[1]):
        return 2
    if name == "pow" and operands[1].number is not None and operands[0].aval.shape == node.aval.shape:
        return operands[1].number
    return node.params["y"] if name == "integer_pow" else math.nan


def _squared(expression: Expression, norm: Node) -> Node:
    """The square of a two-sided corner, written without it."""
    if norm.name in ("abs", "hypot"):
        return expression.traced(lambda *parts: sum(part**2 for part in parts), *norm.operands)
    return norm.operands[0]


def _rounded(expression: Expression, base: Node, exponent: float) -> Node:
    """A power of a corner as one smooth step, which leaves the corner free to be lifted, as in abs(u) + abs(u)^1.5."""
    if base.name not in ("abs", "max", "min"):  # The root of a norm has no slope at zero.
        base, exponent = _squared(expression, base), exponent / 2

    @jax.jit
    def rounded_corner(*operands: Array) -> Array:
        assert base.equation is not None
        size = bind(base.equation, operands)[base.index]
        # A lifted corner puts it exactly at zero, where the curvature must stay finite.
        return (size if exponent >= 2 else size + jnp.where(size == 0, Tolerances(size).rigid, 0)) ** exponent

    return expression.traced(lambda *operands: rounded_corner(*operands), *base.operands)


def _stacked(*arrays: Array) -> Array:
    return jnp.stack([array.ravel() for array in jnp.broadcast_arrays(*arrays)])


def _in_front(array: Array, axes: list[int]) -> Array:
    return jnp.moveaxis(array, axes, range(len(axes)))


def _widened(roots: Array, node: Node) -> Array:
    return jax.vmap(lambda u: jnp.broadcast_to(u, node.aval.shape))(roots)
