"""Problems written as blocks, beside other solvers. A time covers the solve and the gradient of w.x in q."""

import os
import platform
import statistics
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

from benchmarks.manual import Figure, Phrase, Row, number, span
from benchmarks.race import Entry, Run, compiled, error, peak_gigabytes, race, timed
from benchmarks.speed import picture, rivals
from problems.conic import clarabel_form
from problems.conic import reference as conic_reference
from problems.conic.workloads import WORKLOADS as CONIC
from problems.corners import workloads as with_corners
from problems.qp import layers, reference, shared_workloads
from problems.qp.reference import Reference, relative_error
from problems.qp.workloads import WORKLOADS, Data, allocation, chain, fleet, layer, split, wide
from problems.smooth import log_utility

PIQP = "PIQP, solve alone"
SPARSE = {PIQP: rivals.piqp_alone, "PIQP + SciPy LU": rivals.piqp_with_lu, "Moreau": rivals.moreau_layer}
DENSE = {
    "cvxpylayers on diffcp": rivals.cvxpylayers_layer,
    "qpax": rivals.qpax_layer,
    "jaxopt": rivals.jaxopt_layer,
    "Dense PIQP, solve alone": partial(rivals.piqp_alone, dense=True),
}


def machine() -> Figure:
    processor = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t: ")
    packages = "jax", "piqp", "clarabel", "moreau", "cvxpy", "cvxpylayers", "qpax", "jaxopt", "torch", "pypsa"
    yield Phrase("processor", f"{os.cpu_count()} cores of {processor or platform.machine()}")
    yield Phrase(
        "versions", ", ".join([f"Python {platform.python_version()}", *(f"{p} {version(p)}" for p in packages)])
    )


def _didiff(data: Data, w: np.ndarray, layer: layers.Layer | None = None) -> Run:
    return compiled(layers.with_gradient(layer or layers.as_qp(data)), split(data)[0], w)


def _title(name: str, data: Data) -> str:
    *batch, count, n = data["q"].shape
    return f"{name}, {''.join(f'a batch of {size} of ' for size in batch)}{count:,} x {n}"


def _against(rivals: dict, name: str, data: Data) -> tuple[Row, dict[str, Entry], dict[str, float]]:
    """A row with each solver's time and gradient error; the entries; and those errors."""
    w = reference.weights(data)
    entries, exact = race({"didiff": _didiff} | rivals, data, w), reference.solve(data, w).gradient
    errors = {who: relative_error(one.gradient, exact) for who, one in entries.items() if one.gradient is not None}
    cells = {who: number(one.ms) + (f"; {errors[who]:.0e}" if who in errors else "") for who, one in entries.items()}
    return {"Problem, blocks x variables": _title(name, data)} | cells, entries, errors


def workloads() -> Figure:
    speed_ups, firsts, worst = [], [], 0.0
    for name, make in WORKLOADS.items():
        row, entries, errors = _against(SPARSE, name, make())
        speed_ups.append(entries[PIQP].ms / entries["didiff"].ms)
        firsts.append(entries["didiff"].first)
        worst = max(worst, errors["didiff"])
        yield row | {"Speed-up over PIQP's solve": speed_ups[-1], "didiff's first call (s)": firsts[-1]}
    yield Phrase("mean", number(statistics.geometric_mean(speed_ups)))
    yield from (Phrase("speed_ups", span(speed_ups)), Phrase("first", span(firsts)), Phrase("error", f"{worst:.0e}"))


def peers() -> Figure:
    """At sizes that the solvers of one dense matrix can finish. The last two have nothing to split."""
    single = {key: value for key, value in allocation(1, n=200).items() if key not in "HdFe"}
    problems = dict(allocation=allocation(40), wide=wide(8), fleet=fleet(16), chain=chain(50), layer=layer(batch=16))
    results = {}
    for name, data in (problems | dict(coupled=allocation(50, rows=150), single=single)).items():
        row, entries, errors = _against(SPARSE | DENSE, name, data)
        results[_title(name, data)] = {who: (entries[who].ms, miss) for who, miss in errors.items()}
        yield row
    picture.draw(results)


