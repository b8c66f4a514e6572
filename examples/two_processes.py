"""Two processes solve and differentiate one problem, and each reads only its own blocks' data.

    python examples/two_processes.py            # about a minute
    python examples/two_processes.py --crash    # one process dies, and the other ends with an error

Each block is a storage unit that follows its private wishes, and passes energy on to the next unit in a chain. The
processes talk over loopback. On several machines, give `jax.distributed.initialize` the address of the first.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import didiff as dd

PATIENCE = 10  # seconds without a heartbeat after which a process counts as dead
TOLERANCE = 1e-8


def loss(wishes, mesh=None):
    """Block i has the variables (inflow, use, outflow). Row i says that its outflow is the next block's inflow."""
    links = np.arange(len(wishes) - 1)
    units = dd.ConvexBlocks(
        lambda x, wish: jnp.sum((x - wish) ** 2),
        jnp.zeros(3),
        wishes,
        eq=lambda x, wish: x[0] - x[1] - x[2],
        lower=-1.0,
        upper=1.0,
        coupling_eq=lambda x, wish: jnp.array([-x[0], x[2]]),
        eq_rows=np.column_stack([np.r_[-1, links], np.r_[links, -1]]),
    )
    solution = dd.solve(dd.Problem(units), dd.InteriorPoint(coupling=dd.Overlap(4)), mesh=mesh)
    return jnp.sum(solution.x[:, 1] ** 2), solution


def bytes_written() -> float:
    """By this process so far, sockets included. Only Linux tells."""
    counters = Path("/proc/self/io")
    return float(counters.read_text().split()[3]) if counters.exists() else np.nan


def pin(rank: int) -> None:
    """Keep this process on one core where the system allows it, so that times compare one core with two."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[rank % len(cores)]})


def differentiate(wishes, mesh=None):
    """The results for this process's own blocks with their cost, and the function that computed them."""
    run = jax.jit(jax.grad(lambda wishes: loss(wishes, mesh), has_aux=True))
    gradient, solution = jax.block_until_ready(run(wishes))
    times, before = [], bytes_written()
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(run(wishes))
        times.append(time.perf_counter() - start)
    cost = dict(seconds=min(times), sent=(bytes_written() - before) / 3, steps=int(solution.stats.steps))
    return dict(gradient=gradient.addressable_data(0), x=solution.x.addressable_data(0), **cost), run


def work(rank: int, port: int, folder: Path, crash: bool) -> None:
    """What each of the two processes does."""
    pin(rank)
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_num_cpu_devices", 1)
    jax.distributed.initialize(
        address,
        2,
        rank,
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=PATIENCE,
        initialization_timeout=120,
    )
    mesh = Mesh(jax.devices(), ("blocks",))
    own = np.load(folder / f"wishes{rank}.npy")
    wishes = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("blocks")), own)
    print(f"Process {rank} holds {len(own)} of {len(wishes)} blocks. Compiling.", flush=True)
    results, run = differentiate(wishes, mesh)
    np.savez(folder / f"results{rank}.npz", **results)
    if crash:
        jax.block_until_ready(run(wishes))
        if rank == 1:
            os._exit(9)
        try:
            jax.block_until_ready(run(wishes))
        except Exception as error:
            # A normal exit would wait for the dead process at JAX's shutdown barrier.
            print(f"Process 0 lost its peer: {str(error).splitlines()[0][:200]}", flush=True)
            os._exit(1)


def launch(folder: Path, crash: bool) -> list[tuple[int, float]]:
    """Run both processes to their end. For each, its exit code and the time at which it ended."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, __file__, "--port", str(port), "--folder", str(folder), *["--crash"] * crash]
    workers = [subprocess.Popen([*command, "--rank", str(rank)]) for rank in range(2)]
    ends: dict[int, tuple[int, float]] = {}
    try:
        while len(ends) < 2:
            time.sleep(0.05)
            for rank, worker in enumerate(workers):
                if worker.poll() is not None:
                    ends.setdefault(rank, (worker.returncode, time.monotonic()))
    finally:
        for worker in workers:
            worker.kill()
    return [ends[0], ends[1]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--blocks", type=int, default=1000, help="in each process")
    parser.add_argument("--crash", action="store_true", help="let process 1 die after the first results")
    for name, kind in ("--rank", int), ("--port", int), ("--folder", Path):
        parser.add_argument(name, type=kind, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.blocks < 1:
        parser.error("--blocks must be at least 1")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    if options.rank is not None:
        work(options.rank, options.port, options.folder, options.crash)
        return 0

    wishes = np.random.default_rng(0).standard_normal((2, options.blocks, 3))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for rank in range(2):
            np.save(folder / f"wishes{rank}.npy", wishes[rank])
        (first, first_end), (second, second_end) = launch(folder, options.crash)
        if (first != 0, second) != ((True, 9) if options.crash else (False, 0)):
            print(f"The processes ended with the codes {first} and {second}.")
            return 1
        parts = [dict(np.load(folder / f"results{rank}.npz")) for rank in range(2)]
    if options.crash:
        print(f"Process 1 died. Process 0 ended with an error {first_end - second_end:.1f} s later.")

    print("For comparison, solving all blocks in one process.", flush=True)
    pin(0)
    one, two = differentiate(wishes.reshape(-1, 3))[0], parts[0]
    errors = [np.abs(np.concatenate([part[key] for part in parts]) - one[key]).max() for key in ("gradient", "x")]
    print(f"Largest difference: {errors[0]:.1e} in the gradient, {errors[1]:.1e} in x.")
    print(f"Solve and gradient: {one['seconds']:.3f} s in one process, {two['seconds']:.3f} s in two.")
    print(f"Process 0 sent {two['sent']:.0f} bytes for {two['steps']} steps and the gradient.")
    return int(not all(error <= TOLERANCE for error in errors))


if __name__ == "__main__":
    sys.exit(main())
