"""The small kernels that are written for speed, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from didiff._numerics.batched import inverse_root, is_definite, matvec, rmatvec
from didiff._numerics.loop import in_place, when
from didiff._numerics.reductions import any_of, sums_and_maxima
from didiff._problem.packing import split
from tests.compiling import optimised


@pytest.mark.parametrize("fused", [False, True])
def test_sums_and_maxima_of_mixed_lengths(fused):
    rng = np.random.default_rng(0)
    vectors = [rng.normal(size=length) for length in (0, 1, 63, 64, 67, 1001)]
    for vector in vectors[2:]:
        vector[-1] = 10  # in the tail that folding leaves over
    negative, undefined = -np.ones(70), [np.where(np.arange(70) == place, np.nan, 1) for place in (0, 35, 69)]
    found = jax.jit(sums_and_maxima, static_argnums=2)(vectors, [*vectors, negative, *undefined], fused)
    maxima = [*(vector.max(initial=0) for vector in vectors), 0, np.inf, np.inf, np.inf]
    assert_allclose(found, [*map(np.sum, vectors), *maxima], rtol=1e-12)


@pytest.mark.parametrize(("count", "n"), [(3, 2), (3, 4), (1, 4), (1500, 11), (41, 60), (2, 161)])
def test_inverse_root_inverts_and_knows_a_doubtful_pivot(count, n):
    rng = np.random.default_rng(n)
    half, added = rng.normal(size=(count, n, n)), rng.uniform(1, 2, (count, n))
    matrix, floor, root = half @ half.mT, np.full((count, n), 1e-9), jax.jit(inverse_root)
    V = root(matrix, floor, added)
    assert_allclose(V.mT @ V, np.linalg.inv(matrix + added[:, None] * np.identity(n)[None]), atol=1e-11)
    assert is_definite(V) == (n <= 160)

    for place in 0, n - 1:
        for pivot in -1.0, 0.0, 1e-10, np.nan:
            diagonal = np.ones((count, n))
            diagonal[-1, place] = pivot
            assert not is_definite(root(0 * matrix, floor, diagonal))


@pytest.mark.parametrize("shape", [(1, 3, 4), (600, 12, 10), (5, 2, 40), (5, 20, 20)])
def test_products_with_vectors_and_their_derivatives(shape):
    rng = np.random.default_rng(0)
    matrix, x, y = (rng.normal(size=size) for size in (shape, shape[::2], shape[:2]))
    by_numpy = np.einsum("bij,bj->bi", matrix, x), np.einsum("bij,bi->bj", matrix, y)
    assert_allclose(matvec(matrix, x), by_numpy[0], atol=1e-13)
    assert_allclose(rmatvec(matrix, y), by_numpy[1], atol=1e-13)
    in_matrix, in_x = jax.vjp(matvec, matrix, x)[1](y)
    assert_allclose(in_matrix, y[:, :, None] * x[:, None], atol=1e-13)
    assert_allclose(in_x, by_numpy[1], atol=1e-13)


def test_short_sums_are_not_handed_to_a_library():
    product = optimised(matvec).lower(np.ones((2048, 4, 4)), np.ones((2048, 4)))
    assert "ynn" not in product.compile().as_text()


@pytest.mark.parametrize("branch", [when, in_place])
def test_a_branch_updates_only_the_elements_that_ask_for_it(branch):
    def doubled(condition, value):
        return branch(condition, lambda old: 2 * old, value)

    values = jnp.arange(1.0, 7.0).reshape(2, 3)
    for conditions in np.zeros((2, 3), bool), np.array([[True, False, True], [False, False, False]]):
        assert_array_equal(jax.vmap(jax.vmap(doubled))(conditions, values), np.where(conditions, 2 * values, values))
        assert_array_equal(jax.vmap(doubled, (None, 0))(conditions[0, 0], values), (1 + conditions[0, 0]) * values)


def test_an_empty_piece_of_a_concatenation_compiles_beside_lapack():
    def both(matrix, left, empty):
        return jax.lax.linalg.cholesky(matrix), split(jnp.concatenate([left, empty, 2 * left], axis=1), [2, 0, 2])

    root, pieces = jax.jit(both)(4 * np.eye(2), np.ones((1, 2)), np.ones((1, 0)))
    assert np.array_equal(root, 2 * np.eye(2)) and [piece.tolist() for piece in pieces] == [[[1, 1]], [[]], [[2, 2]]]


@pytest.mark.parametrize("length", [0, 1, 2, 7])
def test_any_of_sees_a_flag_in_each_place(length):
    flags = np.r_[np.identity(length, bool), np.zeros((1, length), bool)]
    assert_array_equal(jax.vmap(any_of)(flags), flags.any(axis=1))
