"""A function as a graph of arrays, with its calls opened and equal results merged."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from .._problem.structure import MOVES
from .._problem.walker import CUSTOM_RULES, contains, shape_of, walk

PIECEWISE_LINEAR = {"abs", "max", "min", "reduce_max", "reduce_min"}
ELEMENTWISE_SUMS = {"add", "add_any", "copy", "neg", "sub"}
_SUMS = {"cumsum", "reduce_sum"}
_INDEXING = {"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "select_n"}
_PRODUCTS = {"conv_general_dilated", "dot_general", "mul"}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}
_WHOLE = {"hypot", "rounded_corner"}  # jitted functions that are not opened
# A function with a derivative rule of its own is opened only if, like `relu`, it has a corner and nothing but these.
_PLAIN = {*PIECEWISE_LINEAR, *ELEMENTWISE_SUMS, *_SUMS, *MOVES, *_CALLS, *CUSTOM_RULES, "convert_element_type", "mul"}


@dataclass(frozen=True, eq=False)
class Node:
    """An input of the function, a constant `value`, or result number `index` of an equation.

    Attributes:
        varies: whether it depends on the variables.
    """

    aval: Any
    varies: bool = False
    value: np.ndarray | None = None
    equation: JaxprEqn | None = None
    operands: tuple["Node", ...] = ()
    index: int = 0

    @property
    def name(self) -> str:
        """That of the primitive, or of a jitted function that was not opened."""
        if self.equation is None:
            return ""
        return self.params["name"] if self.equation.primitive.name == "jit" else self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return {} if self.equation is None else self.equation.params

    @property
    def number(self) -> float | None:
        """The value of a scalar constant."""
        if self.name in ("broadcast_in_dim", "convert_element_type") and self.is_float:
            return self.operands[0].number
        return None if self.value is None or self.value.size != 1 else float(self.value.item())

    @property
    def is_float(self) -> bool:
        return self.aval is not None and jax.numpy.issubdtype(self.aval.dtype, np.floating)

    @property
    def is_linear(self) -> bool:
        """Whether this step is linear in the operands that vary, with coefficients that do not."""
        name, varying = self.name, [operand for operand in self.operands if operand.varies]
        if not (self.is_float and all(operand.is_float for operand in varying)):
            return False
        if name in _PRODUCTS:
            return len(varying) == 1
        if name == "div":
            return not self.operands[1].varies
        return name in {*MOVES, *ELEMENTWISE_SUMS, *_SUMS, *_INDEXING, "convert_element_type"}


class Expression:
    """The graph of a jaxpr whose first inputs are the variables.

    `rewrite(expression, node)` sees each new node that varies, and returns it or one that takes its place.

    Attributes:
        nodes: each after its operands, and after those that `rewrite` made for it.
        effects: the equations that must run although nothing reads them.
    """

    def __init__(self, jaxpr: Any, variables: int, rewrite: Callable[["Expression", Node], Node]):
        self.inputs = [Node(aval, place < variables) for place, aval in enumerate(jaxpr.in_avals)]
        self.nodes, self.effects = list(self.inputs), list[Node]()
        self._known: dict[Hashable, list[Node]] = {}
        self._rewrite = rewrite
        self.outputs: list[Node] = walk(jaxpr, self.inputs, self._step, self._constant)

    def traced(self, function: Callable[..., Any], *operands: Node) -> Node:
        """The result of a JAX function of some nodes."""
        jaxpr = jax.make_jaxpr(function)(*(shape_of(operand.aval) for operand in operands))
        return walk(jaxpr, operands, self._step, self._constant)[0]

    def needed(self, roots: Iterable[Node], reads: Callable[[Node], Sequence[Node]]) -> list[Node]:
        """The roots and all that they read, in order."""
        reached = set(roots)
        for node in reversed(self.nodes):
            if node in reached:
                reached.update(reads(node))
        return [node for node in self.nodes if node in reached]

    def _constant(self, array: Any) -> Node:
        array = np.asarray(array)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._known:
            self._known[key] = [Node(jax.typeof(array), value=array)]
            self.nodes += self._known[key]
        return self._known[key][0]

    def _step(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        varies = any(operand.varies for operand in operands)
        if varies and (body := _body(equation)) is not None:
            return walk(body, operands, self._step, self._constant)
        key = _key(equation, operands)
        if key not in self._known:
            avals: list[Any] = [var.aval for var in equation.outvars] or [None]
            made = [Node(aval, varies, None, equation, tuple(operands), index) for index, aval in enumerate(avals)]
            self._known[key] = [self._rewrite(self, node) if varies else node for node in made]
            self.nodes += made
            self.effects += made[:1] if equation.effects else []
        return self._known[key][: len(equation.outvars)]


def _body(equation: JaxprEqn) -> Any:
    """The function behind a call, if it is to be opened."""
    name = equation.primitive.name
    if name in _CALLS:
        return None if name == "jit" and equation.params["name"] in _WHOLE else equation.params[_CALLS[name]]
    if name in CUSTOM_RULES and not contains(equation, lambda inner: inner.primitive.name not in _PLAIN):
        has_corner = contains(equation, lambda inner: inner.primitive.name in PIECEWISE_LINEAR)
        return equation.params["call_jaxpr"] if has_corner else None
    return None


def _key(equation: JaxprEqn, operands: list[Node]) -> Hashable:
    """Equal for two equations that give the same results."""
    key = equation.primitive, tuple(equation.params.items()), tuple(operands)
    try:
        hash(key)
    except TypeError:
        return object()
    return object() if equation.effects else key
