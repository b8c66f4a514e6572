"""MATPOWER case files, with the conventions of MATPOWER's own DC optimal power flow."""

import re
from pathlib import Path

import numpy as np

from didiff.power._components import Generators, Lines, Links, Storage, static
from didiff.power._messages import import_extra, listing, warn
from didiff.power._network import Network, shed_cost_above
from didiff.power._readers.buses import Buses
from didiff.power._readers.curves import Curve, convex_envelope, segments_of

# Columns, by MATPOWER's names.
BUS_I, BUS_TYPE, PD, GS = 0, 1, 2, 4
GEN_BUS, GEN_STATUS, PMAX, PMIN = 0, 7, 8, 9
F_BUS, T_BUS, BR_X, RATE_A, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = 0, 1, 3, 5, 8, 9, 10, 11, 12
DC_STATUS, DC_PMIN, DC_PMAX, LOSS0, LOSS1 = 2, 9, 10, 15, 16
MODEL, NCOST, COST = 0, 3, 4
ISOLATED, PIECEWISE_LINEAR, POLYNOMIAL = 4, 1, 2

_UNMODELLED = {
    "dclinecost": "costs of DC lines",
    "reserves": "reserve requirements",
    "if": "interface limits",
    "softlims": "soft limits",
    "storage": "storage",
    "busdc": "a DC grid",
    "dcbus": "a DC grid",
    "switch": "switches",
    "A": "user constraints",
    "N": "user costs",
}


def read_matpower(path: Path) -> Network:
    case = _Case(path)
    bus, gen, branch = case.matrix("bus", GS), case.matrix("gen", PMIN), case.matrix("branch", BR_STATUS, ANGMAX)
    dcline = case.matrix("dcline", LOSS1) if case.has("dcline") else np.zeros((0, LOSS1 + 1))
    for field, meaning in _UNMODELLED.items():
        if case.has(field):
            warn(f"{path.name}: mpc.{field} ({meaning}) is not modelled.")

    isolated = bus[bus[:, BUS_TYPE] == ISOLATED, BUS_I]
    bus = bus[bus[:, BUS_TYPE] != ISOLATED]
    buses = Buses(_labels(bus[:, BUS_I]), path)

    def in_service(table: np.ndarray, status: int, *ends: int) -> np.ndarray:
        return np.flatnonzero((table[:, status] > 0) & ~np.isin(table[:, ends], isolated).any(axis=1))

    generators, curves = _generators(case, gen, in_service(gen, GEN_STATUS, GEN_BUS), buses)
    segments = segments_of(curves)
    live = in_service(dcline, DC_STATUS, F_BUS, T_BUS)
    links = _links(dcline[live], live, buses)
    demand = bus[:, PD] + bus[:, GS] + np.bincount(np.array(links.target, int), dcline[live, LOSS0], len(bus))
    most_output = np.nan_to_num(generators.max_pu * generators.capacity, posinf=0.0)[:, list(segments.generator)]
    live = in_service(branch, BR_STATUS, F_BUS, T_BUS)
    return Network(
        name=path.stem,
        buses=buses.names,
        times=("0",),
        has_factors=False,
        demand=demand[None],
        weights=np.ones(1),
        durations=np.ones(1),
        generators=generators,
        segments=segments,
        lines=_lines(branch[live], live, buses, case.base_mva()),
        links=links,
        storage=Storage.none(),
        shed_cost=shed_cost_above(segments.cost + 2 * segments.quadratic_cost * most_output),
    )


