"""One very large allocation, in a process of its own so that the peak memory is that of this solve."""

import resource
import sys
from pathlib import Path

import jax
import numpy as np

from benchmarks import layers, race, reference, workloads


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `getrusage` would count the parent's memory too.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(count: int) -> tuple[float, float, float, int]:
    """The time of a call, the error of one slope against finite differences, the first call's time, the peak memory."""
    jax.config.update("jax_enable_x64", True)
    arrays = jax.device_put(workloads.allocation(count, n=4))
    w = jax.device_put(reference.weights(arrays))
    both = layers.with_gradient(layers.as_qp(arrays))
    (x, gradient), first = race.timed(lambda: both(arrays, w))
    step = 1e-7 * w
    moved = dict(arrays, q=arrays["q"] + step)
    (later, _), seconds = race.timed(lambda: both(moved, w))
    return seconds, reference.relative_error(np.vdot(gradient, step), np.vdot(w, later - x)), first, peak_bytes()
