"""A problem without a solution is reported with its cause, and harms nothing around it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from tests import trio
from tests.helpers import close
from tests.trio import TARGETS, WEIGHTS

pytestmark = pytest.mark.xdist_group("trio")

INF = np.inf
BOX = dict(lower=np.zeros(3), upper=np.full(3, 5.0))

# The change to the data, the status, and whether a bare residual can show that anything is wrong.
FAULTS = {
    "rows that disagree": (dict(H=[[1, 3]], d=[7, 20]), "infeasible", True),
    "total beyond the bounds": (dict(BOX, d=[16, 0]), "infeasible", True),
    "zero row with a right-hand side": (dict(d=[7, 1]), "infeasible", True),
    "local row that cannot hold": (dict(h=-1), "infeasible", False),
    "lower bound of +inf": (dict(lower=[INF, -INF, -INF]), "infeasible", False),
    "crossed bounds": (dict(lower=[2, 0, 0], upper=[1, 9, 9]), "infeasible", False),
    "cost that falls for ever": (dict(w=[1, 0, 0], c=[0, 0, -1]), "unbounded", True),
    "negative weight": (dict(w=[-1, 2, 2]), "not_convex", False),
    "NaN target": (dict(a=[2, np.nan, 4]), "non_finite", True),
    "NaN right-hand side": (dict(d=[np.nan, 0]), "non_finite", True),
}


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind in trio.ALL_KINDS for name in FAULTS if kind != "kkt" or FAULTS[name][2]]
)
def test_fault_is_named_and_sends_no_gradient(kind, name):
    changes, cause, _ = FAULTS[name]
    solution, jacobians = trio.solve(kind, **changes)
    assert not solution.ok
    if kind != "kkt" or cause == "non_finite":
        assert solution.status.name == cause
    assert solution.status.message
    for leaf in jax.tree.leaves((solution.x, solution.z, solution.nu, solution.lam, solution.value)):
        assert np.isfinite(leaf).all()
    for by_input in jacobians.values():
        # A QP's q is made from w times a outside `solve`, where a NaN in a does reach the gradient in w.
        for key in by_input.keys() - ({"w"} if kind in ("qp", "diagonal") else set()):
            np.testing.assert_array_equal(by_input[key], 0, err_msg=key)


def scaled_targets(kind, scale, d, offsets):
    """The targets are `scale` times the usual ones, and functions get `scale` by closure."""
    p = dict(BOX, w=WEIGHTS, a=TARGETS, c=offsets, H=trio.ONES)

    def scaled(p):
        return dict(p, a=scale * p["a"])

    total = trio.TERMS["H"][1]
    if kind == "qp":
        blocks = trio.blocks(kind, scaled(p))
    elif kind == "convex":
        blocks = dd.ConvexBlocks(lambda x, p: trio.cost(x, scaled(p)), 0.0, p, lower=0.0, upper=5.0, coupling_eq=total)
    else:
        blocks = dd.KKTBlocks(lambda x, p, *y: trio.projected_gradient(x, scaled(p), *y), 0.0, p, coupling_eq=total)
    return dd.Problem(blocks, eq_rhs=d)


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.grad, argnums=(1, 2, 3), has_aux=True)
def batch_gradients(kind, scale, totals, offsets):
    solutions = jax.vmap(lambda *own: dd.solve(scaled_targets(kind, scale, *own), throw=False))(totals, offsets)
    return solutions.x[:, 0].sum(), solutions


@pytest.mark.parametrize("kind", trio.KINDS)
def test_infeasible_element_leaves_its_batch_alone(kind):
    (_, in_totals, _), solutions = batch_gradients(kind, 1.0, jnp.array([7.0, 16.0, 8.0]), jnp.zeros((3, 3)))
    assert solutions.ok.tolist() == [True, False, True]
    if kind != "kkt":
        assert (solutions.status == dd.Status.infeasible).tolist() == [False, True, False]
    close(in_totals, [0.5, 0, 0.5])
    assert in_totals[1] == 0


# A projection turns an infinite cost into a root at the bound, so a bare residual has no failure there.
@pytest.mark.parametrize(
    ("kind", "total", "offset"),
    [(kind, *fault) for kind in trio.KINDS for fault in [(16.0, 0.0), (np.nan, 0.0), (7.0, np.nan)]]
    + [("qp", 7.0, INF), ("convex", 7.0, INF)],
)
def test_shared_closure_gets_the_gradient_of_the_good_elements_only(kind, total, offset):
    offsets = jnp.zeros((3, 3)).at[2, 1].set(offset)
    (in_scale, in_totals, in_offsets), solutions = batch_gradients(kind, 1.0, jnp.array([7.0, 9.0, total]), offsets)
    assert solutions.ok.tolist() == [True, True, False]
    close(solutions.x[:2, 0].sum(), 3)
    close(in_scale, -5)
    assert in_totals[2] == 0
    np.testing.assert_array_equal(in_offsets[2], 0)


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.grad, argnums=1)
def gradient_alone(kind, d, changes):
    """The loss is linear and its value is dropped, so nothing but the derivative rule needs x."""
    return dd.solve(trio.plain(kind, d, **changes)).x.ravel()[0]


def raising(kind, d=7.0, **changes):
    changes = dict(BOX, w=WEIGHTS, c=np.zeros(3)) | changes
    changes = {key: np.full(3, value, dtype=float) for key, value in changes.items()}
    return gradient_alone(kind, d, changes).block_until_ready()


@pytest.mark.parametrize("kind", trio.KINDS)
def test_failure_raises_behind_a_gradient(kind):
    close(raising(kind), 0.5)
    with pytest.raises(Exception, match="infeasible|out of steps|numerical failure" if kind == "kkt" else "infeasible"):
        raising(kind, d=16.0)


@pytest.mark.parametrize("kind", ["qp", "convex"])
@pytest.mark.parametrize(
    ("words", "changes"),
    [
        ("unbounded", dict(w=[1, 0, 0], c=[0, 0, -1], lower=-INF, upper=INF)),
        ("not convex", dict(w=[-1, 2, 2])),
        ("non-finite", dict(c=[0, np.nan, 0])),
    ],
)
def test_error_names_the_cause(kind, words, changes):
    with pytest.raises(Exception, match=words):
        raising(kind, **changes)


def test_curved_equality_with_no_slope_at_the_start_is_not_dropped():
    blocks = dd.ConvexBlocks(
        lambda x, p: jnp.sum((x - p) ** 2), jnp.zeros(2), jnp.array([[1.0, 2.0]]), eq=lambda x, p: x[0] * x[1]
    )
    assert dd.solve(dd.Problem(blocks), throw=False).status == dd.Status.not_convex


def test_faulty_data_does_not_report_a_small_residual():
    stats = trio.solve("qp", a=[2, np.nan, 4])[0].stats
    assert 1 < stats.primal_residual < INF
