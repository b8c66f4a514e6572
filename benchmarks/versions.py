"""This checkout's time over a git revision's, for a solve and its gradient on the five workloads.

Each version runs in a new process, on this checkout's workloads. They take turns, since a machine's speed drifts.
"""

import argparse
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

from benchmarks.manual import ROOT, table

ROUNDS = 24
NAMES = "allocation", "wide", "fleet", "chain", "layer"


@cache
def _prepared(tree: str, name: str) -> partial:
    """Nothing has imported didiff yet, so it comes from `tree`."""
    sys.path.insert(0, tree)
    import jax

    import didiff
    from benchmarks.race import timed
    from problems.qp import layers, reference, workloads

    assert didiff.__file__.startswith(tree), didiff.__file__
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    data = workloads.WORKLOADS[name]()
    arguments = jax.block_until_ready(jax.device_put((workloads.split(data)[0], reference.weights(data))))
    return partial(timed, layers.with_gradient(layers.as_qp(data)), *arguments)


def _seconds(tree: str, name: str) -> float:
    return _prepared(tree, name)()[1]


def ratios(old: str, name: str) -> dict[str, float]:
    start = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))
    with start() as theirs, start() as ours:
        order, seconds = [(theirs, old), (ours, str(ROOT))], {theirs: [], ours: []}
        for _ in range(1 + ROUNDS):
            for pool, tree in order:
                seconds[pool].append(pool.submit(_seconds, tree, name).result())
            order.reverse()  # so that a steady drift cancels
    later = statistics.median(seconds[ours][1:]) / statistics.median(seconds[theirs][1:])
    return {"First call": seconds[ours][0] / seconds[theirs][0], "Later calls": later}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="a commit, tag or branch")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES, help="just these workloads")
    options = parser.parse_args()
    archive = subprocess.run(["git", "archive", options.revision, "didiff"], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        parser.error(f"git cannot unpack the revision {options.revision!r}")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        rows = {name: ratios(folder, name) for name in options.only}
    columns = "First call", "Later calls"
    rows["geometric mean"] = {key: statistics.geometric_mean(row[key] for row in rows.values()) for key in columns}
    print(table([{"Problem": name} | {key: f"{row[key]:.2f}" for key in columns} for name, row in rows.items()]))


if __name__ == "__main__":
    main()
