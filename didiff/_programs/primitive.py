"""A program as one operation of JAX, so that an eager `vmap` or `grad` of it is another program that can be kept.

No rule here traces the program. Each one only describes the next program, and binds the operation again.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .key import settings
from .program import Batches, Call, Derivative, Program, Resumed, batch_sizes, batched, varying_outputs
from .runner import Runner

_kept_p = Primitive("didiff_kept")
_kept_p.multiple_results = True


def run(program: Program, arrays: Sequence[Any], batches: Batches = (), *, throw: bool) -> list[Any]:
    return _kept_p.bind(*arrays, program=program, batches=batches, throw=throw)


def _evaluate(*arrays: Any, program: Program, batches: Batches, throw: bool) -> list[Any]:
    sizes = batch_sizes(batches, arrays)
    runners, key = program.call.runners, (program, batches, sizes[1:], settings())
    if key not in runners:
        runners[key] = Runner(program, batches, sizes[1:])
    return runners[key](arrays, throw)


def _types(*avals: Any, program: Program, batches: Batches, throw: bool) -> list[Any]:
    sizes = batch_sizes(batches, avals)
    return [jax.core.ShapedArray((*sizes, *one.shape), one.dtype, one.weak_type) for one in program.outputs]


def _inlined(*arrays: Any, program: Program, batches: Batches, throw: bool) -> list[Any]:
    """For a derivative that was taken eagerly, and is then applied under `jit`."""
    return batched(program, batches, throw)(*arrays)


def _batch(
    arrays: Sequence[Any], axes: Sequence[int | None], *, program: Program, batches: Batches, throw: bool
) -> tuple[list[Any], list[int]]:
    leading = [jnp.moveaxis(array, axis, 0) if axis else array for array, axis in zip(arrays, axes, strict=True)]
    mapped = tuple(axis is not None for axis in axes)
    outputs = run(program, leading, (mapped, *batches), throw=throw)
    return outputs, [0] * len(outputs)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, program: Program, batches: Batches, throw: bool
) -> tuple[list[Any], list[Any]]:
    outputs = run(program, primals, batches, throw=throw)
    of = varying_outputs(program)
    wrt = tuple(at for at, tangent in enumerate(tangents) if _is_nonzero(tangent))
    slopes = {}
    if of and wrt:
        found = outputs[program.layout.results :] if isinstance(program, Call) else []
        derivative = Derivative(Resumed(program) if isinstance(program, Call) else program, of, wrt, transposed=False)
        operands = [*primals, *found, *(tangents[at] for at in wrt)]
        batches = tuple((*mapped, *[True] * len(found), *(mapped[at] for at in wrt)) for mapped in batches)
        slopes = dict(zip(of, run(derivative, operands, batches, throw=throw), strict=True))
    return outputs, [slopes[at] if at in slopes else _zero(output) for at, output in enumerate(outputs)]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, program: Program, batches: Batches, throw: bool
) -> list[Any | None]:
    given = [at for at, cotangent in enumerate(cotangents) if _is_nonzero(cotangent)]
    linear = [at for at, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    if not given:
        return [None] * len(operands)
    # Only a derivative is linear, and only in its vectors. Its transpose swaps the roles of `of` and `wrt`.
    assert isinstance(program, Derivative)
    count = len(program.program.inputs)
    sources, targets = (program.of, program.wrt) if program.transposed else (program.wrt, program.of)
    sources, targets = tuple(sources[at - count] for at in linear), tuple(targets[at] for at in given)
    of, wrt = (sources, targets) if program.transposed else (targets, sources)
    transposed = Derivative(program.program, of, wrt, not program.transposed)

    arrays = [*operands[:count], *(cotangents[at] for at in given)]
    results = run(transposed, arrays, tuple((*mapped[:count], *[True] * len(given)) for mapped in batches), throw=throw)
    pulled: list[Any | None] = [None] * len(operands)
    for at, result in zip(linear, results, strict=True):
        # What the elements of a batch share gets the sum of their cotangents. Padding has been cut off by now.
        shared = [level for level, mapped in enumerate(batches) if not mapped[at]]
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
