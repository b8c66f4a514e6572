"""Turn regularised factors into an exact solver, by iterating on the true system."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.fusion import together
from .._numerics.loop import select, while_loop
from .._numerics.tolerances import Tolerances
from .._problem.graph import Graph
from .elimination import Elimination

Vector = Float[Array, " size"]
Operator = Callable[[Vector], Vector]

MAX_PASSES = 60
FORWARD_PASSES = 10  # for a Newton step, whose error the next one takes up. Clarabel has the same limit.
PROGRESS, PATIENCE = 0.9, 10  # so many passes may go by without the residual falling by this factor
GAINING = 0.1  # A pass that leaves less than this share of the residual is worth another.
MAX_PROBES = 4  # Each takes out the rounding error of the last, or gives Orthomin a new start.
PROBING = 4  # plain passes, after which only what is out of range is left of a residual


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
        scaled = self._scaled(rhs, transpose)
        u, ok = _pseudo_solve(scaled)
        return scaled.factor * u, ok | ~jnp.isfinite(scaled.size)  # A NaN that came in is not this solve's failure.

    def refined(self, rhs: Vector) -> Vector:
        """As near to the solution as refinement gets, for a caller that checks the result itself."""
        scaled = self._scaled(rhs, False)
        target = jnp.full_like(scaled.size, Tolerances(rhs).refined)
        return scaled.factor * _iterate(scaled, target, target, jnp.array(FORWARD_PASSES), jnp.array(False)).solution

    def _scaled(self, rhs: Vector, transpose: bool) -> "_Scaled":
        rows, columns = self.scales()[:: -1 if transpose else 1]
        size = self.elimination.graph.max(jnp.abs(rows * rhs))
        # XLA divides by multiplying with the reciprocal, and takes one that is subnormal for zero.
        size = jnp.where(size * jnp.finfo(size.dtype).tiny > 1 / 2, size / 8, size)
        return _Scaled(
            operator=lambda u: rows * self.apply(columns * u, transpose),
            approximate=lambda rhs: self.approximate(rhs / rows, transpose) / columns,
            rhs=rows * rhs / jnp.where(size > 0, size, 1),
            size=size,
            factor=size * columns,
            graph=self.elimination.graph,
        )


class _Scaled(NamedTuple):
    """A system with entries of order one. Its right-hand side had this `size`, and `factor` restores its solution."""

    operator: Operator
    approximate: Operator
    rhs: Vector
    size: Array
    factor: Vector
    graph: Graph


class _Pass(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    image: Vector  # of the direction under the operator, with norm one
    norm: Array  # of the residual
    change: Array  # the norm of the last image
    move: Array  # the norm of the last direction
    size: Array  # the norm of the solution
    passes: Array
    idle: Array


def _iterate(system: _Scaled, target: Array, best: Array, passes: Array, plain: Array) -> _Pass:
    """Reduce the norm of the residual to `target`, and on to `best` while each pass still gains digits.

    A `plain` pass, as the first always is, adds the approximate solution for the residual. Any other makes that
    orthogonal to the last move, and goes as far as is best (Orthomin). This also converges where the regularisation
    is larger than some singular values.
    """

    operator, approximate, rhs, graph = system.operator, system.approximate, system.rhs, system.graph
    # Hidden from constant folding, so that a Newton step and the derivative have the same kernels.
    target, best, passes, plain = lax.optimization_barrier((target, best, passes, plain))

    def unfinished(state: _Pass) -> Array:
        gaining = (state.norm > best) & (state.norm < GAINING * state.change)
        return ((state.norm > target) | gaining) & (state.passes < passes) & (state.idle < PATIENCE)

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
        idle = jnp.where(whole | (norm < PROGRESS * state.norm), 0, state.idle + jnp.where(real, 1, PATIENCE))
        norms = norm, jnp.sqrt(squares), jnp.sqrt(extent), size
        return _Pass(solution, residual, keep * direction, keep * image, *norms, state.passes + 1, idle)

    zeros, unknown = jnp.zeros_like(rhs), jnp.full_like(target, jnp.inf)
    first = _Pass(zeros, rhs, zeros, zeros, unknown, unknown, unknown, unknown, jnp.array(0), jnp.array(0))
    return while_loop(unfinished, improve, first, target)


class _Attempt(NamedTuple):
    """`rhs` is what has not been taken out as out of range. `extent` bounds the norm of the solution."""

    number: Array
    rhs: Vector
    solution: Vector
    residual: Vector
    extent: Array
    target: Array
    ok: Array


def _pseudo_solve(system: _Scaled) -> tuple[Vector, Array]:
    """Solve, and while that fails, probe for a part of the right-hand side that is out of range, and solve again.

    A probe is a few plain passes, which remove all that is in range. What they leave unchanged belongs to singular
    values far below the regularisation, provided that they do move, along a direction that the true operator takes
    to nothing. That part is taken out. If there is none, Orthomin has stalled, and goes on from where the probe ended.
    """
    small, size = Tolerances(system.rhs), jnp.sqrt(system.graph.dot(system.rhs, system.rhs))

    def attempt(last: _Attempt) -> _Attempt:
        probing = last.number % 2 == 1
        passes = jnp.where(probing, PROBING, MAX_PASSES)
        best = jnp.where(last.number == 0, small.eps * size, last.target)
        end = _iterate(system._replace(rhs=last.residual), *together(last.target, best, passes, probing))
        solution, extent = last.solution + end.solution, last.extent + end.size

        # The residual is updated, not recomputed, so it does not show the rounding error of a huge solution.
        exploded = small.eps * extent > small.amplified * size
        ok = ~probing & ~exploded & (end.norm <= small.refined * size / 2)
        stuck = probing & (end.change < small.unmoved * jnp.minimum(end.norm, end.move))
        rhs = jnp.where(stuck, last.rhs - end.residual, last.rhs)
        # What is taken out leaves its rounding error out of range, and chasing that would explode.
        target = jnp.where(stuck, small.damping * size, last.target)
        solution, residual, extent = select(stuck | exploded, (0, rhs, 0), (solution, end.residual, extent))
        return _Attempt(last.number + 1, rhs, solution, residual, extent, target, ok)

    zeros, no = jnp.zeros_like(system.rhs), jnp.array(False)
    first = _Attempt(jnp.array(0), system.rhs, zeros, system.rhs, jnp.zeros_like(size), small.exact * size, no)
    end = while_loop(lambda last: ~last.ok & (last.number <= 2 * MAX_PROBES), attempt, first, size)
    return end.solution, end.ok
