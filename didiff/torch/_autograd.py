"""A computation as a step of PyTorch's graph.

Each rule applies the same `Function` to a transformed computation, so every derivative can be differentiated and mapped
again. What the forward pass found is saved in tensors, which PyTorch then maps, frees and checkpoints like its own.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ._computation import Computation

Method = TypeVar("Method", bound=Callable[..., Any])


def apply(computation: Computation, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The computation's outputs. All tensors are on the CPU."""
    *tensors, count = _Step.apply(computation, *inputs)
    return tuple(tensors[:count])


def outside_compiled_graphs(method: Method) -> Method:
    """Keep `torch.compile` from tracing into JAX. As a decorator, `disable` would import the compiler for everyone."""

    @wraps(method)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        return (torch.compiler.disable(method) if torch.compiler.is_compiling() else method)(*args, **kwargs)

    return cast(Method, guarded)


class _Step(torch.autograd.Function):
    """It returns the outputs, then what was found, and last the number of outputs."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Any, ...]:
        computation, *inputs = arguments  # PyTorch binds one starred parameter faster than several.
        outputs, found = computation.run([tensor.numpy(force=True) for tensor in inputs])
        return *map(torch.from_numpy, outputs + found), len(outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.computation, *arguments = inputs
        *tensors, count = output
        outputs, found = tensors[:count], tensors[count:]
        ctx.floats = tuple(at for at, tensor in enumerate(outputs) if tensor.is_floating_point())
        ctx.returned = len(output)
        ctx.mark_non_differentiable(*found)
        ctx.set_materialize_grads(False)  # so that nothing is computed for an output that the loss does not use
        ctx.save_for_backward(*arguments, *found)
        ctx.save_for_forward(*arguments, *found)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        needs_gradient = ctx.needs_input_grad[1:]
        of = tuple(at for at in ctx.floats if cotangents[at] is not None)
        wrt = tuple(at for at, needed in enumerate(needs_gradient) if needed)
        gradients: list[Tensor | None] = [None] * len(needs_gradient)
        if of and wrt:
            pulled = apply(ctx.computation.pullback(of, wrt), [*ctx.saved_tensors, *(cotangents[at] for at in of)])
            for at, gradient in zip(wrt, pulled, strict=True):
                # What the elements of a batch share gets the sum of their gradients.
                axes = ctx.computation.unmapped_axes(at)
                gradients[at] = gradient.sum(axes) if axes else gradient
        return None, *gradients

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> tuple[Tensor | None, ...]:
        """No other operation of PyTorch's may stand here: under `jvp` of `jvp`, it would drop the outer tangents."""
        wrt = tuple(at for at, tangent in enumerate(tangents) if tangent is not None and tangent.is_floating_point())
        slopes = {}
        if ctx.floats and wrt:
            pushforward = ctx.computation.pushforward(ctx.floats, wrt)
            pushed = apply(pushforward, [*ctx.saved_tensors, *(tangents[at] for at in wrt)])
            slopes = dict(zip(ctx.floats, pushed, strict=True))
        return tuple(slopes.get(at) for at in range(ctx.returned))

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], computation: Computation, *inputs: Tensor) -> tuple[tuple, tuple]:
        axes = in_dims[1:]
        leading = [one if axis is None else one.movedim(axis, 0) for one, axis in zip(inputs, axes, strict=True)]
        *tensors, count = _Step.apply(computation.batched([axis is not None for axis in axes]), *leading)
        return (*tensors, count), (*[0] * len(tensors), None)


# `apply` inspects this signature on every call, which is a good part of a small step unless the answer is at hand.
_Step.forward.__signature__ = inspect.signature(_Step.forward)  # type: ignore[attr-defined]
