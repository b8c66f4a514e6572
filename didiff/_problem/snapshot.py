"""A copy of a jaxpr that holds nothing of the user's, and so can be kept for later calls.

- Custom rules are replaced by their jaxprs. JAX would run them when it needs them, on whatever state they see by then.
- NumPy constants are copied. They may be changed in place, and while anything holds JAX's float32 version of one, JAX
  hands that out again, to the user too.
- Meshes are left out. An array's type names its mesh, and JAX refuses to mix that with the one inside `shard_map`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.sharding import AbstractMesh, NamedSharding

from .fingerprint import differentiable
from .walker import CUSTOM_RULES, bind, contains, copied, descend, retraced, shape_of, walk

_PLACEMENTS = ("reshard", "sharding_constraint")


def snapshot(closed: ClosedJaxpr, rules: dict[JaxprEqn, ClosedJaxpr]) -> ClosedJaxpr:
    """The copy. It takes the original's inputs, and then the arrays that the original closed over."""
    copy = _Copy(rules)
    inputs = [shape_of(var.aval) for var in closed.jaxpr.invars]
    closure = [shape_of(var.aval) for var in closed.jaxpr.constvars]
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        return jax.make_jaxpr(lambda inputs, closure: walk(closed, inputs, copy.step, copied, closure))(inputs, closure)


class _Copy:
    def __init__(self, rules: dict[JaxprEqn, ClosedJaxpr]):
        self.rules = rules
        # Each list is filled once its rule is copied. Calls of the function inside its own rule need the list sooner.
        self.copies: dict[ClosedJaxpr, list[Callable]] = {}

    def step(self, equation: JaxprEqn, args: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if name in _PLACEMENTS:
            return args
        if equation in self.rules:
            body = jaxpr_as_fun(retraced(equation.params["call_jaxpr"], self.step))
            attach = _with_jvp if name == "custom_jvp_call" else _with_vjp
            return attach(body, self._rule(equation), differentiable(equation))(*args)
        if name in CUSTOM_RULES or not contains(equation, _must_change):
            return bind(equation, args)
        unplaced = {key: None for key, value in equation.params.items() if isinstance(value, NamedSharding)}
        return descend(equation, args, self.step, **unplaced)

    def _rule(self, equation: JaxprEqn) -> list[Callable]:
        rule = self.rules[equation]
        if rule not in self.copies:
            self.copies[rule] = []
            self.copies[rule].append(jaxpr_as_fun(retraced(rule, self.step)))
        return self.copies[rule]


def _must_change(equation: JaxprEqn) -> bool:
    shardings = [getattr(var.aval, "sharding", None) for var in (*equation.invars, *equation.outvars)]
    on_mesh = any(sharding is not None and not sharding.mesh.empty for sharding in shardings)
    has_constants = bool(getattr(equation.params.get("jaxpr"), "consts", ()))
    return on_mesh or has_constants or equation.primitive.name in (*CUSTOM_RULES, *_PLACEMENTS)


def _with_jvp(body: Callable, rule: list[Callable], positions: list[int]) -> Callable:
    def jvp(primals: tuple, tangents: tuple) -> tuple[list[Any], list[Any]]:
        given = {at: tangents[at] for at in positions if not isinstance(tangents[at], SymbolicZero)}

        def linear(given: dict[int, Any]) -> tuple[list[Any], list[Any]]:
            outputs = rule[0](*primals, *(given.get(at, jnp.zeros_like(primals[at])) for at in positions))
            return outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :]

        if len(given) == len(positions):
            return linear(given)
        # A linear map is its own derivative. Taken that way it skips absent tangents, whose factors may be NaN.
        (results, _), (_, slopes) = jax.jvp(linear, [jax.tree.map(jnp.zeros_like, given)], [given])
        return results, slopes

    function = jax.custom_jvp(body)
    function.defjvp(jvp, symbolic_zeros=True)
    return function


def _with_vjp(body: Callable, rule: list[Callable], positions: list[int]) -> Callable:
    def forward(*args: Any) -> tuple[list[Any], tuple]:
        zeros = [zero_from_primal(result) for result in body(*args)]
        return rule[0](*args, *zeros)[: len(zeros)], args

    def backward(args: tuple, cotangents: list[Any]) -> tuple:
        pulled = dict(zip(positions, rule[0](*args, *cotangents)[len(cotangents) :], strict=True))
        return tuple(pulled.get(at) for at in range(len(args)))

    function = jax.custom_vjp(body)
    function.defvjp(forward, backward)
    return function
