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

from .surroundings import Surroundings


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
_TRACES: weakref.WeakKeyDictionary[Callable, dict[Hashable, tuple[Surroundings, Traced]]] = weakref.WeakKeyDictionary()


def trace(function: Callable, *args: PyTree) -> Traced:
    """Trace `function` at the shapes `args`. A plain function is traced again only if what it sees has changed."""
    if isinstance(function, Partial) and not function.args and not function.keywords:
        function = function.func
    if not hasattr(function, "__code__") or hasattr(function, "__self__"):
        return _trace(function, args)
    leaves, structure = jax.tree.flatten(args)
    signature = (structure, tuple(leaves), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    known = _TRACES.setdefault(function, {})
    now = Surroundings.of(function)
    if signature in known and now is not None and known[signature][0] == now:
        return known[signature][1]
    traced = _trace(function, args)
    after = Surroundings.of(function)
    if after is not None and not any(isinstance(array, jax.core.Tracer) for array in traced.closure):
        known[signature] = (after, traced)
    return traced


def _trace(function: Callable, args: tuple[PyTree, ...]) -> Traced:
    # The lambda is new each time, which keeps JAX's own cache from answering with stale closures.
    with jax.default_matmul_precision("highest"):
        closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*args)
    return Traced(list(closed.consts), Program(closed.jaxpr, jax.tree.structure(shapes)))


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
        parameters = _library_rule(equation) or tuple((k, parameter(v)) for k, v in sorted(equation.params.items()))
        steps.append((equation.primitive, parameters, tuple(map(operand, equation.invars))))
        for var in equation.outvars:
            numbers[var] = len(numbers)
    return len(jaxpr.constvars), inputs, tuple(steps), tuple(map(operand, jaxpr.outvars))


def _library_rule(equation: JaxprEqn) -> Hashable:
    """What identifies a function such as `xlogy`, whose derivative rule is a new object in every trace."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    body = equation.params["call_jaxpr"]
    body = getattr(body, "jaxpr", body)
    name, _, place = str(getattr(body.debug_info, "func_src_info", "")).partition(" at ")
    known = name.lstrip("_") in ("relu", "xlogy", "xlog1py", "entr", "logit") and place.startswith(jax.__path__[0])
    return (name, _fingerprint(body)) if known else None
