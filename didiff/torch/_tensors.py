"""Between a user's tensors, of any dtype and device, and the ones that a computation sees.

The conversions are PyTorch's own, so it sends each gradient back in the dtype and to the device of its input.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import jax
import torch
from jaxtyping import PyTree
from torch import Tensor

from .._solution import Stats, Status


def check_tensor(what: str, tensor: Tensor) -> None:
    """Refuse a tensor that is not dense and real."""
    if tensor.layout != torch.strided or tensor.is_nested:
        raise TypeError(f"{what} must be a dense tensor, but is {'nested' if tensor.is_nested else tensor.layout}.")
    if tensor.is_complex():
        raise TypeError(f"{what} must be real, but has dtype {tensor.dtype}.")


def private_copy(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """JAX may keep an input's memory for the backward pass, by when an optimiser may have written to the original."""
    if tensor.device.type != "cpu":
        tensor = tensor.cpu()  # before the cast, since not every device has float64
    return tensor.to(dtype, copy=True, memory_format=torch.contiguous_format)


def array_type(tensor: Tensor, leading: int = 0) -> jax.ShapeDtypeStruct:
    """Of the array that stands for a tensor, without its `leading` axes."""
    return jax.ShapeDtypeStruct(tuple(tensor.shape[leading:]), str(tensor.dtype).removeprefix("torch."))


def like_inputs(result: PyTree, inputs: Sequence[Tensor]) -> PyTree:
    """The result on the inputs' device, and its floats in the dtype that PyTorch's arithmetic promotes theirs to."""
    floats = [tensor for tensor in inputs if tensor.is_floating_point()]
    dtypes = [tensor.dtype for tensor in floats if tensor.ndim] or [tensor.dtype for tensor in floats]
    dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.get_default_dtype()
    device = next((tensor.device for tensor in inputs if tensor.device.type != "cpu"), None)

    def converted(leaf: Any) -> Any:
        if isinstance(leaf, Status):
            return _readable(leaf)
        if isinstance(leaf, Stats):  # which has no derivative
            return jax.tree.map(lambda tensor: converted(tensor.detach()), leaf)
        leaf = leaf.to(dtype) if leaf.is_floating_point() else leaf
        return leaf if device is None else leaf.to(device)

    return jax.tree.map(converted, result, is_leaf=lambda node: isinstance(node, Status | Stats))


def _readable(status: Status) -> Status:
    """A status finds its name and its message from a NumPy array."""
    with suppress(RuntimeError):  # Inside `torch.func`, a tensor has no values to read.
        return Status(status.code.numpy())
    return status
