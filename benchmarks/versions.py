"""This checkout beside a git revision, on the five workloads.

    python -m benchmarks.versions da39127 [--only chain layer] [--parts first later] [--repeats 3]

Each time covers a solve and its gradient, and is taken in a new process. The two versions take turns, since a
machine's speed drifts. Both run this checkout's workloads. A ratio below 1 means that this checkout is faster.

parts:
  first    the first call: tracing, compilation and one run
  cached   the same with JAX's disk cache filled, and throw=False
  later    the median of later calls
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks import tables
from benchmarks.workloads import WORKLOADS

CHECKOUT = Path(__file__).resolve().parents[1]
PARTS = {"first": "First call", "cached": "First call, with the disk cache filled", "later": "Later calls"}

# Makes one call in a worker, and returns its seconds.
Call = Callable[[], float]


class Times(NamedTuple):
    """Median seconds."""

    revision: float
    checkout: float

    @property
    def ratio(self) -> float:
        return self.checkout / self.revision


def unpack(revision: str, folder: Path) -> None:
    """The package alone, so that `benchmarks` still comes from this checkout."""
    archive = subprocess.run(["git", "archive", revision, "didiff"], cwd=CHECKOUT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"git cannot unpack the revision {revision!r}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


@contextmanager
def worker(tree: Path, workload: str, cache: str | None = None) -> Iterator[Call]:
    """A new process with the didiff in `tree`. It ends when its input is closed."""
    # -P keeps the working directory, which may hold another didiff, off the path.
    command = [sys.executable, "-P", "-m", "benchmarks.versions_worker", workload, str(tree)]
    command += ["--cache", cache] if cache else []
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tree), str(CHECKOUT)])}
    with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as child:

        def call() -> float:
            child.stdin.write(b"\n")
            if not (reply := child.stdout.readline()):
                sys.exit(f"{workload} failed with the didiff in {tree}")
            return float(reply)

        yield call


def in_turns(revision: Call, checkout: Call, rounds: int) -> Times:
    """Each round reverses the order of the one before, so that a steady drift cancels."""
    seconds = {revision: [], checkout: []}
    order = [revision, checkout]
    for _ in range(rounds):
        for call in order:
            seconds[call].append(call())
        order.reverse()
    return Times(statistics.median(seconds[revision]), statistics.median(seconds[checkout]))


def first_call(tree: Path, workload: str, cache: str | None = None) -> float:
    with worker(tree, workload, cache) as call:
        return call()


def cached_calls(old: Path, workload: str, repeats: int) -> Times:
    with tempfile.TemporaryDirectory() as old_cache, tempfile.TemporaryDirectory() as new_cache:
        calls = lambda: first_call(old, workload, old_cache), lambda: first_call(CHECKOUT, workload, new_cache)
        in_turns(*calls, rounds=1)  # fills the caches
        return in_turns(*calls, repeats)


def measure(old: Path, workload: str, parts: list[str], repeats: int, rounds: int) -> dict[str, Times]:
    times = {}
    with ExitStack() as stack:
        # The processes that make first calls stay alive, and the last pair goes on to make the later calls.
        alive: dict[Path, Call] = {}

        def start(tree: Path) -> float:
            alive[tree] = stack.enter_context(worker(tree, workload))
            return alive[tree]()

        if "first" in parts or "later" in parts:
            times["first"] = in_turns(lambda: start(old), lambda: start(CHECKOUT), repeats if "first" in parts else 1)
        if "later" in parts:
            times["later"] = in_turns(alive[old], alive[CHECKOUT], rounds)
    if "cached" in parts:
        times["cached"] = cached_calls(old, workload, repeats)
    return times


def report(revision: str, parts: list[str], results: dict[str, dict[str, Times]]) -> None:
    for part in parts:
        # With a filled cache, the wait that is saved is that of the revision's first call without one.
        against_cold = part == "cached" and "first" in parts
        columns = ["Ratio"] + [f"Over the first call at {revision}"] * against_cold
        tables.header(PARTS[part], "Problem", f"{revision} (s)", "This checkout (s)", *columns)
        all_ratios = []
        for workload, times in results.items():
            ratios = [times[part].ratio]
            if against_cold:
                ratios.append(times[part].checkout / times["first"].revision)
            tables.row(workload, *(f"{seconds:.3g}" for seconds in times[part]), *(f"{ratio:.2f}" for ratio in ratios))
            all_ratios.append(ratios)
        means = [statistics.geometric_mean(column) for column in zip(*all_ratios, strict=True)]
        tables.row("geometric mean", "", "", *(f"{mean:.2f}" for mean in means))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("revision", help="a commit, tag or branch")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), help="just these workloads")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="just these parts")
    parser.add_argument("--repeats", type=int, default=1, help="first calls of each version")
    parser.add_argument("--rounds", type=int, default=24, help="later calls of each version")
    options = parser.parse_args()
    if min(options.repeats, options.rounds) < 1:
        parser.error("--repeats and --rounds must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        unpack(options.revision, Path(folder))
        results = {
            workload: measure(Path(folder), workload, options.parts, options.repeats, options.rounds)
            for workload in options.only
        }
    report(options.revision, options.parts, results)


if __name__ == "__main__":
    main()
