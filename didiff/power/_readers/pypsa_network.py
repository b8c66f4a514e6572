"""A `pypsa.Network` as a `Network`, with the meaning that PyPSA's own optimisation gives to each attribute."""

import re
from typing import Any, NamedTuple

import numpy as np

from didiff.power._components import Generators, Links, Segments, compact, static
from didiff.power._costs import with_own_prices
from didiff.power._messages import listing, warn
from didiff.power._network import Network
from didiff.power._readers.buses import Buses
from didiff.power._readers.pypsa_branches import lines_of
from didiff.power._readers.pypsa_files import quiet_pypsa
from didiff.power._readers.pypsa_storage import storage_of
from didiff.power._readers.pypsa_table import NOMINAL, Components, Horizon
from didiff.power._readers.pypsa_unmodelled import report_unmodelled

_SHEDDING = re.compile(r"load|load[ _-]?shed(ding)?", re.IGNORECASE)  # the carriers of PyPSA-Eur and PyPSA-USA
_RESTRICTIONS = (
    "p_min_pu",
    "p_set",
    "marginal_cost_quadratic",
    "ramp_limit_up",
    "ramp_limit_down",
)  # shedding has none
_WEIGHTINGS = ["objective", "stores", "generators"]
_UNLIMITED = 100.0  # times the peak demand: such a capacity is a way to write "no limit"


class _Shedding(NamedTuple):
    """By bus, the generator that stood for shedding there."""

    price: np.ndarray  # NaN without one
    capacity: np.ndarray  # MW


def from_pypsa(original: Any, name: str, period: int | None) -> Network:
    if original.has_scenarios:
        raise ValueError(f"{name} is a stochastic network. Pick one scenario with n.get_scenario(...) in PyPSA.")
    if original.components["buses"].static.empty:
        raise ValueError(f"{name} has no buses: it is empty, or is not a PyPSA network.")
    buses = Buses(original.components["buses"].static.index, name)
    n = _with_impedances(original)
    horizon = _horizon(n, period)
    # A saved objective alone may be from a dispatch, but every optimisation sets the optimal capacities.
    solved = any(n.components[kind].static[f"{nominal}_opt"].any() for kind, nominal in NOMINAL.items())
    kinds = ("buses", "carriers", "loads", *NOMINAL)
    tables = {kind: Components(n, kind, horizon, buses, solved=solved) for kind in kinds}
    report_unmodelled(n, tables)

    co2, weightings = n.components["carriers"].static["co2_emissions"], horizon.weightings
    demand = _demand(tables["loads"], len(buses.names))
    shedding = _take_shedding(tables["generators"], demand, co2)
    generators, segments = _generators(tables["generators"], co2)
    network = Network(
        name=name,
        buses=buses.names,
        times=tuple(map(str, weightings.index.get_level_values(-1))),
        has_factors=bool(np.any(segments.co2)),
        demand=demand,
        weights=weightings["objective"].to_numpy(float, copy=True),
        durations=compact(weightings[["stores"]])[:, 0],
        generators=generators,
        segments=segments,
        lines=lines_of(tables["buses"], tables["lines"], tables["transformers"]),
        links=_links(tables["links"]),
        storage=storage_of(tables["storage_units"], tables["stores"]),
        shed_capacity=static(shedding.capacity) if shedding.capacity.any() else (),
        out_of_service=tuple((str(unit), str(fuel)) for unit, fuel in tables["generators"].inactive["carrier"].items()),
    )
    return with_own_prices(network, shedding.price)


def _with_impedances(original: Any) -> Any:
    """A copy in which line types are applied and impedances are per unit. A solved model cannot be copied."""
    if missing := [name for name in _WEIGHTINGS if name not in original.snapshot_weightings]:
        warn(f"The snapshot weightings {listing(missing)} are not given, and are taken as 1.")
    with quiet_pypsa():
        n = type(original)()
        n.set_snapshots(original.snapshots)
        n.snapshot_weightings = original.snapshot_weightings.reindex(columns=_WEIGHTINGS, fill_value=1.0)
        for component in original.components.values():
            twin = n.components[component.list_name]
            twin.static = component.static.copy()
            twin.dynamic.update(component.dynamic)
            getattr(twin, "piecewise", {}).update(getattr(component, "piecewise", {}))
        n.calculate_dependent_values()
    return n


def _horizon(n: Any, period: int | None) -> Horizon:
    periods = n.snapshots.unique(0).tolist() if n.snapshots.nlevels > 1 else []
    if period is not None and period not in periods:
        raise ValueError(f"The network has no investment period {period}. It has {listing(periods) or 'none'}.")
    if period is None and periods:
        period = periods[0]
        if len(periods) > 1:
            warn(
                f"Of the investment periods {listing(periods)}, only {period} is read. Choose with --period or period=."
            )
    weightings = n.snapshot_weightings
    if periods:
        weightings = weightings[n.snapshots.get_level_values(0) == period]
    if (weightings["generators"] != weightings["objective"]).any():
        warn(
            "The snapshot weightings `generators` differ from `objective`, which weighs emissions here as well as cost."
        )
    times = weightings.index.get_level_values(-1)
    if times.has_duplicates:
        raise ValueError(f"The snapshots {listing(times[times.duplicated()])} are listed more than once.")
    if times.dtype.kind == "M" and not times.is_monotonic_increasing:
        warn("The snapshots are not in order of time. As in PyPSA, storage and ramps follow the order that they have.")
    return Horizon(weightings, period, periods)


