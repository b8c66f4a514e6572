"""The PyTorch layer: a training run beside cvxpylayers, what the bridge adds to a step, and memory over many steps."""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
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
from benchmarks import cvxpy_models, options, tables

SCRIPT = Path(__file__).with_name("torch_training.py")
SAMPLES, EPOCHS = 1000, 5  # in batches of 64, so that the last has 40
BATCH = 8  # of the steps that are timed singly: a small solve hides none of the bridge
ROUNDS, STEPS_IN_A_ROUND = 40, 25
STEPS = 5000

Step = Callable[[], object]


def train(module: str, folder: Path, samples: int = SAMPLES, epochs: int = EPOCHS) -> dict:
    """Run the training script in a new process, with the layer of this module. `folder` keeps didiff's programs."""
    script = SCRIPT.read_text(encoding="utf-8").replace("from cvxpylayers.torch import", f"from {module} import")
    environment = os.environ | {"DIDIFF_CACHE": str(folder)}
    start = time.perf_counter()
    command = [sys.executable, "-c", script, str(samples), str(epochs)]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1]) | {"process": time.perf_counter() - start}


def training() -> None:
    columns = "Last epoch's loss", "Time (s)", "Speed-up", "Processor time (s)", "With start and imports (s)"
    tables.header(f"{EPOCHS} epochs of {SAMPLES:,} samples, from building the layer on", "Layer", *columns)
    runs = {"cvxpylayers": "cvxpylayers", "didiff, first process": "didiff", "didiff, second process": "didiff"}
    with tempfile.TemporaryDirectory() as folder:
        theirs = None
        for name, package in runs.items():
            run = train(f"{package}.torch", Path(folder))
            theirs = theirs or run["wall"]
            figures = run["wall"], theirs / run["wall"], run["processor"], run["process"]
            tables.row(name, f"{run['losses'][-1]:.5f}", *(f"{figure:.1f}" for figure in figures))


def _steps(ours: Callable, in_jax: Callable) -> tuple[Step, Step]:
    """A loss and its gradient through a PyTorch module, and the same as one program under `jax.jit`."""
    logits = np.random.default_rng(0).normal(0, 0.3, (BATCH, 20))
    tensor = torch.tensor(logits, requires_grad=True)
    compiled = jax.jit(jax.value_and_grad(lambda logits: jnp.square(in_jax(logits)[0]).sum()))
    array = jnp.asarray(logits)
    return lambda: ours(tensor)[0].square().sum().backward(), lambda: jax.block_until_ready(compiled(array))


def _models() -> dict[str, tuple[Step, Step]]:
    model = cvxpy_models.draw("sparsemax")
    arguments = model.problem, model.parameters, model.outputs
    in_jax = didiff.cvxpy.CvxpyLayer(*arguments, throw=False)
    return {
        "CvxpyLayer": _steps(didiff.torch.CvxpyLayer(*arguments), in_jax),
        "wrap": _steps(didiff.torch.wrap(in_jax), in_jax),
    }


def _milliseconds(step: Step) -> float:
    start = time.process_time()
    for _ in range(STEPS_IN_A_ROUND):
        step()
    return 1e3 * (time.process_time() - start) / STEPS_IN_A_ROUND


def _resident_megabytes() -> float:
    """As Linux reports it."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def steps() -> None:
    # Both sides are compiled alike. A kept program would otherwise start as a quick build, and be compiled again on the
    # way. XLA reads its flags when it is first used.
    older_generator = "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
    os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=1 {older_generator}".strip()
    os.environ["DIDIFF_CACHE"] = ""
    jax.config.update("jax_enable_x64", True)
    models = _models()

    title = f"Processor time of a step of sparsemax on a batch of {BATCH} (ms)"
    tables.header(title, "Module", "In PyTorch", "Under jax.jit", "Added")
    for name, pair in models.items():
        rounds = [list(map(_milliseconds, pair)) for _ in range(1 + ROUNDS)][1:]
        ours, jitted = map(statistics.median, zip(*rounds, strict=True))
        tables.row(name, f"{ours:.2f}", f"{jitted:.2f}", f"{ours - jitted:.2f}")

    tables.header("Resident memory after so many further steps (MB)", "Module", *map(str, range(0, STEPS + 1, 1000)))
    for name, (step, _) in models.items():
        sizes = [_resident_megabytes()]
        for _ in range(STEPS // 1000):
            for _ in range(1000):
                step()
            sizes.append(_resident_megabytes())
        tables.row(name, *(f"{size:.1f}" for size in sizes))


PARTS = {"training": training, "steps": steps}  # in this order, since `steps` sets XLA's flags


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}, by default all")
    chosen = parser.parse_args().parts
    options.check_names(parser, chosen, PARTS)
    for name, part in PARTS.items():
        if name in chosen or not chosen:
            part()


if __name__ == "__main__":
    main()
