"""PyPSA's lines and transformers."""

import dataclasses

import numpy as np

from didiff.power._components import Lines, joined, static
from didiff.power._grid import island_of
from didiff.power._messages import listing, warn
from didiff.power._readers.pypsa_table import Components


def lines_of(buses: Components, lines: Components, transformers: Components) -> Lines:
    _connect_unbuilt(len(buses.names), lines, transformers)
    source, target = _ends(lines, transformers)
    island = island_of(len(buses.names), source, target)
    # As in PyPSA, an island's first bus decides whether reactance shares out the flow, or resistance as in a DC grid.
    _, first_bus, size = np.unique(island, return_index=True, return_counts=True)
    carrier = buses.static["carrier"].to_numpy(str)[first_bus]
    meshed = np.bincount(island[source], minlength=len(size)) >= size
    if (doubtful := meshed & ~np.isin(carrier, ["AC", "DC"])).any():
        warn(
            f"The islands of the buses {listing(buses.names[bus] for bus in first_bus[doubtful])} have the carrier "
            f"{listing(carrier[doubtful])}, not 'AC'. As in PyPSA, their flows follow resistance and not reactance."
        )
    is_ac = (carrier == "AC")[island]
    second = _branches(transformers, is_ac)
    second = dataclasses.replace(second, names=tuple(f"transformer {name}" for name in second.names))
    return joined(_branches(lines, is_ac), second)


def _ends(lines: Components, transformers: Components) -> np.ndarray:
    return np.array([lines.bus(end) + transformers.bus(end) for end in ("bus0", "bus1")], int)


def _connect_unbuilt(buses: int, lines: Components, transformers: Components) -> None:
    """Give an impedance to the branches that have a capacity but none in PyPSA, and drop those without either.

    PyPSA divides a transformer's impedance by `s_nom` and a standard line's by `num_parallel`, even where they are 0
    because the branch is yet to be built. Outside every loop, the impedance has no effect.
    """
    for table in (lines, transformers):
        table.drop(_unbuilt(table) & (table.capacity == 0))
    source, target = _ends(lines, transformers)

    def in_loop(branch: int) -> bool:
        island = island_of(buses, np.delete(source, branch), np.delete(target, branch))
        return island[source[branch]] == island[target[branch]]

    for table, offset in ((lines, 0), (transformers, len(lines.names))):
        unbuilt = _unbuilt(table)
        looped = np.array([new and in_loop(offset + branch) for branch, new in enumerate(unbuilt)], bool)
        rated = unbuilt & (table.values("s_nom") == 0) & (table is transformers)
        table.refuse(looped & ~rated, "a capacity in a loop without an impedance (num_parallel is 0)")
        if looped.any():
            warn(f"The transformers {table.named(looped)} have an s_nom of 0. Their x is taken per unit of s_nom_opt.")
        for part in ("x", "r"):
            on_capacity = table.values(part) * table.values("tap_ratio", 1.0) / np.where(rated, table.capacity, 1.0)
            impedance = np.where(unbuilt, np.where(rated, on_capacity, 0.0), table.values(f"{part}_pu_eff"))
            table.static = table.static.assign(**{f"{part}_pu_eff": impedance})


def _unbuilt(table: Components) -> np.ndarray:
    impedance = table.values("x_pu_eff")
    return np.isinf(impedance) | (np.isnan(impedance) & (table.values("s_nom") == 0))


def _branches(table: Components, is_ac: np.ndarray) -> Lines:
    source, x = table.bus("bus0"), table.values("x_pu_eff")
    shift = np.radians(table.series("phase_shift", 0.0))
    table.refuse(shift != shift[0], "a phase shift that varies in time")
    has_angle = x != 0
    if table.kind == "lines":
        has_angle &= table.static["carrier"].to_numpy(str) == "AC"
    angle = np.where(has_angle, np.radians(table.values("v_ang_max", np.inf)), np.inf)
    flows = (np.array([-angle, angle]) - shift[0]) / np.where(has_angle, x, 1.0)
    return Lines(
        names=table.names,
        source=source,
        target=table.bus("bus1"),
        reactance=static(np.where(is_ac[list(source)], x, table.values("r_pu_eff"))),
        shift=static(shift[0]),
        capacity=table.capacity,
        max_pu=table.series("s_max_pu"),
        min_flow=flows.min(axis=0),
        max_flow=flows.max(axis=0),
    )
