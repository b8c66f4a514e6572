"""One process of `versions`: times a workload's solve and gradient with whichever didiff comes first on the path.

It makes one call for each line of its input, and prints the seconds that the call took. The first includes tracing and
compilation.
"""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np

import didiff as dd
from benchmarks import layers, workloads


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=workloads.WORKLOADS)
    parser.add_argument("tree", type=Path, help="the folder from which didiff must have been imported")
    parser.add_argument("--cache", help="a folder for JAX's disk cache. With it, the solve has throw=False")
    options = parser.parse_args()
    if Path(dd.__file__).resolve().parents[1] != options.tree.resolve():
        sys.exit(f"didiff was imported from {dd.__file__}, not from {options.tree}")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", bool(options.cache))
    jax.config.update("jax_compilation_cache_dir", options.cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    arrays, graph = workloads.split(workloads.WORKLOADS[options.workload]())
    w = np.random.default_rng(0).standard_normal(arrays["q"].shape)
    arguments = jax.block_until_ready(jax.device_put((arrays, w)))

    def layer(arrays):
        return dd.solve(workloads.problem(arrays | graph), throw=not options.cache).x

    solve_with_gradient = layers.with_gradient(layers.over_batch(layer))
    for _ in sys.stdin:
        start = time.perf_counter()
        _, gradient = jax.block_until_ready(solve_with_gradient(*arguments))
        seconds = time.perf_counter() - start
        if not np.any(gradient):
            sys.exit("the gradient is zero, so the solve failed")
        print(seconds, flush=True)


if __name__ == "__main__":
    main()
