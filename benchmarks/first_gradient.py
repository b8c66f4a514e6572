"""The wait for a first eager gradient of the seven small CVXPY models, beside cvxpylayers if it is installed.

Each figure is from a process of its own, and covers building the layer and the gradient, but not the imports.
"""

import argparse
import importlib
import importlib.util
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import options, tables
from benchmarks.cvxpy_models import SMALL, Model, draw

NAMES = [function.__name__ for function in SMALL]
OURS, THEIRS = "didiff.cvxpy", "cvxpylayers.jax"
FULL_BATCH, LAST_BATCH = 128, 37
CLOCKS = {"wall": time.perf_counter, "processor": time.process_time}


def batch_of(model: Model, size: int) -> list[np.ndarray]:
    """The first parameter differs between the elements, which share the others."""
    first, *others = model.arguments
    factors = np.random.default_rng(size).uniform(0.9, 1.1, size)
    return [np.multiply.outer(factors, first), *others]


def waits(package: str, name: str, sizes: list[int | None], clock: str, folder: str) -> list[float]:
    """The seconds for a gradient at each batch size in turn, where None is no batch."""
    os.environ["DIDIFF_CACHE"] = folder
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    module, model, now = importlib.import_module(package), draw(name), CLOCKS[clock]
    seconds, start = [], now()
    layer = module.CvxpyLayer(model.problem, model.parameters, model.outputs, gp=model.gp)
    gradient = jax.grad(lambda values: jnp.sum(layer(*values)[0] ** 2))
    for size in sizes:
        values = model.arguments if size is None else batch_of(model, size)
        slopes = jax.device_get(gradient(jax.device_put(values)))
        seconds.append(now() - start)
        assert all(np.isfinite(slope).all() for slope in slopes)
        start = now()
    return seconds


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def measure(name: str, clock: str, with_rival: bool) -> list[float]:
    """One row of the table."""
    with tempfile.TemporaryDirectory() as folder:
        rival = in_new_process(waits, THEIRS, name, [None], clock, folder) if with_rival else [np.nan]
        first, second = (in_new_process(waits, OURS, name, [None], clock, folder) for _ in range(2))
        batches = in_new_process(waits, OURS, name, [FULL_BATCH, LAST_BATCH], clock, folder)
    return [*rival, *first, *second, *batches]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the models, by default all")
    parser.add_argument("--clock", choices=CLOCKS, default="wall", help="on a busy machine, take the processor's time")
    arguments = parser.parse_args()
    options.check_names(parser, arguments.names, NAMES)
    with_rival = importlib.util.find_spec("cvxpylayers") is not None
    columns = "cvxpylayers", "First process", "Second process", f"Batch of {FULL_BATCH}", f"Then of {LAST_BATCH}"
    tables.header("Seconds to a first eager gradient", "Model", *columns)
    rows = []
    for name in arguments.names or NAMES:
        rows.append(measure(name, arguments.clock, with_rival))
        tables.row(name, *(f"{seconds:.2f}" for seconds in rows[-1]))
    means = [statistics.geometric_mean(column) for column in zip(*rows, strict=True)]
    tables.row("geometric mean", *(f"{seconds:.2f}" for seconds in means))
    if with_rival:
        rival, first, second = means[:3]
        print(f"\nOver cvxpylayers' time: {first / rival:.2f} in a first process, {second / rival:.2f} in a second.")


if __name__ == "__main__":
    main()
