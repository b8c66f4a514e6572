"""A kept program on NumPy arrays, and what PyTorch's transformations make of it.

This is all that the bridge knows of how programs are compiled and run. It goes past JAX's eager `vmap` and `vjp`, which
take longer than a small solve. Float64 is on for each run, in its thread alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from .._programs.folder import default_folder
from .._programs.kept import CALLS_IN_MEMORY
from .._programs.program import Arguments, ArrayType, Batches, Call, Derivative, Program, Resumed, batch_sizes
from .._programs.runner import Runner
from ._derivatives import Pushforward, SavedPullback, differentiable
from ._failures import CALLBACK_ERRORS, Checks, cause_of, first_failure

Positions = tuple[int, ...]

_shared_call = lru_cache(maxsize=CALLS_IN_MEMORY)(Call)  # It holds what has been compiled for all equal calls.


@dataclass(frozen=True)
class Computation:
    """A function or one of its derivatives, for one problem or a batch. Positions count only what PyTorch sees.

    Attributes:
        program: takes the constants, and then the inputs.
        constants: the arrays that PyTorch does not see.
        checks: what tells a failure.
        linearised: the inputs for which the function keeps a pullback from `jax.vjp`, if it does.
        shown: how many leaves of the function's result are outputs, or None for all.
        batches: for each batch axis, outermost first, which of the program's arguments have it. All outputs do.
    """

    program: Program
    constants: Sequence[ArrayLike]
    checks: Checks
    linearised: Positions = ()
    shown: int | None = None
    batches: Batches = ()

    @classmethod
    def of(cls, function: Callable, constants: PyTree, inputs: PyTree, checks: Checks) -> "Computation":
        """For `function(constants, inputs, *, found, throw)`, which is as an implicit one of `Kept`.

        `constants` holds arrays that nothing else uses. `inputs` has a `ShapeDtypeStruct` in the place of each tensor.
        """
        examples = jax.tree.map(lambda one: np.zeros(one.shape, one.dtype), inputs)
        with jax.enable_x64(True):
            arguments, arrays = Arguments.split((constants, examples), {})
            types = tuple(ArrayType.of(jax.typeof(array)) for array in arrays)
            on_device = jax.device_put(arrays[: len(arrays) - len(jax.tree.leaves(inputs))])
        return cls(_shared_call(function, True, arguments, types, default_folder()), on_device, checks)

    @property
    def structure(self) -> PyTreeDef:
        """Of the function's result."""
        return self.program.call.layout.structure

    def run(self, inputs: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The checked outputs, and what their derivatives take beside the inputs.

        All are copies, since PyTorch may write to them and JAX may share their memory with other arrays.
        """
        results = self._results_or_error([*self.constants, *inputs])
        if isinstance(self.program, Call):
            count = self.program.layout.results
            leaves, found = results[:count], results[count:]
            self.checks.of_result(inputs, leaves)
            return list(map(np.array, leaves[: self.shown])), list(map(np.array, found))

        outputs = list(map(np.array, results))
        if isinstance(self.program, SavedPullback) and any(np.isnan(output).any() for output in outputs):
            # It gave a cotangent of zero to each unused output, whose slope may be infinite. This leaves them out.
            return replace(self, program=differentiable(self.program)).run(inputs)
        first_vector = len(Resumed(self.program.call).inputs) - len(self.constants)
        self.checks.of_derivative(inputs[first_vector:], outputs, len(self.batches))
        return outputs, []

    def batched(self, mapped: Sequence[bool]) -> "Computation":
        """For each element along a new first axis of the `mapped` inputs."""
        return replace(self, batches=((*[False] * len(self.constants), *mapped), *self.batches))

    def unmapped_axes(self, position: int) -> list[int]:
        """The batch axes that an input lacks."""
        return [axis for axis, mapped in enumerate(self.batches) if not mapped[len(self.constants) + position]]

    def pullback(self, of: Positions, wrt: Positions) -> "Computation":
        """From the inputs, what was found and cotangents for the outputs `of`, to each element's gradients in `wrt`."""
        is_saved = isinstance(self.program, Call) and set(wrt) <= set(self.linearised)
        kind = SavedPullback if is_saved else Derivative
        program = kind(self._to_differentiate(), of, self._in_program(wrt), transposed=True)
        return replace(self, program=program, batches=tuple(_padded(mapped, program.inputs) for mapped in self.batches))

    def pushforward(self, of: Positions, wrt: Positions) -> "Computation":
        """From the inputs, what was found and tangents for the inputs `wrt`, to tangents for the outputs `of`."""
        base, places = self._to_differentiate(), self._in_program(wrt)
        batches = tuple((*_padded(mapped, base.inputs), *(mapped[at] for at in places)) for mapped in self.batches)
        return replace(self, program=Pushforward(base, of, places, transposed=False), batches=batches)

    def _to_differentiate(self) -> Program:
        return Resumed(self.program) if isinstance(self.program, Call) else differentiable(self.program)

    def _in_program(self, positions: Positions) -> Positions:
        return tuple(len(self.constants) + position for position in positions)

    def _results_or_error(self, arrays: Sequence[Any]) -> list[Array]:
        """A solve in a wrapped function fails in a callback, and JAX's error for that is pages long."""
        try:
            return self._results(arrays)
        except CALLBACK_ERRORS as error:
            if (cause := cause_of(error)) is None:
                raise
            if self.batches:
                size = batch_sizes(self.batches, arrays)[0]
                cause = first_failure(partial(self._results_until, arrays), size, cause)
            raise RuntimeError(cause) from None

    def _results(self, arrays: Sequence[Any]) -> list[Array]:
        with jax.enable_x64(True):
            results = self._runner(batch_sizes(self.batches, arrays))(arrays, throw=False)
        for result in results[:1]:
            result.block_until_ready()  # or an error would come later. One program makes them all.
        return results

    def _results_until(self, arrays: Sequence[Any], last: int) -> list[Array]:
        """Copies of the `last` element replace those after it, so that the batch keeps its size and its program."""
        elements = np.minimum(np.arange(batch_sizes(self.batches, arrays)[0]), last)
        return self._results([one[elements] if cut else one for one, cut in zip(arrays, self.batches[0], strict=True)])

    def _runner(self, sizes: tuple[int, ...]) -> Runner:
        """One serves all sizes of the outermost batch."""
        runners, key = self.program.call.runners, (self.program, self.batches, sizes[1:])
        if (runner := runners.get(key)) is None:
            runner = runners[key] = Runner(self.program, self.batches, sizes[1:])
        return runner


def _padded(mapped: tuple[bool, ...], arguments: Sequence[Any]) -> tuple[bool, ...]:
    """The further arguments are outputs or their cotangents, and so have every batch axis."""
    return (*mapped, *[True] * (len(arguments) - len(mapped)))
