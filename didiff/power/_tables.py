"""The CSV files of a report. Their names and columns are a stored format: see docs/power.md."""

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from didiff.power._components import Values
from didiff.power._findings import Findings


def write_rates(findings: Findings, path: Path) -> None:
    columns = {
        "marginal_emissions_t_per_mwh": findings.rates,
        "price_per_mwh": findings.dispatch.prices,
        "demand_mw": findings.network.demand,
        "shed_mw": findings.shed,
    }
    _write_by_bus(findings, path, columns)


def write_snapshots(findings: Findings, path: Path) -> None:
    columns = {
        "weight_h": findings.network.weights,
        "demand_mw": findings.network.demand.sum(axis=1),
        "shed_mw": findings.shed.sum(axis=1),
        "emissions_t": findings.dispatch.snapshot_emissions,
    }
    _write_by_snapshot(findings, path, columns)


def write_mix(findings: Findings, path: Path) -> None:
    _write_by_bus(findings, path, {f"{carrier}_mwh_per_mwh": values for carrier, values in findings.mix.items()})


def write_dispatch(findings: Findings, path: Path) -> None:
    storage = findings.storage
    columns = {
        "demand_mw": findings.network.demand.sum(axis=1),
        "shed_mw": findings.shed.sum(axis=1),
        "storage_charge_mw": storage.charge,
        "storage_discharge_mw": storage.discharge,
        "storage_level_mwh": storage.level,
        "link_losses_mw": findings.link_losses(),
        **{f"generation_{carrier}_mw": power for carrier, power in findings.generation().items()},
        **{f"curtailment_{carrier}_mw": power for carrier, power in findings.curtailment().items()},
        "storage_inflow_mw": storage.inflow,
        "storage_spill_mw": storage.spill,
        "storage_losses_mw": storage.losses,
        "storage_start_level_mwh": storage.start,
        "storage_duration_h": storage.duration,
    }
    _write_by_snapshot(findings, path, columns)


def write_congestion(findings: Findings, path: Path) -> None:
    kinds = {"line": findings.congested_lines, "link": findings.congested_links, "ramp": findings.limited_ramps}
    rows = (
        [kind, _text(one.name), _text(one.source), _text(one.target), str(one.snapshots)]
        for kind, bottlenecks in kinds.items()
        for one in bottlenecks
    )
    _write(path, ["kind", "name", "from_bus", "to_bus", "snapshots_at_limit"], rows)


def write_flows(findings: Findings, path: Path) -> None:
    network = findings.network
    kinds = [("line", network.lines.names, findings.line_flows), ("link", network.links.names, findings.link_flows)]
    congested = [
        (kind, _text(names[i]), np.column_stack([flows.flow[:, i], flows.limit[:, i], flows.shadow_price[:, i]]))
        for kind, names, flows in kinds
        for i in np.flatnonzero(flows.at_limit.any(axis=0))
    ]
    rows = (
        [_text(time), kind, name, *_numbers(values[hour].tolist())]
        for hour, time in enumerate(network.times)
        for kind, name, values in congested
    )
    _write(path, ["time", "kind", "name", "flow_mw", "limit_mw", "shadow_price_per_mwh"], rows)


def _write_by_snapshot(findings: Findings, path: Path, columns: Mapping[str, Values]) -> None:
    values = np.column_stack(list(columns.values())).tolist()
    rows = ([_text(time), *_numbers(row)] for time, row in zip(findings.network.times, values, strict=True))
    _write(path, ["time", *columns], rows)


def _write_by_bus(findings: Findings, path: Path, columns: Mapping[str, Values]) -> None:
    times, buses = ([_text(name) for name in names] for names in (findings.network.times, findings.network.buses))
    values = np.reshape(list(columns.values()), (len(columns), len(times), len(buses))).transpose(1, 2, 0)
    rows = (
        [time, bus, *_numbers(row)]
        for time, snapshot in zip(times, values, strict=True)
        for bus, row in zip(buses, snapshot.tolist(), strict=True)
    )
    _write(path, ["time", "bus", *columns], rows)


def _write(path: Path, header: list[str], rows: Iterable[list[str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_text, header))
        writer.writerows(rows)


def _text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the name as a formula, and can always be undone."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", "'")) or name.startswith(("\t", "\r")) else name


def _numbers(values: list[float]) -> list[str]:
    return [f"{value:z.6f}" for value in values]
