"""MATPOWER cases, with the conventions of MATPOWER's own DC optimal power flow."""

from pathlib import Path

import numpy as np

from didiff.power._components import Generators, Lines, Links, Storage, joined, static
from didiff.power._grid import island_of
from didiff.power._messages import listing, warn
from didiff.power._network import Network
from didiff.power._readers.buses import Buses
from didiff.power._readers.curves import Curve, convex_envelope, segments_of
from didiff.power._readers.matpower_case import Case

# Columns, by MATPOWER's names but counted from 0.
BUS_I, BUS_TYPE, PD, GS, VA = 0, 1, 2, 4, 8
GEN_BUS, GEN_STATUS, PMAX, PMIN = 0, 7, 8, 9
F_BUS, T_BUS, BR_X, RATE_A, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = 0, 1, 3, 5, 8, 9, 10, 11, 12
DC_STATUS, DC_PMIN, DC_PMAX, LOSS0, LOSS1 = 2, 9, 10, 15, 16
MODEL, NCOST, COST = 0, 3, 4
PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
PIECEWISE_LINEAR, POLYNOMIAL = 1, 2


def read_matpower(path: Path) -> Network:
    case = Case(path)
    bus = case.matrix("bus", [BUS_I, BUS_TYPE, PD, GS], [VA])
    gen = case.matrix("gen", [GEN_BUS, GEN_STATUS, PMAX, PMIN])
    branch = case.matrix("branch", [F_BUS, T_BUS, BR_X, RATE_A, TAP, SHIFT, BR_STATUS], [ANGMIN, ANGMAX])
    dcline = np.zeros((0, LOSS1 + 1))
    if case.has("dcline"):
        dcline = case.matrix("dcline", [F_BUS, T_BUS, DC_STATUS, DC_PMIN, DC_PMAX, LOSS0, LOSS1])
    case.refuse("bus", ~np.isin(bus[:, BUS_TYPE], [PQ, PV, REFERENCE, ISOLATED]), "has a type other than 1 to 4")
    case.refuse("branch", ~np.isin(branch[:, BR_STATUS], [0, 1]), "has a status other than 0 or 1")
    case.refuse("dcline", dcline[:, LOSS1] >= 1, "loses all that it carries: LOSS1 is a fraction")
    case.report_unread()

    isolated = bus[bus[:, BUS_TYPE] == ISOLATED, BUS_I]
    bus = bus[bus[:, BUS_TYPE] != ISOLATED]
    buses = Buses(_labels(bus[:, BUS_I]), path)

    def in_service(table: np.ndarray, status: int, *ends: int) -> np.ndarray:
        return np.flatnonzero((table[:, status] > 0) & ~np.isin(table[:, ends], isolated).any(axis=1))

    generators, curves, out_of_service = _generators(case, gen, in_service(gen, GEN_STATUS, GEN_BUS), buses)
    live = in_service(dcline, DC_STATUS, F_BUS, T_BUS)
    links = _links(dcline[live], live, buses)
    demand = bus[:, PD] + bus[:, GS] + np.bincount(np.array(links.target, int), dcline[live, LOSS0], len(bus))
    live = in_service(branch, BR_STATUS, F_BUS, T_BUS)
    lines = _lines(branch[live], live, buses, case.base_mva())
    return Network(
        name=path.stem,
        buses=buses.names,
        times=("0",),
        has_factors=False,
        demand=demand[None],
        weights=np.ones(1),
        durations=np.ones(1),
        generators=generators,
        segments=segments_of(curves),
        lines=joined(lines, _reference_ties(bus, lines, buses, path)),
        links=links,
        storage=Storage.none(),
        out_of_service=out_of_service,
    )


def _generators(
    case: Case, gen: np.ndarray, live: np.ndarray, buses: Buses
) -> tuple[Generators, list[Curve], tuple[tuple[str, str], ...]]:
    """The `live` generators, their cost curves, and the names and fuels of the others."""
    if len(gen) and not case.has("gencost"):
        raise ValueError(f"{case.path} has no mpc.gencost. It is a power flow case, and a dispatch needs costs.")
    gencost = case.matrix("gencost", [MODEL, NCOST]) if len(gen) else np.zeros((0, COST))
    if len(gencost) not in (len(gen), 2 * len(gen)):  # a second half prices reactive power
        raise ValueError(f"{case.path} has {len(gen)} generators, but {len(gencost)} rows in mpc.gencost.")
    names = case.generator_names(len(gen))
    fuels = case.fuels(len(gen))
    capacity, min_pu, max_pu = _per_unit(gen[live, PMIN], gen[live, PMAX])
    costs = [
        _cost(gencost[g], size, f"{case.path.name}: the cost of {names[g]!r}")
        for g, size in zip(live, capacity, strict=True)
    ]
    generators = Generators(
        names=tuple(names[g] for g in live),
        carriers=tuple(fuels[g] for g in live),
        bus=buses.find(_labels(gen[live, GEN_BUS]), "generators"),
        ramp_up_pu=(np.inf,) * len(live),
        ramp_down_pu=(np.inf,) * len(live),
        capacity=capacity,
        min_pu=min_pu,
        max_pu=max_pu,
        fixed_cost=np.array([fixed for _, fixed in costs], float),
    )
    others = tuple((names[g], fuels[g]) for g in np.setdiff1d(np.arange(len(gen)), live))
    return generators, [curve for curve, _ in costs], others


