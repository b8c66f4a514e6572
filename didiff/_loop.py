"""Control flow that is quick to trace and compile, also under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

State = TypeVar("State")


def while_loop(
    unfinished: Callable[[State], Array], body: Callable[[State], State], start: State, data: Float[Array, ""]
) -> State:
    """`lax.while_loop`, with the whole start batched wherever the scalar `data` is.

    Otherwise `vmap` traces the body again each time that it finds more of the state batched, and nested loops multiply
    that work. XLA removes the `select`.
    """
    either = data > 0
    return lax.while_loop(unfinished, body, jax.tree.map(lambda leaf: lax.select(either, leaf, leaf), start))


def when(condition: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if the condition holds. Unlike a `cond`, a batch skips it if no element needs it."""

    def once(carry: tuple[Array, State]) -> tuple[Array, State]:
        return jnp.array(False), update(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, state))[1]


def apart(update: Callable[[State], State], state: State) -> State:
    """`update(state)`, not fused with the code around it, so that XLA compiles its kernels once for all its uses."""
    return when(lax.optimization_barrier(True), update, state)
