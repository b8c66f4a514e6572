"""The JAX layer reads a CVXPY problem and the options. This hands on what it read, as computations."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from torch import Tensor

import didiff as dd

from ..cvxpy._inputs import Signature, checked_values
from ..cvxpy._layer import CvxpyLayer
from ..cvxpy._options import configured, meaningless
from ..cvxpy._plan import Plan
from ._computation import Computation
from ._failures import Checks, SolveChecks
from ._packing import Packed
from ._tensors import array_type

MOST_COMPUTATIONS = 8  # Each holds a copy of the model's arrays, and a schedule may give every step a new tolerance.


class Reader(CvxpyLayer):
    """It keeps its computations, since to build one takes several times as long as a small solve."""

    def __init__(self, *arguments: Any, **options: Any):
        super().__init__(*arguments, **options)
        self._computations: dict[Hashable, Computation] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_computations": {}}  # Compiled programs can be neither pickled nor copied.

    def warn_of(self, ignored: list[str]) -> None:
        self._ignored.warn(ignored)

    def batched(self, values: Sequence[Tensor]) -> tuple[bool, ...]:
        """Whether each value has a batch axis. Wrong shapes raise an error."""
        return _batched(self._model.signatures, tuple(value.shape for value in values))

    def computation(self, solver_args: Mapping[str, Any], init: dd.Solution | None) -> Computation:
        """From one problem's values, and the leaves of `init`, to its variables."""
        ignored = meaningless(solver_args)
        settings = {name: float(value) for name, value in solver_args.items() if name not in ignored}
        leaves, structure = jax.tree.flatten(init)
        start = [array_type(leaf, leading=init.ok.ndim) for leaf in leaves] if init is not None else []
        key = (tuple(settings.items()), structure, tuple(start))
        if (computation := self._computations.get(key)) is None:
            if len(self._computations) >= MOST_COMPUTATIONS:
                self._computations.clear()
            computation = self._new_computation(settings, jax.tree.unflatten(structure, start))
            self._computations[key] = computation
        return computation

    def _new_computation(self, solver_args: Mapping[str, Any], init: Any) -> Computation:
        model, options = self._model, dict(self._options)
        throw = options.pop("throw", True)
        solver = configured(self._solver, self._solver_args | dict(solver_args), np.float64)
        core = dd.Layer(Plan.problem, solver=solver, **options)
        coupling = core.coupling or (solver and solver.coupling) or dd.Dense()
        checks = SolveChecks(model.signatures, len(model.outputs), coupling.advice) if throw else Checks()
        constants = Packed.of((model, core), np)
        values = [jax.ShapeDtypeStruct(signature.shape, np.float64) for signature in model.signatures]
        return replace(Computation.of(_solve, constants, (values, init), checks), shown=len(model.outputs))


def _solve(
    constants: Packed, inputs: tuple[list[Array], Any], *, found: Packed | None, throw: bool
) -> tuple[tuple[tuple[Array, ...], dd.Status, dd.Solution], Packed]:
    """One problem, from the model and its options, the values and `init`.

    The status follows the variables, where `SolveChecks` reads it.
    """
    (model, core), (values, init) = constants.unpacked(), inputs
    known = None if found is None else found.unpacked()
    (variables, solution), optimum = model.solve(core, np.float64, values, init, found=known, throw=throw)
    # Its integers are counts and codes, which float64 holds exactly.
    return (variables, solution.status, solution), Packed.of(optimum, dtype=np.float64)


@lru_cache(maxsize=256)
def _batched(signatures: tuple[Signature, ...], shapes: tuple[tuple[int, ...], ...]) -> tuple[bool, ...]:
    examples = [jax.ShapeDtypeStruct(tuple(shape), np.float32) for shape in shapes]
    jax.eval_shape(lambda values: checked_values(signatures, values)[0], examples)
    return tuple(shape != signature.shape for shape, signature in zip(shapes, signatures, strict=True))
