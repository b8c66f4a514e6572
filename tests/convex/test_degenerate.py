"""Problems that break the usual assumptions, and have an answer all the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from tests import trio
from tests.helpers import close, differentiated
from tests.trio import ONES, SHARES, SHARES_OF_TWO, TARGETS, WEIGHTS, X

pytestmark = pytest.mark.xdist_group("trio")

INF = np.inf
every_kind = pytest.mark.parametrize("kind", trio.ALL_KINDS)

# The change to the data, then x and its derivative in the first right-hand side.
VARIATIONS = {
    "unchanged": ({}, X, SHARES),
    "one finite bound": (dict(upper=[INF, INF, 3]), [4 / 3, 8 / 3, 3], SHARES_OF_TWO),
    "fixed variable": (dict(lower=[-INF, -INF, 3], upper=[INF, INF, 3]), [4 / 3, 8 / 3, 3], SHARES_OF_TWO),
    "all zero": (dict(a=0, d=0), [0, 0, 0], SHARES),
    "rows of zeros": (dict(h=0, e=0), X, SHARES),
    "block without curvature": (dict(w=[1, 2, 0], c=[0, 0, -1]), X, [0, 0, 1]),
    # The third block is left out of the row.
    "weights 1e8 apart": (
        dict(w=[1, 1e8, 1], a=0, lower=[0, -INF, -INF], upper=[1, INF, INF], H=[[1, 0], [1, 0], [0, 0]], d=[1000, 0]),
        [1, 999, 0],
        [0, 1, 0],
    ),
}


@every_kind
@pytest.mark.parametrize("name", VARIATIONS)
def test_solution_and_derivative(kind, name):
    changes, x, shares = VARIATIONS[name]
    solution, jacobians = trio.solve(kind, **changes)
    assert solution.ok
    assert solution.status == dd.Status.solved
    close(solution.x.ravel(), x)
    close(jacobians["x"]["d"][:, 0], shares)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((solution.z, solution.nu, solution.lam)))


@every_kind
def test_infinite_bounds_get_no_gradient(kind):
    jacobians = trio.solve(kind, upper=[INF, INF, 3])[1]["x"]
    np.testing.assert_array_equal(jacobians["lower"], 0)
    np.testing.assert_array_equal(jacobians["upper"][:, :2], 0)
    close(jacobians["upper"][:, 2], [-2 / 3, -1 / 3, 1])


@every_kind
def test_repeated_row(kind):
    solution, jacobians = trio.solve(kind, H=[[1, 3]], d=[7, 21])
    together = np.array([1.0, 3.0])  # The only direction in which the two right-hand sides can move.
    assert solution.ok
    close(solution.x.ravel(), X)
    close(solution.nu @ together, 1)
    close(jacobians["x"]["d"] @ together, SHARES)
    close(jacobians["x"]["a"], np.identity(3) - SHARES[:, None])


@every_kind
def test_kink_gives_a_one_sided_derivative_and_no_margin(kind):
    solution, jacobians = trio.solve(kind, upper=[INF, INF, 3.5])
    assert solution.ok
    close(solution.x.ravel(), X)
    assert any(np.allclose(jacobians["x"]["d"][:, 0], side, atol=1e-7) for side in (SHARES, SHARES_OF_TWO))
    if kind != "kkt":  # A projection inside a residual is hidden from the solver.
        assert abs(solution.stats.margin) < 1e-6
        assert trio.solve(kind, upper=[INF, INF, 3])[0].stats.margin > 1e-2


@every_kind
def test_coupling_inequality_with_room_to_spare(kind):
    solution, jacobians = trio.solve(kind, H=0, d=0, F=1, e=12)
    close(solution.x.ravel(), TARGETS)
    close(solution.lam, 0)
    close(jacobians["x"]["a"], np.identity(3))


@every_kind
def test_block_that_only_the_coupling_determines(kind):
    """The second block has no cost at all and copies the first, as in the paper's counter-example."""
    solution, jacobians = trio.solve(kind, w=[1, 0, 1], a=[1.7, 0, 0], H=[[1, 0], [-1, 0], [0, 0]], d=0)
    close(solution.x.ravel(), [1.7, 1.7, 0])
    close(jacobians["x"]["a"][:, 0], [1, 1, 0])


@every_kind
def test_linear_program_stays_at_its_vertex(kind):
    solution, jacobians = trio.solve(kind, w=0, c=[1, 3, 1], lower=0, H=[[1, 0], [1, 0], [0, 0]], d=[1, 0])
    assert solution.ok
    close(solution.x.ravel(), [1, 0, 0])
    close(jacobians["x"]["c"], 0)


@every_kind
def test_multiplier_and_value(kind):
    solution, jacobians = trio.solve(kind)
    constant = WEIGHTS @ TARGETS**2 / 2 if kind in ("qp", "diagonal") else 0
    close(solution.value + constant, 1)
    close(solution.nu[0], 1)
    close(jacobians["nu"]["d"][0, 0], -1 / 2)
    close(jacobians["value"]["d"][0], -1)


@every_kind
@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_gradient_is_linear_in_a_cotangent_of_any_size(kind, size):
    close(trio.solve(kind, cotangent=size)[1]["x"]["a"][0] / size, [0.5, -0.5, -0.5])


@pytest.mark.parametrize("kind", trio.KINDS)
def test_arrays_with_no_rows(kind):
    nothing = np.zeros((3, 0))
    solution, shares = differentiated(lambda d: trio.plain(kind, d, G=nothing, h=nothing, F=nothing), 7.0)
    close(solution.x.ravel(), X)
    close(shares, SHARES)


@pytest.mark.parametrize("kind", trio.KINDS)
def test_no_coupling(kind):
    box = dict(lower=0 * ONES[:, 0], upper=2.5 * ONES[:, 0])
    solution, jacobian = differentiated(
        lambda a: dd.Problem(trio.blocks(kind, dict(box, w=WEIGHTS, a=a))), jnp.array(TARGETS)
    )
    close(solution.x.ravel(), [2, 2.5, 2.5])
    close(jacobian, np.diag([1, 0, 0]))
