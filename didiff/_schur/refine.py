"""Turn a regularised or approximate solver into an exact one, by iterating on the true system."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._problem.graph import Graph
from .batched import epsilon

Vector = Float[Array, " size"]

MAX_PASSES = 40
PATIENCE = 4  # passes that may go by without progress


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    image: Vector  # of the direction under the operator, with norm one
    norm: Array
    passes: Array
    idle: Array


def refine(
    operator: Callable[[Vector], Vector], approximate: Callable[[Vector], Vector], rhs: Vector, graph: Graph
) -> tuple[Vector, Bool[Array, ""]]:
    """Solve operator(u) = rhs, and say whether that worked. The system must be scaled to entries of order one.

    The first pass is the approximate solve. Each later one moves along the approximate solution for the residual,
    made orthogonal to the last move, as far as is best (Orthomin). Unlike plain refinement, this also converges
    where the regularisation is larger than some singular values.
    """
    eps = epsilon(rhs)
    size = graph.max(jnp.max(jnp.abs(rhs)))
    rhs = rhs / jnp.where(size > 0, size, 1)

    def dot(left: Vector, right: Vector) -> Array:
        return graph.sum(jnp.sum(left * right))

    def unfinished(state: _State) -> Array:
        return (state.norm > eps**0.8 * start) & (state.passes < MAX_PASSES) & (state.idle < PATIENCE)

    def improve(state: _State) -> _State:
        direction = approximate(state.residual)
        image = operator(direction)
        overlap = dot(image, state.image)
        direction, image = direction - overlap * state.direction, image - overlap * state.image
        length = dot(image, image)
        # In the null space of a singular operator the image is rounding error, and following it would explode.
        real = length > (4 * eps) ** 2 * dot(direction, direction)
        first = state.passes == 0
        step = jnp.where(first, 1, jnp.where(real, dot(image, state.residual) / length, 0))
        residual = state.residual - step * image
        norm = jnp.sqrt(dot(residual, residual))
        keep = jnp.where(real & ~first, lax.rsqrt(length), 0)
        idle = jnp.where(first | (norm < 0.9 * state.norm), 0, state.idle + jnp.where(real, 1, PATIENCE))
        solution = state.solution + step * direction
        return _State(solution, residual, keep * direction, keep * image, norm, state.passes + 1, idle)

    zero, start = jnp.zeros_like(rhs), jnp.sqrt(dot(rhs, rhs))
    end = lax.while_loop(unfinished, improve, _State(zero, rhs, zero, zero, start, jnp.array(0), jnp.array(0)))
    # The residual is updated, not recomputed, so it does not show the rounding error of a huge solution.
    error = end.norm + eps * jnp.sqrt(dot(end.solution, end.solution))
    return size * end.solution, error <= eps**0.4 * start
