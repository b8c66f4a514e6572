"""Control flow that is quick to trace and compile, also under `vmap`.

On a CPU the time to compile is about proportional to the number of kernels. So a branch or a step of a loop computes
its results `together`. An update must keep the shapes and dtypes, and none of this has a derivative in reverse mode.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, PyTree

from .fusion import together

State = TypeVar("State")

# For a function with several callers. Left as calls, these have made jaxlib 0.10.1 export LAPACK routines wrongly.
traced_once = partial(jax.jit, inline=True)


def while_loop(
    unfinished: Callable[[State], Array], body: Callable[[State], State], start: State, batched_like: Float[Array, ""]
) -> State:
    """`lax.while_loop`, whose whole start is batched wherever `batched_like` is. The value of that is not used.

    Otherwise `vmap` traces the body again each time that it finds more of the state batched. An element that has
    finished is held back. A body that leaves it alone anyway saves that work, if `unfinished` is an `anywhere`.
    """
    start, dtypes = _batched_like(batched_like, start), jax.tree.map(jnp.result_type, start)
    # XLA would take a condition on one scalar for a counter's, and analyse the whole body in each of its passes.
    always = lax.optimization_barrier(True)

    def step(old: State) -> State:
        return _updated(unfinished(old), lambda old: jax.tree.map(lax.convert_element_type, body(old), dtypes), old)

    return lax.while_loop(lambda state: anywhere(unfinished(state)) & always, step, start)


@custom_vmap
def _batched_like(like: Array, tree: PyTree) -> PyTree:
    return tree


@_batched_like.def_vmap
def _batched_like_in_batch(size: int, batched: Any, like: Array, tree: PyTree) -> tuple[PyTree, PyTree]:
    tree = _in_batch(size, tree, batched[1]) if batched[0] else tree
    return _batched_like(like, tree), jax.tree.map(lambda flag: flag or batched[0], batched[1])


def _in_batch(size: int, tree: PyTree, batched: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, flag: leaf if flag else lax.broadcast(leaf, [size]), tree, batched)


@custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any element has it. A loop on this never copies to hold an element back."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False


@custom_vmap
def _where_wanted(flag: Bool[Array, ""], new: State, old: State) -> State:
    """`select(flag, new, old)`, where `anywhere(flag)` is known to hold. Without `vmap` that takes no work."""
    return new


@_where_wanted.def_vmap
def _where_wanted_in_batch(size: int, batched: Any, flag: Array, new: State, old: State) -> tuple[State, PyTree]:
    new, old = _in_batch(size, [new, old], batched[1:])
    chosen = jax.vmap(select)(flag, new, old) if batched[0] else _where_wanted(flag, new, old)
    return chosen, jax.tree.map(lambda _: True, chosen)


def when(condition: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if the condition holds. Unlike with a plain `cond`, a batch skips it if no element needs it."""
    return lax.cond(anywhere(condition), partial(_updated, condition, update), lambda old: old, state)


def in_place(condition: Array, update: Callable[[State], State], state: State) -> State:
    """As `when`, with no copies. XLA sees that this loop runs at most once, and so hoists nothing out of it."""

    def once(carry: tuple[Array, State]) -> tuple[Array, State]:
        return jnp.array(False), _updated(condition, update, carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (anywhere(condition), state))[1]


def _updated(condition: Array, update: Callable[[State], State], state: State) -> State:
    return together(_where_wanted(condition, update(state), state))[0]


def apart(update: Callable[[State], State], state: State) -> State:
    """`update(state)`, not fused with the code around it, so that XLA compiles its kernels once for all its uses."""
    return in_place(lax.optimization_barrier(True), update, state)


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` for pytrees."""

    def where(a: Array, b: Array) -> Array:
        if a is b:
            return a
        if jax.typeof(a) == jax.typeof(b) and jnp.ndim(condition) == 0:
            return lax.select(condition, a, b)  # which is quicker to trace
        return jnp.where(condition, a, b)

    return jax.tree.map(where, chosen, otherwise)


def replaced(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """As `select`, but vectors are copied only if the condition holds, and with no kernel to compile."""
    is_vector = jax.tree.map(lambda a, b: a is not b and jnp.ndim(a) > 0, chosen, otherwise)
    (new, new_rest), (old, old_rest) = (eqx.partition(tree, is_vector) for tree in (chosen, otherwise))
    return eqx.combine(in_place(condition, lambda _: new, old), select(condition, new_rest, old_rest))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Reference:
    index: int


def without(tree: PyTree, source: PyTree) -> PyTree:
    """The tree with a reference in place of each array that `source` holds too, so that a loop need not carry it."""
    references = {id(leaf): _Reference(index) for index, leaf in enumerate(jax.tree.leaves(source))}
    return jax.tree.map(lambda leaf: references.get(id(leaf), leaf), tree)


def restored(tree: PyTree, source: PyTree) -> PyTree:
    """The inverse of `without`."""
    leaves = jax.tree.leaves(source)

    def is_reference(node: Any) -> bool:
        return isinstance(node, _Reference)

    return jax.tree.map(lambda leaf: leaves[leaf.index] if is_reference(leaf) else leaf, tree, is_leaf=is_reference)
