"""The solve of a CVXPY model as an operation, and the errors that its failures raise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

import didiff as dd

from .._implicit import FAILED
from .._solution import is_ok
from ..cvxpy._inputs import SLACK, Signature
from ..cvxpy._layer import Model
from ._operation import Checks, Positions
from ._packing import Packed


def solve(
    constants: tuple[Model, dd.Layer], inputs: tuple[list[Array], Any], *, found: Packed | None, throw: bool
) -> tuple[tuple[tuple[Array, ...], dd.Status, dd.Solution], Packed]:
    """One problem, from the values and `init`. The status comes right after the variables, where `Failures` reads it."""
    (model, core), (values, init) = constants, inputs
    known = None if found is None else found.unpacked()
    (variables, solution), optimum = model.solve(core, np.float64, values, init, found=known, throw=throw)
    return (variables, solution.status, solution), Packed.of(optimum)


@dataclass(frozen=True)
class Failures(Checks):
    """Raises outside the compiled program, whose own error could not name the element of a batch."""

    signatures: Sequence[Signature]
    variables: int
    advice: str  # for a derivative that fails

    def of_result(self, inputs: Sequence[np.ndarray], leaves: Sequence[ArrayLike]) -> None:
        status = dd.Status(np.asarray(leaves[self.variables]))
        failed = ~is_ok(status)
        if failed.any():
            for signature, value in zip(self.signatures, inputs, strict=False):
                _check_sign(signature, value)
            element = _first(failed)
            raise RuntimeError(_place(element) + status[element].message)

    def of_derivative(self, vectors: Sequence[np.ndarray], outputs: Sequence[np.ndarray], batch_axes: int) -> None:
        """A failed linear solve gives NaN. So does a vector that is not finite, which is passed on as by any layer."""
        for output in outputs:
            if np.isnan(output).any() and all(np.isfinite(vector).all() for vector in vectors):
                raise RuntimeError(_place(_first(np.isnan(output))[:batch_axes]) + FAILED + self.advice)


def _check_sign(signature: Signature, value: np.ndarray) -> None:
    """Such a value fails the solve as `non_finite`, which would not name the cause."""
    if signature.is_broken_by(value):
        element = _first(signature.sign * value < -SLACK)[: value.ndim - len(signature.shape)]
        declared, found = ("nonnegative", "negative") if signature.sign > 0 else ("nonpositive", "positive")
        raise ValueError(
            f"{_place(element)}The value of the parameter `{signature.name}` has a {found} entry, but the model "
            f"declares it {declared}."
        )


def _first(marked: np.ndarray) -> Positions:
    return tuple(int(index) for index in np.argwhere(marked)[0])


def _place(element: Positions) -> str:
    """Under `vmap` a batch may have several axes."""
    return f"In element {element[0] if len(element) == 1 else element} of the batch: " if element else ""
