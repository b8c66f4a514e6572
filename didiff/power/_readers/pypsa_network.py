"""A `pypsa.Network` as a `Network`, with the meaning that PyPSA's own optimisation gives to each attribute."""

import dataclasses
import re
from typing import Any

import numpy as np

from didiff.power._components import Generators, Lines, Links, Segments, Storage, compact, joined, static
from didiff.power._messages import listing, warn
from didiff.power._network import Network, shed_cost_above
from didiff.power._readers.buses import Buses
from didiff.power._readers.pypsa_files import quiet_pypsa
from didiff.power._readers.pypsa_table import Components

_NOMINAL = {"generators": "p_nom", "links": "p_nom", "storage_units": "p_nom", "stores": "e_nom"}
_NOMINAL |= {"lines": "s_nom", "transformers": "s_nom"}
_SHEDDING = re.compile(r"load|load[ _-]?shed(ding)?", re.IGNORECASE)  # the carriers of PyPSA-Eur and PyPSA-USA


def from_pypsa(original: Any, name: str, period: int | None) -> Network:
    if original.has_scenarios:
        raise ValueError(f"{name} is a stochastic network. Pick one scenario with n.get_scenario(...) in PyPSA.")
    if original.components["buses"].static.empty:
        raise ValueError(f"{name} has no buses: it is empty, or is not a PyPSA network.")
    n = _with_impedances(original)
    snapshots, period = _snapshots(n, period)
    buses = Buses(n.components["buses"].static.index, name)
    tables = {kind: Components(n, kind, snapshots, period, buses) for kind in (*_NOMINAL, "loads")}
    # A saved objective alone may be from a dispatch, but every optimisation sets the optimal capacities.
    solved = any(np.nan_to_num(tables[kind].values(f"{nominal}_opt")).any() for kind, nominal in _NOMINAL.items())
    co2 = n.components["carriers"].static["co2_emissions"]
    _report_unmodelled(n, tables, co2)

    loads = tables["loads"]
    demand = np.zeros((len(buses.names), len(snapshots)))
    np.add.at(demand, list(loads.bus()), -(loads.values("sign") * loads.series("p_set")).T)
    shed_prices = _take_shedding(tables["generators"], demand.T)
    generators, segments = _generators(tables["generators"], co2, solved)
    links = _links(tables["links"], solved)
    weightings = n.snapshot_weightings.loc[snapshots]
    if (weightings["generators"] != weightings["objective"]).any():
        warn(
            "The snapshot weightings `generators` differ from `objective`, which weighs emissions here as well as cost."
        )
    return Network(
        name=name,
        buses=buses.names,
        times=tuple(map(str, snapshots.get_level_values(-1))),
        has_factors=bool(np.any(segments.co2)),
        demand=demand.T.copy(),
        weights=weightings["objective"].to_numpy(float, copy=True),
        durations=compact(weightings[["stores"]])[:, 0],
        generators=generators,
        segments=segments,
        lines=_lines(n, tables["lines"], tables["transformers"], solved),
        links=links,
        storage=joined(
            _storage_units(tables["storage_units"], period, solved), _stores(tables["stores"], period, solved)
        ),
        shed_cost=np.where(np.isnan(shed_prices), shed_cost_above(segments.cost), shed_prices),
    )


def _with_impedances(original: Any) -> Any:
    """A copy in which line types are applied and impedances are per unit. A solved model cannot be copied."""
    with quiet_pypsa():
        n = type(original)()
        n.set_snapshots(original.snapshots)
        n.snapshot_weightings = original.snapshot_weightings.copy()
        for component in original.components.values():
            twin = n.components[component.list_name]
            twin.static = component.static.copy()
            twin.dynamic.update(component.dynamic)
            getattr(twin, "piecewise", {}).update(getattr(component, "piecewise", {}))
        n.calculate_dependent_values()
    return n


def _snapshots(n: Any, period: int | None) -> tuple[Any, int | None]:
    periods = list(n.snapshots.unique(0)) if n.snapshots.nlevels > 1 else []
    if period is not None and period not in periods:
        raise ValueError(f"The network has no investment period {period}. It has {listing(periods) or 'none'}.")
    if not periods:
        return n.snapshots, None
    if period is None:
        period = periods[0]
        if len(periods) > 1:
            warn(
                f"Of the investment periods {listing(periods)}, only {period} is read. Choose with --period or period=."
            )
    return n.snapshots[n.snapshots.get_level_values(0) == period], period


