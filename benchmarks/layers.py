"""The workloads as functions from their arrays to x, through didiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

import didiff as dd
from benchmarks import workloads
from benchmarks.workloads import Data

Layer = Callable[[Data], jax.Array]


def over_batch(layer: Layer) -> Layer:
    """Let `q` have a batch axis."""

    def batched(arrays: Data) -> jax.Array:
        if arrays["q"].ndim == 2:
            return layer(arrays)
        return jax.vmap(lambda q: layer(dict(arrays, q=q)))(arrays["q"])

    return batched


def as_qp(data: Data) -> Layer:
    """Only the graph is taken from `data`, so the result serves any problem of its shape."""
    graph = workloads.split(data)[1]
    return over_batch(lambda arrays: dd.solve(workloads.problem(arrays | graph)).x)


def convex_allocation(arrays: Data) -> jax.Array:
    """The `allocation` workload, with nothing to tell didiff that it is a QP."""
    blocks = dd.ConvexBlocks(
        lambda x, p: x @ p["P"] @ x / 2 + p["q"] @ x,
        jnp.zeros(arrays["q"].shape[1]),
        {key: arrays[key] for key in "PqAbGhHF"},
        eq=lambda x, p: p["A"] @ x - p["b"],
        ineq=lambda x, p: p["G"] @ x - p["h"],
        coupling_eq=lambda x, p: p["H"] @ x,
        coupling_ineq=lambda x, p: p["F"] @ x,
    )
    return dd.solve(dd.Problem(blocks, eq_rhs=arrays["d"], ineq_rhs=arrays["e"])).x


def with_gradient(layer: Layer):
    """A jitted function from (arrays, w) to x and the gradient of w.x in q."""

    @jax.jit
    def both(arrays: Data, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, pull_back = jax.vjp(lambda q: layer(dict(arrays, q=q)), arrays["q"])
        return x, pull_back(w)[0]

    return both
