"""A mask that cannot be right is refused while tracing, as is a solver that cannot take one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from problems.qp import workloads

ERRORS = ValueError, TypeError
FIRST = np.array([True, False, False])


def qp(shared, **others):
    return dd.QPBlocks(dd.Diagonal(np.ones((1, 3))), np.ones((4, 3)), shared=shared, **others)


def convex(shared):
    return dd.ConvexBlocks(lambda x, p: jnp.sum((x - p) ** 2), jnp.zeros(3), np.ones(4), shared=shared)


def trace(blocks, *arguments, **options):
    return jax.eval_shape(lambda: dd.solve(dd.Problem(blocks), *arguments, **options))


@pytest.mark.parametrize("family", [qp, convex])
def test_a_traced_mask(family):
    with pytest.raises(ERRORS, match=r"(?s)`shared`.*(traced|static|concrete)"):
        jax.eval_shape(lambda mask: dd.solve(dd.Problem(family(mask))), FIRST)


@pytest.mark.parametrize("family", [qp, convex])
@pytest.mark.parametrize("shape", [(2,), (4, 3)], ids=["too short", "one for each block"])
def test_a_mask_of_the_wrong_shape(family, shape):
    with pytest.raises(ERRORS, match=r"(?s)`shared`.*shape"):
        trace(family(np.ones(shape, bool)))


@pytest.mark.parametrize("family", [qp, convex])
def test_indices_are_no_mask(family):
    with pytest.raises(ERRORS, match=r"`shared`.*True and False"):
        trace(family(np.array([0, 1, 2])))


def test_a_mask_with_other_keys_than_x():
    with pytest.raises(ERRORS, match="`shared`"):
        trace(dd.ConvexBlocks(lambda x, p: x["w"] ** 2, {"w": 0.0}, np.ones(4), shared={"weights": True}))


def test_families_that_mark_different_numbers_of_entries():
    with pytest.raises(ERRORS, match="shared") as caught:
        trace([qp(FIRST), convex(~FIRST)])
    assert "1" in str(caught.value) and "2" in str(caught.value)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("DualDecomposition", dd.DualDecomposition(lambda z, p, nu, lam: z)),
        ("Overlap", dd.InteriorPoint(coupling=dd.Overlap(1, steps=3))),
    ],
)
def test_solvers_that_cannot_take_shared_variables_say_so(name, solver):
    with pytest.raises(ERRORS, match=name) as caught:
        trace(qp(FIRST, H=np.ones((1, 2, 3)), eq_rows=workloads.chain_rows(4)), solver)
    assert "shared" in str(caught.value)


def test_a_problem_with_kkt_blocks_says_that_it_cannot_take_shared_variables():
    roots = dd.KKTBlocks(lambda z, p, nu, lam: z - p, 0.0, np.ones(2))
    with pytest.raises(ERRORS, match=r"KKTBlocks.*shared"):
        trace([qp(FIRST), roots])


@pytest.mark.parametrize("analysis", [dd.diagnose, dd.sensitivity])
def test_analyses_that_cannot_take_shared_variables_say_so(analysis):
    solution = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), trace(qp(FIRST)))
    with pytest.raises(ERRORS, match=analysis.__name__) as caught:
        analysis(dd.Problem(qp(FIRST)), solution)
    assert "shared" in str(caught.value)