def _cost(row: np.ndarray, capacity: float, subject: str) -> tuple[Curve, float]:
    """A row of gencost as a curve, and the cost at zero output."""
    if row[MODEL] not in (PIECEWISE_LINEAR, POLYNOMIAL):
        raise ValueError(f"{subject} must be of model 1 (piecewise linear) or 2 (polynomial).")
    if row[NCOST] < 0 or not row[NCOST].is_integer():
        raise ValueError(f"{subject} announces {row[NCOST]:g} terms or points, which is no count.")
    count = int(row[NCOST]) * (2 if row[MODEL] == PIECEWISE_LINEAR else 1)
    data = row[COST : COST + count]
    if np.isfinite(data).sum() < count:
        raise ValueError(f"{subject} announces {count} numbers, but has {np.isfinite(data).sum()}.")
    if np.nan_to_num(row[COST + count :]).any():
        warn(f"{subject} has more than the {count} numbers that it announces. As in MATPOWER, the rest are not read.")
    if row[MODEL] == POLYNOMIAL:
        *higher, quadratic, linear, constant = np.pad(data, (3, 0))
        if any(higher) or quadratic < 0:
            raise ValueError(f"{subject} is concave or of a degree above 2. Only convex quadratics are modelled.")
        return Curve(np.zeros(0), np.array([linear]), np.zeros(1), quadratic), constant
    output, cost = data[::2], data[1::2]
    if len(output) < 2 or (np.diff(output) <= 0).any():
        raise ValueError(f"{subject} needs two or more points, in order of increasing output.")
    x, y = convex_envelope(output, cost)
    if (cost - np.interp(output, x, y)).max() > 1e-5 * np.abs(cost).max():  # more than rounding in the file
        warn(f"{subject} is not convex, and is replaced by its convex envelope.")
    slopes = np.diff(y) / np.diff(x)
    return Curve(x[1:-1] / (capacity or 1.0), slopes, np.zeros_like(slopes)), np.max(y[:-1] - slopes * x[:-1])


def _lines(branch: np.ndarray, numbers: np.ndarray, buses: Buses, base_mva: float) -> Lines:
    reactance = branch[:, BR_X] * np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP]) / base_mva
    # An angle limit of 360 degrees or more is none, and so is a pair of zeros.
    low, high = branch[:, ANGMIN], branch[:, ANGMAX]
    unset = ((low == 0) & (high == 0)) | (reactance == 0)
    angles = np.where([unset | (low <= -360), unset | (high >= 360)], [[-np.inf], [np.inf]], [low, high])
    flows = np.radians(angles - branch[:, SHIFT]) / np.where(reactance == 0, 1.0, reactance)
    min_flow, max_flow = np.where(reactance < 0, flows[::-1], flows)
    return Lines(
        names=tuple(f"branch{number + 1}" for number in numbers),
        source=buses.find(_labels(branch[:, F_BUS]), "branches"),
        target=buses.find(_labels(branch[:, T_BUS]), "branches"),
        reactance=static(reactance),
        shift=static(np.radians(branch[:, SHIFT])),
        capacity=np.where(branch[:, RATE_A] == 0, np.inf, branch[:, RATE_A]),
        max_pu=np.ones((1, len(branch))),
        min_flow=min_flow,
        max_flow=max_flow,
    )


def _reference_ties(bus: np.ndarray, lines: Lines, buses: Buses, path: Path) -> Lines:
    """MATPOWER holds every reference bus at its angle. Between two of one island, so does a line that carries 0 MW."""
    references = np.flatnonzero(bus[:, BUS_TYPE] == REFERENCE)
    island = island_of(len(bus), lines.source, lines.target)[references]
    _, first, group = np.unique(island, return_index=True, return_inverse=True)
    leader = references[first][group]
    source, target = leader[leader != references], references[leader != references]
    count = len(source)
    if count:
        warn(
            f"{path.name}: the buses {listing(buses.names[b] for b in np.union1d(source, target))} are reference "
            "buses of one island. As in MATPOWER each is held at its angle, which restricts the flows between them."
        )
    return Lines(
        names=tuple(f"reference angles {buses.names[a]}-{buses.names[b]}" for a, b in zip(source, target, strict=True)),
        source=static(source),
        target=static(target),
        reactance=(float(np.abs(lines.reactance).max(initial=0.0)) or 1.0,) * count,  # any will do
        shift=static(np.radians(bus[source, VA] - bus[target, VA])),
        capacity=np.zeros(count),
        max_pu=np.ones((1, count)),
        min_flow=np.full(count, -np.inf),
        max_flow=np.full(count, np.inf),
    )


def _links(dcline: np.ndarray, numbers: np.ndarray, buses: Buses) -> Links:
    # A negative limit holds at the `to` end, which gets (1 - LOSS1) flow - LOSS0.
    limits = dcline[:, [DC_PMIN, DC_PMAX]].T
    at_source = np.where(limits < 0, (limits + dcline[:, LOSS0]) / (1 - dcline[:, LOSS1]), limits)
    capacity, min_pu, max_pu = _per_unit(*at_source)
    return Links(
        names=tuple(f"dcline{number + 1}" for number in numbers),
        source=buses.find(_labels(dcline[:, F_BUS]), "DC lines"),
        target=buses.find(_labels(dcline[:, T_BUS]), "DC lines"),
        capacity=capacity,
        min_pu=min_pu,
        max_pu=max_pu,
        efficiency=1 - dcline[None, :, LOSS1],
        cost=np.zeros_like(min_pu),
        quadratic_cost=np.zeros_like(min_pu),
    )


def _per_unit(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Limits in MW as a finite capacity and fractions of it. A unit of zero capacity can still be expanded."""
    limits = np.array([low, high])
    capacity = np.where(np.isinf(limits), 1.0, np.abs(limits)).max(axis=0)
    min_pu, max_pu = np.where(capacity == 0, [[0.0], [1.0]], limits / np.where(capacity == 0, 1.0, capacity))
    return capacity, min_pu[None], max_pu[None]


def _labels(numbers: np.ndarray) -> list[str]:
    return [f"{number:.15g}" for number in numbers]
