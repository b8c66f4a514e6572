"""From the values that a layer is called with to the parameter vector."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions.cvx_attr2constr import lower_value
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

SLACK = 1e-6  # by which a value may miss its parameter's sign: as much as another layer's output does in float32


class Input(eqx.Module):
    """One stretch of the parameter vector: the flat `entries` of one argument, or their logarithms."""

    entries: np.ndarray | None  # None for all, by columns
    argument: int = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    logarithm: bool = eqx.field(static=True)

    def __call__(self, values: Sequence[Array]) -> Float[Array, " entries"]:
        value = values[self.argument]
        if self.symmetric:
            value = (value + value.mT) / 2
        flat = value.ravel(order="F") if self.entries is None else value.ravel()[self.entries]
        return jnp.log(flat) if self.logarithm else flat


@dataclass(frozen=True)
class Signature:
    """What a parameter asks of its value. `sign` is 1 or -1 if it has declared one.

    `definite` is the same for the eigenvalues of a matrix.
    """

    name: str = field(compare=False)  # Another name is no reason to compile again.
    shape: tuple[int, ...]
    sign: int
    definite: int

    @classmethod
    def of(cls, parameter: cp.Parameter) -> "Signature":
        sign = int(parameter.is_nonneg()) - int(parameter.is_nonpos())
        definite = bool(parameter.attributes["PSD"]) - bool(parameter.attributes["NSD"]) if parameter.ndim == 2 else 0
        return cls(parameter.name(), parameter.shape, sign, definite)

    def is_broken_by(self, value: Any) -> Any:
        """Whether the value has the wrong sign, for which CVXPY's rewriting of the model need not hold."""
        return (self.sign * value < -SLACK).any() if self.sign else False

    def without_rounding(self, value: Array) -> Array:
        """The value, moved to zero where it misses its sign by rounding. The slopes are then those at zero.

        Even a tiny weight of the wrong sign makes a model unbounded, through the variable that CVXPY adds for a term.
        """
        fixed = lax.stop_gradient(value)
        if self.sign:
            value -= jnp.where(self.sign * fixed < 0, fixed, 0)
        if self.definite:
            value -= self.definite * _slightly_negative_part(self.definite * (fixed + fixed.T) / 2)
        return value


@sequential_vmap  # So that `cond` stays a branch, and LAPACK gets no batch, which can deadlock a mesh of CPUs.
def _slightly_negative_part(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The part of a symmetric matrix whose eigenvalues are negative by no more than rounding."""

    def part() -> Array:
        values, vectors = jnp.linalg.eigh(matrix)
        slight = (values < 0) & (values >= -SLACK * jnp.maximum(values[-1], 1))
        return jnp.matmul(vectors * jnp.where(slight, values, 0)[None], vectors.T, precision="highest")

    is_definite = jnp.isfinite(jnp.linalg.cholesky(matrix)).all()
    return lax.cond(is_definite, lambda: jnp.zeros_like(matrix), part)


def find_inputs(parameters: Sequence[cp.Parameter], chain: Any, stuffed: Any) -> tuple[Input, ...]:
    """The stretches of the parameter vector after its first entry, in order."""
    found = {}
    for argument, parameter in enumerate(parameters):
        logarithm = {parameter.id: False}  # A geometric program may use a parameter both ways: also as an exponent.
        for reduction in chain.reductions:
            for old in logarithm.keys() & reduction.param_id_map.keys():
                logarithm[reduction.param_id_map[old][0]] = logarithm[old] or isinstance(reduction, Dgp2Dcp)
        symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
        for final in logarithm.keys() & stuffed.id_to_param.keys():
            entries = None
            if symmetric or parameter.attributes["diag"] or parameter.attributes["sparsity"]:
                entries = lower_value(parameter, np.arange(parameter.size, dtype=np.int32).reshape(parameter.shape))
            found[final] = Input(entries, argument, symmetric, logarithm[final])
    return tuple(found[final] for final in sorted(stuffed.id_to_param, key=stuffed.param_id_to_col.get))


def checked_values(signatures: Sequence[Signature], values: Sequence[Any]) -> tuple[list[Array], Any]:
    """The values as arrays of one floating-point type, and that type."""
    if len(values) != len(signatures):
        names = ", ".join(signature.name for signature in signatures)
        raise ValueError(f"The layer takes a value for each of its parameters ({names}), but got {len(values)}.")
    arrays = [_checked(index, *pair) for index, pair in enumerate(zip(signatures, values, strict=True))]
    batches = {
        signature.name: len(array)
        for signature, array in zip(signatures, arrays, strict=True)
        if array.shape != signature.shape
    }
    if len(set(batches.values())) > 1:
        raise ValueError(f"All batched values must have the same batch size, but they have {batches}.")
    floats = [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating) and not array.weak_type]
    narrow = floats and all(array.dtype.itemsize <= 4 for array in floats)
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)
    return [array if array.dtype == dtype and not array.weak_type else array.astype(dtype) for array in arrays], dtype


def _checked(index: int, signature: Signature, value: Any) -> Array:
    what = f"Value {index}, for the parameter `{signature.name}`,"
    try:
        # A new view, or JAX might reuse what it made of this NumPy array under another setting of `jax_enable_x64`.
        array = jnp.asarray(value.view() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be a dense array, but is a {type(value).__name__}.") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{what} must be real, but has dtype {array.dtype}.")
    if signature.shape not in (array.shape, array.shape[1:]):
        raise ValueError(
            f"{what} must have shape {signature.shape}, or that after one batch axis, but has shape {array.shape}."
        )
    if not isinstance(array, jax.core.Tracer) and signature.sign and signature.is_broken_by(np.asarray(array)):
        declared, found = ("nonnegative", "negative") if signature.sign > 0 else ("nonpositive", "positive")
        raise ValueError(f"{what} has a {found} entry, but the model declares it {declared}.")
    return array