def _demand(loads: Components, buses: int) -> np.ndarray:
    demand = np.zeros((buses, len(loads.horizon.weightings)))
    np.add.at(demand, list(loads.bus()), -(loads.values("sign") * loads.series("p_set")).T)
    return demand.T.copy()


def _limits(table: Components) -> tuple[np.ndarray, np.ndarray]:
    """The per-unit range of a generator or link: commitment relaxed, and `p_set` held."""
    low, high = table.series("p_min_pu"), table.series("p_max_pu")
    low = np.where(table.flags("committable"), np.minimum(low, 0.0), low)
    return table.held("p_set", table.capacity, low, high)


def _take_shedding(table: Components, demand: np.ndarray, co2: Any) -> _Shedding:
    """Remove generators that stand for load shedding, to report it as such, where that changes nothing else."""
    sign, bus, carriers = table.values("sign"), np.array(table.bus(), int), table.static["carrier"]
    cost, max_pu = table.series("marginal_cost"), table.series("p_max_pu")
    labelled = np.array([bool(_SHEDDING.fullmatch(str(carrier))) for carrier in carriers], bool)
    with np.errstate(invalid="ignore", divide="ignore"):
        most, price = sign * table.capacity * max_pu[0], cost[0] / sign
    constant = (cost == cost[0]).all(axis=0) & (max_pu == max_pu[0]).all(axis=0)
    restricted = [table.is_set(attribute) for attribute in _RESTRICTIONS]
    clean = carriers.map(co2).fillna(0).to_numpy(float) == 0
    ample = (sign > 0) & (price > 0) & (most >= demand.max(axis=0)[bus])
    eligible = np.flatnonzero(labelled & constant & ~np.any(restricted, axis=0) & clean & ample)
    by_price = eligible[np.argsort(price[eligible])]
    taken = by_price[np.unique(bus[by_price], return_index=True)[1]]  # the cheapest at each bus

    shedding = _Shedding(np.full(demand.shape[1], np.nan), np.zeros(demand.shape[1]))
    shedding.price[bus[taken]] = price[taken]
    unlimited = most[taken] > _UNLIMITED * np.abs(demand).sum(axis=1).max()
    shedding.capacity[bus[taken]] = np.where(unlimited, np.inf, most[taken])
    is_taken = np.isin(np.arange(len(bus)), taken)
    table.ignore(labelled & ~is_taken, "the reporting of their output as shed load (they count as generators)")
    table.drop(is_taken)
    return shedding


def _generators(table: Components, co2: Any) -> tuple[Generators, Segments]:
    # PyPSA's bus gets sign x p. Here output is what the bus gets, so the sign goes into limits and costs.
    sign, capacity = table.values("sign"), table.capacity
    table.refuse(sign == 0, "a sign of 0")
    low, high = _limits(table)
    up, down = _ramp(table, "up"), _ramp(table, "down")
    table.ignore(~np.isnan(table.values("p_init")) & np.isfinite(np.minimum(up, down)), "the ramp from p_init")

    carriers = table.static["carrier"].fillna("").astype(str)
    factor, efficiency = carriers.map(co2).to_numpy(float), table.series("efficiency")
    unknown, factor = np.isnan(factor), np.nan_to_num(factor)
    if factor.any() and unknown.any():
        warn(
            f"No co2_emissions is given for the carriers {listing(carriers[unknown])}: they count as emitting nothing."
        )
    table.refuse((factor != 0) & ~(efficiency > 0), "an emitting carrier without a positive efficiency")
    generators = Generators(
        names=table.names,
        carriers=tuple(carriers),
        bus=table.bus(),
        ramp_up_pu=static(np.where(sign > 0, up, down)),
        ramp_down_pu=static(np.where(sign > 0, down, up)),
        capacity=capacity * np.abs(sign),
        min_pu=compact(np.where(sign > 0, low, -high)),
        max_pu=compact(np.where(sign > 0, high, -low)),
        fixed_cost=np.zeros(len(sign)),
    )
    cost, quadratic_cost = table.series("marginal_cost") / sign, table.series("marginal_cost_quadratic") / sign**2
    return generators, Segments.one_each(cost, quadratic_cost, compact(factor / np.where(factor, efficiency, 1) / sign))


def _ramp(table: Components, direction: str) -> np.ndarray:
    limit = table.ramp_limit(direction)
    table.ignore(limit != limit[0], f"a ramp_limit_{direction} that varies in time (the loosest holds throughout)")
    return limit.max(axis=0)


def _links(table: Components) -> Links:
    min_pu, max_pu = _limits(table)
    return Links(
        names=table.names,
        source=table.bus("bus0"),
        target=table.bus("bus1"),
        capacity=table.capacity,
        min_pu=min_pu,
        max_pu=max_pu,
        efficiency=table.series("efficiency"),
        cost=table.series("marginal_cost"),
        quadratic_cost=table.series("marginal_cost_quadratic"),
    )
