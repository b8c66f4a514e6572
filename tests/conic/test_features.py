"""Cones with the rest of the interface. Each kind adds to the time to compile, so they take turns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import didiff as dd
from benchmarks import conic_problems, conic_reference, conic_soak, workloads
from benchmarks.conic_form import Cone, Conic, Rows
from benchmarks.soak_report import LIMITS
from tests import features
from tests.trio import close

N = 12


@pytest.mark.slow
def test_forward_mode_under_vmap():
    features.check_forward_mode_under_vmap("power")


@pytest.mark.slow
def test_gradients_of_the_value_and_the_multipliers_on_a_mesh():
    features.check_value_and_multipliers_on_a_mesh("second_order")


@pytest.mark.slow
def test_a_given_x_is_polished_or_refused():
    features.check_rough_x_is_polished("exponential")
    features.check_wrong_x_is_refused("exponential")


@pytest.mark.slow
def test_a_near_start_saves_steps_and_a_far_one_does_no_harm():
    features.check_near_and_far_starts("mixed")


@pytest.mark.slow
@pytest.mark.parametrize("mu", [1.0, 1e-2])
def test_smoothing_solves_the_barrier_problem(mu):
    features.check_smoothing("mixed", mu)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "dtype"), [("linear", "float64"), ("second_order", "float32")])
def test_a_slice_of_the_soak(shape, dtype):
    features.check_soak(shape, dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "seeds"),
    [
        pytest.param("float32", [1300, 3290, 4290, 4680], id="multipliers that converge slowly"),
        pytest.param("float32", [1608], id="the tip of a cone whose rays have very different lengths"),
        pytest.param("float32", [880, 920, 20, 1030], id="certificates from an iterate that has run far"),
        pytest.param("float32", [1041, 1171], id="a semidefinite slack that is a huge multiple of the identity"),
        pytest.param("float64", [622, 882], id="certificates beside a smooth objective"),
    ],
)
def test_hard_seeds_of_the_soak(dtype, seeds):
    for outcome in conic_soak.run(seeds, dtype):
        assert outcome.status == {"solvable": "solved"}.get(outcome.instance.kind, outcome.instance.kind), str(outcome)
        assert outcome.finite and not outcome.wrong, str(outcome)


@pytest.mark.slow
def test_multipliers_that_the_last_digit_of_the_data_moves_are_off_by_no_more():
    """Another such tip. Half of float32's last digit moves its exact multipliers by ten times the soak's limit."""
    instance, rng = conic_problems.instance(1208), np.random.default_rng(0)

    def rounded(leaf):
        return (leaf * (1 + 2.0**-25 * rng.standard_normal(leaf.shape))).astype("float32")

    def outcome(program, dtype):
        result = conic_soak.solve(instance._replace(program=program), dtype)
        return conic_soak.judge(instance, result, LIMITS["float32"])

    moved = [outcome(jax.tree.map(rounded, instance.program), "float64").wrong.get("multipliers", 0) for _ in range(12)]
    found = outcome(instance.program, "float32")
    assert found.status == "solved" and found.finite and set(found.wrong) <= {"multipliers"}, str(found)
    assert found.wrong.get("multipliers", 0) <= max(moved) / 2


@pytest.mark.slow
def test_overlap_for_the_steps_and_krylov_for_the_derivative_on_a_chain_of_discs():
    """Each block is a point in the unit disc, whose second entry is the first of the next."""
    targets, w = np.random.default_rng(0).standard_normal((2, N, 2))
    rows = workloads.chain_rows(N)
    signs = np.diag([-1.0, 1.0])

    def loss(q):
        discs = dd.ConvexBlocks(
            lambda x, q: x @ x / 2 + q @ x,
            jnp.zeros(2),
            q,
            ineq=lambda x, q: dd.cones.SecondOrder(1.0, x),
            coupling_eq=lambda x, q: signs @ x,
            eq_rows=rows,
        )
        x = dd.solve(dd.Problem(discs), dd.InteriorPoint(coupling=dd.Overlap(2)), coupling=dd.Krylov()).x
        return jnp.sum(w * x), x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(-2 * targets)
    links = Rows(Cone("zero"), workloads.scatter(np.tile(signs, (N, 1, 1)), rows, N - 1), np.zeros(N - 1))
    cones = Rows(
        Cone("second_order", 3), workloads.scatter(np.tile(np.eye(3, 2, -1), (N, 1, 1))), np.tile([1.0, 0, 0], N)
    )
    exact = conic_reference.solve(Conic(-2 * targets.ravel(), [links, cones], sparse.identity(2 * N)), w)
    close(x.ravel(), exact.x)
    close(gradient.ravel(), exact.gradient)


@pytest.mark.slow
def test_newton_and_banded_on_two_families_of_which_one_is_a_cone_over_all_blocks():
    """The blocks together are the point of a ball that is nearest to their targets."""
    targets = np.array([2.0, -3.0, 6.0])

    def nearest(radius):
        entries = dd.QPBlocks(
            np.ones((1, 1, 1)), -targets[:, None], H=np.ones((1, 1, 1)), eq_rows=np.arange(3)[:, None]
        )
        ball = dd.ConvexBlocks(
            lambda copy, radius: 0.0,
            jnp.zeros(3),
            radius[None],
            ineq=lambda copy, radius: dd.cones.SecondOrder(radius, copy),
            coupling_eq=lambda copy, radius: -copy,
        )
        x = (
            dd.solve(dd.Problem({"entries": entries, "ball": ball}), dd.Newton(coupling=dd.Banded()))
            .x["entries"]
            .ravel()
        )
        return x, x

    slope, x = jax.jit(jax.jacrev(nearest, has_aux=True))(3.5)
    close(x, targets / 2)
    close(slope, targets / 7)


def traced(count):
    """A solve whose blocks have `count` discs, with one radius that broadcasts over them."""

    def solve(targets):
        blocks = dd.ConvexBlocks(
            lambda x, a: jnp.sum((x - a) ** 2),
            jnp.zeros((count, 2)),
            targets,
            ineq=lambda x, a: dd.cones.SecondOrder(1.0, x),
        )
        return dd.solve(dd.Problem(blocks), throw=False).z.ineq

    return jax.make_jaxpr(solve, return_shape=True)(np.ones((5, count, 2)))


def test_like_cones_are_one_batch_and_other_kinds_cost_nothing():
    (few, _), (many, multiplier) = traced(20), traced(40)
    assert (multiplier.t.shape, multiplier.u.shape) == ((5, 40), (5, 40, 2))
    assert str(many).count(" = ") < 1.2 * str(few).count(" = ")
    assert "eigh" not in str(many)


@pytest.mark.slow
def test_power_cones_of_several_exponents_in_one_block():
    """The point on each cone's boundary is planted, with a multiplier along its normal."""
    rng, exponents = np.random.default_rng(0), np.array([0.2, 0.2, 0.5, 0.85])
    (a, b), pressure = rng.uniform(0.5, 2, (2, 3, 4)), rng.uniform(0.5, 2, (3, 4))
    c = a**exponents * b ** (1 - exponents)
    x, y = (
        np.stack([a, b, c], 1),
        np.stack([exponents * c / a, (1 - exponents) * c / b, -1 + 0 * c], 1) * pressure[:, None],
    )

    def cones(x, _):
        return (
            dd.cones.Power(*x[:, :2], 0.2),
            x[0, 0] - 9,
            dd.cones.Power(*x[:, 2], 0.5),
            dd.cones.Power(*x[:, 3], 0.85),
        )

    blocks = dd.ConvexBlocks(lambda x, target: jnp.sum((x - target) ** 2) / 2, jnp.zeros((3, 4)), x - y, ineq=cones)
    z = jax.jit(dd.solve)(dd.Problem(blocks)).z
    close(z.x, x, 1e-9)
    close(np.column_stack([z.ineq[place].c for place in (0, 2, 3)]), -pressure, 1e-9)
