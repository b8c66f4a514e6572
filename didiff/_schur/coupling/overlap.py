"""The paper's distributed scheme: block-Jacobi rounds on overlapping neighbourhoods, with no central node."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._numerics.tolerances import Tolerances
from .base import MAX_BYTES, AbstractCoupling, CouplingSystem
from .projections import Projections, project
from .window import Near

MAX_ROUNDS = 1000  # in one solve


class Overlap(AbstractCoupling):
    """Solve the coupling system by the paper's distributed scheme.

    In each round every block solves for the rows near it, and the estimates of the blocks that share a row are
    averaged. Rounds that diverge end in an error that says so.

    Args:
        omega: each block solves for the rows within 2 omega + 1 edges of it in the graph of blocks and rows.
        steps: run exactly so many rounds from zero, and neither refine nor check the result. One round is the paper's
            approximation. Reverse mode is then the exact transpose of forward mode.
        tol: otherwise run until the residual has fallen by this factor: by default 4e-10 in float64 and 7e-5 in
            float32. A derivative repeats that on what is left, and so is exact at any `tol`.
        max_bytes: larger neighbourhoods are refused at trace time.
    """

    omega: int = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    tol: Any
    max_bytes: float = eqx.field(static=True)

    def __init__(self, omega: int, steps: int | None = None, tol: Any = None, *, max_bytes: float = MAX_BYTES):
        self.omega = whole_number("omega", omega, 0)
        self.steps = None if steps is None else whole_number("steps", steps, 1)
        self.tol, self.max_bytes = checked_tol(tol), max_bytes
        if steps is not None and tol is not None:
            raise ValueError("`Overlap` runs exactly `steps` rounds or until `tol`, so give only one of them.")

    def factor(self, system: CouplingSystem) -> Projections:
        shift = 0 if self.truncated else Tolerances(system.diagonal).projection_shift
        return project(system, self.omega, self.max_bytes, shift)

    def solve(self, state: Projections, rhs: Array, transpose: bool) -> Array:
        window = state.window
        if self.steps is not None:
            return window.widen(state.rounds(window.narrow(rhs), self.steps, transpose), rhs)
        transpose = transpose and not window.system.symmetric
        return window.widen(_converge(state, window.narrow(rhs), reduction(self.tol, rhs), transpose), rhs)

    @property
    def truncated(self) -> bool:
        return self.steps is not None

    @property
    def advice(self) -> str:
        return (
            f"The rounds of `Overlap` diverged or stalled at omega = {self.omega}. Try a larger omega, or "
            f"`Krylov(Overlap({self.omega}))`, which does not need them to contract."
        )


def whole_number(name: str, value: Any, least: int) -> int:
    """The user's argument `name`, which fixes shapes or the length of a loop."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a Python integer of at least {least}, but is {value!r}.")
    return int(value)


def checked_tol(tol: Any, name: str = "tol") -> Any:
    """The user's factor by which an iteration must reduce its residual."""
    if tol is None or isinstance(tol, jax.core.Tracer):
        return tol
    if np.ndim(tol) or not eqx.is_array_like(tol) or not 0 < tol < 1:  # type: ignore[operator]
        raise ValueError(f"`{name}` must be a number between 0 and 1, but is {tol!r}.")
    return tol


def reduction(tol: Any, rhs: Array) -> Array:
    """That factor, or else the default for the precision."""
    return jnp.asarray(Tolerances(rhs).reduction if tol is None else tol, rhs.dtype)


class _Round(NamedTuple):
    y: Near
    residual: Near
    norm: Array
    least: Array  # of all norms so far
    settled: Array
    taken: Array


def _converge(projections: Projections, rhs: Near, tol: Array, transpose: bool) -> Near:
    """Rounds until the residual is small or no longer changes. If they diverge the result is NaN."""
    window, small = projections.window, Tolerances(rhs)
    (size,) = window.norms(rhs)

    def advance(state: _Round) -> _Round:
        y = state.y + projections.apply(state.residual, transpose)
        residual = rhs - window.apply(y, transpose)
        norm, change, extent = window.norms(residual, residual - state.residual, y)
        # What dependent rows cannot meet stays in the residual. That is for the caller to judge.
        settled = (norm <= tol * size + 4 * small.eps * extent) | (change <= small.negligible * norm)
        return _Round(y, residual, norm, jnp.minimum(norm, state.least), settled & jnp.isfinite(norm), state.taken + 1)

    def unfinished(state: _Round) -> Array:
        return ~state.settled & (state.taken < MAX_ROUNDS) & (small.eps * state.norm < size)

    end = lax.while_loop(unfinished, advance, _Round(jnp.zeros_like(rhs), rhs, size, size, size == 0, jnp.array(0)))
    diverged = ~end.settled & ((end.norm > jnp.maximum(size, 10 * end.least)) | ~jnp.isfinite(end.norm))
    return jnp.where(diverged, jnp.nan, end.y)
