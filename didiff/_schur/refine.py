"""Turn regularised factors into an exact solver, by iterating on the true system."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._loop import while_loop
from .._problem.graph import Graph
from .._tolerances import Tolerances
from .elimination import Elimination

Vector = Float[Array, " size"]
Operator = Callable[[Vector], Vector]

MAX_PASSES = 60
PATIENCE = 5  # passes that may go by without progress


class AbstractSystem(eqx.Module):
    """The Jacobian of a problem's optimality conditions, with its regularised factors."""

    elimination: Elimination

    @abc.abstractmethod
    def apply(self, u: Vector, transpose: bool) -> Vector:
        """The true Jacobian times u."""

    @abc.abstractmethod
    def approximate(self, rhs: Vector, transpose: bool) -> Vector:
        """One solve with the factors."""

    @abc.abstractmethod
    def scales(self) -> tuple[Vector, Vector]:
        """Factors for the rows and for the columns that bring the Jacobian's entries to order one."""

    @property
    def is_symmetric(self) -> bool:
        """Whether `solve` is its own transpose."""
        return self.elimination.rows.a is None and not self.elimination.coupling.truncated

    def solve(self, rhs: Vector, transpose: bool) -> tuple[Vector, Bool[Array, ""]]:
        """The solution, and whether it was found. What no solution can meet is left out of the right-hand side."""
        if self.elimination.coupling.truncated:
            return self.approximate(rhs, transpose), jnp.array(True)
        operator, approximate, rows, columns = self._scaled(transpose)
        rhs, graph = rows * rhs, self.elimination.graph
        size = graph.max(jnp.abs(rhs))
        u, ok = _pseudo_solve(operator, approximate, rhs / jnp.where(size > 0, size, 1), graph)
        return size * columns * u, ok | ~jnp.isfinite(size)  # A NaN that came in is not this solve's failure.

    def _scaled(self, transpose: bool) -> tuple[Operator, Operator, Vector, Vector]:
        rows, columns = self.scales()[:: -1 if transpose else 1]
        return (
            lambda u: rows * self.apply(columns * u, transpose),
            lambda rhs: self.approximate(rhs / rows, transpose) / columns,
            rows,
            columns,
        )


class _Pass(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    image: Vector  # of the direction under the operator, with norm one
    norm: Array  # of the residual
    change: Array  # the norm of the last image
    size: Array  # the norm of the solution
    passes: Array
    idle: Array


def _iterate(
    operator: Operator, approximate: Operator, rhs: Vector, target: Array, passes: Array, plain: Array, graph: Graph
) -> _Pass:
    """Reduce the norm of the residual to `target`.

    A `plain` pass, as the first always is, adds the approximate solution for the residual. Any other makes that
    orthogonal to the last move, and goes as far as is best (Orthomin). This also converges where the regularisation
    is larger than some singular values.
    """

    def unfinished(state: _Pass) -> Array:
        return (state.norm > target) & (state.passes < passes) & (state.idle < PATIENCE)

    def improve(state: _Pass) -> _Pass:
        direction = approximate(state.residual)
        image = operator(direction)
        overlap = graph.dot(image, state.image)
        direction, image = direction - overlap * state.direction, image - overlap * state.image
        squares, extent, gain = graph.reduce([image**2, direction**2, image * state.residual])
        # In the null space of a singular operator the image is rounding error, and following it would explode.
        real, whole = squares > Tolerances(rhs).exact ** 2 * extent, plain | (state.passes == 0)
        keep = jnp.where(real & ~whole, lax.rsqrt(squares), 0)
        step = jnp.where(whole, 1, keep * gain * keep)
        solution, residual = state.solution + step * direction, state.residual - step * image
        norm, size = map(jnp.sqrt, graph.reduce([residual**2, solution**2]))
        idle = jnp.where(whole | (norm < 0.9 * state.norm), 0, state.idle + jnp.where(real, 1, PATIENCE))
        change = jnp.sqrt(squares)
        return _Pass(solution, residual, keep * direction, keep * image, norm, change, size, state.passes + 1, idle)

    zero, none, huge = jnp.zeros_like(rhs), jnp.array(0), jnp.full_like(target, jnp.inf)
    return while_loop(unfinished, improve, _Pass(zero, rhs, zero, zero, huge, huge, huge, none, none), target)


def _pseudo_solve(operator: Operator, approximate: Operator, rhs: Vector, graph: Graph) -> tuple[Vector, Array]:
    """Solve, and if that fails, take out the part of the right-hand side that is out of range and solve again.

    Plain passes remove all that is in range. What they then leave unchanged belongs to singular values far below the
    regularisation. The second probe takes out the rounding error of the first.
    """
    small, size = Tolerances(rhs), jnp.sqrt(graph.dot(rhs, rhs))

    def run(state: tuple[Any, ...]) -> tuple[Any, ...]:
        stage, rhs, _, _ = state
        probing = (stage == 1) | (stage == 2)
        end = _iterate(
            operator, approximate, rhs, small.exact * size, jnp.where(probing, 4, MAX_PASSES), probing, graph
        )
        stuck = probing & (end.change < small.unmoved * end.norm)
        # The residual is updated, not recomputed, so it does not show the rounding error of a huge solution.
        ok = ~probing & (end.norm + small.eps * end.size <= small.refined * size)
        last = ok | ((stage == 1) & ~stuck)
        return jnp.where(last, 4, stage + 1), jnp.where(stuck, rhs - end.residual, rhs), end.solution, ok

    return while_loop(lambda state: state[0] < 4, run, (jnp.array(0), rhs, rhs, jnp.array(False)), size)[2:]
