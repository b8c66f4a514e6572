"""CVXPY models as layers, beside cvxpylayers and beside Clarabel's solve alone."""

import importlib
import os
import statistics
import tempfile
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.manual import Figure, Phrase, Row, number, span
from benchmarks.race import Reported, Run, compiled, in_new_process, race, timed
from problems.cvxpy import reference, sparse
from problems.cvxpy.models import LARGE, NAMES, SMALL, Model, draw
from problems.cvxpy.reference import Probe

OURS, THEIRS = "didiff.cvxpy", "cvxpylayers.jax"
BATCH, LAST_BATCH = 128, 37


def _layer(package: str, model: Model):
    build = importlib.import_module(package).CvxpyLayer
    return build(model.problem, model.parameters, model.outputs, gp=model.gp)


def _jitted(package: str, model: Model) -> Run:
    run = compiled(Probe(model).differentiated(layer := _layer(package, model)), *model.arguments)
    run.layer = layer  # Moreau's callbacks hold their solver only weakly.
    return run


def _clarabel(model: Model) -> Run:
    """The time is the one that Clarabel reports, without CVXPY's own work."""
    reference.assign(model)

    def run() -> Reported:
        model.problem.solve(cp.CLARABEL, gp=model.gp, ignore_dpp=True, warm_start=False)
        return Reported(None, None, model.problem.solver_stats.solve_time)

    return run


def _compared(name: str) -> Row:
    layers = {package: partial(_jitted, package, draw(name)) for package in (OURS, THEIRS)}
    *pair, clarabel = race(layers | {"Clarabel": partial(_clarabel, draw(name))}).values()
    probe, expected = Probe(draw(name)), reference.clarabel(draw(name))
    slope = probe.slope(pair[0].run.executable)
    return {
        "Model": name,
        "Time (ms)": " / ".join(number(one.ms) for one in pair),
        "First call (s)": " / ".join(number(one.first) for one in pair),
        "Error in x": " / ".join(f"{reference.distance(one.x, expected):.0e}" for one in pair),
        "Gradient error": " / ".join(f"{probe.error(one.gradient, slope):.0e}" for one in pair),
        "Clarabel (ms)": clarabel.ms,
        "Speed-up": clarabel.ms / pair[0].ms,
    }


def models() -> Figure:
    importlib.import_module(THEIRS), importlib.import_module(OURS)  # which is no part of a first call
    speed_ups = {}
    for name in NAMES:
        yield (row := _compared(name))
        speed_ups[name] = row["Speed-up"]
    yield Phrase("mean", number(statistics.geometric_mean(speed_ups[name] for name in LARGE)))


def _batch_of(model: Model, size: int) -> list[np.ndarray]:
    """The first parameter differs between the elements, which share the others."""
    first, *others = model.arguments
    return [np.multiply.outer(np.random.default_rng(size).uniform(0.9, 1.1, size), first), *others]


def _with_gradient(layer):
    return jax.value_and_grad(lambda values: jnp.sum(layer(*values)[0] ** 2))


def batches() -> Figure:
    speed_ups = {}
    for name in SMALL:
        model = draw(name)
        ours = partial(compiled, _with_gradient(_layer(OURS, model)), _batch_of(model, BATCH))
        batch, clarabel = race({"didiff": ours, "Clarabel": partial(_clarabel, draw(name))}).values()
        speed_ups[name] = BATCH * clarabel.ms / batch.ms
        yield {"Model": name, "didiff (ms)": batch.ms, "Speed-up": speed_ups[name]}
    yield {"Model": "geometric mean", "Speed-up": statistics.geometric_mean(speed_ups.values())}


def _waits(package: str, name: str, sizes: list[int | None], folder: str) -> list[float]:
    """The seconds for an eager gradient at each batch size, where None is no batch. The first builds the layer."""
    os.environ["DIDIFF_CACHE"] = folder
    jax.config.update("jax_enable_x64", True)
    model, _ = draw(name), importlib.import_module(package)
    layer, building = timed(lambda: [_layer(package, model)])
    inputs = [model.arguments if size is None else _batch_of(model, size) for size in sizes]
    first, *later = (timed(_with_gradient(layer[0]), jax.device_put(values))[1] for values in inputs)
    return [building + first, *later]


def waits() -> Figure:
    columns = "cvxpylayers", "First process", "Second process", f"A batch of {BATCH}", f"Then one of {LAST_BATCH}"
    runs = (THEIRS, [None]), (OURS, [None]), (OURS, [None]), (OURS, [BATCH, LAST_BATCH])
    rows = {}
    for name in SMALL:
        with tempfile.TemporaryDirectory() as folder:
            rows[name] = [s for package, sizes in runs for s in in_new_process(_waits, package, name, sizes, folder)]
        yield {"Model": name} | dict(zip(columns, rows[name], strict=True))
    means = [statistics.geometric_mean(column) for column in zip(*rows.values(), strict=True)]
    yield {"Model": "geometric mean"} | dict(zip(columns, means, strict=True))
    yield from (Phrase(name, number(mean)) for name, mean in zip(("theirs", "first", "second"), means[:3], strict=True))


def _sparse_row(name: str, side: int) -> Row:
    rng = np.random.default_rng(0)
    problem, parameter, variable = sparse.MODELS[name](rng, side)
    (layer,), building = timed(lambda: [_layer(OURS, Model(problem, [variable], {parameter: parameter.value}))])
    both = sparse.differentiated(layer, rng.normal(size=variable.shape))
    run, compiling = timed(compiled, both, parameter.value)
    move, step = rng.normal(size=parameter.shape), 1e-7
    ((here, (x, steps)), gradient), first = timed(run)
    ((there, _), _), seconds = timed(run.executable, parameter.value + step * move)
    slope = np.sum(gradient * move)
    problem.solve(cp.CLARABEL, ignore_dpp=True)  # With its parameter, CVXPY would make a dense matrix of these sizes.
    clarabel = problem.solver_stats.solve_time
    problem.solve(cp.CLARABEL, ignore_dpp=True, **sparse.TIGHTEST)
    errors = np.abs(x - variable.value).max(), abs((there - here) / step - slope) / max(abs(slope), 1)
    return {
        "Model, side": f"{name}, {side}",
        "Steps": int(steps),
        "Errors in x; slope": "; ".join(f"{error:.0e}" for error in errors),
        "Building (s)": building,
        "First call (s)": compiling + first,
        "didiff (s)": seconds,
        "Clarabel (s)": clarabel,
        "Speed-up": clarabel / seconds,
        "MB": run.executable.memory_analysis().temp_size_in_bytes / 1e6,
    }


def grids() -> Figure:
    speed_ups = []
    for name in sparse.MODELS:
        yield (row := _sparse_row(name, 256))
        speed_ups.append(row["Speed-up"])
    yield from (_sparse_row(name, 81) for name in ("anisotropic", "flow"))
    yield from (Phrase("mean", number(statistics.geometric_mean(speed_ups))), Phrase("speed_ups", span(speed_ups)))
