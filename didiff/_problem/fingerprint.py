"""A key that two jaxprs share only if they compute the same values and the same derivatives.

It holds every equation, those in inner jaxprs too, and every constant by value. A custom derivative rule is a Python
function, so it is traced, and its jaxpr stands for it. What cannot be compared gets a key that equals no other.
"""

import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .walker import CUSTOM_RULES, bind, is_jaxpr, walk

# A rule may call a function with a rule of its own, and so on without end, as for Bessel functions of rising order.
# Each level multiplies the time to trace, so the descent is given up early, and such a program is compiled anew.
DEEPEST_RULE = 3


class Fingerprint:
    """Attributes:
    key: of the jaxpr as a function of its inputs and of the arrays that it closed over.
    rules: for each call with a custom rule, that rule as in `_traced_rule`.
    """

    def __init__(self, closed: ClosedJaxpr):
        self.rules: dict[JaxprEqn, ClosedJaxpr] = {}
        closure = [(number, var.aval) for number, var in enumerate(closed.jaxpr.constvars)]
        self.key = (tuple(closure), self._of_jaxpr(closed, {}, closure))

    def _of_jaxpr(self, jaxpr: Any, callers: dict | None, closure: Sequence[Hashable] | None = None) -> Hashable:
        """`callers` has the rules that this jaxpr lies in, by their outlines. If it is None, rules are left out."""
        steps: list[Hashable] = []

        def record(equation: JaxprEqn, operands: list[Hashable]) -> list[Hashable]:
            if equation.primitive.name in CUSTOM_RULES:
                params: Hashable = self._of_rule(equation, callers)
            else:
                params = tuple((name, self._of_value(value, callers)) for name, value in equation.params.items())
            steps.append((equation.primitive, params, tuple(operands)))
            return [(len(steps), number) for number in range(len(equation.outvars))]

        types = tuple(var.aval for var in getattr(jaxpr, "jaxpr", jaxpr).invars)
        outputs = walk(jaxpr, range(len(types)), record, _of_array, closure)
        return types, tuple(steps), tuple(outputs)

    def _of_value(self, value: Any, callers: dict | None) -> Hashable:
        if is_jaxpr(value):
            return self._of_jaxpr(value, callers)
        if isinstance(value, tuple | list):
            return tuple(self._of_value(part, callers) for part in value)
        try:
            hash(value)
        except TypeError:
            return _of_array(value)
        return value

    def _of_rule(self, equation: JaxprEqn, callers: dict | None) -> Hashable:
        call = (self._of_jaxpr(equation.params["call_jaxpr"], callers), equation.params["symbolic_zeros"])
        if callers is None:
            return call
        rule = _traced_rule(equation) if len(callers) < DEEPEST_RULE else None
        if rule is None:
            return object()
        # Most rules call their own function. The descent ends where a rule repeats one that it lies in.
        outline = (equation.primitive, self._of_jaxpr(rule, None))
        self.rules[equation] = callers.get(outline, rule)
        if outline in callers:
            return call, list(callers).index(outline)
        return call, self._of_jaxpr(rule, callers | {outline: rule})


def _of_array(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer) or not isinstance(array, np.ndarray | jax.Array):
        return object()
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    values = np.asarray(jax.random.key_data(array) if is_key else array)
    return array.dtype, array.shape, hashlib.sha256(values.tobytes()).digest()


def differentiable(equation: JaxprEqn) -> list[int]:
    """The positions of the operands that a custom rule speaks for. Before them come those it closed over."""
    positions = range(equation.params["num_consts"], len(equation.invars))
    return [at for at in positions if jnp.issubdtype(equation.invars[at].aval.dtype, jnp.inexact)]  # type: ignore[attr-defined]


def _traced_rule(equation: JaxprEqn) -> ClosedJaxpr | None:
    """A jaxpr from operands and tangents to results and tangents; for a `custom_vjp`, with cotangents for tangents."""
    positions, forward = differentiable(equation), equation.primitive.name == "custom_jvp_call"

    def rule(operands: list[Any], vectors: list[Any]) -> Any:
        def function(*varied: Any) -> list[Any]:
            merged = dict(enumerate(operands)) | dict(zip(positions, varied, strict=True))
            return list(bind(equation, list(merged.values())))

        primals = [operands[at] for at in positions]
        if forward:
            return jax.jvp(function, primals, vectors)
        results, pull_back = jax.vjp(function, *primals)
        return results, pull_back(vectors)

    seeds = [equation.invars[at] for at in positions] if forward else equation.outvars
    try:
        return jax.make_jaxpr(rule)([var.aval for var in equation.invars], [v.aval.to_tangent_aval() for v in seeds])
    except Exception:  # A rule may refuse a derivative that the solver never takes. If it does take it, JAX raises.
        return None
