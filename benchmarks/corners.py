"""Corners as they are written, beside the same problems with their epigraphs written by hand.

    python -m benchmarks.corners [--rounds 15]

Each time covers a solve and its gradient in float64, after compiling, and the forms of one problem take turns. The last
table shows how a hinge loss in one block grows with its samples. Memory is that of XLA's temporary buffers.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd
from benchmarks import tables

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


def compiled(form: Form, samples: int, features: int, weight: float) -> tuple[Callable[[], tuple], int]:
    """A call that returns the loss, the steps and the gradient, and the bytes that it needs."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(samples, features))
    b = A @ (rng.normal(size=features) * (np.arange(features) < features / 2)) + rng.normal(size=samples)

    def loss(weight: jax.Array, A: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        problem, read = form(A, b, weight)
        solution = dd.solve(problem)
        return jnp.sum(read(solution.x)), solution.stats.steps

    inputs = jax.device_put((weight, A, b))
    program = jax.jit(jax.value_and_grad(loss, has_aux=True)).lower(*inputs).compile()
    return lambda: jax.block_until_ready(program(*inputs)), program.memory_analysis().temp_size_in_bytes


def in_turns(calls: list[Callable[[], tuple]], rounds: int) -> list[float]:
    """The median milliseconds of each."""
    times = np.zeros((rounds, len(calls)))
    for turn, which in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[which]()
        times[turn, which] = 1e3 * (time.perf_counter() - start)
    return [statistics.median(column) for column in times.T]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=15)
    rounds = parser.parse_args().rounds
    jax.config.update("jax_enable_x64", True)

    tables.header("Lifted and by hand", "Form", "Size", "Steps", "ms", "Lifted over this")
    for samples, features, weight, forms in PROBLEMS:
        calls = [compiled(form, samples, features, weight)[0] for form in forms]
        results, times = [call() for call in calls], in_turns(calls, rounds)
        for form, ((loss, steps), slope), ms in zip(forms, results, times, strict=True):
            np.testing.assert_allclose([loss, slope], [results[0][0][0], results[0][1]], rtol=1e-6, atol=1e-9)
            tables.row(form.__name__, f"{samples} x {features}", f"{steps}", f"{ms:.3g}", f"{times[0] / ms:.2f}")

    tables.header("A hinge in one block", "Samples", "Steps", "ms", "MB")
    calls, sizes = zip(*(compiled(hinge, samples, 10, 1.0) for samples in (5000, 50_000)), strict=True)
    for samples, call, ms, size in zip((5000, 50_000), calls, in_turns(list(calls), rounds), sizes, strict=True):
        tables.row(f"{samples}", f"{call()[0][1]}", f"{ms:.3g}", f"{size / 1e6:.3g}")


if __name__ == "__main__":
    main()
