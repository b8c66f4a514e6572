"""Which corners are lifted, and how they are laid out. Nothing is solved here."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.numpy.linalg import norm

import didiff as dd
from didiff._convex.functions import functions_of
from didiff._lifting.family import LiftedFamily, lifted
from didiff._problem.lowering import lower

A, B = np.random.default_rng(0).normal(size=(4, 6)), np.arange(4.0)
relu = jax.nn.relu


def family_of(objective, size=6, **options):
    return lifted(lower(dd.Problem(dd.ConvexBlocks(objective, jnp.zeros(size), **options)))).cast().families[0]


# The function, how many new variables it gets, and whether it is then quadratic.
LIFTED = {
    "abs": (lambda x: x @ x + jnp.mean(abs(x)), 6, True),
    "twice the same": (lambda x: 2 * jnp.sum(abs(A @ x)) - jnp.sum(abs(A @ x)), 4, True),
    "relu in jit": (jax.jit(lambda x: relu(A @ x).sum()), 4, True),
    "checkpoint": (jax.checkpoint(lambda x: relu(A @ x).sum()), 4, True),
    "optax": (lambda x: optax.hinge_loss(A @ x, np.array([1, -1, 1, 1.0])).sum(), 4, True),
    "clip": (lambda x: jnp.clip(x, min=1).sum(), 6, True),
    "subtracted minima": (lambda x: -jnp.min(jnp.minimum(A @ x, B)), 5, True),
    "max of curves": (lambda x: jnp.max(jnp.exp(x)), 1, False),
    "1-norms": (lambda x: norm(x.reshape(2, 3), 1, axis=1).sum(), 6, True),
    "2-norms": (lambda x: norm(x.reshape(2, 3), axis=0, keepdims=True).sum(), 3, True),
    "root of a product": (lambda x: jnp.sqrt((A @ x - B) @ (A @ x - B)), 1, True),
    "root of a mean": (lambda x: jnp.mean((A @ x - B) ** 2) ** 0.5, 1, True),
    "root of two squares": (lambda x: jnp.sqrt(x[:3] ** 2 + 4 * jnp.square(x[3:])).sum(), 3, True),
    "hypot": (lambda x: jnp.hypot(x[:3], x[3:]).sum(), 3, True),
    "norm of a relu": (lambda x: norm(relu(x)), 7, True),
    "squared norm": (lambda x: norm(A @ x - B) ** 2, 0, True),
    "squared abs beside abs": (lambda x: jnp.sum(abs(x) ** 2 + abs(x)), 6, True),
    "abs and its power": (lambda x: jnp.sum(abs(x) + abs(x) ** 1.5), 6, False),
    "hinge and its square": (lambda x: relu(A @ x).sum() + jnp.square(relu(A @ x)).sum(), 4, False),
    "minimum and its square": (lambda x: jnp.sum(jnp.minimum(x, 0) ** 2 - jnp.minimum(x, 0)), 6, False),
    "norm and its cube": (lambda x: norm(x) + norm(x) ** 3, 1, False),
    "beside Huber": (lambda x: optax.huber_loss(x - 3).sum() + abs(x).sum(), 6, False),
    "beside a squared hinge": (lambda x: jnp.sum(relu(1 - A @ x) ** 2) + abs(x).sum(), 6, False),
    "beside logsumexp": (lambda x: jax.nn.logsumexp(x) + abs(x).sum(), 6, False),
}

STAYING = {
    "Huber": lambda x: optax.huber_loss(A @ x, B).sum(),
    "Huber in three parts": lambda x: jnp.sum(relu(x - 1) + relu(-1 - x) + jnp.clip(x, -1, 1) ** 2 / 2),
    "Huber in two parts": lambda x: jnp.sum(relu(x - 1) + relu(-1 - x) + jnp.minimum(abs(x), 1) ** 2 / 2),
    "Huber as a rounded abs": lambda x: jnp.sum(abs(x) + relu(1 - abs(x)) ** 2 / 2),
    "a square that keeps its corner": lambda x: jnp.sum(jnp.maximum(x, 1) ** 2 / 2 + relu(1 - x) + x),
    "softplus": lambda x: jnp.sum(jnp.maximum(-(A @ x), 0) + jnp.log1p(jnp.exp(-abs(A @ x)))),
    "logaddexp by hand": lambda x: jnp.maximum(x[0], x[1]) + jnp.log1p(jnp.exp(-abs(x[1] - x[0]))),
    "softplus by cases": lambda x: jnp.sum(relu(x) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))),
    "logsumexp": lambda x: jax.nn.logsumexp(x) + jnp.logaddexp(x[0], x[1]),
    "leaky": lambda x: jnp.sum(relu(x) - 0.1 * relu(-x)),
    "power": lambda x: jnp.sum(abs(x) ** 1.5),
    "rounded norm": lambda x: jnp.sqrt(x @ x + 1e-6) + jnp.hypot(x, 0.1).sum(),
    "weights of unknown sign": lambda x: jnp.sqrt(jnp.sum(B * (A @ x) ** 2)),
    "norm of a curve": lambda x: norm(jnp.exp(x)),
    "distance to a box": lambda x: norm(x - jnp.clip(x, -1, 1)),
    "corner of the data": lambda x: jnp.sum((A @ x - jnp.abs(B)) ** 2),
}


@pytest.mark.parametrize("name", LIFTED)
def test_lifted_function_is_the_same_with_each_variable_on_its_corner(name):
    objective, count, quadratic = LIFTED[name]
    family, x = family_of(objective), np.random.default_rng(1).normal(size=6)
    assert (len(family.plan.places), family.quadratic) == (count, quadratic)
    cost = jax.jit(lambda x: family.each(family.cost, family.tightened(jnp.pad(x, (0, family.plan.added))[None]))[0])
    np.testing.assert_allclose(cost(x), jax.jit(objective)(x), rtol=1e-13)


@pytest.mark.parametrize("name", STAYING)
def test_function_stays_as_it_is(name):
    assert not isinstance(family_of(STAYING[name]), LiftedFamily)


# The rows, and what they leave of 1,000 variables: the dense ones, the width of a cluster and the long rows.
LAYOUTS = {
    "box": (lambda x: abs(x) - 1, 0, 1, 0),
    "ball": (lambda x: abs(x).sum() - 1, 0, 1, 1),
    "nested": (lambda x: relu(abs(x) - 1).sum() - 1, 0, 2, 1),
    "largest": (lambda x: abs(x).max() - 1, 1, 1, 0),
    "balls along an axis": (lambda x: abs(x.reshape(-1, 4)).sum(1) - 1, 0, 4, 0),
    "two mixtures": (lambda x: np.ones((2, 1000)) @ abs(x) - 1, 0, 1, 2),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_new_variables_make_no_large_matrix(name):
    rows, dense, width, long = LAYOUTS[name]
    plan = family_of(lambda x: 0.0, 2, ineq=lambda x: rows(np.ones((1000, 2)) @ x)).plan
    assert (plan.added - plan.clusters.size, plan.clusters.width, plan.clusters.long) == (dense, width, long)


@pytest.mark.parametrize(
    "rows",
    [
        lambda r: [abs(r[:7]).sum(), r[:2], abs(r).max(), relu(abs(r[::-1]) - 1)[3:9]],
        lambda r: [norm(relu(r).reshape(-1, 4), axis=1), dd.cones.SecondOrder(r[0], r[1:3]), norm(r[:2])],
        lambda r: [jnp.maximum(abs(r)[1:], abs(r)[:-1]), jnp.cumsum(relu(r[:3])), relu(r)[np.array([4, 2])]],
        lambda r: jnp.einsum("ij,kj->ik", abs(r).reshape(-1, 2), A[:3, :2] ** 2),
    ],
)
def test_stored_slopes_are_those_of_the_rows(rows):
    rng = np.random.default_rng(2)
    M = rng.normal(size=(40, 6))
    family = family_of(lambda x: abs(x).sum(), ineq=lambda x: rows(M @ x), coupling_ineq=lambda x: relu(x)[:2])
    functions, (n, _, m) = functions_of(family), family.sizes
    x, move, *y = (jnp.asarray(rng.normal(size=(1, size))) for size in (n, n, m, 2))

    @jax.jit
    def both():
        slopes = functions.derivatives(x, tuple(y))
        stored = (slopes.rows(move), slopes.terms(move)), slopes.reaction(*y)
        return stored, (jax.jvp(functions.constraints, [x], [move])[1], functions.slopes(x, tuple(y))[1])

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), *both())
