"""A user's function with every mention of a mesh taken out, so that it can run inside `shard_map`.

The type of an array names the mesh that it lives on. A function that closes over such an array, or is traced under
`jax.set_mesh`, has that mesh in its jaxpr. Inside `shard_map` the mesh is another one, and JAX refuses to mix them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.sharding import AbstractMesh, NamedSharding

from ._problem.traced import Program, Traced, bind

_CALLS = ("jit", "checkpoint", "remat2")
_PLACEMENTS = ("reshard", "sharding_constraint")


def without_mesh(function: Traced) -> Traced:
    """The same function of the same arrays."""
    jaxpr = function.program.jaxpr
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    count = len(jaxpr.constvars)
    closed = _traced(lambda *args: _evaluate(jaxpr, args[:count], *args[count:]), list(map(_shape, inputs)))
    return _Retraced([*closed.consts, *function.closure], Program(closed.jaxpr, function.program.output))


class _Retraced(Traced):
    """Its jaxpr takes what the function closed over as its first arguments."""

    def __call__(self, *args: Any) -> Any:
        count = len(self.program.jaxpr.constvars)
        return Traced(self.closure[:count], self.program)(self.closure[count:], args)


def _shape(var: Any, placed: bool = False) -> jax.ShapeDtypeStruct:
    aval = var.aval
    sharding = aval.sharding if placed and not aval.sharding.mesh.empty else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=sharding)


def _traced(function: Callable, shapes: Sequence[jax.ShapeDtypeStruct]) -> Any:
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        return jax.make_jaxpr(function)(*shapes)


def _evaluate(jaxpr: Any, consts: Sequence[Any], *args: Any) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(var: Any) -> Any:
        # A literal has a type too, which may name the mesh.
        return np.array(var.val, _shape(var).dtype) if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _call(jaxpr: Any, *args: Any) -> list[Any]:
    return _evaluate(getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ()), *args)


def _apply(equation: JaxprEqn, args: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    if name in _PLACEMENTS:
        return args
    if name in _CALLS:
        return _call(equation.params["jaxpr"], *args)
    if name == "custom_jvp_call":
        return _with_rule(equation)(*args)
    return bind(equation, {key: _parameter(value) for key, value in equation.params.items()}, args)


def _parameter(value: Any) -> Any:
    """A parameter of an equation, such as the body of a loop or the placement of a result."""
    if isinstance(value, NamedSharding):
        return None
    if isinstance(value, ClosedJaxpr):
        return _traced(partial(_call, value), list(map(_shape, value.jaxpr.invars)))
    if isinstance(value, tuple) and any(isinstance(part, ClosedJaxpr) for part in value):
        return jax.tree.map(_parameter, value)
    return value


def _with_rule(equation: JaxprEqn) -> Callable:
    """A function with its own derivative rule, such as `relu`. The rule is traced as it was written, then cleaned."""
    function = jax.custom_jvp(partial(_call, equation.params["call_jaxpr"]))
    shapes = [_shape(var, placed=True) for var in equation.invars]
    real = [index for index, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.inexact)]

    def original(*inputs: Any) -> Any:
        def of_real(*moved: Any) -> list[Any]:
            args = dict(enumerate(inputs[: len(shapes)])) | dict(zip(real, moved, strict=True))
            return list(bind(equation, equation.params, list(args.values())))

        return jax.jvp(of_real, [inputs[index] for index in real], list(inputs[len(shapes) :]))

    @function.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[list[Any], list[Any]]:
        jaxpr = _traced(original, shapes + [shapes[index] for index in real])
        results = _call(jaxpr, *primals, *(tangents[index] for index in real))
        return results[: len(equation.outvars)], results[len(equation.outvars) :]

    return function
