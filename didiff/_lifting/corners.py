"""Recognise the corners in an expression. Each becomes the largest, or the norm, of some branches."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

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
    """Notes the corners while an `Expression` is built, and takes out those that a square undoes."""

    def __init__(self) -> None:
        self.corners: dict[Node, Corner] = {}
        self.has_squared_norm = False

    def __call__(self, expression: Expression, node: Node) -> Node:
        if not node.is_float or not node.aval.size:
            return node
        if (base := _base_of_square(node)) in self.corners and self.corners[base].two_sided:
            self.has_squared_norm |= base.name != "abs"
            if base.name in ("abs", "hypot"):
                return expression.traced(lambda *parts: sum(part**2 for part in parts), *base.operands)
            return base.operands[0]
        if (corner := _corner(expression, node)) is not None:
            self.corners[node] = corner
        return node


def _corner(expression: Expression, node: Node) -> Corner | None:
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
    elif name == "sqrt" or _is_power(node, 0.5):
        entries = _roots(expression, node.operands[0])  # type: ignore[assignment]
    else:
        return None
    if entries is None or not entries.aval.size:
        return None
    if entries.aval.size == size:
        return Corner(expression.traced(lambda u: _stacked(u, -u), entries), two_sided=True)
    return Corner(expression.traced(lambda u: u.reshape(-1, size), entries), is_norm=True, two_sided=True)


def _roots(expression: Expression, node: Node) -> Node | None:
    """An array u with one more axis, in front, for which the node is the sum of u^2 along that axis.

    A constant term is not taken, since it makes the root smooth. Nor is a weight whose sign is not known yet.
    """
    name, operands = node.name, node.operands
    if (base := _base_of_square(node)) is not None:
        return expression.traced(lambda u: u[None], base) if base.varies else None
    if name == "dot_general" and operands[0] is operands[1]:
        (axes, other_axes), (batch, other_batch) = node.params["dimension_numbers"]
        if axes != other_axes or batch != other_batch or len(axes) + len(batch) != operands[0].aval.ndim:
            return None
        return expression.traced(lambda u: u.transpose(*axes, *batch).reshape(-1, *node.aval.shape), operands[0])
    if name not in ("add", "mul", "div", "reduce_sum", *_RESHAPES):
        return None

    weights = [operand.number for operand in operands if operand.number is not None]
    parts = [_roots(expression, operand) for operand in operands if operand.number is None]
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


def _base_of_square(node: Node) -> Node | None:
    name, operands = node.name, node.operands
    is_square = (
        name == "square"
        or (name == "integer_pow" and node.params["y"] == 2)
        or _is_power(node, 2)
        or (name == "mul" and operands[0] is operands[1])
    )
    return operands[0] if is_square else None


def _is_power(node: Node, exponent: float) -> bool:
    operands = node.operands
    return node.name == "pow" and operands[1].number == exponent and operands[0].aval.shape == node.aval.shape


def _stacked(*arrays: Array) -> Array:
    return jnp.stack([array.ravel() for array in jnp.broadcast_arrays(*arrays)])


def _in_front(array: Array, axes: list[int]) -> Array:
    return jnp.moveaxis(array, axes, range(len(axes)))


def _widened(roots: Array, node: Node) -> Array:
    return jax.vmap(lambda u: jnp.broadcast_to(u, node.aval.shape))(roots)
