"""All that `didiff emissions` finds out about a network, and its files."""

import contextlib
import dataclasses
import functools
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal

import numpy as np

from didiff._programs.kept import Kept
from didiff.power import _figures, _tables
from didiff.power._checks import check
from didiff.power._components import reordered
from didiff.power._dispatch import screened, under_transformation
from didiff.power._findings import Findings
from didiff.power._groups import Groups, groups_of
from didiff.power._marginal import (
    Factors,
    Method,
    carrier_factors,
    checked,
    kept_task,
    require_factors,
    static_totals,
    totals_at_once,
)
from didiff.power._messages import import_extra
from didiff.power._network import Network
from didiff.power._redispatch import Redispatch
from didiff.power._result import Start, solve
from didiff.power._summary import labelled, summary_of
from didiff.power._trials import Trials, checked_additions, movement

_WRITERS = {
    "marginal_emissions.csv": _tables.write_rates,
    "snapshots.csv": _tables.write_snapshots,
    "marginal_mix.csv": _tables.write_mix,
    "dispatch.csv": _tables.write_dispatch,
    "congestion.csv": _tables.write_congestion,
    "flows.csv": _tables.write_flows,
    "marginal_emissions.png": _figures.draw_rates,
    "over_time.png": _figures.draw_panels,
}
_SUMMARY = "summary.txt"
FILES = (*_WRITERS, _SUMMARY)


class Report:
    """Dispatch a network, and find its marginal emissions and marginal mix, as `didiff emissions` does.

    `omega` and `guess` are as for `marginal_emissions`, and `static` gives `static_marginal_emissions`. The mix is
    found by the same method as the rates, and so explains them. The results are `dispatch`, `rates` and `mix`.

    `add` maps names of buses to MW of further demand in each snapshot. The network is dispatched again with it, and
    `added` holds the change in emissions and cost beside what the rates predict. All else is of the network as given.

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
        add: Mapping[str, float] | None = None,
    ) -> None:
        require_factors(network)
        if under_transformation(network):
            raise ValueError("A Report needs concrete values. Under jit or grad, use marginal_emissions.")
        if static and omega is not None:
            raise ValueError("omega and static are two different approximations. Choose one.")
        check(network)  # the dispatch does so too, but only after the storage has been reordered
        demand = {} if add is None else checked_additions(network, add)
        folder = None if cache is None else Path(cache)

        # The buses of storage are part of a compiled program. In their order, the same sites share one.
        order = np.argsort(network.storage.bus, kind="stable")
        ordered = dataclasses.replace(network, storage=reordered(network.storage, order))
        self._findings, with_more = _find(ordered, Method(omega, guess), static, folder)
        self._trials = Trials(self._findings, with_more)
        self._summary: str | None = None

        found, as_given = self._findings.dispatch, np.argsort(order)
        self.dispatch = dataclasses.replace(
            found, storage_output=found.storage_output[:, as_given], storage_level=found.storage_level[:, as_given]
        )
        self.rates, self.mix = self._findings.rates, self._findings.mix
        self.added = self._trials.added(demand) if demand else None

    def summary(self) -> str:
        """The first call dispatches up to three times more, to try the extreme rates and see which units move."""
        if self._summary is None:
            self._summary = summary_of(self._findings, self._trials, self.added)
        return self._summary

    def write(self, folder: str | os.PathLike[str], warnings: Iterable[str] = ()) -> list[Path]:
        """Write all the files into `folder`, or leave it as it was. `warnings` go below the summary."""
        self.check_folder(folder)
        summary = self.summary()
        with _all_or_nothing(Path(folder)) as staging:
            for name, writer in _WRITERS.items():
                writer(self._findings, staging / name)
            lines = [summary, *(labelled("Warning", warning) for warning in warnings)]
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


def _find(network: Network, method: Method, static: bool, folder: Path | None) -> tuple[Findings, Redispatch]:
    """The findings, and a way to dispatch the network again."""
    groups = groups_of(network)
    carriers, factors = _factors(network, groups)
    task = Kept(solve, folder) if static else kept_task(factors, method, folder)
    dispatch_only = task if static else functools.partial(task, reverse=np.array(False))
    with_passes = functools.partial(task, reverse=np.array(True))
    passes_come_later = static or groups.rest is not None
    settled = screened(dispatch_only if passes_come_later else with_passes, network, None)
    with_more = Redispatch(network, settled, dispatch_only, folder)

    # Where the mix cannot have a column for every carrier, a trial tells which ones deserve one.
    if groups.rest is not None:
        groups = groups_of(network, movement(network, settled.solved.result, with_more))
        carriers, factors = _factors(network, groups)

    if static:
        differentiate = functools.partial(totals_at_once, folder=folder)
        totals = static_totals(network, settled.solved.result, factors, differentiate)
    else:
        if groups.rest is not None:
            regrouped = functools.partial(with_passes, factors=factors)
            settled = screened(regrouped, network, Start(settled.limits()))
        totals = checked(network, settled.solved).derivative

    mix = dict(zip(carriers, np.asarray(totals[1:]), strict=True))
    if groups.rest is not None:
        mix[groups.rest] = mix.pop(groups.rest)  # as the last column
    description = _method(method.omega, method.guess, static)
    return Findings(network, settled, np.asarray(totals[0]), mix, groups, description), with_more


def _factors(network: Network, groups: Groups) -> tuple[list[str], Factors]:
    """The columns of the mix, and the factors that count CO2 and then each column's MWh."""
    carriers, counts = carrier_factors(network, groups.labels)
    co2 = np.asarray(network.segments.co2)
    return carriers, np.concatenate([co2[None], np.broadcast_to(counts, (len(carriers), *co2.shape))])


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
