"""Read off a jaxpr whether its Hessian in some inputs is zero, constant or diagonal.

The analysis is conservative: an operation that it does not know makes its result nonlinear and entangled, which
costs time and never accuracy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .traced import TracedProgram
from .walker import bind, walk

_NOBODY, _SEVERAL = -1, -2
CURVED = 1e6  # the degree of what is known to be no polynomial

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
MOVES = {"broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack", "transpose"}
_LINEAR_ELEMENTWISE = {"add", "add_any", "copy", "neg", "sub"}
_LINEAR = {"cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "reduce_sum", "scatter", "scatter-add"}
_ELEMENTWISE = {
    *("abs", "and", "asinh", "atan", "cbrt", "convert_element_type", "cos", "cosh", "div", "eq", "erf", "exp", "exp2"),
    *("expm1", "ge", "gt", "integer_pow", "is_finite", "le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min"),
    *("mul", "ne", "not", "or", "pow", "rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "square", "tanh"),
}


@dataclass(frozen=True)
class Dependence:
    """How the entries of an array depend on the variables.

    Attributes:
        degree: their polynomial degree, which is infinite where nothing is known.
        separable: whether each is a sum of functions of one variable, so that its Hessian is diagonal.
        owners: for each entry the only variable that it depends on, or `_NOBODY` or `_SEVERAL`.
    """

    degree: float
    separable: bool
    owners: Any


_CONSTANT = Dependence(0, True, _NOBODY)


def dependence(programs: Sequence[TracedProgram], variables: int) -> Dependence:
    """How the outputs of all programs together depend on their first `variables` input arrays."""
    return _combination([one for program in programs for one in _of_program(program, variables)], _SEVERAL)


def degrees(program: TracedProgram, variables: int) -> list[float]:
    """The degree of each of its outputs."""
    return [output.degree for output in _of_program(program, variables)]


@lru_cache(maxsize=256)
def _of_program(program: TracedProgram, variables: int) -> list[Dependence]:
    jaxpr = program.jaxpr
    inputs, start = [_CONSTANT] * len(jaxpr.in_avals), 0
    for position, aval in enumerate(jaxpr.in_avals[:variables]):
        shape = aval.shape
        inputs[position] = Dependence(1, True, start + np.arange(math.prod(shape)).reshape(shape))
        start += math.prod(shape)
    return [replace(output, owners=_SEVERAL) for output in _walk(jaxpr, inputs)]


def _walk(jaxpr: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
    outputs = walk(jaxpr, inputs, _apply, lambda _: _CONSTANT)
    # A function with side effects is watched, so it must be called only where any other function would be.
    return [replace(output, degree=math.inf) for output in outputs] if jaxpr.effects else outputs


def _apply(equation: Any, operands: list[Dependence]) -> list[Dependence]:
    name, params = equation.primitive.name, equation.params
    if not any(operand.degree for operand in operands):
        return [_CONSTANT] * len(equation.outvars)
    if name in _CALLS:
        return _walk(params[_CALLS[name]], operands)
    if name == "cond" and not operands[0].degree:  # `jnp.diagonal` chooses among such branches by the platform.
        branches = [_walk(branch, operands[1:]) for branch in params["branches"]]
        return [_combination(outputs, _SEVERAL) for outputs in zip(*branches, strict=True)]
    if name == "custom_jvp_call":  # The rule may differ from the body's own derivative, but not in what it reads.
        return [replace(output, degree=math.inf) for output in _walk(params["call_jaxpr"], operands)]
    if name in MOVES:
        return [_combination(operands, owners) for owners in _moved(equation, operands)]
    if name in _LINEAR_ELEMENTWISE or name in _ELEMENTWISE:
        return [_elementwise(equation, operands)]
    varying = [operand for operand in operands if operand.degree]
    indices_vary = any(
        operand.degree and not np.issubdtype(var.aval.dtype, np.floating)
        for var, operand in zip(equation.invars, operands, strict=True)
    )
    if (name in _LINEAR and not indices_vary) or (name == "dot_general" and len(varying) == 1):
        return [_combination(operands, _SEVERAL)]
    if name == "dot_general":
        left, right = operands
        contracted, batched = params["dimension_numbers"]
        aligned = contracted[0] == contracted[1] and batched[0] == batched[1] and not equation.outvars[0].aval.shape
        separable = aligned and np.array_equal(left.owners, right.owners) and np.all(left.owners != _SEVERAL)
        return [Dependence(left.degree + right.degree, bool(separable), _SEVERAL)]
    return [Dependence(math.inf, False, _SEVERAL)] * len(equation.outvars)


def _elementwise(equation: Any, operands: list[Dependence]) -> Dependence:
    name, degrees = equation.primitive.name, [operand.degree for operand in operands]
    owners: Any = _NOBODY
    for operand in operands:
        agreed = (owners == _NOBODY) | (operand.owners == _NOBODY) | (owners == operand.owners)
        single = np.where(owners == _NOBODY, operand.owners, owners)
        owners = np.where(agreed, single, _SEVERAL)
    if (
        name in _LINEAR_ELEMENTWISE
        or (name == "mul" and 0 in degrees)
        or (name == "div" and degrees[1] == 0)
        or (name == "select_n" and degrees[0] == 0)
        or (name == "convert_element_type" and np.issubdtype(equation.params["new_dtype"], np.floating))
    ):
        return _combination(operands, owners)
    power = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and isinstance(equation.invars[1], Literal) and np.all(equation.invars[1].val == 2):
        power = 2
    degree = sum(degrees) if name == "mul" else degrees[0] * power if power and power > 0 else CURVED
    # A power that is no literal may be one, and an unknown operand may be a constant.
    degree = math.inf if math.inf in degrees or (name == "pow" and power is None) else min(degree, CURVED)
    return Dependence(degree, bool(np.all(owners != _SEVERAL)), owners)


def _moved(equation: Any, operands: list[Dependence]) -> list[Any]:
    """Owners after an operation that only rearranges entries."""
    if all(np.all(operand.owners == _SEVERAL) for operand in operands):
        return [_SEVERAL] * len(equation.outvars)
    pairs = zip(equation.invars, operands, strict=True)
    return moved(equation, [np.broadcast_to(operand.owners, var.aval.shape) for var, operand in pairs])


def moved(equation: Any, tables: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of such an operation on tables of integers, in place of its operands."""
    with jax.core.eval_context(), jax.default_device(jax.local_devices()[0]):
        return [np.asarray(table) for table in bind(equation, [table.astype(np.int32) for table in tables])]


def _combination(parts: Sequence[Dependence], owners: Any) -> Dependence:
    """A linear combination of `parts`."""
    return Dependence(max((part.degree for part in parts), default=0), all(part.separable for part in parts), owners)
