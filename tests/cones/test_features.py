"""Cones with other solvers, in several families, and in batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import didiff as dd
from problems.conic import reference
from problems.conic.form import Cone, Conic, Rows
from problems.qp import workloads
from tests.helpers import close

N = 12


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
    exact = reference.solve(Conic(-2 * targets.ravel(), [links, cones], sparse.identity(2 * N)), w)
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
