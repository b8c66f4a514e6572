"""What every solver provides, and the checks on the settings that they share."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._derivative.optimum import AbstractOptimum
from .._problem.lowering import Lowered
from .._problem.point import Supplied
from .._schur.coupling.base import AbstractCoupling, check_coupling
from .._schur.coupling.choice import automatic

MAX_STEPS = 200


class AbstractSolver(eqx.Module):
    """A way to find the solution. The derivative does not depend on it."""

    coupling: eqx.AbstractVar[AbstractCoupling | None]

    def prepare(self, problem: Lowered, init: Supplied | None) -> tuple["AbstractSolver", Supplied | None]:
        """Check the solver against the problem before compilation. Returns the solver and the start for `run`."""
        return self, init

    @abc.abstractmethod
    def run(self, problem: Lowered, start: Supplied | None) -> AbstractOptimum:
        """Solve. No input carries a derivative."""

    def coupling_for(self, problem: Lowered) -> AbstractCoupling:
        return automatic(problem.graph) if self.coupling is None else self.coupling


def countable(max_steps: Any) -> Any:
    """A limit that no integer array could hold is no limit to speak of."""
    return min(max_steps, np.iinfo(np.int32).max) if isinstance(max_steps, int | np.integer) else max_steps


def check_settings(tol: Any, max_steps: Any, coupling: Any) -> None:
    if tol is not None and not isinstance(tol, jax.core.Tracer) and not (np.ndim(tol) == 0 and 0 < tol < np.inf):
        raise ValueError(f"`tol` must be a positive number or None, but is {tol!r}.")
    if not isinstance(max_steps, int | np.integer) or max_steps < 1:
        raise ValueError(f"`max_steps` must be a positive Python integer, but is {max_steps!r}.")
    check_coupling(coupling)


def tolerance(tol: Any, dtype: Any, single: float = 1e-5, double: float = 1e-9) -> Array:
    """The user's `tol`, or else the default for the precision."""
    return jnp.asarray((double if dtype == jnp.float64 else single) if tol is None else tol, dtype)
