"""Time several solvers in turn, so that a change in the machine's load falls on all of them."""

import multiprocessing
import random
import statistics
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from problems.qp.reference import relative_error

# A prepared solver: each call returns x and a gradient, or None in place of the gradient.
Run = Callable[[], tuple]

ROUNDS = 25
BUDGET = 3.0  # seconds, after which a solver sits out the other rounds
QUICK = 0.3  # seconds below which a call is made twice: the first refills the caches that another solver emptied


class Reported(NamedTuple):
    """What a `Run` returns whose solver keeps the time itself."""

    x: Any
    gradient: None
    seconds: float


@dataclass
class Entry:
    """One solver on one problem. `first` is the time to prepare it and call it once, with any compilation."""

    run: Run
    first: float
    x: Any
    gradient: Any
    times: list[float] = field(default_factory=list)
    spent: float = 0.0

    @property
    def ms(self) -> float:
        return 1e3 * statistics.median(self.times)

    @property
    def bytes(self) -> int:
        """Of a `compiled` program: its arguments, buffers and results."""
        memory = self.run.executable.memory_analysis()
        return memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes

    def call(self) -> None:
        for _ in range(2 if min(self.times, default=QUICK) < QUICK else 1):
            result, seconds = timed(self.run)
            self.spent += seconds
        self.times.append(result.seconds if isinstance(result, Reported) else seconds)


def timed(function: Callable, *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - start


def race(solvers: dict[Hashable, Callable[..., Run]], *arguments: Any) -> dict[Hashable, Entry]:
    """Each solver is prepared from the arguments. That empties JAX's caches, so one that needs them must come last."""
    entries = {}
    for name, prepare in solvers.items():
        jax.clear_caches()  # or a first call would profit from the traces of the one before it
        run, preparation = timed(prepare, *arguments)
        (x, gradient, *_), call = timed(run)
        entries[name] = Entry(run, preparation + call, x, gradient)
    order = random.Random(0)  # A solver is slower after some than after others, so each round has its own order.
    for _ in range(ROUNDS):
        for entry in order.sample(list(entries.values()), len(entries)):
            if entry.spent < BUDGET:
                entry.call()
    return entries


def compiled(function: Callable, *arguments: Any) -> Run:
    """Compile ahead of time, so that the result outlives JAX's caches. The arguments stay on the device."""
    arguments = jax.device_put(arguments)
    executable = jax.jit(function).lower(*arguments).compile()

    def run() -> tuple[Any, Any]:
        return executable(*arguments)

    run.executable = executable
    return run


def error(value: Any, expected: Any) -> str:
    return f"{relative_error(value, expected):.0e}"


def in_new_process(function: Callable, *arguments: Any) -> Any:
    """That process may start others, and its death is an error here."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """Of this process, as Linux reports it. `getrusage` would count the parent's memory too."""
    with open("/proc/self/status") as status:
        return 1024e-9 * int(status.read().split("VmHWM:")[1].split()[0])
