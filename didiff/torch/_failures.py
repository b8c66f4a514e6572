"""Errors that name the cause of a failed solve, and its element of the batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from .._derivative.implicit import FAILED
from .._solution import MESSAGES, Status, is_ok

if TYPE_CHECKING:
    from ..cvxpy._inputs import Signature

# What JAX raises when a callback does, which depends on whether the program has run before.
CALLBACK_ERRORS = (RuntimeError, ValueError)


class Checks:
    """Raises an error where the outputs of a run are those of a failure. This one finds none."""

    def of_result(self, inputs: Sequence[np.ndarray], leaves: Sequence[ArrayLike]) -> None:
        """`leaves` are all those of the function's result."""

    def of_derivative(self, vectors: Sequence[np.ndarray], outputs: Sequence[np.ndarray], batch_axes: int) -> None:
        """`vectors` are the tangents and cotangents of a derivative of any order."""


@dataclass(frozen=True)
class SolveChecks(Checks):
    """For the layer, whose program has no callback that could raise, and so can be kept."""

    signatures: Sequence["Signature"]
    variables: int
    advice: str  # for a derivative that fails

    def of_result(self, inputs: Sequence[np.ndarray], leaves: Sequence[ArrayLike]) -> None:
        status = Status(np.asarray(leaves[self.variables]))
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


def cause_of(error: Exception) -> str | None:
    """The message of a failed solve, if JAX's error quotes one at the end of a callback's traceback."""
    for line in str(error).splitlines():
        for start in (FAILED, *MESSAGES.values()):
            if start in line:
                return line[line.index(start) :]
    return None


def first_failure(run_until: Callable[[int], object], size: int, cause: str) -> str:
    """The message for a batch that failed in a callback, which cannot tell the element. Bisection finds it.

    `run_until(last)` runs the batch without the elements after `last`.
    """
    low, high = 0, size - 1
    while low < high:
        middle = (low + high) // 2
        try:
            run_until(middle)
            low = middle + 1
        except CALLBACK_ERRORS as error:
            high, cause = middle, cause_of(error) or cause
    return _place((high,)) + cause


def _check_sign(signature: "Signature", value: np.ndarray) -> None:
    """Such a value fails the solve as `non_finite`, which would not name the cause."""
    if signature.is_broken_by(value):
        batch = value.shape[: value.ndim - len(signature.shape)]
        element = next(index for index in np.ndindex(batch) if signature.is_broken_by(value[index]))
        declared, found = ("nonnegative", "negative") if signature.sign > 0 else ("nonpositive", "positive")
        raise ValueError(
            f"{_place(element)}The value of the parameter `{signature.name}` has a {found} entry, but the model "
            f"declares it {declared}."
        )


def _first(marked: np.ndarray) -> tuple[int, ...]:
    return tuple(int(index) for index in np.argwhere(marked)[0])


def _place(element: tuple[int, ...]) -> str:
    """Under `vmap` a batch may have several axes."""
    return f"In element {element[0] if len(element) == 1 else element} of the batch: " if element else ""
