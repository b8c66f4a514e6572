"""Small random coupled QPs of awkward kinds. A seed fixes the shape, the kind, the numbers and the units."""

from typing import NamedTuple

import numpy as np

from problems.qp.workloads import Data, apply, chain_rows, row_totals, split
from problems.soaking import Label


class Shape(NamedTuple):
    """The number of blocks, and what one block has of variables and of each sort of row."""

    count: int
    n: int
    A: int
    G: int
    H: int
    F: int
    diagonal: bool = False
    chain: bool = False

    def graph(self) -> Data:
        return {"eq_rows": chain_rows(self.count), "ineq_rows": chain_rows(self.count)} if self.chain else {}


SHAPES = {
    "dense": Shape(count=5, n=5, A=2, G=3, H=2, F=2),
    "diagonal": Shape(count=8, n=4, A=1, G=0, H=2, F=3, diagonal=True),
    "chain": Shape(count=10, n=4, A=1, G=2, H=2, F=2, chain=True),
    "single": Shape(count=1, n=12, A=3, G=8, H=0, F=0),
    "scalar": Shape(count=24, n=1, A=0, G=0, H=3, F=3, diagonal=True),
}
DEFECTS = ("rank_deficient", "linear", "redundant", "weakly_active", "fixed", "infinite_bounds")
SOLVABLE = ("plain", *DEFECTS, "mixed")
KINDS = (*SOLVABLE, "infeasible", "unbounded")

# Each matrix, with the names of its right-hand side and of its graph. Local rows have no graph.
ROWS = {"A": ("b", None), "G": ("h", None), "H": ("d", "eq_rows"), "F": ("e", "ineq_rows")}


class Instance(NamedTuple):
    """`data` is `original` in other units: `original`'s x is `units["x"]` times that of `data`."""

    label: Label
    original: Data
    data: Data
    units: Data
    w: np.ndarray

    @property
    def inputs(self) -> tuple[Data, np.ndarray]:
        return split(self.data)[0], self.w * self.units["x"]


def _left_side(data: Data, name: str, terms: np.ndarray) -> np.ndarray:
    graph = ROWS[name][1]
    return terms if graph is None else row_totals(terms, data.get(graph))


def _per_block(data: Data, name: str, values: np.ndarray) -> np.ndarray:
    """Values that are laid out like a right-hand side, at each block's rows of the matrix."""
    graph = ROWS[name][1]
    return values[data[graph]] if graph in data else np.broadcast_to(values, data[name].shape[:2])


def _hessian(rng: np.random.Generator, shape: Shape, defects: set[str]) -> np.ndarray:
    share = 0.0 if "linear" in defects else 0.5 if "rank_deficient" in defects else 1.0
    curvature = rng.uniform(0.2, 3, (shape.count, shape.n)) * (rng.random((shape.count, shape.n)) < share)
    if shape.diagonal:
        return curvature
    axes = np.linalg.qr(rng.standard_normal((shape.count, shape.n, shape.n))).Q
    P = (axes * curvature[:, None, :]) @ axes.mT
    return (P + P.mT) / 2


def _matrices(rng: np.random.Generator, shape: Shape, redundant: bool) -> Data:
    data = shape.graph()
    for name, (_, graph) in ROWS.items():
        if not (height := getattr(shape, name)):
            continue
        matrix = data[name] = rng.standard_normal((shape.count, height, shape.n))
        if graph in data:
            matrix[data[graph] < 0] = 0
        elif redundant and rng.random() < 0.7:
            # The last row becomes a multiple of the first, or zero.
            matrix[:, -1] = rng.choice([0, 1, 1 / 3, 2.7]) * (height > 1) * matrix[:, 0]
    if redundant and shape.chain:
        # One link of the chain repeats a local equality.
        link = rng.integers(shape.count - 1)
        data["H"][link, 1], data["H"][link + 1, 0] = 0.7 * data["A"][link, 0], 0
    return data


def _room(rng: np.random.Generator, size: tuple[int, ...], tight: float) -> np.ndarray:
    """Slacks, of which about the share `tight` are zero."""
    return rng.uniform(0.2, 1.5, size) * (rng.random(size) >= tight)