class _Case:
    """The literal assignments in a case file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        data = path.read_bytes()
        # Only comments and names can be outside ASCII, and old cases have them in any code page.
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
        self._text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", re.sub(r"\r\n?", "\n", text))
        code = re.sub(r"('[^'\n]*')|%.*", lambda match: match[1] or "", self._text)
        self._code = re.sub(r"\.\.\..*\n", " ", code)
        if not self.has("bus"):
            raise ValueError(f"{path} is not a MATPOWER case of version 2: it does not set mpc.bus.")
        if edit := re.search(
            r"mpc\.(?:bus|gen|branch|gencost|dcline)\s*\([^=\n]*\)\s*=(?!=)|\bmpc\s*=\s*\w+\(mpc", self._code
        ):
            raise ValueError(
                f"{path} changes its data with MATLAB code (`{edit[0]}...`), which is not run here. Write it out in "
                "MATPOWER with savecase('plain.m', loadcase(...)), and read that file."
            )

    def has(self, field: str) -> bool:
        return re.search(rf"\bmpc\.{field}(?:\.\w+)*\s*=", self._code) is not None

    def base_mva(self) -> float:
        found = re.search(r"mpc\.baseMVA\s*=\s*(\d+\.?\d*(?:[eE][+-]?\d+)?)\s*[;\n]", self._code)
        if not found or float(found[1]) <= 0:
            raise ValueError(f"{self.path}: mpc.baseMVA must be set to a positive number.")
        return float(found[1])

    def rows(self, field: str) -> list[np.ndarray]:
        bodies = re.findall(rf"\bmpc\.{field}\s*=\s*\[([^\]=]*)\][ \t]*(?:[;\n]|$)", self._code)
        if not bodies:
            raise ValueError(f"{self.path}: mpc.{field} is missing, cut short, or not a plain matrix of numbers.")
        # The library takes one row to a line and blanks between the numbers, and MATLAB allows more.
        statement = f"mpc.{field} = [\n{bodies[-1].replace(';', chr(10)).replace(',', ' ')}\n];"
        rows = import_extra("matpowercaseframes.reader", "Reading a MATPOWER case").parse_file(field, statement)
        for number, row in enumerate(rows, 1):
            if wrong := [cell for cell in row if isinstance(cell, str)]:
                raise ValueError(f"{self.path}: row {number} of mpc.{field} has {listing(wrong)} in place of a number.")
        return [np.array(row, float) for row in rows]

    def matrix(self, field: str, last_needed: int, last_optional: int = 0) -> np.ndarray:
        rows = self.rows(field)
        width = len(rows[0]) if rows else last_needed + 1
        for number, row in enumerate(rows, 1):
            if len(row) != width or width <= last_needed:
                raise ValueError(
                    f"{self.path}: row {number} of mpc.{field} has {len(row)} columns. All rows need the same number, "
                    f"and at least {last_needed + 1}."
                )
        matrix = np.reshape(rows, (len(rows), width))
        return np.pad(matrix, ((0, 0), (0, max(0, last_optional + 1 - width))))

    def cells(self, field: str) -> list[list[str]]:
        body = re.search(rf"\bmpc\.{field}\s*=\s*\{{([^}}]*)\}}", self._code)
        rows = [re.findall(r"'([^']*)'", row) for row in re.split(r"[;\n]", body[1])] if body else []
        return [[cell.strip() for cell in row] for row in rows if row]

    def fuels(self, count: int) -> list[str]:
        """From mpc.genfuel, the last column of mpc.gen_name, or the comment that pglib puts after each generator."""
        block = re.search(r"(?s)mpc\.gen\s*=\s*\[(.*?)\]", self._text)
        for fuels in (
            [row[0] for row in self.cells("genfuel")],
            [row[-1] for row in self.cells("gen_name") if len(row) > 1],
            re.findall(r"(?m);[ \t]*%[ \t]*(\w+)[ \t]*$", block[1]) if block else [],
        ):
            if len(fuels) == count:
                return fuels
        return [""] * count


def _generators(case: _Case, gen: np.ndarray, live: np.ndarray, buses: Buses) -> tuple[Generators, list[Curve]]:
    if not case.has("gencost"):
        raise ValueError(f"{case.path} has no mpc.gencost. It is a power flow case, and a dispatch needs costs.")
    gencost = case.rows("gencost")
    if len(gencost) not in (len(gen), 2 * len(gen)):  # a second half prices reactive power
        raise ValueError(f"{case.path} has {len(gen)} generators, but {len(gencost)} rows in mpc.gencost.")
    names = [row[0] for row in case.cells("gen_name")]
    if len(set(names)) != len(gen):
        names = [f"gen{number + 1}" for number in range(len(gen))]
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
    return generators, [curve for curve, _ in costs]


def _cost(row: np.ndarray, capacity: float, subject: str) -> tuple[Curve, float]:
    """A row of gencost as a curve, and the cost at zero output."""
    if len(row) < COST or row[MODEL] not in (PIECEWISE_LINEAR, POLYNOMIAL):
        raise ValueError(f"{subject} must be of model 1 (piecewise linear) or 2 (polynomial).")
    count = int(row[NCOST]) * (2 if row[MODEL] == PIECEWISE_LINEAR else 1)
    data = row[COST : COST + count]
    if len(data) < count:
        raise ValueError(f"{subject} announces {count} numbers, but has {len(data)}.")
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


def _links(dcline: np.ndarray, numbers: np.ndarray, buses: Buses) -> Links:
    capacity, min_pu, max_pu = _per_unit(dcline[:, DC_PMIN], dcline[:, DC_PMAX])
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
