"""The one loop over a jaxpr's equations. What flows through it may be arrays, or facts about them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

# From an equation and its operands to its results.
Step = Callable[[JaxprEqn, list[Any]], Sequence[Any]]

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def walk(
    jaxpr: Any, inputs: Sequence[Any], step: Step, constant: Callable[[Any], Any], closure: Sequence[Any] | None = None
) -> list[Any]:
    """The outputs of an open or closed jaxpr.

    Its literals and constants enter as `constant(array)`, unless a `closure` is given to stand for the constants.
    """
    if closure is None:
        closure = [constant(array) for array in getattr(jaxpr, "consts", ())]
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closure, *inputs], strict=True))

    def read(var: Any) -> Any:
        return constant(np.array(var.val, var.aval.dtype)) if isinstance(var, Literal) else known[var]  # type: ignore[attr-defined]

    for equation in jaxpr.eqns:
        results = step(equation, [read(var) for var in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def bind(equation: JaxprEqn, args: Sequence[Any], **changed: Any) -> Sequence[Any]:
    """The results of one equation, with some of its parameters `changed`."""
    result = equation.primitive.bind(*args, **equation.primitive.get_bind_params(equation.params | changed))
    return result if equation.primitive.multiple_results else [result]


def contains(equation: JaxprEqn, test: Callable[[JaxprEqn], bool]) -> bool:
    """Whether the test holds for this equation, or for one in a call, loop or branch inside it."""
    inside = (inner for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns)
    return test(equation) or any(contains(inner, test) for inner in inside)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    """A type without its mesh."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def copied(array: Any) -> Any:
    """A constant that a change in place cannot reach."""
    return np.array(array) if isinstance(array, np.ndarray) else array


def retraced(jaxpr: Any, step: Step) -> Any:
    """A new jaxpr, open or closed as this one is, in which `step` has replaced each equation."""
    shapes = [shape_of(var.aval) for var in getattr(jaxpr, "jaxpr", jaxpr).invars]
    closed = jax.make_jaxpr(lambda *inputs: walk(jaxpr, inputs, step, copied))(*shapes)
    return closed if isinstance(jaxpr, ClosedJaxpr) else closed.jaxpr


def descend(equation: JaxprEqn, args: Sequence[Any], step: Step, **changed: Any) -> Sequence[Any]:
    """As `bind`, with `step` replacing each equation of the jaxprs inside this one."""
    if equation.primitive.name == "jit":  # Its other parameters name a mesh.

        def call(*inputs: Any) -> list[Any]:
            return walk(equation.params["jaxpr"], inputs, step, copied)

        call.__name__ = equation.params["name"]
        return jax.jit(call)(*args)
    for name, value in equation.params.items():
        if is_jaxpr(value) or (isinstance(value, tuple) and any(map(is_jaxpr, value))):
            changed[name] = jax.tree.map(lambda inner: retraced(inner, step), value)
    return bind(equation, args, **changed)
