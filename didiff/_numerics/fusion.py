"""Several results from one kernel.

XLA gives each result of elementwise arithmetic a CPU kernel of its own, which reads its operands anew, and takes about
20 ms to compile however small it is. Only a reduction can have several results. So on a CPU `together` becomes one
reduction, which adds zero to each value. Elsewhere it does nothing.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

LARGEST = 2**15  # entries. Beyond that XLA splits a kernel among threads, but only if it has one result.
# The results of these operations are in memory already, or come from a kernel that many share.
LEFT_ALONE = "broadcast_in_dim", "case", "constant", "dot_general", "optimization_barrier", "reduce", "reshape", "while"

_together_p = Primitive("didiff_together")
_together_p.multiple_results = True


def together(*values: PyTree) -> Any:
    """The same values. Of those that are yet to be computed, all that have one shape share a kernel."""
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, _together_p.bind(*leaves))


def _on_cpu(context: Any, *values: ir.Value) -> list[ir.Value]:
    precision = next((aval.dtype for aval in context.avals_in if aval.dtype.kind == "f"), None)
    by_shape: dict[tuple[int, ...], dict[ir.Value, np.dtype]] = defaultdict(dict)
    for value, aval in zip(values, context.avals_in, strict=True):
        fits = aval.dtype.kind in "bi" or aval.dtype == precision  # A reduction cannot mix precisions.
        if fits and 0 < aval.size <= LARGEST and _is_yet_to_be_computed(value):
            by_shape[aval.shape][value] = aval.dtype
    shared: dict[ir.Value, ir.Value] = {}
    for shape, dtypes in by_shape.items():
        if len(dtypes) > 1:
            shared.update(zip(dtypes, _plus_zero(shape, dtypes), strict=True))
    return [shared.get(value, value) for value in values]


def _is_yet_to_be_computed(value: ir.Value) -> bool:
    return isinstance(value, ir.OpResult) and value.owner.name.removeprefix("stablehlo.") not in LEFT_ALONE


def _plus_zero(shape: tuple[int, ...], dtypes: dict[ir.Value, np.dtype]) -> Sequence[ir.Value]:
    """The zero is padding: XLA would remove a sum of one term, and keep a division out of a sum over a broadcast."""
    zero = {dtype: mlir.ir_constant(np.array(-0.0, dtype)) for dtype in dtypes.values()}  # x + -0 is x, also for -0.
    zeros, none = [zero[dtype] for dtype in dtypes.values()], [0] * len(shape)
    terms = []
    for value, padding in zip(dtypes, zeros, strict=True):
        row = stablehlo.reshape(ir.RankedTensorType.get([1, *shape], value.type.element_type), value)
        terms.append(stablehlo.pad(row, padding, [0, *none], [1, *none], [0, *none]))
    reduction = stablehlo.ReduceOp([value.type for value in dtypes], terms, zeros, [0])
    body = reduction.body.blocks.append(*[padding.type for padding in zeros] * 2)
    with ir.InsertionPoint(body):  # The sum of two flags is their `or`.
        left, right = list(body.arguments)[: len(zeros)], list(body.arguments)[len(zeros) :]
        stablehlo.return_([stablehlo.add(a, b) for a, b in zip(left, right, strict=True)])
    return reduction.results


_together_p.def_impl(lambda *arrays: arrays)
_together_p.def_abstract_eval(lambda *avals: avals)
ad.primitive_jvps[_together_p] = lambda primals, tangents: (_together_p.bind(*primals), list(tangents))
batching.primitive_batchers[_together_p] = lambda arrays, axes: (_together_p.bind(*arrays), axes)
# A cached rule would see the arguments of a function, and not the operations that they come from.
mlir.register_lowering(_together_p, lambda _, *values: values, cacheable=False)
mlir.register_lowering(_together_p, _on_cpu, platform="cpu", cacheable=False)
