"""Mistakes are refused while tracing, in words that say what to change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from problems.qp import workloads

N, SIZE = 5, 3
ROWS = np.tile([0, 1], (N, 1))


def trace(build, *arguments, **options):
    return jax.eval_shape(lambda *arguments: dd.solve(build(*arguments), **options).x, *arguments)


def qp(eq_rhs=None, ineq_rhs=None, **changes):
    matrix, rhs = np.ones((N, 2, SIZE)), np.ones((N, 2))
    arrays = dict(
        P=np.ones((N, SIZE, SIZE)), q=np.ones((N, SIZE)), A=matrix, b=rhs, G=matrix, h=rhs, H=matrix, F=matrix
    )
    return dd.Problem(dd.QPBlocks(**arrays | changes), eq_rhs=eq_rhs, ineq_rhs=ineq_rhs)


def convex(**changes):
    arguments = dict(objective=lambda x, p: x @ x, x0=jnp.zeros(SIZE), params=np.ones(N), coupling_eq=lambda x, p: x)
    return dd.Problem(dd.ConvexBlocks(**arguments | changes))


def kkt(**changes):
    arguments = dict(residual=lambda z, p, nu, lam: z - p, z0=jnp.zeros(SIZE), params=np.ones(N))
    return dd.Problem(dd.KKTBlocks(**arguments | changes))


@pytest.mark.parametrize("build", [qp, convex, kkt])
def test_the_unchanged_problems_are_accepted(build):
    assert trace(build).shape == (N, SIZE)


@pytest.mark.parametrize(
    ("build", "name", "value"),
    [
        (qp, "P", np.ones((SIZE, SIZE))),
        (qp, "P", np.ones((N, SIZE, SIZE + 1))),
        (qp, "q", np.ones(SIZE)),
        (qp, "A", np.ones((N, 2, SIZE + 1))),
        (qp, "b", np.ones((N, 7))),
        (qp, "b", None),
        (qp, "G", np.ones((2, SIZE))),
        (qp, "h", np.ones((N + 1, 2))),
        (qp, "lower", np.zeros(SIZE)),
        (qp, "upper", np.ones((N, SIZE + 1))),
        (qp, "H", np.ones((N - 1, 2, SIZE))),
        (qp, "F", np.ones((N, SIZE))),
        (qp, "eq_rhs", np.ones(7)),
        (qp, "ineq_rhs", np.ones((2, 1))),
        (qp, "eq_rows", ROWS[:, :1]),
        (qp, "eq_rows", ROWS[1:]),
        (qp, "ineq_rows", ROWS - 2),
        (convex, "params", dict(one=np.ones(N), other=np.ones(N + 1))),
        (convex, "params", 1.0),
        (convex, "objective", lambda x, p: x),
        (convex, "lower", np.zeros(SIZE + 1)),
        (convex, "eq_rows", ROWS),
        (kkt, "residual", lambda z, p, nu, lam: z[1:]),
    ],
)
def test_wrong_shape_names_its_argument(build, name, value):
    with pytest.raises(ValueError, match=rf"\b{name}\b"):
        trace(lambda: build(**{name: value}))


def test_error_gives_the_shape_that_came():
    with pytest.raises(ValueError, match=r"\(5, 7\)"):
        trace(lambda: qp(b=np.ones((N, 7))))


@pytest.mark.parametrize("params", [[1.0, 2.0], dict(price=(1.0, 2.0))])
def test_a_list_of_numbers_is_told_to_be_an_array(params):
    with pytest.raises(ValueError, match=r"params.*pass an array"):
        convex(params=params)


def test_row_beyond_the_right_hand_side():
    with pytest.raises(ValueError, match="eq_rows"):
        trace(lambda: qp(eq_rows=ROWS + 1, eq_rhs=np.ones(2)))


def test_graph_must_be_concrete_integers():
    with pytest.raises((ValueError, TypeError), match="eq_rows"):
        trace(lambda: qp(eq_rows=ROWS + 0.5))
    with pytest.raises((ValueError, TypeError), match="eq_rows"):
        trace(lambda rows: qp(eq_rows=rows), ROWS)


def test_unknown_mode():
    with pytest.raises(ValueError, match="mode"):
        trace(qp, mode="backward")


def trace_chain(count, coupling):
    arrays, graph = workloads.split(workloads.chain(count, n=3))
    return trace(lambda arrays: workloads.problem(arrays | graph), arrays, solver=dd.InteriorPoint(coupling=coupling))


def test_huge_dense_coupling_is_refused_with_the_ways_out():
    with pytest.raises(ValueError, match="Banded") as refusal:
        trace_chain(30_000, dd.Dense())
    assert "max_bytes" in str(refusal.value)
    for coupling in None, dd.Dense(max_bytes=2**40):
        assert trace_chain(30_000, coupling).shape == (30_000, 3)


def test_banded_coupling_has_a_limit_too():
    with pytest.raises(ValueError, match="max_bytes"):
        trace_chain(1000, dd.Banded(max_bytes=100))
