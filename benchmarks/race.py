"""Time several solvers in turn, so that a change in the machine's load falls on all of them."""

import random
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from benchmarks import reference, tables

# A prepared solver: each call returns x and the gradient of w.x, or None in place of a gradient.
Run = Callable[[], tuple[Any, Any]]

ROUNDS = 25
QUICK = 0.6  # seconds below which a call is made twice: the first refills the caches that another solver emptied
SLOW = 2.0  # seconds above which a solver sits out all but the first three rounds


@dataclass
class Entry:
    """One solver on one problem. `first` is the time to prepare it and call it once, with any compilation."""

    run: Run
    first: float
    x: np.ndarray
    gradient: np.ndarray | None
    times: list[float] = field(default_factory=list)

    @property
    def median(self) -> float:
        return statistics.median(self.times)


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def enter(prepare: Callable[[], Run]) -> Entry:
    jax.clear_caches()  # or a first call would profit from the traces of the one before it
    run, preparation = timed(prepare)
    (x, gradient), call = timed(run)
    return Entry(run, preparation + call, x, gradient)


def race(solvers: dict[str, Callable[[], Run]]) -> dict[str, Entry]:
    entries = {name: enter(prepare) for name, prepare in solvers.items()}
    order = random.Random(0)  # A solver is slower after some than after others, so each round has its own order.
    for _ in range(ROUNDS):
        for entry in order.sample(list(entries.values()), len(entries)):
            if len(entry.times) < 3 or min(entry.times) < SLOW:
                if min(entry.times, default=1.0) < QUICK:
                    timed(entry.run)
                entry.times.append(timed(entry.run)[1])
    return entries


def compiled(function: Callable, *arguments: Any) -> Run:
    """Compile ahead of time, so that the result outlives JAX's caches. The arguments stay on the device."""
    arguments = jax.device_put(arguments)
    executable = jax.jit(function).lower(*arguments).compile()

    def run() -> tuple[Any, Any]:
        return executable(*arguments)

    run.executable = executable
    return run


def error(value: np.ndarray | None, expected: np.ndarray) -> str:
    return "-" if value is None else f"{reference.relative_error(value, expected):.0e}"


def header(title: str) -> None:
    columns = "Time (ms)", "Time over the first row's", "Error in x", "Gradient error", "First call (s)"
    tables.header(title, "Problem", "Solver", *columns)


def report(problem: str, entries: dict[str, Entry], exact: reference.Reference) -> None:
    base = next(iter(entries.values())).median
    for name, entry in entries.items():
        errors = error(entry.x, exact.x), error(entry.gradient, exact.gradient)
        tables.row(
            problem, name, f"{1e3 * entry.median:.1f}", f"{entry.median / base:.2f}", *errors, f"{entry.first:.1f}"
        )


def program_bytes(entry: Entry) -> int:
    memory = entry.run.executable.memory_analysis()
    return memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes


def growth_header() -> None:
    columns = "Time (ms)", "Time ratio", "Memory (MB)", "Memory ratio", "Gradient error", "Compilation (s)"
    tables.header("Ten times the blocks", "Problem", "Blocks", *columns)


def report_growth(problem: str, entries: dict[int, Entry], exact: dict[int, reference.Reference]) -> None:
    """didiff's time and memory for each number of blocks, and their ratios to those for the least."""
    smaller = entries[min(entries)]
    for count, entry in entries.items():
        times = f"{1e3 * entry.median:.1f}", f"{entry.median / smaller.median:.1f}"
        memory = f"{program_bytes(entry) / 1e6:.1f}", f"{program_bytes(entry) / program_bytes(smaller):.1f}"
        miss = error(entry.gradient, exact[count].gradient)
        tables.row(problem, count, *times, *memory, miss, f"{entry.first - entry.median:.1f}")
