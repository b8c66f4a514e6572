"""Two processes against one, each on one core, and an estimate for many.

The one and the two take turns. They talk over loopback. As a control the two also solve half a problem each,
at the same time and with no exchange: that is the most that the machine's two cores can give.
"""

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
from benchmarks import race
from benchmarks.manual import Figure, Row
from problems.devices.traffic import collectives
from problems.qp import reference, workloads

ROUNDS = 11
EXCHANGES = 200  # in a row, to time one
MANY = 64
BANDWIDTH = 1e9  # bytes a second that the estimate assumes


class Case(NamedTuple):
    workload: str
    count: int
    coupling: dd.Overlap | None = None


CASES = {
    "`allocation(20000)`": Case("allocation", 20_000),
    "`chain(100000)`": Case("chain", 100_000),
    "the same with `Overlap(4)`": Case("chain", 100_000, dd.Overlap(4)),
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
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # as `chrt --batch 0` does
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


def compare(name: str, pipes: list[Connection]) -> Row:
    one, *two = _ask(pipes, name)
    rounds = [(_ask(pipes[:1], 0)[0], max(_ask(pipes[1:], 0)), max(_ask(pipes[1:], 1))) for _ in range(ROUNDS)]
    alone, together, halves = map(statistics.median, zip(*rounds, strict=True))
    np.testing.assert_allclose(np.concatenate([part.gradient for part in two]), one.gradient, rtol=0, atol=1e-10)
    return {
        "Problem": name,
        "One (s)": alone,
        "Speed-up of two": f"{alone / together:.2f}",
        "That of the control": f"{alone / halves:.2f}",
        "Steps": two[0].steps,
        "Exchanges in loops": two[0].exchanges,
        "Each (ms)": 1e3 * two[0].latency,
        f"{MANY} processes, estimate (s)": estimate(alone, two[0], MANY),
    }


def two_against_one() -> Figure:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    context, pipes = multiprocessing.get_context("spawn"), []
    for rank, where in (0, None), (0, port), (1, port):
        near, far = context.Pipe()
        context.Process(target=_serve, args=(far, rank, where), daemon=True).start()
        far.close()
        pipes.append(near)
    yield from (compare(name, pipes) for name in CASES)
    for pipe in pipes:
        pipe.send(None)
    for process in context.active_children():
        process.join()
