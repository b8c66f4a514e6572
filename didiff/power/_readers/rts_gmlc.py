"""The source data of the RTS-GMLC test system, with its day-ahead series."""

import functools
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from didiff.power._components import Generators, Lines, Links, Storage, compact, static
from didiff.power._csv import Table, folded, read_table
from didiff.power._factors import TONNES_PER_POUND
from didiff.power._messages import listing, warn
from didiff.power._network import Network, shed_cost_above
from didiff.power._readers.buses import Buses
from didiff.power._readers.curves import Curve, convex_envelope, segments_of

_BASE_MVA = 100.0
_STORED = ("storage", "csp")  # unit types that run from a store of energy


def find_source_data(path: Path) -> Path | None:
    folders = (path, path / "SourceData", path / "RTS_Data" / "SourceData")
    return next((folder for folder in folders if (folder / "bus.csv").is_file()), None)


def read_rts_gmlc(folder: Path) -> Network:
    bus, gen, branch = (_table(folder, name) for name in ("bus.csv", "gen.csv", "branch.csv"))
    buses, series = Buses(bus.text("Bus ID"), folder), _Series(folder)
    demand = _demand(bus, series)
    generators, curves = _generators(gen, buses, series)
    segments = segments_of(curves)
    warn(
        "RTS-GMLC: commitment (minimum outputs, start-up costs, minimum up and down times) and reserves are not "
        "modelled. Every unit can run down to zero, on the convex envelope of its heat-rate curve."
    )
    return Network(
        name="RTS-GMLC",
        buses=buses.names,
        times=series.times,
        has_factors=True,
        demand=demand,
        weights=np.ones(len(demand)),
        durations=np.ones(1),
        generators=generators,
        segments=segments,
        lines=_lines(branch, buses),
        links=_links(_table(folder, "dc_branch.csv"), buses),
        storage=_storage(gen, _table(folder, "storage.csv"), buses, series),
        shed_cost=shed_cost_above(segments.cost),
    )


class _Series:
    """The hourly series that timeseries_pointers.csv names. They are in MW already, whatever its `Scaling Factor`."""

    def __init__(self, folder: Path) -> None:
        pointers = _table(folder, "timeseries_pointers.csv")
        columns = (pointers.text(name) for name in ("Simulation", "Object", "Parameter", "Data File"))
        self._files = {
            (folded(owner), folded(parameter)): file
            for simulation, owner, parameter, file in zip(*columns, strict=True)
            if folded(simulation) == "day ahead"
        }
        self._folder = folder
        self._cached = functools.cache(self._read)
        self.times: tuple[str, ...] = ()

    def get(self, owner: str, parameter: str, column: str | None = None) -> np.ndarray | None:
        file = self._files.get((folded(owner), folded(parameter)))
        return None if file is None else self._cached(file).numbers(column or owner)

    def _read(self, file: str) -> Table:
        table = _table(self._folder, file)
        stamps = np.column_stack([table.numbers(name) for name in ("Year", "Month", "Day", "Period")]).astype(int)
        try:
            times = [datetime(year, month, day, period - 1) for year, month, day, period in stamps.tolist()]
        except ValueError as error:
            raise ValueError(
                f"{table.path} has a date that does not exist, or a Period outside 1 to 24: {error}"
            ) from None
        for line, before, now in zip(table.lines[1:], times, times[1:], strict=False):
            if now - before != timedelta(hours=1):
                raise ValueError(f"{table.path}, line {line}: {now} follows {before}, but the series must be hourly.")
        labels = tuple(map(str, times))
        self.times = self.times or labels
        if labels != self.times:
            raise ValueError(f"{table.path} does not cover the load's hours, {self.times[0]} to {self.times[-1]}.")
        return table


def _table(folder: Path, relative: str) -> Table:
    return read_table(_locate(folder, relative), ["Bus ID", "GEN UID", "UID", "Simulation", "Period"])


def _locate(folder: Path, relative: str) -> Path:
    """Follow a path in any letter case: the pointers say HYDRO where the folder is Hydro."""
    path = folder
    for part in relative.replace("\\", "/").split("/"):
        if not (path / part).exists():
            alike = [entry.name for entry in path.iterdir() if entry.name.casefold() == part.casefold()]
            if not alike:
                raise FileNotFoundError(f"The RTS-GMLC data need {folder / relative}, which does not exist.")
            part = alike[0]
        path /= part
    return path


def _demand(bus: Table, series: _Series) -> np.ndarray:
    areas, load = np.array(bus.text("Area")), bus.numbers("MW Load")
    demand = bus.numbers("MW Shunt G")[None]
    for area in np.unique(areas[load != 0]).tolist():
        total = series.get(area, "MW Load")
        if total is None:
            raise ValueError(f"timeseries_pointers.csv names no DAY_AHEAD series of MW Load for area {area!r}.")
        share = load * (areas == area)
        demand = demand + np.outer(total, share / share.sum())
    return demand