def _beside(name: str, data: Data, layer: layers.Layer, exact: Reference, rivals: dict[str, Run]) -> Row:
    """didiff beside the fastest of some solvers that give x alone."""
    solvers = {who: lambda run=run: lambda: (np.array(run()), None) for who, run in rivals.items()}
    entries = race({"didiff": partial(_didiff, data, reference.weights(data), layer)} | solvers)
    ours, best = entries.pop("didiff"), min(entries, key=lambda who: entries[who].ms)
    return {
        "Problem, blocks x variables": _title(name, data),
        "didiff (ms)": ours.ms,
        "Errors in x; gradient": f"{error(ours.x, exact.x)}; {error(ours.gradient, exact.gradient)}",
        "First call (s)": ours.first,
        "Solve alone (ms)": f"{best}: {number(entries[best].ms)}",
        "Its error in x": error(entries[best].x, exact.x),
        "Speed-up": entries[best].ms / ours.ms,
    }


def cones() -> Figure:
    rows = []
    for name, make in CONIC.items():
        data, layer, central = make()
        form, exact = clarabel_form.standard(central), conic_reference.solve(central, reference.weights(data))
        rows.append(_beside(name, data, layer, exact, {"Clarabel": lambda form=form: clarabel_form.solve(form).x}))
        yield rows[-1]
    yield Phrase("speed_ups", span(row["Speed-up"] for row in rows))
    yield Phrase("first", span(row["First call (s)"] for row in rows))
    data = log_utility.generate(10_000)
    form, exact = log_utility.standard(data), log_utility.exact(data, reference.weights(data))
    clarabel = {"Clarabel": lambda: clarabel_form.solve(form).x[: data["q"].size]}
    yield _beside("log utility", data, log_utility.layer, exact, clarabel)


def shared() -> Figure:
    for name, make in shared_workloads.WORKLOADS.items():
        workload = make()
        central = conic_reference.solve(workload.conic(), workload.summed(reference.weights(workload.data)))
        exact = Reference(*(part[workload.columns] for part in central))
        forms = {"PIQP": rivals.piqp_shared(workload)}
        if name == "svm":
            forms["PIQP on the dual"] = rivals.piqp_dual(workload)
        yield _beside(name, workload.data, workload.layer, exact, forms)


def corners() -> Figure:
    for samples, features, weight, forms in with_corners.PROBLEMS:
        fits = {form.__name__: partial(compiled, *with_corners.fit(form, samples, features, weight)) for form in forms}
        (name, ours), *by_hand = race(fits).items()
        for _, entry in by_hand:
            np.testing.assert_allclose([entry.x, entry.gradient], [ours.x, ours.gradient], rtol=1e-6, atol=1e-9)
        best = min(entry.ms for _, entry in by_hand)
        times = {"As written (ms)": ours.ms, "By hand (ms)": best, "Ratio": f"{ours.ms / best:.2f}"}
        yield {"Problem, samples x features": f"{name}, {samples:,} x {features}"} | times


def growth() -> Figure:
    def qp(make, count: int) -> Run:
        return _didiff(data := make(count), reference.weights(data))

    def with_shared(make, count: int) -> Run:
        return _didiff((workload := make(count)).data, reference.weights(workload.data), workload.layer)

    problems = {
        "allocation": (2000, partial(qp, allocation)),
        "chain": (5000, partial(qp, chain)),
        "svm": (20_000, partial(with_shared, shared_workloads.svm)),
        "two_stage": (5000, partial(with_shared, shared_workloads.two_stage)),
        "hinge": (5000, lambda count: compiled(*with_corners.fit(with_corners.hinge, count, 10, 1.0))),
    }
    for name, (count, prepare) in problems.items():
        small, large = race({size: partial(prepare, size) for size in (count, 10 * count)}).values()
        ratios = {"Growth in time": large.ms / small.ms, "Growth in memory": large.bytes / small.bytes}
        yield {"Problem": name, "Size": f"{count:,} to {10 * count:,}"} | ratios | {"MB at last": large.bytes / 1e6}


def million() -> Figure:
    arrays = jax.device_put(allocation(1_000_000, n=4))
    w, both = jax.device_put(reference.weights(arrays)), layers.with_gradient(layers.as_qp(arrays))
    (x, gradient), step = jax.block_until_ready(both(arrays, w)), 1e-7 * w
    (later, _), seconds = timed(both, dict(arrays, q=arrays["q"] + step), w)
    np.testing.assert_allclose(np.vdot(gradient, step), np.vdot(w, later - x), rtol=1e-4)
    yield from (Phrase("seconds", number(seconds)), Phrase("peak", number(peak_gigabytes())))
