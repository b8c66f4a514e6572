"""A CVXPY problem as a PyTorch module."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import torch
from torch import Tensor

import didiff as dd

from ..cvxpy._options import meaningless
from ._autograd import apply, outside_compiled_graphs
from ._reader import Reader
from ._tensors import check_tensor, like_inputs, private_copy

# cvxpylayers saves its canonical form under these names. Here that follows from the problem, and is no state.
THEIR_STATE = ("P", "q", "A", "_P_csr", "_q_csr", "_A_csr")


class CvxpyLayer(torch.nn.Module):
    """Solves a CVXPY problem for given values of its parameters, differentiably.

    It replaces cvxpylayers' PyTorch layer, and its arguments are those of `didiff.cvxpy.CvxpyLayer`. It solves in
    float64, and its results have the dtype and the device of the values.

    Attributes:
        structure: the families, coupling rows and shared variables that were found.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        **solve_options: Any,
    ):
        super().__init__()
        if isinstance(solve_options.get("smoothing"), Tensor):
            raise TypeError("`smoothing` must be a number, but is a tensor. To train it, use `didiff.torch.wrap`.")
        if isinstance(solver, bool):  # Before cvxpylayers 1, `gp` came fourth.
            solver, gp = None, solver
        with jax.enable_x64(True):
            options = solver, gp, verbose, canon_backend, solver_args
            self._reader = Reader(problem, parameters, variables, *options, **solve_options)
        self.structure = self._reader.structure
        self.register_load_state_dict_pre_hook(_drop_their_buffers)

    def forward(
        self,
        *values: Any,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: bool = False,
        init: dd.Solution | None = None,
    ) -> tuple[Tensor, ...]:
        """The optimal values of the variables. Any value may have a leading batch axis, and then all results do.

        `warm_start` is ignored, with a warning, because a call keeps no state. `init` takes its place.
        """
        return self._run(values, solver_args or {}, init, warm_start=warm_start)

    def solve(
        self, *values: Any, solver_args: Mapping[str, Any] | None = None, init: dd.Solution | None = None
    ) -> tuple[tuple[Tensor, ...], dd.Solution]:
        """The same, and the solution of the blocks, which holds tensors. Its `value` is that of the CVXPY problem."""
        return self._run(values, solver_args or {}, init, with_solution=True)

    @outside_compiled_graphs
    def _run(
        self,
        values: Sequence[Any],
        solver_args: Mapping[str, Any],
        init: dd.Solution | None,
        *,
        warm_start: bool = False,
        with_solution: bool = False,
    ) -> Any:
        self._reader.warn_of(["warm_start"] * bool(warm_start) + meaningless(solver_args))
        inputs = [_as_input(f"Value {index}", value) for index, value in enumerate(values)]
        mapped = self._reader.batched(inputs)
        start = _start(init, {len(one) for one, is_mapped in zip(inputs, mapped, strict=True) if is_mapped})
        computation = self._reader.computation(solver_args, start)
        if start is not None:
            inputs += jax.tree.leaves(start)
            mapped += (start.ok.ndim > 0,) * (len(inputs) - len(values))
        if any(mapped):
            computation = computation.batched(mapped)
        tensors = [value for value in values if isinstance(value, Tensor)]
        if not with_solution:
            return like_inputs(apply(computation, inputs), tensors)
        outputs = apply(replace(computation, shown=None), inputs)
        variables, _, solution = computation.structure.unflatten(outputs)
        return like_inputs((variables, solution), tensors)


def _as_input(what: str, value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{what} must be a tensor, but is a {type(value).__name__}.") from error
    check_tensor(what, value)
    return private_copy(value, torch.float64)


def _start(init: dd.Solution | None, batch: set[int]) -> dd.Solution | None:
    """An earlier solution as inputs, which get no gradient. `batch` has the size of the values' batch, if any."""
    if init is None:
        return None
    if not isinstance(init, dd.Solution):
        raise TypeError(f"`init` must be the `Solution` from an earlier `solve`, but is a {type(init).__name__}.")
    if init.ok.ndim and {len(init.ok)} != batch:
        values = f"a batch of {min(batch)}" if batch else "no batch axis"
        raise ValueError(f"`init` is the solution of a batch of {len(init.ok)}, but the values have {values}.")

    def as_input(leaf: Any) -> Tensor:
        tensor = leaf.detach() if isinstance(leaf, Tensor) else torch.from_numpy(np.array(leaf))
        return private_copy(tensor, torch.float64 if tensor.is_floating_point() else tensor.dtype)

    return jax.tree.map(as_input, init)


def _drop_their_buffers(layer: torch.nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """So that a model that was saved with cvxpylayers' layer loads with this one."""
    for key in list(state):
        if key.startswith(prefix) and key.removeprefix(prefix).partition(".")[0] in THEIR_STATE:
            del state[key]
