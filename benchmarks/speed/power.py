"""Dispatch and all marginal emission rates: in Python beside PyPSA, and as the whole command."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.manual import ROOT, Figure, Phrase, Row, number
from benchmarks.race import error, peak_gigabytes, race, timed
from didiff import power
from problems import data
from problems.power import networks

BUSES, GENERATORS = 10_000, 2_000


def _dispatch_and_rates(network: power.Network) -> tuple[float, np.ndarray]:
    """`dispatch` starts from cold on every call, and only the rates start from it."""
    return float(power.dispatch(network).cost), power.marginal_emissions(network)


def beside_pypsa() -> Figure:
    networks.hush()
    rts = networks.rts(0.10)
    cases = {
        "RTS-GMLC, 120 hours, 10% storage": (rts, networks.as_pypsa(rts)),
        "scigrid-de, 24 hours": networks.scigrid(),
    }
    for title, (network, twin) in cases.items():
        solvers = {
            "PyPSA": lambda network, twin: lambda: (networks.cost_by_pypsa(twin), None),
            "didiff": lambda network, twin: partial(_dispatch_and_rates, network),
        }
        theirs, ours = race(solvers, network, twin).values()
        times = {"First call (s)": ours.first, "Later calls (s)": ours.ms / 1e3, "PyPSA (s)": theirs.ms / 1e3}
        yield {"Network": title} | times | {"Costs differ by": error(ours.x, theirs.x)}


def year() -> Figure:
    networks.hush()
    _, seconds = timed(_dispatch_and_rates, networks.rts(0.10, hours=None))
    yield from (Phrase("seconds", number(seconds)), Phrase("peak", number(peak_gigabytes())))


def _command(folder: str, *options: str) -> Row:
    """`folder` takes the command's output and its kept programs."""
    arguments = [sys.executable, "-m", "didiff.cli", "emissions", *options, "--quiet"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "DIDIFF_CACHE": str(Path(folder, "programs"))}
    process = subprocess.Popen(arguments, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    (_, status, usage), seconds = timed(os.wait4, process.pid, 0)  # which measures this process alone
    if status:
        raise RuntimeError(f"`didiff emissions {' '.join(options)}` failed.")
    return {"Time (s)": seconds, "Peak memory (GB)": 1024e-9 * usage.ru_maxrss}


def command() -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        for title in "RTS-GMLC, 120 hours, 10% storage", "The same again, with the programs kept":
            yield {"Run": title} | _command(
                folder, str(data.folder() / "rts-gmlc"), "--hours", "120", "--storage", "10%"
            )
        factors = np.random.default_rng(1).choice([0.0, 0.37, 0.6, 0.98], GENERATORS)
        rows = "".join(f"gen{place},{factor}\n" for place, factor in enumerate(factors, 1))
        Path(folder, "factors.csv").write_text(f"generator,t_per_mwh\n{rows}")
        for rating in 1.0, 0.56:
            Path(folder, "large.m").write_text(networks.large_case(BUSES, GENERATORS, rating))
            row = _command(folder, "large.m", "--factors", "factors.csv", "--no-cache")
            congested = Path(folder, "emissions", "congestion.csv").read_text().count("\nline,")
            yield {"Run": f"A synthetic case of {BUSES:,} buses, with {congested} congested lines"} | row
