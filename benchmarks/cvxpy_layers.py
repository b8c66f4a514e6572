"""Fourteen CVXPY models through didiff, beside Clarabel's solve alone and beside cvxpylayers."""

import argparse
import multiprocessing
import statistics
import textwrap
import tracemalloc
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np

from benchmarks import cvxpy_reference, options, race, tables
from benchmarks.cvxpy_models import LARGE, NAMES, Model, draw
from benchmarks.cvxpy_reference import Probe
from didiff.cvxpy import CvxpyLayer

ROUNDS = 9
RIVAL_ROUNDS = 3
RIVAL_LIMIT = 20.0  # seconds for cvxpylayers to start, build its layer and be called twice


class Rival(NamedTuple):
    first: float
    time: float
    outputs: list[np.ndarray]
    gradient: list[np.ndarray]


def build(model: Model) -> CvxpyLayer:
    return CvxpyLayer(model.problem, model.parameters, model.outputs, gp=model.gp)


def enter(model: Model) -> race.Entry:
    """Build the layer, compile it with its gradient, and call it once."""
    return race.enter(lambda: race.compiled(Probe(model).differentiated(build(model)), *model.arguments))


def clarabel_time(model: Model) -> float:
    """As Clarabel reports it, at its default tolerances, and so without CVXPY's own work."""
    model.problem.solve(cp.CLARABEL, gp=model.gp, ignore_dpp=True, warm_start=False)
    return model.problem.solver_stats.solve_time


def _measure_rival(name: str) -> Rival:
    """Through diffcp with Clarabel inside, but with its default, SCS, for a semidefinite cone, as in `conic_rivals`."""
    from cvxpylayers.jax import CvxpyLayer as TheirLayer  # Only this process needs it.

    jax.config.update("jax_enable_x64", True)
    model = draw(name)
    settings = {} if any(output.is_psd() for output in model.outputs) else {"solve_method": "Clarabel"}

    def prepare() -> race.Run:
        layer = TheirLayer(model.problem, model.parameters, model.outputs, gp=model.gp, solver_args=settings)
        return partial(Probe(model).differentiated(layer), *jax.device_put(model.arguments))

    entry = race.enter(prepare)
    rounds = RIVAL_ROUNDS if entry.first < RIVAL_LIMIT / 4 else 1
    times = [race.timed(entry.run)[1] for _ in range(rounds)]
    return Rival(entry.first, statistics.median(times), *jax.device_get((entry.x, entry.gradient)))


def rival(name: str, limit: float) -> Rival | str:
    """cvxpylayers' result from a process of its own, or why there is none."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_measure_rival, (name,)).get(limit)
        except multiprocessing.TimeoutError:
            return f"not done in {limit:.0f} s"
        except Exception as error:
            return f"{type(error).__name__}: {textwrap.shorten(str(error), 60)}"


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.01 else f"{1e3 * seconds:.2g}"


def compare(name: str, limit: float) -> float:
    """Print one row, and return Clarabel's time over ours."""
    model = draw(name)
    probe, entry = Probe(model), enter(model)
    expected, slope = cvxpy_reference.clarabel(model), probe.slope(entry.run.executable)
    theirs = []
    for _ in range(ROUNDS):
        theirs.append(clarabel_time(model))
        race.timed(entry.run)  # which refills the caches
        entry.times.append(race.timed(entry.run)[1])

    def cells(time: float, first: float, outputs: Any, gradient: Any) -> list[str]:
        errors = cvxpy_reference.distance(outputs, expected), probe.error(gradient, slope)
        return [_milliseconds(time), f"{first:.1f}", *(f"{error:.0e}" for error in errors)]

    ours = cells(entry.median, entry.first, entry.x, entry.gradient)
    other = rival(name, limit) if limit else "not run"
    if isinstance(other, Rival):
        others = cells(other.time, other.first, other.outputs, other.gradient)
    else:
        others = [other, *"---"]
    speed_up = statistics.median(theirs) / entry.median
    pairs = (" / ".join(pair) for pair in zip(ours, others, strict=True))
    tables.row(name, *pairs, _milliseconds(statistics.median(theirs)), f"{speed_up:.{1 if speed_up >= 0.1 else 2}f}")
    return speed_up


def grow(name: str) -> None:
    """Print one row, with each figure at the usual size and at ten times that."""
    columns = []
    for scale in (1, 10):
        model = draw(name, scale=scale)
        construction = min(race.timed(partial(build, model))[1] for _ in range(2))
        tracemalloc.start()
        build(model)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        entry = enter(model)
        entry.times = [race.timed(entry.run)[1] for _ in range(RIVAL_ROUNDS)]
        memory = race.program_bytes(entry)
        columns.append([f"{construction:.2f}", f"{peak / 1e6:.0f}", _milliseconds(entry.median), f"{memory / 1e6:.1f}"])
    tables.row(name, *(" / ".join(pair) for pair in zip(*columns, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the models, by default all")
    parser.add_argument("--growth", action="store_true", help="compare each large model with ten times its size")
    parser.add_argument("--limit", type=float, default=RIVAL_LIMIT, help="seconds for cvxpylayers, or 0 to skip it")
    arguments = parser.parse_args()
    options.check_names(parser, arguments.names, LARGE if arguments.growth else NAMES)
    jax.config.update("jax_enable_x64", True)
    if arguments.growth:
        columns = "Construction (s)", "Its peak memory (MB)", "Solve and gradient (ms)", "Their memory (MB)"
        tables.header("The usual size / ten times that", "Model", *columns)
        for name in arguments.names or LARGE:
            grow(name)
        return
    columns = "Time (ms)", "First call (s)", "Error in x", "Gradient error", "Clarabel (ms)", "Speed-up"
    tables.header("didiff / cvxpylayers", "Model", *columns)
    speed_ups = {name: compare(name, arguments.limit) for name in arguments.names or NAMES}
    if large := [speed_ups[name] for name in LARGE if name in speed_ups]:
        print(f"\nOn the large models, the geometric mean of the speed-ups is {statistics.geometric_mean(large):.1f}.")


if __name__ == "__main__":
    main()
