"""Raise an error while a compiled program runs. `EQX_ON_ERROR` applies, as for any check of Equinox's."""

import logging
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

_MESSAGES: set[str] = set()


def raise_if(tree: PyTree, failed: Bool[Array, ""], messages: Sequence[str], index: ArrayLike = 0) -> PyTree:
    """The same arrays, which raise `messages[index]` if they are used although `failed` holds.

    The check is a factor of one on each array. So it is part of every tangent and cotangent too, and survives where
    the arrays themselves are dead code. With `EQX_ON_ERROR=nan` the factor is NaN, and only floats change.
    """
    _MESSAGES.update(messages)
    logging.getLogger(jax.pure_callback.__module__).addFilter(_log_message_alone)
    one = eqx.branched_error_if(jnp.ones((), jnp.float32), failed, index, messages)
    one = jnp.where(failed, one, 1)  # In a batch, the other elements keep their values.

    def checked(leaf: Array) -> Array:
        factor = one if eqx.is_inexact_array(leaf) else one != 0
        return leaf * factor.astype(leaf.dtype)

    return jax.tree.map(checked, tree)


def _log_message_alone(record: logging.LogRecord) -> bool:
    """JAX logs a callback's traceback before it raises. For one of our errors, the message takes its place."""
    message = str(record.exc_info[1]).partition("\n")[0] if record.exc_info else ""
    if message in _MESSAGES:
        record.msg, record.args, record.exc_info = message, (), None
    return True