def _report_unmodelled(n: Any, tables: dict[str, Components], co2: Any) -> None:
    for name, constraint in n.components["global_constraints"].static.iterrows():
        if "expansion" not in constraint["type"]:  # those bound only capacities, which are given here
            rule = f"{constraint['carrier_attribute']} {constraint['sense']} {constraint['constant']:g}"
            warn(f"Not modelled: the global constraint {name!r} ({constraint['type']}: {rule}).")
    for component in n.components.values():
        if component.list_name == "processes" and len(component.static):
            raise ValueError(f"Cannot model PyPSA's processes ({listing(component.static.index)}). Use links.")
    for table in tables.values():
        table.refuse_piecewise()
    generators, links = tables["generators"], tables["links"]
    for table in (generators, links):
        table.ignore(table.flags("committable"), "unit commitment (units run continuously, from zero upwards)")
        table.ignore(table.flags("maintainable"), "maintenance scheduling")
    for attribute in ("e_sum_min", "e_sum_max"):
        generators.ignore(np.isfinite(generators.values(attribute)), f"the limit on total energy, {attribute}")
    for attribute in ("ramp_limit_up", "ramp_limit_down"):
        links.ignore(links.series(attribute) < 1, attribute)
    for column in links.static.columns:
        if re.fullmatch(r"bus([2-9]|\d\d+)", column):
            links.refuse(links.static[column].fillna("").to_numpy() != "", "links with more than two buses")
    links.refuse(links.values("delay", 0.0) != 0, "delayed delivery")
    for table in (tables["storage_units"], tables["stores"]):
        table.refuse(table.values("sign") != 1, "a sign other than 1")
        table.ignore(table.static["carrier"].map(co2).fillna(0).to_numpy(float) != 0, "emissions of a stored carrier")
        for attribute in ("marginal_cost_quadratic", "spill_cost"):
            table.ignore(table.series(attribute, 0.0) != 0, attribute)
        for attribute in ("p_set", "p_dispatch_set", "p_store_set"):
            table.ignore(~np.isnan(table.series(attribute)), f"the fixed schedule {attribute}")
    transformers = tables["transformers"]
    adjustable = transformers.values("phase_shift_min", 0.0) < transformers.values("phase_shift_max", 0.0)
    transformers.ignore(adjustable, "an optimised phase shift (it stays at phase_shift)")


