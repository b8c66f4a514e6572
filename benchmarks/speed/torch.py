"""The PyTorch layer: a training run beside cvxpylayers, and what the bridge adds to a step."""

import os
import resource
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import torch

import didiff.cvxpy
import didiff.torch
from benchmarks.manual import Figure
from problems.cvxpy.models import draw
from problems.torch.training import train

BATCH = 8  # A small solve hides none of the bridge.
ROUNDS, STEPS_IN_A_ROUND = 40, 25
STEPS = 5000


def training() -> Figure:
    runs = {
        "cvxpylayers on diffcp": ("cvxpylayers.torch", "DIFFCP"),
        "cvxpylayers on Moreau, its default": ("cvxpylayers.torch", None),
        "didiff, first run": ("didiff.torch", None),
        "didiff, later runs": ("didiff.torch", None),
    }
    with tempfile.TemporaryDirectory() as folder:
        for title, (module, solver) in runs.items():
            run = train(module, Path(folder), samples=1000, epochs=5, solver=solver)
            yield {"Layer": title, "Time (s)": run["seconds"], "Last epoch's loss": f"{run['losses'][-1]:.4f}"}


def _milliseconds(step: Callable) -> float:
    start = time.process_time()
    for _ in range(STEPS_IN_A_ROUND):
        step()
    return 1e3 * (time.process_time() - start) / STEPS_IN_A_ROUND


def _resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def steps() -> Figure:
    # Both sides are compiled alike. A kept program would otherwise start as a quick build, and be compiled again on the
    # way. XLA reads its flags when it is first used.
    older_generator = "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
    os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=1 {older_generator}".strip()
    model, logits = draw("sparsemax"), np.random.default_rng(0).normal(0, 0.3, (BATCH, 20))
    arguments, tensor = (model.problem, model.parameters, model.outputs), torch.tensor(logits, requires_grad=True)
    in_jax, array = didiff.cvxpy.CvxpyLayer(*arguments, throw=False), jnp.asarray(logits)
    jitted = jax.jit(jax.value_and_grad(lambda logits: jnp.square(in_jax(logits)[0]).sum()))
    for title, module in {
        "`CvxpyLayer`": didiff.torch.CvxpyLayer(*arguments),
        "`wrap`": didiff.torch.wrap(in_jax),
    }.items():

        def step(module=module) -> None:
            module(tensor)[0].square().sum().backward()

        pair = step, lambda: jax.block_until_ready(jitted(array))
        rounds = [list(map(_milliseconds, pair)) for _ in range(1 + ROUNDS)][1:]
        ours, alone = map(statistics.median, zip(*rounds, strict=True))
        before = _resident_megabytes()
        for _ in range(STEPS):
            step()
        growth = {f"Memory gained in {STEPS:,} steps (MB)": f"{_resident_megabytes() - before:.1f}"}
        yield {"Module": title, "A step (ms)": ours, "More than under `jax.jit` (ms)": ours - alone} | growth
