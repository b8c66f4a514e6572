"""The paper's central node: assemble the whole coupling matrix and factor it."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..._numerics.batched import add_diagonal, cholesky, inverse_root, pivoted_lu
from ..._numerics.reductions import short_sum
from ..._numerics.tolerances import Tolerances
from .base import MAX_BYTES, AbstractCoupling, CouplingSystem, check_size

# Up to this many rows, inverting the factor costs less than the triangular solves that it saves.
INVERTED = 32


class _DenseFactors(eqx.Module):
    """Either the inverse `root` of the Cholesky factor, or that factor, or with a row `order` both LU factors."""

    root: Array | None = None
    lower: Array | None = None
    order: Array | None = None


class Dense(AbstractCoupling):
    """Solve the coupling system by one dense factorisation.

    Args:
        max_bytes: a larger coupling matrix is refused at trace time. Factoring needs about three times its size.
    """

    max_bytes: float = eqx.field(static=True, default=MAX_BYTES, kw_only=True)

    def factor(self, system: CouplingSystem) -> _DenseFactors:
        size, dtype = system.graph.size, system.diagonal.dtype
        alternative = "`eq_rows` and `ineq_rows` with `Banded()`, `Sparse()` or `Krylov(Overlap(1))`"
        check_size("Dense", f"{size} coupling rows", size**2 * dtype.itemsize, self.max_bytes, alternative)
        return self.factor_matrix(assemble(system), system.symmetric)

    def factor_matrix(self, matrix: Float[Array, "rows rows"], symmetric: bool) -> _DenseFactors:
        matrix, size, dtype, floor = matrix[None], len(matrix), matrix.dtype, Tolerances(matrix).pivot_noise / 2
        if not symmetric:
            factors, order = pivoted_lu(matrix, floor)
            return _DenseFactors(lower=factors[0], order=order[0])
        if size <= INVERTED:
            return _DenseFactors(root=inverse_root(matrix, jnp.full((1, size), floor, dtype)))
        return _DenseFactors(lower=cholesky(matrix, jnp.full((1, size), floor, dtype))[0])

    def solve(self, state: _DenseFactors, rhs: Array, transpose: bool) -> Array:
        if state.root is not None:  # V'V rhs as sums, since XLA compiles a dot anew for each use
            half = short_sum(state.root[0] * rhs[None], 1)
            return short_sum(state.root[0] * half[:, None], 0)
        factors, order = state.lower, state.order
        assert factors is not None
        if order is None:
            return solve_triangular(factors, solve_triangular(factors, rhs, lower=True), lower=True, trans="T")
        if transpose:
            half = solve_triangular(factors, rhs, trans="T")
            return rhs.at[order].set(solve_triangular(factors, half, lower=True, unit_diagonal=True, trans="T"))
        return solve_triangular(factors, solve_triangular(factors, rhs[order], lower=True, unit_diagonal=True))


def assemble(system: CouplingSystem) -> Float[Array, "rows rows"]:
    """The coupling matrix as a dense array."""
    graph = system.graph
    matrix = jnp.zeros((graph.size, graph.size), system.diagonal.dtype)
    for family, terms in enumerate(system.terms):
        if graph.is_complete(family):
            matrix = matrix + terms[0]
        else:
            rows = graph.local_rows(family)
            matrix = matrix.at[rows[:, :, None], rows[:, None, :]].add(terms, mode="drop")
    return add_diagonal(graph.sum(matrix)[None], system.diagonal[None])[0]
