"""The source data of the RTS-GMLC test system, with its day-ahead series."""

import functools
import re
from collections import Counter
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from didiff.power._components import Generators, Lines, Links, Storage, compact, static
from didiff.power._csv import Table, folded, read_table
from didiff.power._messages import listing, warn
from didiff.power._network import Network
from didiff.power._readers.buses import Buses
from didiff.power._readers.curves import Curve, convex_envelope, segments_of
from didiff.power._units import TONNES_PER_POUND

_BASE_MVA = 100.0
_STORED = ("storage", "csp")  # unit types that run from a store of energy
_RELAXED = ("pmin mw", "requirement")  # series of minimum outputs and reserves, which are always warned about

# The columns' units are fixed. Values outside these ranges are in some other unit.
_HEAT_RATE = (1_000.0, 200_000.0, "BTU/kWh")  # 3,412 is an efficiency of 100%, and increments can be below it
_CO2 = (1.0, 1_000.0, "pounds per MMBTU")  # coal has about 210
_OUTPUT = (0.0, 1.001, "fractions of PMax MW")
_ROUND_TRIP = (1.001, 100.0, "percent")
_LONGEST_DISCHARGE = 500.0  # hours; a volume in MWh makes even a battery of one hour last 1,000


def find_source_data(path: Path) -> Path | None:
    folders = (path, path / "SourceData", path / "RTS_Data" / "SourceData")
    return next((folder for folder in folders if (folder / "bus.csv").is_file()), None)


def read_rts_gmlc(folder: Path) -> Network:
    bus, gen, branch = (_table(folder, name) for name in ("bus.csv", "gen.csv", "branch.csv"))
    buses, series = Buses(bus.text("Bus ID"), folder), _Series(folder)
    _check_units(gen)
    demand = _demand(bus, series)
    generators, curves = _generators(gen, buses, series)
    storage = _storage(gen, _table(folder, "storage.csv"), buses, series)
    units = zip(gen.text("GEN UID"), gen.text("Fuel"), gen.numbers("PMax MW"), strict=True)
    series.report_unread()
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
        segments=segments_of(curves),
        lines=_lines(branch, buses),
        links=_links(_table(folder, "dc_branch.csv"), buses),
        storage=storage,
        out_of_service=tuple((name, fuel) for name, fuel, capacity in units if capacity == 0),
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
        self._unread = {key for key in self._files if key[1] not in _RELAXED}
        self._folder = folder
        self._cached = functools.cache(self._read)
        self._stamps = np.zeros(0)  # of the first series, which all others must share
        self.times: tuple[str, ...] = ()

    def get(self, owner: str, parameter: str, column: str | None = None) -> np.ndarray | None:
        key = folded(owner), folded(parameter)
        self._unread.discard(key)
        return self._cached(self._files[key]).numbers(column or owner) if key in self._files else None

    def report_unread(self) -> None:
        if self._unread:
            series = listing(f"{parameter} of {owner}" for owner, parameter in sorted(self._unread))
            warn(f"Not modelled: the series {series}, which timeseries_pointers.csv names.")

    def _read(self, file: str) -> Table:
        table = _table(self._folder, file)
        stamps = np.column_stack([table.numbers(name) for name in ("Year", "Month", "Day", "Period")]).astype(int)
        if np.array_equal(stamps, self._stamps):
            return table
        try:
            times = [datetime(year, month, day, period - 1) for year, month, day, period in stamps.tolist()]
        except ValueError as error:
            raise ValueError(
                f"{table.path} has a date that does not exist, or a Period outside 1 to 24: {error}"
            ) from None
        for line, before, now in zip(table.lines[1:], times, times[1:], strict=False):
            if now - before != timedelta(hours=1):
                raise ValueError(f"{table.path}, line {line}: {now} follows {before}, but the series must be hourly.")
        if self.times:
            raise ValueError(f"{table.path} does not cover the load's hours, {self.times[0]} to {self.times[-1]}.")
        self.times, self._stamps = tuple(map(str, times)), stamps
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


def _check_units(gen: Table) -> None:
    if repeated := [name for name, count in Counter(gen.text("GEN UID")).items() if count > 1]:
        raise ValueError(f"{gen.path}: the generators {listing(repeated)} are listed more than once.")
    stored = np.array([folded(kind) in _STORED for kind in gen.text("Unit Type")], bool)
    burns = ~stored & ((gen.numbers("Fuel Price $/MMBTU") != 0) | (gen.numbers("Emissions CO2 Lbs/MMBTU") != 0))
    for pattern, rows, (least, most, unit) in [
        (r"hr (avg|incr) \d+", burns, _HEAT_RATE),
        (r"output pct \d+", burns, _OUTPUT),
        ("emissions co2 lbs/mmbtu", burns, _CO2),
        ("storage roundtrip efficiency", stored, _ROUND_TRIP),
    ]:
        for title in (title for title in gen.header if re.fullmatch(pattern, folded(title))):
            values = gen.numbers(title, blank=0.0)
            wrong = rows & (values != 0) & ((values < least) | (values > most))
            if wrong.any():
                row = int(wrong.argmax())
                subject = "Heat rates" if unit == _HEAT_RATE[-1] else "These values"
                raise ValueError(
                    f"{gen.where(row, gen.column(title))}: {values[row]:g} is not plausible. {subject} must be in "
                    f"{unit}."
                )
    if (pumps := ~stored & (gen.numbers("Pump Load MW") != 0)).any():
        names = listing(np.array(gen.text("GEN UID"))[pumps])
        warn(f"Not modelled: the Pump Load MW of {names}, whose Unit Type is not STORAGE. They count as generators.")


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
    peak = max_pu.max(axis=0)
    # A series of fractions peaks at 1 MW or less, and one in kW far above the capacity.
    if (odd := (peak > 2) | ((peak > 0) & (peak < 0.1) & (peak * capacity[rows] <= 1))).any():
        warn(f"The series of {listing(np.array(names)[odd])} are read as MW, but peak far from their PMax MW.")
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
    while gen.has(title := f"Output_pct_{point}"):
        level = value(title, blank=0.0)
        if 0 < level < output[-1]:
            raise ValueError(f"{gen.where(row, gen.column(title))}: the points of a heat-rate curve must not fall.")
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
    if branch.has("Control Mode") and (modes := set(map(folded, branch.text("Control Mode"))) - {"power"}):
        warn(f"{branch.path.name}: MW Load is read as a limit in MW, although the Control Mode is {listing(modes)}.")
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
    energy = 1000 * reservoirs.numbers("Max Volume GWh")[heads]
    if (vast := (power > 0) & (energy > _LONGEST_DISCHARGE * power)).any():
        warn(f"The volumes of {listing(np.array(names)[vast])} are read as GWh, which lasts for weeks at full power.")
    each_way = np.sqrt(np.where(round_trip > 0, round_trip, 1.0))[None]
    return Storage.build(
        tuple(names),
        buses.find(np.array(gen.text("Bus ID"))[rows], "storage units"),
        cyclic=(False,) * len(names),
        power=power,
        energy=energy,
        initial=1000 * reservoirs.numbers("Initial Volume GWh")[heads],
        charge_pu=gen.numbers("Pump Load MW")[None, rows] / np.where(power > 0, power, 1.0),
        charge_efficiency=each_way,
        discharge_efficiency=each_way,
        inflow=compact(inflow),
        discharge_cost=gen.numbers("VOM")[None, rows],
    )
