"""Families of blocks together with the right-hand sides of their coupling rows."""

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, Float, PyTree

from .blocks import AbstractBlocks
from .packing import as_array


class Problem(eqx.Module):
    """Blocks tied together by `sum_i H_i = eq_rhs` and `sum_i F_i <= ineq_rhs`.

    Args:
        blocks: one family, or a list, tuple or dict of families of any kinds. Results mirror it.
        eq_rhs: a vector, a scalar that broadcasts, or None for zero.
        ineq_rhs: likewise. An infinite entry switches its row off.
    """

    blocks: PyTree
    eq_rhs: Float[Array, "..."] | None
    ineq_rhs: Float[Array, "..."] | None

    def __init__(self, blocks: PyTree, *, eq_rhs: ArrayLike | None = None, ineq_rhs: ArrayLike | None = None):
        list_families(blocks)
        self.blocks = blocks
        self.eq_rhs = _right_hand_side("eq_rhs", eq_rhs)
        self.ineq_rhs = _right_hand_side("ineq_rhs", ineq_rhs)


def list_families(blocks: PyTree) -> tuple[list[AbstractBlocks], PyTreeDef]:
    """The families in a fixed order, and the container that they came in."""
    families, container = jax.tree.flatten(blocks, is_leaf=lambda node: isinstance(node, AbstractBlocks))
    strangers = [type(family).__name__ for family in families if not isinstance(family, AbstractBlocks)]
    if strangers or not families:
        raise (TypeError if strangers else ValueError)(
            "`blocks` must be `KKTBlocks`, `ConvexBlocks` or `QPBlocks`, or a list, tuple or dict of them, but "
            + (f"holds a {strangers[0]}." if strangers else "is empty.")
        )
    return families, container


def _right_hand_side(name: str, value: ArrayLike | None) -> Array | None:
    if value is None:
        return None
    array = as_array(name, value)
    if array.ndim > 1:
        raise ValueError(f"`{name}` must be a scalar or a vector with an entry a row, but has shape {array.shape}.")
    return array