def _generators(gen: Table, buses: Buses, series: _Series) -> tuple[Generators, list[Curve]]:
    capacity = gen.numbers("PMax MW")
    rows = np.flatnonzero([folded(kind) not in _STORED for kind in gen.text("Unit Type")] & (capacity != 0))
    names = np.array(gen.text("GEN UID"))[rows].tolist()
    max_pu = np.ones((len(series.times), len(rows)))
    for unit, name in enumerate(names):
        if (available := series.get(name, "PMax MW")) is not None:
            max_pu[:, unit] = available / capacity[rows[unit]]
    ramp_pu = 60 * gen.numbers("Ramp Rate MW/Min")[rows] / capacity[rows]
    ramps = static(np.where((ramp_pu > 0) & (ramp_pu < 1), ramp_pu, np.inf))
    generators = Generators(
        names=tuple(names),
        carriers=static(np.array(gen.text("Fuel"))[rows]),
        bus=buses.find(np.array(gen.text("Bus ID"))[rows], "generators"),
        ramp_up_pu=ramps,
        ramp_down_pu=ramps,
        capacity=capacity[rows],
        min_pu=np.zeros((1, len(rows))),
        max_pu=compact(max_pu),
        fixed_cost=np.zeros(len(rows)),
    )
    return generators, [_curve(gen, row) for row in rows.tolist()]


def _curve(gen: Table, row: int) -> Curve:
    """Cost and CO2 along the convex envelope of fuel use, from the origin: commitment relaxed to a fraction."""

    def value(name: str, blank: float | None = None) -> float:
        return gen.number(row, gen.column(name), blank=blank)

    # HR_avg_0 is the average up to the first point, so it is the first increment from the origin.
    output, fuel, point = [0.0], [0.0], 0
    while gen.has(f"Output_pct_{point}") and (level := value(f"Output_pct_{point}", np.nan)) >= output[-1]:
        if level > output[-1]:
            heat_rate = value(f"HR_incr_{point}" if point else "HR_avg_0") / 1000  # BTU/kWh to MMBTU/MWh
            fuel.append(fuel[-1] + heat_rate * (level - output[-1]))
            output.append(level)
        point += 1
    x, y = convex_envelope(np.array(output), np.array(fuel))
    heat_rates = np.diff(y) / np.diff(x) if len(x) > 1 else np.array([value("HR_avg_0") / 1000])
    return Curve(
        knots_pu=x[1:-1],
        cost=heat_rates * value("Fuel Price $/MMBTU") + value("VOM"),
        co2=heat_rates * value("Emissions CO2 Lbs/MMBTU") * TONNES_PER_POUND,
    )


def _lines(branch: Table, buses: Buses) -> Lines:
    count, ratio = len(branch.rows), branch.numbers("Tr Ratio")
    return Lines(
        names=tuple(branch.text("UID")),
        source=buses.find(branch.text("From Bus"), "branches"),
        target=buses.find(branch.text("To Bus"), "branches"),
        reactance=static(branch.numbers("X") * np.where(ratio == 0, 1.0, ratio) / _BASE_MVA),
        shift=(0.0,) * count,
        capacity=branch.numbers("Cont Rating"),
        max_pu=np.ones((1, count)),
        min_flow=np.full(count, -np.inf),
        max_flow=np.full(count, np.inf),
    )


def _links(branch: Table, buses: Buses) -> Links:
    one = np.ones((1, len(branch.rows)))
    return Links(
        names=tuple(branch.text("UID")),
        source=buses.find(branch.text("From Bus"), "DC lines"),
        target=buses.find(branch.text("To Bus"), "DC lines"),
        capacity=branch.numbers("MW Load"),
        min_pu=-one,
        max_pu=one,
        efficiency=one,
        cost=0 * one,
        quadratic_cost=0 * one,
    )


def _storage(gen: Table, reservoirs: Table, buses: Buses, series: _Series) -> Storage:
    """Batteries, and solar thermal plants as stores with an inflow. Hydro units follow their series instead."""
    rows = np.flatnonzero([folded(kind) in _STORED for kind in gen.text("Unit Type")])
    names = np.array(gen.text("GEN UID"))[rows].tolist()
    # A battery has a second, `tail`, row for where its energy goes, which adds no capacity.
    positions = zip(reservoirs.text("GEN UID"), reservoirs.text("position"), strict=True)
    head_of = {folded(name): row for row, (name, position) in enumerate(positions) if folded(position) == "head"}
    if missing := [name for name in names if folded(name) not in head_of]:
        raise ValueError(f"{reservoirs.path} has no `head` row for {listing(missing)}.")
    heads = [head_of[folded(name)] for name in names]
    inflow = np.zeros((len(series.times), len(names)))
    for unit, head in enumerate(heads):
        if (values := series.get(reservoirs.text("Storage")[head], "Natural_Inflow", names[unit])) is not None:
            inflow[:, unit] = values
    power, round_trip = gen.numbers("PMax MW")[rows], gen.numbers("Storage Roundtrip Efficiency")[rows] / 100
    each_way = np.sqrt(np.where(round_trip > 0, round_trip, 1.0))[None]
    return Storage.build(
        tuple(names),
        buses.find(np.array(gen.text("Bus ID"))[rows], "storage units"),
        cyclic=(False,) * len(names),
        power=power,
        energy=1000 * reservoirs.numbers("Max Volume GWh")[heads],
        initial=1000 * reservoirs.numbers("Initial Volume GWh")[heads],
        charge_pu=gen.numbers("Pump Load MW")[None, rows] / np.where(power > 0, power, 1.0),
        charge_efficiency=each_way,
        discharge_efficiency=each_way,
        inflow=compact(inflow),
        discharge_cost=gen.numbers("VOM")[None, rows],
    )
