"""Time, memory and traffic of the distributed coupling solvers: `python -m benchmarks.distributed [table ...]`."""

import argparse
import dataclasses
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import didiff as dd
from benchmarks import reference, traffic, workloads
from benchmarks.tables import header, row
from didiff._problem.graph import Graph, Rows
from didiff._schur.coupling.base import CouplingSystem


def on_mesh(function: Callable, system: CouplingSystem, mesh: Mesh) -> Callable:
    """`function(system, rhs)`, jitted, with each device holding the terms of its own blocks."""
    axis = mesh.axis_names[0]
    graph = dataclasses.replace(system.graph, axis=axis, devices=mesh.size)

    def local(terms, diagonal, rhs):
        return function(CouplingSystem(terms, diagonal, graph, system.symmetric), rhs)

    def padded(family, terms):  # A uniform family's sum is the first device's part of it.
        count = mesh.size * (1 if graph.is_uniform(family) else graph.local_count(family))
        return jnp.pad(terms, ((0, count - len(terms)), (0, 0), (0, 0)))

    split, whole = PartitionSpec(axis), PartitionSpec()
    mapped = jax.shard_map(local, mesh=mesh, in_specs=(split, whole, whole), out_specs=whole, check_vma=False)
    return jax.jit(lambda one, rhs: mapped(tuple(padded(*pair) for pair in enumerate(one.terms)), one.diagonal, rhs))


def grid(side: int) -> workloads.Data:
    """The blocks of the chain on a square grid, with an equality between each pair of neighbours."""
    links = np.arange(side * (side - 1)).reshape(side, side - 1)
    across = np.pad(links, ((0, 0), (1, 1)), constant_values=-1)
    down = np.pad(links + links.size, ((0, 0), (1, 1)), constant_values=-1).T
    graph = np.stack([across[:, :-1], across[:, 1:], down[:-1], down[1:]], axis=2).reshape(-1, 4)
    data, rng = workloads.chain(side**2), np.random.default_rng(1)
    H, point = rng.standard_normal((side**2, 4, 8)), rng.standard_normal((side**2, 8))
    data |= dict(b=workloads.apply(data["A"], point), h=workloads.apply(data["G"], point) + 1)
    return data | dict(H=H, d=workloads.row_totals(workloads.apply(H, point), graph), eq_rows=graph)


def chain_system(count: int) -> tuple[CouplingSystem, np.ndarray]:
    """A coupling system on a chain, and a right-hand side."""
    rng = np.random.default_rng(0)
    roots, graph = (
        rng.standard_normal((count, 2, 4)),
        Graph(count - 1, 0, (count,), (Rows(workloads.chain_rows(count)),)),
    )
    return CouplingSystem((roots @ roots.mT / 8,), np.full(count - 1, 1e-10), graph, True), rng.standard_normal(
        count - 1
    )


def measure(function: Callable, *args) -> tuple:
    """The result, and as table cells the seconds to compile, the milliseconds to run and the MB of work space."""
    args, start = jax.device_put(args), time.perf_counter()
    compiled, times = jax.jit(function).lower(*args).compile(), []
    compiling = time.perf_counter() - start
    while len(times) < 2 or sum(times) < 1:
        start = time.perf_counter()
        result = jax.block_until_ready(compiled(*args))
        times.append(time.perf_counter() - start)
    memory = compiled.memory_analysis().temp_size_in_bytes / 1e6
    return result, f"{compiling:.1f}", f"{1e3 * min(times):,.1f}", f"{memory:,.1f}"


def with_gradient(data: workloads.Data, coupling) -> tuple[Callable, tuple]:
    """A function for w.x and its gradient in q, with this coupling solver throughout, and its arguments."""
    (arrays, graph), w = workloads.split(data), reference.weights(data)

    def loss(q, arrays, w):
        problem = workloads.problem(arrays | graph | dict(q=q))
        return jnp.vdot(w, dd.solve(problem, dd.InteriorPoint(coupling=coupling)).x)

    return jax.value_and_grad(loss), (data["q"], arrays, w)


def error_of(gradient, data: workloads.Data) -> str:
    return f"{reference.relative_error(gradient, reference.solve(data, reference.weights(data)).gradient):.0e}"


def convergence_table() -> None:
    header("The 50-block chain", "omega", "alpha", "contraction", "error after 1 round", "after 2", "after 4")
    problem = workloads.problem(workloads.chain(50))
    found = dd.sensitivity(problem, dd.solve(problem))
    for rounds in map(found.convergence, range(6)):
        errors = (f"{error:.1e}" for error in rounds.history(4).total[[1, 2, 4]])
        row(rounds.omega, f"{rounds.alpha:.3g}", f"{rounds.contraction:.2g}", *errors)


def chain_table() -> None:
    costs = "compile (s)", "run (ms)", "work space (MB)"
    header("`Overlap(4)` alone on a chain: factoring and 10 rounds", "blocks", *costs)
    overlap = dd.Overlap(4, steps=10)
    for count in 1_000, 10_000, 100_000:
        cells = measure(lambda system, rhs: overlap.solve(overlap.factor(system), rhs, False), *chain_system(count))
        row(f"{count:,}", *cells[1:])
    header("Solve and gradient on a chain, with `Overlap(4)` throughout", "blocks", *costs, "gradient error")
    for count in 10_000, 100_000:
        data = workloads.chain(count)
        function, arguments = with_gradient(data, dd.Overlap(4))
        (_, gradient), *cells = measure(function, *arguments)
        row(f"{count:,}", *cells, error_of(gradient, data))


def grid_table() -> None:
    columns = "coupling", "compile (s)", "run (ms)", "work space (MB)", "error against a difference"
    header("Solve and gradient on a 100 x 100 grid, with 19,800 coupling rows", *columns)
    data = grid(100)
    for name, coupling in ("`Krylov()`", dd.Krylov()), ("`Krylov(Overlap(1))`", dd.Krylov(dd.Overlap(1))):
        function, (q, *rest) = with_gradient(data, coupling)
        (_, gradient), *cells = measure(function, q, *rest)
        # The sparse reference fills in too much on a grid.
        move = 1e-6 * np.sign(gradient)
        ahead, behind = (jax.jit(function)(*jax.device_put((q + step, *rest)))[0] for step in (move, -move))
        row(name, *cells, f"{abs((ahead - behind) / (2 * np.vdot(gradient, move)) - 1):.0e}")


def traffic_table() -> None:
    header(
        "Exchanges in the loops of a solve and gradient on a chain, on eight devices",
        "coupling",
        "blocks",
        "number",
        "bytes",
    )
    for name, coupling in ("`Banded()`", None), ("`Overlap(4)`", dd.Overlap(4)):
        for count in 10_000, 100_000:
            sent = traffic.in_loops(count, coupling, 8)
            row(name, f"{count:,}", len(sent), f"{sum(one.size for one in sent):,}")


TABLES = dict(convergence=convergence_table, chain=chain_table, grid=grid_table, traffic=traffic_table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    names = parser.parse_args().tables or list(TABLES)
    if unknown := set(names) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 8)
    for name in names:
        TABLES[name]()


if __name__ == "__main__":
    main()
