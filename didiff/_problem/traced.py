"""A user's function as a jaxpr and the arrays that it closes over.

Hoisting those arrays gives them gradients through the derivative rule. Comparing jaxprs by their structure lets a
function that is defined anew for every call reuse one compilation.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import Array, PyTree


class Program:
    """A jaxpr that equals any other that does the same operations on the same shapes and literals."""

    def __init__(self, jaxpr: Jaxpr, output: PyTreeDef):
        self.jaxpr, self.output = jaxpr, output
        self._key = (output, _fingerprint(jaxpr))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


class Traced(eqx.Module):
    """A function whose only pytree leaves are the arrays that it closed over."""

    closure: list[Array]
    program: Program = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.closure, *jax.tree.leaves(args))
        return self.program.output.unflatten([jnp.asarray(output) for output in outputs])

    @property
    def shapes(self) -> PyTree:
        """The shapes and dtypes of the result."""
        avals = [var.aval for var in self.program.jaxpr.outvars]
        return self.program.output.unflatten(
            [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]  # type: ignore[attr-defined]
        )


def bind(equation: JaxprEqn, params: dict[str, Any], args: Sequence[Any]) -> Sequence[Any]:
    """The results of one equation of a jaxpr."""
    result = equation.primitive.bind(*args, **equation.primitive.get_bind_params(params))
    return result if equation.primitive.multiple_results else [result]


# For each plain function and signature: what the function could see when it was traced, and the trace.
_TRACES: weakref.WeakKeyDictionary[Callable, dict[Hashable, tuple[list[Any], Traced]]] = weakref.WeakKeyDictionary()


def trace(function: Callable, *args: PyTree) -> Traced:
    """Trace `function` at the shapes `args`. A plain function is traced again only if a name in it was rebound."""
    if isinstance(function, Partial) and not function.args and not function.keywords:
        function = function.func
    if not hasattr(function, "__code__") or hasattr(function, "__self__"):
        return _trace(function, args)
    leaves, structure = jax.tree.flatten(args)
    signature = (structure, tuple(leaves), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    known = _TRACES.setdefault(function, {})
    if signature in known:
        then, traced = known[signature]
        if list(map(id, then)) == list(map(id, _visible(function, {function}))):
            return traced
    traced = _trace(function, args)
    if not any(isinstance(array, jax.core.Tracer) for array in traced.closure):
        known[signature] = (_visible(function, {function}), traced)
    return traced


def _trace(function: Callable, args: tuple[PyTree, ...]) -> Traced:
    # The lambda is new each time, which keeps JAX's own cache from answering with stale closures.
    with jax.default_matmul_precision("highest"):
        closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*args)
    return Traced(list(closed.consts), Program(closed.jaxpr, jax.tree.structure(shapes)))


def _visible(function: Any, seen: set[Any]) -> list[Any]:
    """The objects that a function reaches by name, through containers, attributes and its module's functions."""
    names: set[str] = set()
    codes = [function.__code__]
    while codes:
        code = codes.pop()
        names.update(code.co_names)
        codes.extend(constant for constant in code.co_consts if hasattr(constant, "co_names"))
    found = [function.__globals__[name] for name in sorted(names) if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # The name has no value yet.
            continue
    for value in list(found):
        if isinstance(value, dict | list):
            found.extend(value.values() if isinstance(value, dict) else value)
        elif hasattr(value, "__code__"):
            if value not in seen and getattr(value, "__globals__", None) is function.__globals__:
                found.extend(_visible(value, seen | {value}))
        elif not isinstance(value, type | type(np)):
            found.extend(item for name, item in getattr(value, "__dict__", {}).items() if name in names)
    return [value for value in found if value is not function]


def _fingerprint(jaxpr: Jaxpr) -> Hashable:
    numbers = {var: number for number, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(var: Any) -> Hashable:
        return (var.aval, np.asarray(var.val).tobytes()) if isinstance(var, Literal) else numbers[var]

    def parameter(value: Any) -> Hashable:
        # Inner jaxprs and rules compare by identity, so at worst an equal program is compiled again.
        try:
            hash(value)
        except TypeError:
            return object()
        return value

    inputs = tuple(var.aval for var in numbers)
    steps = []
    for equation in jaxpr.eqns:
        parameters = tuple((name, parameter(value)) for name, value in sorted(equation.params.items()))
        steps.append((equation.primitive, parameters, tuple(map(operand, equation.invars))))
        for var in equation.outvars:
            numbers[var] = len(numbers)
    return len(jaxpr.constvars), inputs, tuple(steps), tuple(map(operand, jaxpr.outvars))
