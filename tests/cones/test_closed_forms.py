"""Thousands of cones at once, against formulas that JAX differentiates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from tests.helpers import close

pytestmark = pytest.mark.slow

N = 3000
ALPHA = 0.3


def shrunk(groups, aside=jnp.square):
    """x and the multiplier, with three groups in each block. `aside` is the cost of a variable that is in none."""
    blocks = dd.ConvexBlocks(
        lambda x, a: jnp.sum((x["u"] - a) ** 2) / 2 + 2.5 * jnp.sum(x["t"]) + aside(x["v"]),
        {"u": jnp.zeros((3, 4)), "t": jnp.zeros(3), "v": 0.5},
        groups,
        ineq=lambda x, a: dd.cones.SecondOrder(x["t"], x["u"]),
    )
    z = dd.solve(dd.Problem(blocks)).z
    return jnp.stack([z.x["u"], z.ineq.u])


def shrunk_by_formula(groups):
    x = groups * jax.nn.relu(1 - 2.5 / jnp.linalg.norm(groups, axis=-1, keepdims=True))
    return jnp.stack([x, x - groups])


def projected(matrices, aside=jnp.square):
    """`aside` is the cost of a skew part, which the cone ignores."""
    blocks = dd.ConvexBlocks(
        lambda X, A: jnp.sum((X - A) ** 2) / 2 + aside(X[0, 1] - X[1, 0]),
        jnp.zeros((4, 4)),
        (matrices + matrices.mT) / 2,
        ineq=lambda X, A: dd.cones.Semidefinite(X),
    )
    return dd.solve(dd.Problem(blocks)).x


def projected_by_formula(matrices):
    values, vectors = jnp.linalg.eigh(matrices)
    return (vectors * jax.nn.relu(values)[:, None]) @ vectors.mT


def softmax(scores):
    """Times N, so that an entry is near 1 and an absolute error means something."""
    blocks = dd.ConvexBlocks(
        lambda x, score: -score * x["share"] - x["entropy"],
        {"share": 0.0, "entropy": 0.0},
        scores,
        ineq=lambda x, score: dd.cones.Exponential(x["entropy"], x["share"], 1.0),
        coupling_eq=lambda x, score: x["share"],
    )
    return N * dd.solve(dd.Problem(blocks, eq_rhs=1.0)).x["share"]


def demand(markets):
    """Each row has two prices and an income. x has the two goods and the utility."""
    blocks = dd.ConvexBlocks(
        lambda x, p: -x[2],
        jnp.zeros(3),
        markets,
        ineq=lambda x, p: (p[:2] @ x[:2] - p[2], dd.cones.Power(x[0], x[1], x[2], ALPHA)),
    )
    return dd.solve(dd.Problem(blocks)).x


def demand_by_formula(markets):
    first = ALPHA * markets[:, 2] / markets[:, 0]
    second = (1 - ALPHA) * markets[:, 2] / markets[:, 1]
    return jnp.column_stack([first, second, first**ALPHA * second ** (1 - ALPHA)])


CASES = {
    "group shrinkage": (shrunk, shrunk_by_formula, lambda rng: rng.standard_normal((N, 3, 4))),  # 82% are at the tip
    "group shrinkage that is not quadratic": (
        functools.partial(shrunk, aside=jnp.cosh),
        shrunk_by_formula,
        lambda rng: rng.standard_normal((N, 3, 4)),
    ),
    "semidefinite projection": (projected, projected_by_formula, lambda rng: rng.standard_normal((N, 4, 4))),
    "semidefinite projection that is not quadratic": (
        functools.partial(projected, aside=jnp.cosh),
        projected_by_formula,
        lambda rng: rng.standard_normal((N, 4, 4)),
    ),
    "softmax": (softmax, lambda scores: N * jax.nn.softmax(scores), lambda rng: rng.standard_normal(N)),
    "Cobb-Douglas": (demand, demand_by_formula, lambda rng: rng.uniform(0.5, 3, (N, 3))),
}


@functools.partial(jax.jit, static_argnums=0)
def expansion(function, at, w, direction):
    """x, the gradient of w.x, and its Hessian times `direction`."""

    def loss(data):
        x = function(data)
        return jnp.sum(w * x), x

    (gradient, x), (second, _) = jax.jvp(jax.grad(loss, has_aux=True), (at,), (direction,))
    return x, gradient, second


@pytest.mark.parametrize("case", CASES)
def test_x_and_two_derivatives(case):
    layer, formula, draw = CASES[case]
    rng = np.random.default_rng(0)
    data = draw(rng)
    direction = rng.standard_normal(data.shape)
    w = rng.standard_normal(jax.eval_shape(formula, data).shape)
    found, expected = (expansion(function, data, w, direction) for function in (layer, formula))
    for ours, exact in zip(found, expected, strict=True):
        close(ours, exact, 1e-9)


def test_the_second_derivative_at_repeated_eigenvalues():
    """Here JAX's derivative of the formula is NaN. The entries (1, 3) and (3, 1) move, and X_33 is watched."""
    matrices = np.tile(np.diag([1.0, 1, -1, -1]), (N, 1, 1))
    w, direction = np.zeros((2, N, 4, 4))
    w[:, 2, 2] = direction[:, 0, 2] = direction[:, 2, 0] = 1
    _, gradient, second = expansion(projected, matrices, w, direction)
    close(gradient, 0, 1e-9)
    close(np.sum(second * direction, axis=(1, 2)), 0.5, 1e-9)
