"""Public and synthetic networks, and their twins in PyPSA."""

import functools
import logging
import warnings
from typing import Any

import numpy as np
import pypsa
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from didiff import power
from problems import data

SCIGRID = "pypsa-examples/scigrid-de/scigrid-de.nc"
# Round figures for a network that has none, in t/MWh. They make the work of differentiating real, not the rates.
SCIGRID_FACTORS = {"Brown Coal": 1.1, "Hard Coal": 0.85, "Gas": 0.4, "Oil": 0.75}


def hush() -> None:
    """Silence what these networks are known to be warned about, and keep PyPSA off the internet."""
    pypsa.options.general.allow_network_requests = False
    for library in ("pypsa", "linopy", "didiff.power"):
        logging.getLogger(library).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "RTS-GMLC: commitment|No emission factor is given", power.NetworkWarning)
    warnings.simplefilter("ignore", FutureWarning)


@functools.cache
def read(name: str) -> power.Network:
    return power.read(data.folder() / name)


def rts(storage: float, hours: int | None = 120, start: int | str = 0) -> power.Network:
    return read("rts-gmlc").select(start, hours).with_storage(storage)


def scigrid() -> tuple[power.Network, pypsa.Network]:
    twin = pypsa.Network(data.folder() / SCIGRID)
    return power.read(twin).with_factors(SCIGRID_FACTORS), twin


def cost_by_pypsa(twin: pypsa.Network) -> float:
    """It leaves the dispatch and the prices in the network."""
    status, _ = twin.optimize(log_to_console=False, include_objective_constant=False, progress=False)
    assert status == "ok"
    return twin.objective


def large_case(buses: int, generators: int, rating: float = 1.0) -> str:
    """A planar grid with four lines to three buses, as a MATPOWER case. `rating` scales the limits of its lines."""
    random = np.random.default_rng(0)
    sites = random.uniform(size=(buses, 2))
    sides = Delaunay(sites).simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    sides = np.unique(np.sort(sides), axis=0)
    length = np.linalg.norm(sites[sides[:, 0]] - sites[sides[:, 1]], axis=1)
    tree = minimum_spanning_tree(coo_array((length, tuple(sides.T)), shape=(buses, buses)))
    ends = np.unique(np.vstack([np.transpose(tree.nonzero()), random.permutation(sides)[: buses // 2]]), axis=0) + 1
    homes = random.choice(buses, generators, replace=False) + 1
    draw = random.uniform
    tables = {
        "bus": [f"{b} {3 if b == 1 else 1} {draw(0, 15):.3f} 0 0 0 1 1 0 230 1 1.1 0.9" for b in range(1, buses + 1)],
        "gen": [f"{home} 0 0 0 0 1 100 1 {draw(20, 110):.2f} 0" for home in homes],
        "branch": [
            f"{a} {b} 0 {draw(0.01, 0.1):.4f} 0 {rating * draw(60, 400):.1f} 0 0 0 0 1 -360 360" for a, b in ends
        ],
        "gencost": [f"2 0 0 3 {draw(0, 0.02) * (g % 2):.5f} {draw(10, 60):.3f} 0" for g in range(generators)],
    }
    matrices = "".join(f"mpc.{name} = [\n" + ";\n".join(rows) + ";\n];\n" for name, rows in tables.items())
    return f"function mpc = large\nmpc.version = '2';\nmpc.baseMVA = 100;\n{matrices}"


def as_pypsa(network: power.Network) -> pypsa.Network:
    """RTS-GMLC as a linear program: a generator for each segment, behind a link where the unit has a ramp limit."""
    generators, segments, lines, storage = network.generators, network.segments, network.lines, network.storage
    n, buses, hours = pypsa.Network(), np.array(network.buses), len(network.times)
    n.set_snapshots(range(hours))

    def add(kind: str, names: Any, **attributes: Any) -> None:
        for key, values in attributes.items():
            if np.ndim(values) == 2:
                attributes[key] = values[0] if len(values) == 1 else values
        n.add(kind, list(names), **attributes)

    def ends(table: Any) -> dict[str, np.ndarray]:
        return {"bus0": buses[list(table.source)], "bus1": buses[list(table.target)]}

    names, home, owner = np.array(generators.names), buses[list(generators.bus)], np.array(segments.generator)
    ramp = np.array(generators.ramp_up_pu)
    slow = np.isfinite(ramp)
    add("Bus", [*buses, *names[slow]])
    add("Load", buses, bus=buses, p_set=network.demand)
    add("Line", lines.names, **ends(lines), x=np.array(lines.reactance), s_nom=lines.capacity)
    add("Link", network.links.names, **ends(network.links), p_nom=network.links.capacity, p_min_pu=-1)
    limits = {"ramp_limit_up": ramp[slow], "ramp_limit_down": ramp[slow]}
    add("Link", names[slow], bus0=names[slow], bus1=home[slow], p_nom=generators.capacity[slow], **limits)
    start, end = np.maximum(segments.start_pu, 0), np.array(segments.end_pu)
    add(
        "Generator",
        map(str, range(len(owner))),
        bus=np.where(slow, names, home)[owner],
        p_nom=generators.capacity[owner],
        p_max_pu=np.clip(generators.max_pu[:, owner], start, end) - start,
        marginal_cost=segments.cost,
    )
    add(
        "StorageUnit",
        storage.names,
        bus=buses[list(storage.bus)],
        p_nom=storage.power,
        max_hours=storage.energy / storage.power,
        p_min_pu=-storage.charge_pu,
        efficiency_store=storage.charge_efficiency,
        efficiency_dispatch=storage.discharge_efficiency,
        cyclic_state_of_charge=np.array(storage.cyclic),
        state_of_charge_initial=storage.initial * ~np.array(storage.cyclic),
        inflow=storage.inflow,
        marginal_cost=storage.discharge_cost,
    )
    return n
