"""The files that `didiff emissions` writes. Their names and columns are a stored format: see docs/power.md."""

import contextlib
import csv
import dataclasses
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from didiff.power._dispatch import SHED_TOLERANCE
from didiff.power._messages import import_extra
from didiff.power._network import Network
from didiff.power._result import Dispatch

FILES = ("marginal_emissions.csv", "snapshots.csv", "marginal_emissions.png", "summary.txt")


@dataclasses.dataclass(frozen=True)
class Report:
    network: Network
    dispatch: Dispatch
    rates: np.ndarray
    method: str
    warnings: Sequence[str]

    def summary(self) -> str:
        network, dispatch = self.network, self.dispatch
        energy = np.asarray(network.weights)[:, None] * np.maximum(np.asarray(network.demand), 0.0)
        shed = float(network.weights @ self._shed().sum(axis=1))
        low, high = np.percentile(self.rates, [10, 90]).round(3) + 0.0
        rows = {
            "Network": f"{network.name}: {len(network.buses):,} buses, {len(network.generators.names):,} generators, "
            f"{len(network.storage.names):,} storage units",
            "Snapshots": f"{len(network.times):,}, from {network.times[0]} to {network.times[-1]}",
            "Demand": f"{energy.sum():,.0f} MWh, of which {shed:,.6g} MWh shed",
            "Cost": f"{dispatch.cost:,.2f}",
            "Emissions": f"{dispatch.emissions:,.1f} t CO2",
            "Method": self.method,
            "Marginal rate": f"{low:.3f} to {high:.3f} t/MWh (10th to 90th percentile)",
        }
        if energy.any():
            rows["Emissions"] += f", {dispatch.emissions / energy.sum():.3f} t/MWh of demand"
            rows["Marginal rate"] += f", {np.average(self.rates, weights=energy):.3f} weighted by demand"
        return "\n".join(f"{label:<15}{text}" for label, text in rows.items())

    def write(self, folder: Path) -> None:
        """Write all of `FILES` into `folder`, or leave it as it was."""
        network, dispatch, shed = self.network, self.dispatch, self._shed()
        times, buses = [_text(time) for time in network.times], [_text(bus) for bus in network.buses]
        by_bus = np.stack([self.rates, dispatch.prices, network.demand, shed], axis=-1)
        by_time = np.column_stack([network.weights, network.demand.sum(1), shed.sum(1), dispatch.snapshot_emissions])
        with _all_or_nothing(folder) as staging:
            rates, snapshots, picture, summary = (staging / name for name in FILES)
            _write_table(
                rates,
                ["time", "bus", "marginal_emissions_t_per_mwh", "price_per_mwh", "demand_mw", "shed_mw"],
                (
                    [time, bus, *_numbers(values)]
                    for time, hour in zip(times, by_bus, strict=True)
                    for bus, values in zip(buses, hour, strict=True)
                ),
            )
            _write_table(
                snapshots,
                ["time", "weight_h", "demand_mw", "shed_mw", "emissions_t"],
                ([time, *_numbers(values)] for time, values in zip(times, by_time, strict=True)),
            )
            self._draw(picture)
            lines = [self.summary(), *(f"{'Warning':<15}{warning}" for warning in self.warnings)]
            summary.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def _shed(self) -> np.ndarray:
        return np.where(self.dispatch.shed > SHED_TOLERANCE, self.dispatch.shed, 0.0)

    def _draw(self, path: Path) -> None:
        network = self.network
        figure = import_extra("matplotlib.figure", "The heat map").Figure(figsize=(11, 6.5), layout="constrained")
        axes = figure.subplots()
        # Behind a congested line a few rates can be many times any generator's, and would wash out all the others.
        low, high = np.percentile(self.rates, [1, 99])
        low, high = min(low, 0.0), max(high, low + 0.01, 0.01)
        below, above = self.rates.min() < low - 1e-6, self.rates.max() > high + 1e-6
        image = axes.imshow(self.rates.T, aspect="auto", cmap="magma_r", vmin=low, vmax=high)
        extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
        figure.colorbar(image, extend=extend, label="Marginal emissions (t CO$_2$/MWh)")
        hours, buses = _ticks(len(network.times), 8), _ticks(len(network.buses), 50)
        labels = [_short(network.times[hour]) for hour in hours]
        axes.set_xticks(hours, labels, rotation=20, ha="right", fontsize=8, parse_math=False)
        axes.set_yticks(buses, [_short(network.buses[bus]) for bus in buses], fontsize=6, parse_math=False)
        axes.set(xlabel="Snapshot", ylabel="Bus")
        axes.set_title(f"{network.name}: {self.method}", parse_math=False)
        figure.savefig(path, dpi=130)


def check_destination(folder: Path) -> None:
    """Fail now, rather than after a long solve, if the report could not be written."""
    import_extra("matplotlib.figure", "The heat map")
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"The output goes into a folder, but {existing} is a file.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise PermissionError(f"Cannot write to {existing}.")
    for name in FILES:
        if (folder / name).is_dir():
            raise IsADirectoryError(f"Cannot write {folder / name}: a folder has that name.")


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


def _write_table(path: Path, header: list[str], rows: Iterable[list[str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(rows)


def _text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the name as a formula, and can always be undone."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", "'")) or name.startswith(("\t", "\r")) else name


def _numbers(values: np.ndarray) -> list[str]:
    return [f"{value:z.6f}" for value in values.tolist()]


def _ticks(count: int, most: int) -> range:
    return range(0, count, -(-count // most))


def _short(label: str) -> str:
    return label if len(label) <= 24 else f"{label[:23]}\N{HORIZONTAL ELLIPSIS}"
