"""Control flow that is quick to trace and compile, also under `vmap`.

On a CPU the time to compile is about proportional to the number of kernels, and each scalar that a loop carries is one.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, PyTree

State = TypeVar("State")

FUSED_OPERANDS = 8  # the most that a concatenation may have, if XLA is to compute them in its kernel

# For a function with several callers. Left as calls, these have made jaxlib 0.10.1 export LAPACK routines wrongly.
traced_once = partial(jax.jit, inline=True)


def while_loop(
    unfinished: Callable[[State], Array], body: Callable[[State], State], start: State, batched_like: Float[Array, ""]
) -> State:
    """`lax.while_loop`, with the scalars of the state carried in a few vectors of the dtype of `batched_like`.

    The whole start is batched wherever that scalar is, whose value is not used. Otherwise `vmap` traces the body again
    each time that it finds more of the state batched. XLA removes the `select`.
    """
    leaves, structure = jax.tree.flatten(start)
    dtypes = {place: jnp.result_type(leaf) for place, leaf in enumerate(leaves) if jnp.ndim(leaf) == 0}

    def pack(state: State) -> tuple[list[Array], Array]:
        leaves = jax.tree.leaves(state)
        scalars = jnp.zeros(len(dtypes), batched_like.dtype)
        for slot, place in zip(np.eye(len(dtypes), dtype=bool), dtypes, strict=True):
            value = lax.broadcast(lax.convert_element_type(leaves[place], batched_like.dtype), slot.shape)
            scalars = lax.select(slot, value, scalars)  # A long concatenation would not be fused into one kernel.
        return [leaf for place, leaf in enumerate(leaves) if place not in dtypes], scalars

    def unpack(carry: tuple[list[Array], Array]) -> State:
        leaves = list(carry[0])
        for place, scalar in zip(dtypes, _entries(carry[1], dtypes.values()), strict=True):
            leaves.insert(place, scalar)
        return jax.tree.unflatten(structure, leaves)

    either = batched_like > 0
    first = jax.tree.map(lambda leaf: lax.select(either, leaf, leaf), pack(start))
    return unpack(lax.while_loop(lambda c: unfinished(unpack(c)), lambda c: pack(body(unpack(c))), first))


@custom_vmap
def together(*scalars: Array) -> list[Array]:
    """The same few scalars, computed by one kernel instead of one each. All such kernels have one shape of result."""
    dtypes = [scalar.dtype for scalar in scalars]
    common = next((dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)), jnp.result_type(float))
    entries = [lax.broadcast(lax.convert_element_type(scalar, common), [1]) for scalar in scalars]
    vector = lax.concatenate([*entries, np.zeros(FUSED_OPERANDS - len(entries), common)], 0)
    return _entries(lax.optimization_barrier(vector), dtypes)


@together.def_vmap
def _together_in_batch(size: int, batched: Sequence[bool], *scalars: Array) -> tuple[list[Array], list[bool]]:
    """Here they are vectors, and interleaving them costs more than it saves."""
    return list(scalars), list(batched)


def _entries(vector: Array, dtypes: Collection[Any]) -> list[Array]:
    """With the indices hidden from constant folding, XLA reads all entries of one dtype with the same kernel."""
    indices = lax.optimization_barrier(list(np.arange(len(dtypes), dtype=np.uint32)))
    entries = (lax.dynamic_index_in_dim(vector, index, keepdims=False) for index in indices)
    return [lax.convert_element_type(entry, dtype) for entry, dtype in zip(entries, dtypes, strict=True)]


@custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any element has it. A loop on this never copies to hold an element back."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False


@custom_vmap
def _given_anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, where `anywhere(flag)` is known to hold. Without `vmap` it is a constant, and selects nothing."""
    return jnp.array(True)


@_given_anywhere.def_vmap
def _given_anywhere_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return flags, True


def when(condition: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if the condition holds. Unlike with a plain `cond`, a batch skips it if no element needs it."""
    return lax.cond(anywhere(condition), partial(_updated, condition, update), lambda old: old, state)


def in_place(condition: Array, update: Callable[[State], State], state: State) -> State:
    """As `when`, with no copies. XLA sees that this loop runs at most once, and so hoists nothing out of it."""

    def once(carry: tuple[Array, State]) -> tuple[Array, State]:
        return jnp.array(False), _updated(condition, update, carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (anywhere(condition), state))[1]


def _updated(condition: Array, update: Callable[[State], State], state: State) -> State:
    return select(_given_anywhere(condition), update(state), state)


def apart(update: Callable[[State], State], state: State) -> State:
    """`update(state)`, not fused with the code around it, so that XLA compiles its kernels once for all its uses."""
    return in_place(lax.optimization_barrier(True), update, state)


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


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
