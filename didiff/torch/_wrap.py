"""Any JAX function as a PyTorch module."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import torch
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree
from torch import Tensor

from ._autograd import apply, outside_compiled_graphs
from ._computation import Computation, Positions
from ._tensors import array_type, check_tensor, like_inputs, private_copy
from ._traced import frozen, traced_computation


def wrap(function: Callable[..., PyTree]) -> torch.nn.Module:
    """A JAX function as a PyTorch module, which takes tensors where the function takes arrays.

    The function is compiled as by `jax.jit`, with float64 on. Its arguments and its result may be pytrees. Tensors,
    arrays and Python floats are traced, and any other argument is static. The results have the tensors' dtype and
    device, and serve `backward` and `torch.func` to any order.
    """
    if not callable(function):
        raise TypeError(f"`wrap` takes a JAX function, but got a {type(function).__name__}.")
    if isinstance(function, torch.nn.Module):
        raise TypeError(f"`wrap` takes a JAX function, but this {type(function).__name__} is a PyTorch module already.")
    return Wrapped(function)


class Wrapped(torch.nn.Module):
    """What `wrap` returns."""

    def __init__(self, function: Callable[..., PyTree]):
        super().__init__()
        self.function = function
        self._computations: dict[Hashable, Computation] = {}

    @outside_compiled_graphs
    def forward(self, *args: Any, **kwargs: Any) -> PyTree:
        leaves, structure = jax.tree.flatten((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        for tensor in tensors:
            check_tensor("An argument of a wrapped function", tensor)
        inputs = [private_copy(tensor, _widened(tensor.dtype)) for tensor in tensors]
        computation = self._computation(leaves, structure, inputs)
        if given := [frozen(leaf) for leaf in leaves if _is_constant(leaf)]:
            computation = replace(computation, constants=[*computation.constants[: -len(given)], *given])
        outputs = apply(computation, inputs)
        return like_inputs(computation.structure.unflatten(outputs), tensors)

    def extra_repr(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_computations": {}}  # A jaxpr can be neither pickled nor copied.

    def _computation(self, leaves: Sequence[Any], structure: PyTreeDef, inputs: Sequence[Tensor]) -> Computation:
        """That of an earlier call with such arguments, unless more of them need a gradient now."""
        key = (structure, tuple(map(_kind, leaves)))
        known, needed = self._computations.get(key), _needing_gradients(inputs)
        if known is not None and set(needed) <= set(known.linearised):
            return known

        def of_arrays(constants: list[Array], arrays: list[Array]) -> PyTree:
            others, tensors = iter(constants), iter(arrays)
            traced = [next(others) if _is_constant(leaf) else leaf for leaf in leaves]
            args, kwargs = structure.unflatten(next(tensors) if isinstance(one, Tensor) else one for one in traced)
            return self.function(*args, **kwargs)

        constants = [leaf if type(leaf) is float else frozen(leaf) for leaf in leaves if _is_constant(leaf)]
        linearised = tuple(sorted({*needed, *(known.linearised if known else ())}))
        self._computations[key] = traced_computation(of_arrays, constants, list(map(array_type, inputs)), linearised)
        return self._computations[key]


def _needing_gradients(inputs: Sequence[Tensor]) -> Positions:
    """Under `vmap` only the tensor underneath tells. One that is missed here costs its backward pass a second run."""
    return tuple(at for at, one in enumerate(inputs) if one.requires_grad or torch.func.debug_unwrap(one).requires_grad)


def _is_constant(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def _kind(leaf: Any) -> tuple[Any, ...]:
    """All that tracing sees of an argument."""
    if isinstance(leaf, Tensor):
        return Tensor, leaf.shape, leaf.dtype
    if _is_constant(leaf):
        return type(leaf), np.shape(leaf), getattr(leaf, "dtype", None), getattr(leaf, "weak_type", None)
    if not isinstance(leaf, Hashable):
        raise TypeError(f"An argument that is no tensor or array must be hashable, but one is a {type(leaf).__name__}.")
    return type(leaf), leaf


def _widened(dtype: torch.dtype) -> torch.dtype:
    """NumPy has no bfloat16, and no solve works in half precision."""
    return torch.float32 if dtype.is_floating_point and dtype.itemsize < 4 else dtype
