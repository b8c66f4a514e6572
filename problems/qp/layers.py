"""The workloads as functions from their arrays to x, through didiff."""

from collections.abc import Callable

import jax

import didiff as dd
from problems.qp import workloads
from problems.qp.workloads import Data

Layer = Callable[[Data], jax.Array]


def as_qp(data: Data) -> Layer:
    """`q` may have a batch axis. Only the graph is taken from `data`, so the result serves any problem of its shape."""
    graph = workloads.split(data)[1]

    def layer(arrays: Data) -> jax.Array:
        if arrays["q"].ndim == 3:
            return jax.vmap(lambda q: layer(dict(arrays, q=q)))(arrays["q"])
        return dd.solve(workloads.problem(arrays | graph)).x

    return layer


def with_gradient(layer: Layer):
    """A jitted function from (arrays, w) to x and the gradient of w.x in q."""

    @jax.jit
    def both(arrays: Data, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, pull_back = jax.vjp(lambda q: layer(dict(arrays, q=q)), arrays["q"])
        return x, pull_back(w)[0]

    return both
