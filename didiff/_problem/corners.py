"""A user's residual with its corners rounded.

Newton's method cycles on a projection, whose Jacobian knows nothing of the pieces next door. With each `max(a, b)`
replaced by (a + b + sqrt((a - b)^2 + 4 radius^2)) / 2 the roots form a path like that of an interior-point method,
which ends at the true root as the radius goes to zero. The same goes for `min`, and for a `where` on a comparison.
Only the search sees these functions: the verdict and the derivative use the user's own.
"""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from .traced import Traced
from .walker import bind, contains, walk

_COMPARISONS = {"lt", "le", "gt", "ge"}
_SMOOTH_ENOUGH = {"complementarity", "hypot"}
# All that a function such as `relu` consists of.
_CLIPS = {"custom_jvp_call", "jit", "max", "min", "broadcast_in_dim", "convert_element_type"}
# What is known of a value. A test compares something that varies, and a jump is a choice among constants.
_FIXED, _VARIES, _TEST, _JUMPS = range(4)


class _Value(NamedTuple):
    rounded: Any
    exact: Any
    kind: int


def rounded(residual: Traced, radius: Array, z: PyTree, p: PyTree, nu: Array, lam: Array) -> list[Array]:
    """The leaves of `residual(z, p, nu, lam)`. No value in it changes by more than the radius at each corner."""
    groups = (z, _VARIES), (p, _FIXED), ((nu, lam), _VARIES), (residual.closure, _FIXED)
    inputs = [_Value(leaf, leaf, kind) for tree, kind in groups for leaf in jax.tree.leaves(tree)]
    return [jnp.asarray(value.rounded) for value in _walk(residual.program.jaxpr, inputs, radius)]


def _walk(jaxpr: Any, inputs: Sequence[_Value], radius: Array) -> list[_Value]:
    return walk(jaxpr, inputs, partial(_apply, radius=radius), lambda array: _Value(array, array, _FIXED))


def _apply(equation: JaxprEqn, operands: list[_Value], radius: Array) -> list[_Value]:
    name, varies = equation.primitive.name, any(operand.kind for operand in operands)
    if varies and (body := _body(equation)) is not None:
        return _walk(body, operands, radius)
    args, true_args = [operand.rounded for operand in operands], [operand.exact for operand in operands]
    exact = bind(equation, true_args)
    results = exact if all(map(operator.is_, args, true_args)) else bind(equation, args)
    if varies and name == "select_n" and all(case.kind in (_FIXED, _JUMPS) for case in operands[1:]):
        return [_Value(results[0], exact[0], _JUMPS)]  # No corner: rounding would only bend the constants.
    tested = varies and operands[0].kind == _TEST
    if varies and name in ("max", "min", "select_n") and jnp.issubdtype(exact[0].dtype, jnp.floating):
        if name != "select_n":
            results = [_corner(args[0], args[1], 1 if name == "max" else -1, radius, results[0])]
        elif tested:  # This acts as a `max` where it picks the larger value.
            sign = jnp.sign(exact[0] - jnp.where(*true_args))
            results = [_corner(args[1], args[2], lax.stop_gradient(sign), radius, results[0])]
    is_test = varies and (name in _COMPARISONS or (tested and name == "broadcast_in_dim"))
    kind = _TEST if is_test else _VARIES if varies else _FIXED
    return [_Value(*pair, kind) for pair in zip(results, exact, strict=True)]


def _body(equation: JaxprEqn) -> Any:
    """The function behind a call, unless it needs no rounding or a derivative rule of its own."""
    name = equation.primitive.name
    if name == "jit" and equation.params["name"] not in _SMOOTH_ENOUGH:
        return equation.params["jaxpr"]
    if name == "custom_jvp_call" and not contains(equation, lambda inner: inner.primitive.name not in _CLIPS):
        return equation.params["call_jaxpr"]
    return None


def _corner(a: Array, b: Array, sign: Array | int, radius: Array, sharp: Array) -> Array:
    """The larger of two values, or with a `sign` of -1 the smaller. Where it cannot be rounded it stays `sharp`."""
    first, radius = sign * (a - b) >= 0, radius.astype(sharp.dtype)
    near = jnp.isfinite(a - b) & (radius > 0) & (abs(sign) == 1)
    gap = jnp.where(near, jnp.where(first, 1, -1) * sign * (a - b), 1)
    bulge = 2 * radius * (radius / (jnp.sqrt(gap**2 + 4 * radius**2) + gap))
    return jnp.where(near, jnp.where(first, a, b) + sign * bulge, sharp)
