"""Steps, single precision, and the convergence of the overlapping scheme."""

import jax
import numpy as np

import didiff as dd
from benchmarks.manual import Figure
from benchmarks.race import error
from problems.qp import layers, reference, workloads


def steps() -> Figure:
    for name, make in workloads.WORKLOADS.items():
        data = make()
        (arrays, graph), w = workloads.split(data), reference.weights(data)

        def one(q, init, arrays, graph=graph):
            return dd.solve(workloads.problem(arrays | graph | dict(q=q)), init=init)

        solve = jax.jit(jax.vmap(one, (0, 0, None)) if w.ndim == 3 else one)
        cold, exact = solve(data["q"], None, arrays), reference.solve(data, w)
        warm = solve(data["q"] * (1 + 0.01 * w), cold, arrays)
        with jax.enable_x64(False):
            single = jax.tree.map(lambda array: array.astype(np.float32), (arrays, w))
            x, gradient = jax.device_get(layers.with_gradient(layers.as_qp(data))(*single))
        yield {
            "Problem": name,
            "Steps from cold": f"{np.mean(cold.stats.steps):.2g}",
            "With `init`, after a 1% change in q": f"{np.mean(warm.stats.steps):.2g}",
            "Error in x in float32": error(x, exact.x),
            "In the gradient": error(gradient, exact.gradient),
        }


def convergence() -> Figure:
    problem = workloads.problem(workloads.chain(50))
    for rounds in map(dd.sensitivity(problem, dd.solve(problem)).convergence, range(6)):
        errors = {f"error after {count}": f"{rounds.history(4).total[count]:.1e}" for count in (1, 2, 4)}
        yield {
            "omega": rounds.omega,
            "alpha": f"{rounds.alpha:.3g}",
            "contraction": f"{rounds.contraction:.2g}",
        } | errors
