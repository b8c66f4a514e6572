"""All that `didiff emissions` finds out about a network, and its files."""

import contextlib
import functools
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from didiff.power import _figures, _tables
from didiff.power._ahead import AheadOfTime
from didiff.power._dispatch import screened, under_transformation
from didiff.power._findings import Findings
from didiff.power._marginal import Method, carrier_factors, require_factors, static_totals, totals_at_once
from didiff.power._messages import import_extra
from didiff.power._network import Network
from didiff.power._result import solve
from didiff.power._summary import labelled, summary_of

_WRITERS = {
    "marginal_emissions.csv": _tables.write_rates,
    "snapshots.csv": _tables.write_snapshots,
    "marginal_mix.csv": _tables.write_mix,
    "dispatch.csv": _tables.write_dispatch,
    "congestion.csv": _tables.write_congestion,
    "marginal_emissions.png": _figures.draw_heat_map,
    "over_time.png": _figures.draw_over_time,
}
_SUMMARY = "summary.txt"
FILES = (*_WRITERS, _SUMMARY)


class Report:
    """Dispatch a network, and find its marginal emissions and marginal mix, as `didiff emissions` does.

    `omega` and `guess` are as for `marginal_emissions`, and `static` gives `static_marginal_emissions`. The mix is
    found by the same method as the rates, and so explains them. The results are `dispatch`, `rates` and `mix`.

    `cache` is a folder that keeps the compiled program for later runs on the same equipment and as many snapshots.
    Its files are executable code, so nobody else should be able to write to it.
    """

    def __init__(
        self,
        network: Network,
        omega: int | None = None,
        *,
        guess: Literal["zero", "prices"] = "zero",
        static: bool = False,
        cache: str | os.PathLike[str] | None = None,
    ) -> None:
        require_factors(network)
        if under_transformation(network):
            raise ValueError("A Report needs concrete values. Under jit or grad, use marginal_emissions.")
        if static and omega is not None:
            raise ValueError("omega and static are two different approximations. Choose one.")
        carriers, counts = carrier_factors(network)
        co2 = np.asarray(network.segments.co2)
        factors = np.concatenate([co2[None], np.broadcast_to(counts, (len(carriers), *co2.shape))])
        method, folder = Method(omega, guess), None if cache is None else Path(cache)
        differentiate = functools.partial(totals_at_once, folder=folder)
        if static:
            self.dispatch = screened(AheadOfTime(solve, folder), network, None).solved.result
            totals = static_totals(network, self.dispatch, factors, differentiate)
        else:
            solved = differentiate(network, factors, method, None)
            self.dispatch, totals = solved.result, solved.derivative
        self.rates = np.asarray(totals[0])
        self.mix = dict(zip(carriers, np.asarray(totals[1:]), strict=True))
        self._findings = Findings(network, self.dispatch, self.rates, self.mix, _method(omega, guess, static))

    def summary(self) -> str:
        return summary_of(self._findings)

    def write(self, folder: str | os.PathLike[str], warnings: Iterable[str] = ()) -> list[Path]:
        """Write all the files into `folder`, or leave it as it was. `warnings` go below the summary."""
        self.check_folder(folder)
        with _all_or_nothing(Path(folder)) as staging:
            for name, writer in _WRITERS.items():
                writer(self._findings, staging / name)
            lines = [self.summary(), *(labelled("Warning", warning) for warning in warnings)]
            (staging / _SUMMARY).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return [Path(folder, name) for name in FILES]

    @staticmethod
    def check_folder(folder: str | os.PathLike[str]) -> None:
        """Fail now, rather than after a long solve, if a report could not be written there."""
        import_extra("matplotlib.figure", "Drawing the figures")
        folder = Path(folder)
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise NotADirectoryError(f"The output goes into a folder, but {existing} is a file.")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise PermissionError(f"Cannot write to {existing}.")
        for name in FILES:
            if (folder / name).is_dir():
                raise IsADirectoryError(f"Cannot write {folder / name}: a folder has that name.")


def _method(omega: int | None, guess: str, static: bool) -> str:
    if omega is None:
        return "static approximation" if static else "exact"
    return f"one round of Overlap, omega = {omega}" + (", from a guess by prices" if guess == "prices" else "")


@contextlib.contextmanager
def _all_or_nothing(folder: Path) -> Iterator[Path]:
    """A scratch folder whose `FILES` replace those in `folder` together. Other files there are left alone."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".didiff-", dir=folder) as scratch:
        staging, moves = Path(scratch), []
        yield staging
        try:
            for name in FILES:
                for source, target in ((folder / name, staging / f"{name}.old"), (staging / name, folder / name)):
                    if source.exists():
                        os.replace(source, target)
                        moves.append((source, target))
        except BaseException:  # on Windows, for one, a table that is open in a spreadsheet cannot be moved
            for source, target in reversed(moves):
                os.replace(target, source)
            raise
