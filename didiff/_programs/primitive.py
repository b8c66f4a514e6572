"""A program as one operation of JAX, so that an eager `vmap` or `grad` of it is another program that can be kept.

No rule here traces the program. Each one only describes the next program, and binds the operation again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .key import settings
from .program import Batches, Call, Derivative, ForwardPass, Program, Resumed, batch_sizes, batched, varying_outputs
from .runner import Runner

_kept_p = Primitive("didiff_kept")
_kept_p.multiple_results = True


@dataclass(frozen=True)
class Operation:
    """A program, and how it is being called."""

    program: Program
    throw: bool  # whether a derivative that fails raises
    batches: Batches = ()
    perturbed: tuple[int, ...] = ()  # the inputs that have been differentiated in, on the way here

    def __call__(self, *arrays: Any) -> list[Any]:
        return _kept_p.bind(*arrays, operation=self)


def _evaluate(*arrays: Any, operation: Operation) -> list[Any]:
    program, batches = operation.program, operation.batches
    inner = batch_sizes(batches, arrays)[1:]
    runners, key = program.call.runners, (program, batches, inner, settings())
    if key not in runners:
        runners[key] = Runner(program, batches, inner)
    return runners[key](arrays, operation.throw)


def _types(*avals: Any, operation: Operation) -> list[Any]:
    sizes = batch_sizes(operation.batches, avals)
    return [jax.core.ShapedArray((*sizes, *one.shape), one.dtype, one.weak_type) for one in operation.program.outputs]


def _inlined(*arrays: Any, operation: Operation) -> list[Any]:
    """For a derivative that was taken eagerly, and is then applied under `jit`."""
    return batched(operation.program, operation.batches, operation.throw)(*arrays)


def _batch(arrays: Sequence[Any], axes: Sequence[int | None], *, operation: Operation) -> tuple[list[Any], list[int]]:
    leading = [jnp.moveaxis(array, axis, 0) if axis else array for array, axis in zip(arrays, axes, strict=True)]
    mapped = tuple(axis is not None for axis in axes)
    outputs = replace(operation, batches=(mapped, *operation.batches))(*leading)
    return outputs, [0] * len(outputs)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, operation: Operation) -> tuple[list[Any], list[Any]]:
    wrt = tuple(at for at, tangent in enumerate(tangents) if _is_nonzero(tangent))
    outputs = replace(operation, perturbed=tuple(sorted({*operation.perturbed, *wrt})))(*primals)
    program, found = operation.program, []
    of = varying_outputs(program)
    if not of or not wrt:
        return outputs, list(map(_zero, outputs))
    if isinstance(program, Call):
        found = outputs[program.layout.results :]
        program = Resumed(program)
    if operation.perturbed:
        program = ForwardPass(program, operation.perturbed)
    batches = tuple((*mapped, *[True] * len(found), *(mapped[at] for at in wrt)) for mapped in operation.batches)
    derivative = Operation(Derivative(program, of, wrt, transposed=False), operation.throw, batches)
    slopes = dict(zip(of, derivative(*primals, *found, *(tangents[at] for at in wrt)), strict=True))
    return outputs, [slopes[at] if at in slopes else _zero(output) for at, output in enumerate(outputs)]


def _transpose(cotangents: Sequence[Any], *operands: Any, operation: Operation) -> list[Any | None]:
    given = tuple(at for at, cotangent in enumerate(cotangents) if _is_nonzero(cotangent))
    linear = tuple(at for at, operand in enumerate(operands) if ad.is_undefined_primal(operand))
    if not given:
        return [None] * len(operands)
    program = operation.program
    if isinstance(program, Derivative) and not program.transposed:
        point = list(operands[: len(program.program.inputs)])
        of, wrt = tuple(program.of[at] for at in given), tuple(program.wrt[at - len(point)] for at in linear)
        transposed = Derivative(program.program, of, wrt, transposed=True)
    else:  # A linear map is its own derivative, at any point.
        point = [np.zeros(one.aval.shape, one.aval.dtype) if ad.is_undefined_primal(one) else one for one in operands]
        transposed = Derivative(program, given, linear, transposed=True)

    batches = tuple((*mapped[: len(point)], *[True] * len(given)) for mapped in operation.batches)
    results = Operation(transposed, operation.throw, batches)(*point, *(cotangents[at] for at in given))
    pulled: list[Any | None] = [None] * len(operands)
    for at, result in zip(linear, results, strict=True):
        # What the elements of a batch share gets the sum of their cotangents. Padding has been cut off by now.
        shared = [level for level, mapped in enumerate(operation.batches) if not mapped[at]]
        pulled[at] = jnp.sum(result, shared) if shared else result
    return pulled


def _is_nonzero(vector: Any) -> bool:
    return not isinstance(vector, ad.Zero) and vector.dtype != jax.dtypes.float0


def _zero(primal: Any) -> Any:
    return ad.Zero(jax.typeof(primal).to_tangent_aval())


_kept_p.def_impl(_evaluate)
_kept_p.def_abstract_eval(_types)
mlir.register_lowering(_kept_p, mlir.lower_fun(_inlined, multiple_results=True))
batching.primitive_batchers[_kept_p] = _batch
ad.primitive_jvps[_kept_p] = _jvp
ad.primitive_transposes[_kept_p] = _transpose
