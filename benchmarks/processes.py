"""Two processes against one, each on one core, and an estimate for many: `python -m benchmarks.processes [case ...]`.

The one and the two take turns. They talk over loopback. As a control the two also solve half a problem each,
at the same time and with no exchange: that is the most that the machine's two cores can give.
"""

import argparse
import multiprocessing
import os
import socket
import statistics
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import didiff as dd
from benchmarks import race, reference, tables, workloads
from benchmarks.options import check_names
from benchmarks.traffic import collectives

ROUNDS = 11
EXCHANGES = 200  # in a row, to time one
MANY = 64, 1024
BANDWIDTH = 1e9  # bytes a second that the estimate assumes


class Case(NamedTuple):
    workload: str
    count: int
    coupling: dd.Overlap | None = None


CASES = {
    "allocation": Case("allocation", 20_000),
    "chain": Case("chain", 100_000),
    "overlap": Case("chain", 100_000, dd.Overlap(4)),
}


class Report(NamedTuple):
    """A process's part of the gradient; the exchanges in its loops, and their bytes; the bytes outside them."""

    gradient: np.ndarray
    steps: int
    exchanges: int
    looped: int
    once: int
    latency: float


def _latency(mesh: Mesh) -> float:
    def exchanges(value: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, EXCHANGES, lambda _, value: jax.lax.psum(value, "blocks") / 2, value)

    whole = PartitionSpec()
    run = jax.jit(jax.shard_map(exchanges, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False))
    return min(race.timed(lambda: run(1.0))[1] for _ in range(3)) / EXCHANGES


def _prepared(case: Case, mesh: Mesh | None) -> tuple[Callable, Report]:
    data = workloads.WORKLOADS[case.workload](case.count)
    arrays, graph = workloads.split(data)

    def placed(array: np.ndarray) -> jax.Array:
        if mesh is None:
            return jnp.asarray(array)
        sharding = NamedSharding(mesh, PartitionSpec("blocks") if len(array) == case.count else PartitionSpec())
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def loss(q: jax.Array, arrays: workloads.Data, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        problem = workloads.problem(arrays | graph | dict(q=q))
        solution = dd.solve(problem, dd.InteriorPoint(coupling=case.coupling), mesh=mesh)
        return jnp.sum(w * solution.x), solution.stats.steps

    inputs = jax.tree.map(placed, (arrays["q"], arrays, reference.weights(data)))
    compiled = jax.jit(jax.grad(loss, has_aux=True)).lower(*inputs).compile()
    gradient, steps = (np.asarray(part.addressable_data(0)) for part in compiled(*inputs))
    sent = collectives(compiled.as_text())
    looped, once = ([one.size for one in sent if one.in_loop == inside] for inside in (True, False))
    latency = 0.0 if mesh is None else _latency(mesh)
    return lambda: compiled(*inputs), Report(gradient, int(steps), len(looped), sum(looped), sum(once), latency)


def _serve(pipe: Connection, rank: int, port: int | None) -> None:
    """Prepare each case that is named, and time the call whose number is sent. Without a port the process is alone."""
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[rank]})
    jax.config.update("jax_enable_x64", True)
    mesh = None
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
        mesh = Mesh(jax.devices(), ("blocks",))
    runs: list[Callable] = []
    while (request := pipe.recv()) is not None:
        if isinstance(request, int):
            pipe.send(race.timed(runs[request])[1])
            continue
        case = CASES[request]
        run, report = _prepared(case, mesh)
        runs = [run] if mesh is None else [run, _prepared(case._replace(count=case.count // 2), None)[0]]
        pipe.send(report)


def _ask(pipes: list[Connection], request: str | int) -> list:
    for pipe in pipes:
        pipe.send(request)
    return [pipe.recv() for pipe in pipes]


def estimate(seconds: float, two: Report, processes: int) -> float:
    """From the time of one process. Each exchange passes up a tree, and those in loops all happen in every step."""
    exchanges = two.steps * two.exchanges * two.latency * np.log2(processes)
    return seconds / processes + exchanges + (two.steps * two.looped * processes / 2 + 2 * two.once) / BANDWIDTH


def compare(name: str, pipes: list[Connection]) -> None:
    one, *two = _ask(pipes, name)
    rounds = [(_ask(pipes[:1], 0)[0], max(_ask(pipes[1:], 0)), max(_ask(pipes[1:], 1))) for _ in range(ROUNDS)]
    alone, together, halves = map(statistics.median, zip(*rounds, strict=True))
    difference = reference.relative_error(np.concatenate([part.gradient for part in two]), one.gradient)
    times = f"{alone:.2f}", f"{together:.2f}", f"{alone / together:.2f}", f"{alone / halves:.2f}", f"{difference:.0e}"
    traffic = two[0].steps, two[0].exchanges, f"{1e6 * two[0].latency:.0f}"
    tables.row(name, *times, *traffic, *(f"{estimate(alone, two[0], count):.2f}" for count in MANY))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    names = parser.parse_args().names
    check_names(parser, names, CASES)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    context, pipes = multiprocessing.get_context("spawn"), []
    for rank, where in (0, None), (0, port), (1, port):
        near, far = context.Pipe()
        context.Process(target=_serve, args=(far, rank, where), daemon=True).start()
        far.close()
        pipes.append(near)
    times = "one (s)", "two (s)", "speed-up", "that of unconnected halves"
    columns = *times, "gradients differ by", "steps", "exchanges in loops", "each (µs)"
    tables.header("Processes", "case", *columns, *(f"{count:,}, estimate (s)" for count in MANY))
    for name in names or CASES:
        compare(name, pipes)
    for pipe in pipes:
        pipe.send(None)
    for process in context.active_children():
        process.join()


if __name__ == "__main__":
    main()