def _limits(table: Components, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The per-unit range of a generator or link: commitment relaxed, and `p_set` held."""
    low, high = table.series("p_min_pu"), table.series("p_max_pu")
    low = np.where(table.flags("committable"), np.minimum(low, 0.0), low)
    return _held(table, "p_set", capacity, low, high)


def _held(
    table: Components, attribute: str, capacity: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Close the per-unit range from `low` to `high` onto the set points in `attribute`."""
    target = table.series(attribute)
    usable = np.isfinite(capacity) & (capacity > 0)
    per_unit = target / np.where(usable, capacity, np.nan)
    held = (low - 1e-9 <= per_unit) & (per_unit <= high + 1e-9)
    table.ignore(~np.isnan(target) & ~held & ((target != 0) | (capacity != 0)), f"{attribute} outside the capacity")
    return compact(np.where(held, per_unit, low)), compact(np.where(held, per_unit, high))


def _take_shedding(table: Components, demand: np.ndarray) -> np.ndarray:
    """Remove generators that stand for load shedding, to report it as such. Gives its price by bus, or NaN."""
    sign, bus, cost = table.values("sign"), np.array(table.bus(), int), table.series("marginal_cost")
    labelled = np.array([bool(_SHEDDING.fullmatch(str(carrier))) for carrier in table.static["carrier"]], bool)
    with np.errstate(invalid="ignore"):
        ample = (sign * table.values("p_nom") * table.series("p_max_pu") >= demand[:, bus]).all(axis=0)
    plain = (cost == cost[0]).all(axis=0) & (cost[0] > 0) & (sign > 0) & ~table.series("p_min_pu").any(axis=0)
    shedding = labelled & ample & plain
    table.ignore(labelled & ~shedding, "the reporting of their output as shed load (they count as generators)")
    prices = np.full(demand.shape[1], np.nan)
    np.fmin.at(prices, bus[shedding], cost[0, shedding] / sign[shedding])
    table.drop(shedding)
    return prices


def _generators(table: Components, co2: Any, solved: bool) -> tuple[Generators, Segments]:
    # PyPSA's bus gets sign x p. Here output is what the bus gets, so the sign goes into limits and costs.
    sign, capacity = table.values("sign"), table.capacity("p_nom", solved=solved)
    table.refuse(sign == 0, "a sign of 0")
    low, high = _limits(table, capacity)
    up, down = (_ramp(table, attribute) for attribute in ("ramp_limit_up", "ramp_limit_down"))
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


def _ramp(table: Components, attribute: str) -> np.ndarray:
    limit = np.nan_to_num(table.series(attribute), nan=np.inf, posinf=np.inf)
    table.ignore(limit != limit[0], f"a {attribute} that varies in time (the loosest holds throughout)")
    return limit.max(axis=0)


def _links(table: Components, solved: bool) -> Links:
    capacity = table.capacity("p_nom", solved=solved)
    min_pu, max_pu = _limits(table, capacity)
    return Links(
        names=table.names,
        source=table.bus("bus0"),
        target=table.bus("bus1"),
        capacity=capacity,
        min_pu=min_pu,
        max_pu=max_pu,
        efficiency=table.series("efficiency"),
        cost=table.series("marginal_cost"),
        quadratic_cost=table.series("marginal_cost_quadratic"),
    )


def _lines(n: Any, lines: Components, transformers: Components, solved: bool) -> Lines:
    is_ac = n.components["buses"].static["carrier"].to_numpy() == "AC"

    def branches(table: Components) -> Lines:
        table.drop(np.isinf(table.values("x_pu_eff")))  # no circuits, or a transformer of no rating
        source = table.bus("bus0")
        # In a DC grid it is resistance that shares the flow out.
        reactance = np.where(is_ac[list(source)], table.values("x_pu_eff"), table.values("r_pu_eff"))
        shift = np.radians(table.series("phase_shift", 0.0))
        table.refuse(shift != shift[0], "a phase shift that varies in time")
        angle = np.where(is_ac[list(source)] & (reactance != 0), np.radians(table.values("v_ang_max", np.inf)), np.inf)
        flows = (np.array([-angle, angle]) - shift[0]) / np.where(reactance == 0, 1.0, reactance)
        return Lines(
            names=table.names,
            source=source,
            target=table.bus("bus1"),
            reactance=static(reactance),
            shift=static(shift[0]),
            capacity=table.capacity("s_nom", solved=solved),
            max_pu=table.series("s_max_pu"),
            min_flow=flows.min(axis=0),
            max_flow=flows.max(axis=0),
        )

    second = branches(transformers)
    return joined(
        branches(lines), dataclasses.replace(second, names=tuple(f"transformer {name}" for name in second.names))
    )


def _cyclic(table: Components, cyclic: str, initial: str, period: int | None) -> tuple[bool, ...]:
    flags = table.flags(cyclic)
    if period is not None:
        flags = table.flags(f"{cyclic}_per_period") | (flags & ~table.flags(f"{initial}_per_period"))
    return static(flags)


def _storage_units(table: Components, period: int | None, solved: bool) -> Storage:
    power, hours = table.capacity("p_nom", solved=solved), table.values("max_hours")
    energy = np.where(hours == 0, 0.0, power) * np.where(power == 0, 0.0, hours)
    empty = np.zeros((1, len(power)))
    min_level_pu, max_level_pu = _held(table, "state_of_charge_set", energy, empty, empty + 1)
    return Storage.build(
        table.names,
        table.bus(),
        _cyclic(table, "cyclic_state_of_charge", "state_of_charge_initial", period),
        power,
        energy,
        initial=table.values("state_of_charge_initial"),
        charge_pu=-table.series("p_min_pu"),
        discharge_pu=table.series("p_max_pu"),
        min_level_pu=min_level_pu,
        max_level_pu=max_level_pu,
        charge_efficiency=table.series("efficiency_store"),
        discharge_efficiency=table.series("efficiency_dispatch"),
        standing_loss=table.series("standing_loss"),
        inflow=table.series("inflow"),
        discharge_cost=table.series("marginal_cost"),
        holding_cost=table.series("marginal_cost_storage"),
    )


def _stores(table: Components, period: int | None, solved: bool) -> Storage:
    """A store has no limit on power and no conversion loss: links beside it give those."""
    energy, cost = table.capacity("e_nom", solved=solved), table.series("marginal_cost")
    min_level_pu, max_level_pu = _held(table, "e_set", energy, table.series("e_min_pu"), table.series("e_max_pu"))
    return Storage.build(
        table.names,
        table.bus(),
        _cyclic(table, "e_cyclic", "e_initial", period),
        np.full(len(energy), np.inf),
        energy,
        initial=table.values("e_initial"),
        min_level_pu=min_level_pu,
        max_level_pu=max_level_pu,
        standing_loss=table.series("standing_loss"),
        charge_cost=-cost,
        discharge_cost=cost,
        holding_cost=table.series("marginal_cost_storage"),
    )
