"""Corners as they are written, and the same problems with their epigraphs written by hand."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd

# From the data and a weight to a problem, and the function that reads the answer off its solution's x.
Form = Callable[[jax.Array, jax.Array, jax.Array], tuple[dd.Problem, Callable]]


def squares(residual: jax.Array) -> jax.Array:
    return jnp.sum(residual**2) / 2


def one_block(objective: Callable, x0: object, read: Callable = lambda x: x[0], **options: object) -> tuple:
    return dd.Problem(dd.ConvexBlocks(objective, x0, **options)), read


def lasso(A, b, weight):
    return one_block(lambda w: squares(A @ w - b) + weight * jnp.sum(jnp.abs(w)), jnp.zeros(A.shape[1]))


def lasso_with_rows(A, b, weight):
    def cost(x):
        return squares(A @ x[0] - b) + weight * jnp.sum(x[1])

    return one_block(cost, jnp.zeros((2, A.shape[1])), lambda x: x[0, 0], ineq=lambda x: (x[0] - x[1], -x[0] - x[1]))


def lasso_with_bounds(A, b, weight):
    def cost(x):
        return squares(A @ (x[0] - x[1]) - b) + weight * jnp.sum(x)

    return one_block(cost, jnp.zeros((2, A.shape[1])), lambda x: x[0, 0] - x[0, 1], lower=0.0)


def hinge(A, b, weight):
    def cost(w):
        return jnp.sum(jnp.maximum(1 - jnp.sign(b) * (A @ w), 0)) + weight * squares(w)

    return one_block(cost, jnp.zeros(A.shape[1]))


def hinge_with_shared_weights(A, b, weight):
    samples = dd.ConvexBlocks(
        lambda x, _: x["loss"] + weight / len(A) * squares(x["w"]),
        dict(loss=0.0, w=jnp.zeros(A.shape[1])),
        jnp.sign(b)[:, None] * A,
        ineq=lambda x, a: 1 - a @ x["w"] - x["loss"],
        lower=dict(loss=0.0, w=-jnp.inf),
        shared=dict(loss=False, w=True),
    )
    return dd.Problem(samples), lambda x: x["w"][0]


def group_lasso(A, b, weight):
    def cost(w):
        return squares(A @ w - b) + weight * jnp.sum(jnp.linalg.norm(w.reshape(-1, 5), axis=1))

    return one_block(cost, jnp.zeros(A.shape[1]))


def group_lasso_with_cones(A, b, weight):
    return one_block(
        lambda x: squares(A @ x["w"] - b) + weight * jnp.sum(x["t"]),
        dict(t=jnp.zeros(A.shape[1] // 5), w=jnp.zeros(A.shape[1])),
        lambda x: x["w"][0],
        ineq=lambda x: dd.cones.SecondOrder(x["t"], x["w"].reshape(-1, 5)),
    )


# The samples, the features, the weight, and the forms with the lifted one first.
PROBLEMS: list[tuple[int, int, float, list[Form]]] = [
    (60, 30, 5.0, [lasso, lasso_with_rows, lasso_with_bounds]),
    (400, 200, 20.0, [lasso, lasso_with_rows, lasso_with_bounds]),
    (5000, 10, 1.0, [hinge, hinge_with_shared_weights]),
    (400, 100, 60.0, [group_lasso, group_lasso_with_cones]),
]


def fit(form: Form, samples: int, features: int, weight: float) -> tuple[Callable, float, np.ndarray, np.ndarray]:
    """A function that gives the sum of the fitted weights and its slope in the penalty's; and its arguments."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(samples, features))
    b = A @ (rng.normal(size=features) * (np.arange(features) < features / 2)) + rng.normal(size=samples)

    def total(weight: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        problem, read = form(A, b, weight)
        return jnp.sum(read(dd.solve(problem).x))

    return jax.value_and_grad(total), weight, A, b
