"""A user's function as a computation. It is traced once, so that its derivatives see the state that it saw."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from .._problem.walker import bind, copied, shape_of, walk
from ._computation import Computation, Positions
from ._failures import Checks
from ._packing import Packed, widened


class _Traced(eqx.Module):
    """A jaxpr of the arrays that the function closed over, then of the constants and then of the inputs."""

    closure: list[ArrayLike]
    jaxpr: ClosedJaxpr = eqx.field(static=True)
    result: PyTreeDef = eqx.field(static=True)
    linearised: Positions = eqx.field(static=True)


def traced_computation(
    function: Callable[[list[Array], list[Array]], PyTree],
    constants: Sequence[ArrayLike],
    inputs: Sequence[jax.ShapeDtypeStruct],
    linearised: Positions,
) -> Computation:
    """For `function(constants, inputs)`. The computation's own constants end with these."""

    def checked(constants: list[Array], inputs: list[Array]) -> PyTree:
        return jax.tree.map(_output, function(constants, inputs))

    with jax.enable_x64(True):
        closed, result = jax.make_jaxpr(checked, return_shape=True)(list(constants), list(inputs))
        # While anything holds JAX's float64 version of a NumPy array, JAX hands that to float32 code too, which fails.
        # So we keep copies of the arrays that the function closed over, and a jaxpr that takes them as arguments.
        closure = [frozen(array) for array in closed.consts]
        hoisted = jax.make_jaxpr(lambda closure, arrays: walk(closed, arrays, bind, copied, closure))(
            [shape_of(var.aval) for var in closed.jaxpr.constvars], [*constants, *inputs]
        )
    traced = _Traced(closure, hoisted, jax.tree.structure(result), linearised)
    computation = Computation.of(_call, (traced, [frozen(one) for one in constants]), list(inputs), Checks())
    return replace(computation, linearised=linearised)


def frozen(array: ArrayLike) -> ArrayLike:
    """An array that no change in place can reach."""
    return array if isinstance(array, jax.Array) else np.array(array)


def _call(
    constants: tuple[_Traced, list[Array]], inputs: list[Array], *, found: Any, throw: bool
) -> tuple[PyTree, Packed | None]:
    """The result, and the pullback that `SavedPullback` applies. Any other derivative runs the function again."""
    traced, others = constants
    function = partial(jaxpr_as_fun(traced.jaxpr), *traced.closure, *others)
    if found is not None or not traced.linearised:
        return traced.result.unflatten(function(*inputs)), None

    def of_varied(varied: dict[int, Array]) -> tuple[list[Array], list[Array]]:
        merged = dict(enumerate(inputs, -len(inputs))) | varied
        outputs = function(*merged.values())
        return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.floating)], outputs

    varied = {at - len(inputs): inputs[at] for at in traced.linearised}
    _, pull_back, outputs = jax.vjp(of_varied, varied, has_aux=True)
    return traced.result.unflatten(outputs), Packed.of(pull_back)


def _output(leaf: Any) -> Array:
    if not eqx.is_array_like(leaf):
        raise TypeError(f"A wrapped function must return arrays, but its result holds a {type(leaf).__name__}.")
    array = jnp.asarray(leaf)
    # Complex ones are refused too, since JAX's gradient in a complex number is the conjugate of PyTorch's.
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool)):
        raise TypeError(f"A wrapped function must return real arrays, but one has dtype {array.dtype}.")
    return widened(array)