def _feasible(rng: np.random.Generator, shape: Shape, defects: set[str], ray: bool) -> Data:
    """A problem built around a feasible point. With `ray`, the cost falls for ever as one variable grows."""
    data = _matrices(rng, shape, "redundant" in defects)
    data["P"] = _hessian(rng, shape, defects)
    x = rng.standard_normal((shape.count, shape.n))
    block, variable = rng.integers(shape.count), rng.integers(shape.n)
    if ray:
        data["P"][block, variable] = data["P"][block, ..., variable] = 0
        for name in ROWS:
            if name in data:
                column = data[name][block, :, variable]
                column[:] = -np.abs(column) if name in "GF" else 0

    # Weak activity does not come by chance. So x is made the optimum: some rows are tight, half of
    # those get a multiplier, and q is what stationarity then asks for.
    planted = "weakly_active" in defects
    tight = 0.25 if planted else 0.0
    slope = data["P"] * x if shape.diagonal else apply(data["P"], x)
    for name, (rhs, _) in ROWS.items():
        if name not in data:
            continue
        data[rhs] = _left_side(data, name, apply(data[name], x))
        multiplier = rng.standard_normal(data[rhs].shape)
        if name in "GF":
            room = _room(rng, data[rhs].shape, tight)
            if "redundant" in defects and not (shape.chain and name == "F"):
                # A multiple of a row gets the same multiple of its slack, so both bind together.
                first, last = (np.abs(data[name][:, row]).sum(axis=-1) for row in (0, -1))
                room[..., -1] = room[..., 0] * (last / first if name == "G" else last.sum() / first.sum())
            data[rhs] = data[rhs] + room
            multiplier = _room(rng, room.shape, 0.5) * (room == 0)
        slope = slope + apply(data[name].mT, _per_block(data, name, multiplier))
    fixed = rng.random(x.shape) < 0.2 * ("fixed" in defects)
    for bound, sign in ("lower", -1), ("upper", 1):
        room = _room(rng, x.shape, tight / 2) * ~fixed
        slope = slope + sign * _room(rng, x.shape, 0.5) * (room == 0)
        if "infinite_bounds" in defects:
            room[(room > 0) & (rng.random(x.shape) < 0.6)] = np.inf
        data[bound] = x + sign * room
    data["q"] = -slope if planted else 2 * rng.standard_normal(x.shape)
    if ray:
        data["upper"][block, variable], data["q"][block, variable] = np.inf, -rng.uniform(0.2, 2)
    return data


def _make_infeasible(rng: np.random.Generator, data: Data) -> None:
    """Ask of one row less than the boxes allow, or have two rows contradict each other."""
    name = rng.choice([name for name in ROWS if name in data])
    matrix, (rhs_name, graph) = data[name], ROWS[name]
    rhs, gap = data[rhs_name], rng.uniform(0.1, 2)
    if matrix.shape[1] > 1 and graph not in data and rng.random() < 0.5:
        blocks = slice(None) if graph else rng.integers(len(matrix))
        matrix[blocks, -1] = -matrix[blocks, 0]
        sides = rhs if graph else rhs[blocks]
        sides[-1] = -sides[0] - gap
    else:
        least = apply(matrix.clip(min=0), data["lower"]) + apply(matrix.clip(max=0), data["upper"])
        row = rng.integers(rhs.size)
        rhs.flat[row] = _left_side(data, name, least).flat[row] - gap


def random_units(rng: np.random.Generator, data: Data, decades: float) -> Data:
    """Factors within `decades` powers of ten of 1: for the variables, the objective and each right-hand side."""
    sizes = {"x": data["q"].shape, "objective": ()} | {rhs: data[rhs].shape for rhs, _ in ROWS.values() if rhs in data}
    return {key: np.asarray(10 ** rng.uniform(-decades, decades, size)) for key, size in sizes.items()}


def rescale(data: Data, units: Data) -> Data:
    """The same problem in the variables x / units["x"], with its rows and objective multiplied by their factors."""
    unit, cost = units["x"], units["objective"]
    squares = unit**2 if data["P"].ndim == 2 else unit[:, :, None] * unit[:, None, :]
    result = dict(data, P=cost * squares * data["P"], q=cost * unit * data["q"])
    result |= {bound: data[bound] / unit for bound in ("lower", "upper")}
    for name, (rhs, _) in ROWS.items():
        if name in data:
            result[name] = _per_block(data, name, units[rhs])[:, :, None] * data[name] * unit[:, None, :]
            result[rhs] = units[rhs] * data[rhs]
    return result


def generate(rng: np.random.Generator, shape: Shape, kind: str) -> Data:
    """A well-scaled problem of one of the `KINDS`."""
    defects = {kind}
    if kind == "mixed":
        defects = {defect for defect in DEFECTS if rng.random() < 0.5}
        if defects & {"linear", "rank_deficient"}:
            defects.discard("infinite_bounds")  # Without curvature, it is the box that ensures an optimum.
    elif kind not in SOLVABLE:
        defects = {str(rng.choice(["plain", "rank_deficient", "linear"]))}
    data = _feasible(rng, shape, defects, ray=kind == "unbounded")
    if kind == "infeasible":
        _make_infeasible(rng, data)
    return data


def instance(seed: int) -> Instance:
    """Any hundred consecutive seeds cover every shape and kind, in good units and in bad ones."""
    rng = np.random.default_rng(seed)
    shape = list(SHAPES)[seed % len(SHAPES)]
    scaled, kind = divmod(seed // len(SHAPES) % (2 * len(KINDS)), len(KINDS))
    original = generate(rng, SHAPES[shape], KINDS[kind])
    units = random_units(rng, original, decades=3 * scaled)
    w = rng.standard_normal(original["q"].shape)
    traits = KINDS[kind], *["badly scaled"] * scaled
    label = Label(seed, shape, "solvable" if KINDS[kind] in SOLVABLE else KINDS[kind], traits)
    return Instance(label, original, rescale(original, units), units, w)
