"""Sums and maxima, within a device and among devices, in the forms that are quick on a CPU."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

FOLDS = 4  # A running sum takes one entry at a time. So a vector is first folded into so many parts, all at once.
WORTH_FOLDING = 64  # entries
SHORT_SUM = 32  # terms, up to which XLA takes a sum in one kernel
LONG_SUM = 1024  # terms, beyond which a running sum loses digits, and so is taken in two stages
PARTIAL_SUMS = 256  # that the first stage leaves
FEW_DEVICES = 8  # up to which each sends its value straight to every other
SHORT_MESSAGE = 2**11  # entries, up to which each of these few gets them all and adds them itself


@partial(jax.jit, inline=True, static_argnames="fused")  # so that it is traced once for each shape
def sums_and_maxima(sums: list[Array], maxima: list[Array], fused: bool = False) -> list[Array]:
    """The sums of some vectors, and then the maxima of others: at least zero, with NaN counted as infinite.

    Vectors of one length share their kernels. If `fused` there are fewer of these, and slower ones.
    """
    vectors = [*sums, *maxima]
    results: dict[int, Array] = {}
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*vectors, jnp.float32)
    for length in dict.fromkeys(map(len, vectors)):
        places = [place for place, vector in enumerate(vectors) if len(vector) == length]
        operations = [lax.add if place < len(sums) else lax.max for place in places]
        reduce = _running if fused or length < WORTH_FOLDING else _folded
        results.update(zip(places, reduce(operations, [vectors[place].astype(dtype) for place in places]), strict=True))
    # XLA drops the start of a reduction over one entry.
    largest = (lax.max(results[place], np.zeros((), dtype)) for place in range(len(sums), len(vectors)))
    return [*(results[place] for place in range(len(sums))), *(infinite_where_nan(value, value) for value in largest)]


def _running(operations: list[Any], arrays: Sequence[Array]) -> list[Array]:
    """Each array reduced along its first axis by its own operation, in one kernel."""
    zeros = [np.zeros((), array.dtype) for array in arrays]
    return lax.reduce(list(arrays), zeros, partial(_combined, operations), [0])


def _folded(operations: list[Any], vectors: Sequence[Array]) -> list[Array]:
    even = len(vectors[0]) // FOLDS * FOLDS  # Padding would make the kernel test every index.
    folds = _running(operations, [vector[:even].reshape(FOLDS, -1) for vector in vectors])
    results = _running(operations, folds)
    if even == len(vectors[0]):
        return results
    return _combined(operations, results, _running(operations, [vector[even:] for vector in vectors]))


def _combined(operations: list[Any], left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]


def short_sum(terms: Array, axis: int) -> Array:
    """`terms.sum(axis)`, which for a short axis stays in the kernel that computes the terms.

    Newer releases of XLA hand what they recognise as a sum to a library, which takes up to 15 times as long for these.
    It has derivatives but no transpose, so a custom rule must not apply it to a tangent.
    """
    return _disguised_sum(terms, axis) if terms.shape[axis] <= SHORT_SUM else terms.sum(axis)


@partial(jax.custom_jvp, nondiff_argnums=[1])
def _disguised_sum(terms: Array, axis: int) -> Array:
    return lax.reduce(terms, np.zeros((), terms.dtype), _minus_negative, [axis])


def _minus_negative(left: Array, right: Array) -> Array:
    return lax.sub(left, lax.neg(right))


@_disguised_sum.defjvp
def _disguised_sum_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _disguised_sum(primals[0], axis), tangents[0].sum(axis)


def infinite_where_nan(test: Array, value: Array) -> Array:
    return lax.select(lax.ne(test, test), np.array(np.inf, value.dtype), value)


def any_of(flags: Array) -> Array:
    """`flags.any()`, which XLA would split into four kernels."""
    return _by_halves(lax.bitwise_or, flags.ravel())


def column_sums(terms: Float[Array, "N r"]) -> Float[Array, "1 r"]:
    """XLA would fuse a plain sum into a concatenation, and repeat it for every entry there."""
    if len(terms) == 1 or not terms.size:
        return terms[:1]
    if len(terms) > LONG_SUM:
        padded = jnp.pad(terms, ((0, -len(terms) % PARTIAL_SUMS), (0, 0)))
        terms = padded.reshape(-1, PARTIAL_SUMS, terms.shape[1]).sum(0)
    return _by_halves(lax.add, terms)[None]


def _by_halves(operation: Any, array: Array) -> Array:
    """A reduction along the first axis, as one of two arrays. XLA neither splits that, nor fuses it into its users."""
    half = len(array) // 2
    result = operation(*_running([operation] * 2, [array[:half], array[half : 2 * half]]))
    return operation(result, array[-1]) if len(array) % 2 else result


def from_every_device(value: Array, axis: Any) -> Array:
    """Each device's value, along a new first axis.

    Among a few this takes one round of messages. `psum` and `all_gather` take more on CPUs, and each round can stall.
    """
    if (devices := lax.axis_size(axis)) > FEW_DEVICES:
        return lax.all_gather(value, axis)
    return lax.all_to_all(lax.broadcast(value, [devices]), axis, 0, 0)


def sum_over_devices(value: Array, axis: Any) -> Array:
    """The sum of all devices' values."""
    if lax.axis_size(axis) > FEW_DEVICES or not 0 < value.size <= SHORT_MESSAGE:
        return lax.psum(value, axis)
    return from_every_device(value, axis).sum(0, dtype=value.dtype)
