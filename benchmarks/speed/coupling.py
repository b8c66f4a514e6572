"""A solve and its gradient with the iterative coupling solvers throughout."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd
from benchmarks.manual import Figure, Row
from benchmarks.race import compiled, error, race
from problems.qp import reference, workloads

STEP = 1e-6


def _row(title: str, data: workloads.Data, coupling: dd.Overlap | dd.Krylov) -> Row:
    (arrays, graph), w = workloads.split(data), reference.weights(data)

    def loss(q, arrays, w):
        problem = workloads.problem(arrays | graph | dict(q=q))
        return jnp.vdot(w, dd.solve(problem, dd.InteriorPoint(coupling=coupling)).x)

    (entry,) = race({title: partial(compiled, jax.value_and_grad(loss))}, data["q"], arrays, w).values()
    move = STEP * np.sign(entry.gradient)
    ahead, behind = (entry.run.executable(data["q"] + step, arrays, w)[0] for step in (move, -move))
    costs = {"First call (s)": entry.first, "Later calls (ms)": entry.ms, "MB": entry.bytes / 1e6}
    return {"Problem": title} | costs | {"Error": error(2 * np.vdot(entry.gradient, move), ahead - behind)}


def iterative() -> Figure:
    yield _row("a chain of 10,000 blocks, `Overlap(4)`", workloads.chain(10_000), dd.Overlap(4))
    yield _row("a grid of 100 x 100, `Krylov()`", workloads.grid(100), dd.Krylov())
    yield _row("the same, `Krylov(Overlap(1))`", workloads.grid(100), dd.Krylov(dd.Overlap(1)))
