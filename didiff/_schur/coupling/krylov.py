"""Matrix-free solution of the coupling system, for graphs with no narrow band and for slow rounds of `Overlap`."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics.tolerances import Tolerances
from ..._problem.graph import Graph
from .base import AbstractCoupling, CouplingSystem
from .overlap import Overlap, checked_tol, reduction
from .projections import Projections, project
from .window import Near, Window, WindowFrame, plan_frame

Operator = Callable[[Near], Near]

STEPS_PER_ROW = 10  # Exact arithmetic would need one. With dependent rows BiCGStab can need over five.


class _Equilibrated(eqx.Module):
    """The preconditioner when none is given: the diagonal of the matrix."""

    window: Window
    diagonal: Near


class Krylov(AbstractCoupling):
    """Solve the coupling system by a Krylov method, which never forms its matrix.

    It is conjugate gradients for a symmetric system with no preconditioner, and otherwise BiCGStab.

    Args:
        preconditioner: an `Overlap`, of which each application is one round, or `steps` rounds if it has them.
        tol: run until the residual has fallen by this factor, as for `Overlap`.
    """

    preconditioner: Overlap | None
    tol: Any

    def __init__(self, preconditioner: Overlap | None = None, tol: Any = None):
        if preconditioner is not None and not isinstance(preconditioner, Overlap):
            raise TypeError(f"`preconditioner` must be None or an `Overlap(omega)`, but is {preconditioner!r}.")
        if preconditioner is not None and preconditioner.tol is not None:
            raise ValueError(
                "A preconditioner runs a fixed number of rounds. Give `tol` to `Krylov`, not to `Overlap`."
            )
        self.preconditioner, self.tol = preconditioner, checked_tol(tol)

    def factor(self, system: CouplingSystem) -> Projections | _Equilibrated:
        if (overlap := self.preconditioner) is not None:
            return project(system, overlap.omega, overlap.max_bytes, Tolerances(system.diagonal).projection_shift)
        window = Window.of(system, _own_rows(system.graph.whole))
        return _Equilibrated(window, window.main_diagonal())

    def solve(self, state: Projections | _Equilibrated, rhs: Array, transpose: bool) -> Array:
        window = state.window
        transpose = transpose and not window.system.symmetric

        def precondition(residual: Near) -> Near:
            if isinstance(state, _Equilibrated):
                return residual / state.diagonal
            assert self.preconditioner is not None
            return state.rounds(residual, self.preconditioner.steps or 1, transpose)

        method = _conjugate_gradients if window.system.symmetric and self.preconditioner is None else _bicgstab
        step = partial(method, partial(window.apply, transpose=transpose), precondition, window)
        near = window.narrow(rhs)
        (size,) = window.norms(near)  # Inner products square the size, so it is taken out.
        y = _iterate(step, window, near / jnp.where(size > 0, size, 1), reduction(self.tol, rhs))
        return window.widen(size * y, rhs)

    @property
    def advice(self) -> str:
        omega = 1 if self.preconditioner is None else 2 * self.preconditioner.omega + 1
        return (
            f"`Krylov` stalled. Try a preconditioner with a larger omega, as in `Krylov(Overlap({omega}))`, or float64."
        )


@lru_cache(maxsize=4)
def _own_rows(graph: Graph) -> WindowFrame:
    return plan_frame(graph, graph.incidence())[0]


class _Step(NamedTuple):
    """A `rho` of zero starts the recurrence afresh. Only BiCGStab has a `shadow` residual."""

    y: Near
    residual: Near
    norm: Array
    direction: Near
    shadow: Near
    rho: Array


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom != 0, top / bottom, 0)


def _conjugate_gradients(operator: Operator, precondition: Operator, window: Window, last: _Step) -> _Step:
    guess = precondition(last.residual)
    (rho,) = window.dots((last.residual, guess))
    direction = guess + _ratio(rho, last.rho) * last.direction
    image = operator(direction)
    alpha = _ratio(rho, window.dots((direction, image))[0])
    residual = last.residual - alpha * image
    norm = jnp.sqrt(window.dots((residual, residual))[0])
    return _Step(last.y + alpha * direction, residual, norm, direction, last.shadow, rho)


def _bicgstab(operator: Operator, precondition: Operator, window: Window, last: _Step) -> _Step:
    fresh = last.rho == 0
    shadow, direction = jnp.where(fresh, last.residual, last.shadow), jnp.where(fresh, last.residual, last.direction)
    rho = jnp.where(fresh, last.norm**2, last.rho)
    first = precondition(direction)
    image = operator(first)
    alpha = _ratio(rho, window.dots((shadow, image))[0])
    half = last.residual - alpha * image
    second = precondition(half)
    bent = operator(second)
    along, square, rest = window.dots((bent, half), (bent, bent), (half, half))
    # The weight that minimises the residual may be near zero, which would ruin the next step (Sleijpen, van der Vorst).
    weight = _ratio(jnp.copysign(jnp.maximum(jnp.abs(along), 0.7 * jnp.sqrt(square * rest)), along), square)
    residual = half - weight * bent
    next_rho, norm, reference = window.dots((shadow, residual), (residual, residual), (shadow, shadow))
    direction = residual + _ratio(next_rho * alpha, rho * weight) * (direction - weight * image)
    broken = jnp.abs(next_rho) <= Tolerances(rho).eps * jnp.sqrt(norm * reference)
    y = last.y + alpha * first + weight * second
    return _Step(y, residual, jnp.sqrt(norm), direction, shadow, jnp.where(broken, 0, next_rho))


class _Search(NamedTuple):
    step: _Step
    best: Near
    least: Array  # the norm of its residual
    taken: Array


def _iterate(advance: Callable[[_Step], _Step], window: Window, rhs: Near, tol: Array) -> Near:
    """The iterate with the least residual."""
    size, limit = jnp.sqrt(window.dots((rhs, rhs))[0]), 100 + STEPS_PER_ROW * window.system.graph.whole.size

    def improve(state: _Search) -> _Search:
        step = advance(state.step)
        better = (step.norm < state.least) | (state.taken == 0)
        best, least = jnp.where(better, step.y, state.best), jnp.where(better, step.norm, state.least)
        return _Search(step, best, least, state.taken + 1)

    def unfinished(state: _Search) -> Array:
        return (state.least > tol * size) & jnp.isfinite(state.step.norm) & (state.taken < limit)

    zero = jnp.zeros_like(rhs)
    start = _Step(zero, rhs, size, zero, zero, jnp.zeros_like(size))
    return lax.while_loop(unfinished, improve, _Search(start, zero, size, jnp.array(0))).best
