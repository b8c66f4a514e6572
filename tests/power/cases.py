"""Small networks whose answers are known, by hand or from PyPSA."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
import pypsa
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, milp

from didiff import power


def quietly(function: Any, *args: Any, **kwargs: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", power.NetworkWarning)
        return function(*args, **kwargs)


def with_more_demand(network: power.Network, hour: int, bus: int, step: float) -> power.Network:
    demand = np.array(network.demand)
    demand[hour, bus] += step
    return dataclasses.replace(network, demand=demand)


def two_hours() -> pypsa.Network:
    """Coal has room at night only, so a battery (90% each way) carries coal into the day, up to 30 MW of charging."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Carrier", ["coal", "gas"], co2_emissions=[0.4, 0.2])
    n.add("Bus", "town")
    n.add("Load", "homes", bus="town", p_set=[50.0, 110.0])
    n.add("Generator", "coal plant", bus="town", carrier="coal", p_nom=100, marginal_cost=20, efficiency=0.4)
    n.add("Generator", "gas plant", bus="town", carrier="gas", p_nom=100, marginal_cost=60, efficiency=0.5)
    n.add("StorageUnit", "battery", bus="town", p_nom=30, max_hours=4, efficiency_store=0.9, efficiency_dispatch=0.9)
    return n


def small_grid(buses: str, load: float) -> pypsa.Network:
    """Coal at the first bus, and gas and the load at the last. The buses are not joined yet."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Carrier", ["coal", "gas"], co2_emissions=[1.0, 0.4])
    n.add("Bus", list(buses))
    n.add("Generator", "coal", bus=buses[0], carrier="coal", p_nom=100, marginal_cost=10)
    n.add("Generator", "gas", bus=buses[-1], carrier="gas", p_nom=100, marginal_cost=50)
    n.add("Load", "town", bus=buses[-1], p_set=load)
    return n


def assert_same(first: power.Network, second: power.Network) -> None:
    assert (first.buses, first.times, first.generators.names) == (second.buses, second.times, second.generators.names)
    assert_allclose(first.lines.reactance, second.lines.reactance)
    assert first.storage.cyclic == second.storage.cyclic
    for left, right in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_allclose(left, right)


def least_cost(network: power.Network) -> float:
    """By bus angles and SciPy, for linear costs without storage: a check of a reader that compiles nothing."""
    generators, lines, links, eye = network.generators, network.lines, network.links, np.eye(len(network.buses))
    incidence = eye[:, list(lines.source)] - eye[:, list(lines.target)]
    flow = incidence.T / np.array(lines.reactance)[:, None]
    offset = -np.divide(lines.shift, lines.reactance)
    supply = eye[:, list(generators.bus)], links.efficiency * eye[:, list(links.target)] - eye[:, list(links.source)]
    balance = np.hstack([*supply, -incidence @ flow])
    flows = np.pad(flow, ((0, 0), (balance.shape[1] - len(eye), 0)))
    free = np.full(len(eye), np.inf)
    bounds = Bounds(
        np.concatenate([generators.min_pu[0] * generators.capacity, links.min_pu[0] * links.capacity, -free]),
        np.concatenate([generators.max_pu[0] * generators.capacity, links.max_pu[0] * links.capacity, free]),
    )
    cost = np.concatenate([network.segments.cost[0], links.cost[0], np.zeros(len(eye))])
    ratings = LinearConstraint(flows, -lines.capacity - offset, lines.capacity - offset)
    needs = network.demand + (incidence @ offset)[None]
    return sum(milp(cost, bounds=bounds, constraints=[LinearConstraint(balance, b, b), ratings]).fun for b in needs)


def everything() -> pypsa.Network:
    """Each modelled feature at once: AC and DC islands, a phase shifter, links, ramps, all kinds of storage."""
    random, hours = np.random.default_rng(3), 8
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-06-01", periods=hours, freq="h"))
    n.snapshot_weightings["objective"] = n.snapshot_weightings["generators"] = random.uniform(1, 3, hours)
    n.snapshot_weightings["stores"] = random.uniform(1, 2, hours)
    n.add("Carrier", ["coal", "gas", "wind"], co2_emissions=[0.34, 0.2, 0.0])
    n.add("Bus", ["1", "2", "3", "4", "tank", "empty"], v_nom=380)
    n.add("Bus", ["d1", "d2", "d3"], v_nom=500, carrier="DC")
    n.add("Line", ["a", "b"], bus0=["1", "2"], bus1=["2", "3"], x=[20, 35], s_nom=[90, 200], s_max_pu=0.8)
    n.add("Line", "c", bus0="1", bus1="3", type="Al/St 240/40 4-bundle 380.0", length=150, s_nom=150, v_ang_max=1.2)
    n.add("Transformer", "a", bus0="3", bus1="4", x=0.1, s_nom=200, tap_ratio=1.05, phase_shift=0.6)
    n.add("Line", "d", bus0="2", bus1="4", x=50, s_nom=120)
    n.add("Line", ["e", "f", "g"], bus0=["d1", "d2", "d3"], bus1=["d2", "d3", "d1"], r=[1, 2, 4], s_nom=[60, 14, 60])
    n.add("Link", "in", bus0="1", bus1="d1", p_nom=70, efficiency=random.uniform(0.9, 1, hours), marginal_cost=0.5)
    n.add("Link", "out", bus0="d3", bus1="4", p_nom=60, p_min_pu=-1)
    n.add("Link", ["fill", "drain"], bus0=["3", "tank"], bus1=["tank", "3"], p_nom=15, efficiency=0.95)
    for bus in "234":
        n.add("Load", f"load {bus}", bus=bus, p_set=random.uniform(30, 130, hours))
    n.add("Load", "constant", bus="4", p_set=12.0)
    coal = {"ramp_limit_up": 0.1, "ramp_limit_down": 0.15, "p_min_pu": 0.1, "efficiency": 0.38}
    n.add("Generator", "coal", bus="1", carrier="coal", p_nom=300, marginal_cost=20, **coal)
    gas = {"marginal_cost": random.uniform(45, 70, hours), "efficiency": random.uniform(0.4, 0.55, hours)}
    n.add("Generator", "gas", bus="4", carrier="gas", p_nom=200, **gas)
    n.add("Generator", "peaker", bus="2", carrier="gas", p_nom=np.inf, marginal_cost=90, efficiency=0.3)
    n.add("Generator", "wind", bus="3", carrier="wind", p_nom=120, p_max_pu=random.random(hours), marginal_cost=-5)
    n.add("Generator", "kilowatts", bus="3", carrier="wind", p_nom=9000, sign=1e-3, marginal_cost=0.03)
    n.add("Generator", "smelter", bus="1", carrier="wind", p_nom=20, sign=-1, marginal_cost=-25)
    n.add("Generator", "contract", bus="2", carrier="wind", p_nom=10, marginal_cost=200, p_set=[4.0] + [np.nan] * 7)
    n.add("Generator", "retired", bus="2", carrier="coal", p_nom=500, active=False)
    n.add("Generator", "unbuilt", bus="2", carrier="wind", p_nom=0)
    lossy = {"efficiency_store": 0.9, "efficiency_dispatch": 0.93, "standing_loss": 0.02, "marginal_cost": 1}
    n.add("StorageUnit", "battery", bus="4", p_nom=25, max_hours=3, cyclic_state_of_charge=True, **lossy)
    dam = {"inflow": random.uniform(0, 22, hours), "state_of_charge_set": [np.nan] * 7 + [20.0], "p_min_pu": 0}
    n.add("StorageUnit", "dam", bus="2", p_nom=10, max_hours=4, state_of_charge_initial=30, standing_loss=0.01, **dam)
    tank = {"e_min_pu": 0.1, "marginal_cost": 0.7, "marginal_cost_storage": 0.1}
    n.add("Store", "tank", bus="tank", e_nom=50, e_initial=20, **tank)
    return n


SMALL_CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    1 3   0 0 0 0 1 1 0 230 1 1.1 0.9;
    2 2   0 0 0 0 1 1 0 230 1 1.1 0.9;
    3 1 150 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
    1 0 0 0 0 1 100 1 300 0;
    2 0 0 0 0 1 100 1 300 0;
];
mpc.branch = [
    1 2 0 0.1 0  0 0 0    0  0 1 -360 360;
    2 3 0 0.1 0  0 0 0    0  0 1 -360 360;
    3 1 0 0.1 0 70 0 0 1.08 -2 1 -360 360;
];
mpc.gencost = [
    2 0 0 2 10 0;
    2 0 0 2 50 0;
];
"""

CASE = """function mpc = triangle
% Equal reactances, so two thirds of what bus 10 sends to bus 30 takes the direct line, which holds 60 MW.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    10 3   0 0 0 0 1 1 0 230 1 1.1 0.9;
    20 2   0 0 0 0 1 1 0 230 1 1.1 0.9;
    30 1 115 0 5 0 1 1 0 230 1 1.1 0.9;  % 5 MW go to the shunt
    40 4  50 0 0 0 1 1 0 230 1 1.1 0.9;  % isolated
];
mpc.gen = [
    10 0 0 0 0 1 100 1 200 0;
    20 0 0 0 0 1 100 1 200 10;
    30 0 0 0 0 1 100 0 200 0;
];
mpc.branch = [
    10 20 0 0.1  0  0 0 0 0 0 1 -360 360;
    20 30 0 0.05 0  0 0 0 2 0 1    0   0;
    10 30 0 0.1  0 60 0 0 0 0 1  -30  30;
    10 30 0 0.1  0 60 0 0 0 0 0  -30  30;
];
mpc.gencost = [
    2 0 0 3 0.01 10 100 0 0 0;
    1 0 0 3 10 500 50 1700 200 7700;
    2 0 0 2 1 0 0 0 0 0;
];
mpc.genfuel = {
    'coal';
    'ng';
    'ng';
};
"""
