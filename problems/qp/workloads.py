"""Five seeded families of coupled QPs, each feasible and strictly convex.

A problem is a dict of NumPy arrays. Block i has the cost x'P[i]x / 2 + q[i].x, the local rows A[i] x = b[i] and
G[i] x <= h[i], and the box from lower[i] to upper[i]. The terms H[i] x sum to d, and the terms F[i] x to at most e.
`eq_rows` and `ineq_rows` mean what they do in `dd.QPBlocks`. A `P` of rank two lists diagonals. Keys for constraints
that a problem lacks are left out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

import didiff as dd

Data = dict[str, np.ndarray]
GRAPH_KEYS = ("eq_rows", "ineq_rows")


def apply(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each block's matrix times that block's vector."""
    return np.einsum("Nrn,Nn->Nr", matrices, x)


def chain_rows(count: int) -> np.ndarray:
    """The graph of a line, in which row k joins blocks k and k + 1."""
    links = np.arange(count - 1)
    return np.column_stack([np.r_[-1, links], np.r_[links, -1]])


def row_totals(terms: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
    """The blocks' terms, summed into their coupling rows."""
    if rows is None:
        return terms.sum(axis=0)
    return np.bincount(rows[rows >= 0], weights=terms[rows >= 0])


def _hessians(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    factor = rng.standard_normal((count, n, n)) / np.sqrt(n)
    return np.identity(n) + factor @ factor.mT


def _local_parts(rng: np.random.Generator, count: int, n: int, equalities: int, inequalities: int):
    """Costs and local rows, built around a point that leaves room in every inequality; and that point."""
    P = _hessians(rng, count, n)
    anchor = rng.standard_normal((count, n))
    A = rng.standard_normal((count, equalities, n))
    G = rng.standard_normal((count, inequalities, n))
    q = rng.standard_normal((count, n))
    room = rng.uniform(0.5, 1.5, (count, inequalities))
    return dict(P=P, q=q, A=A, b=apply(A, anchor), G=G, h=apply(G, anchor) + room), anchor


def allocation(count: int = 2000, n: int = 10, rows: int = 2, seed: int = 0) -> Data:
    """Thousands of small agents, coupled by `rows` equalities and as many inequalities."""
    rng = np.random.default_rng(seed)
    local, anchor = _local_parts(rng, count, n, equalities=n // 5, inequalities=n)
    H = rng.standard_normal((count, rows, n))
    F = rng.standard_normal((count, rows, n))
    return dict(local, H=H, d=np.einsum("Nrn,Nn->r", H, anchor), F=F, e=np.einsum("Nrn,Nn->r", F, anchor) + 1)


def wide(count: int = 100, seed: int = 0) -> Data:
    """An allocation among blocks of fifty variables."""
    return allocation(count=count, n=50, rows=5, seed=seed)


def fleet(count: int = 1000, hours: int = 24, seed: int = 0) -> Data:
    """Charging schedules: a total to reach for each vehicle, and an hourly cap on the power of all."""
    rng = np.random.default_rng(seed)
    charger = rng.uniform(0.8, 1.2, (count, 1))
    need = rng.uniform(4, 10, (count, 1))
    wear = rng.uniform(0.5, 1.5, (count, hours))
    tariff = 1 + np.sin(2 * np.pi * np.arange(hours) / hours)
    return dict(
        P=wear,
        q=tariff + 0.2 * rng.standard_normal((count, hours)),
        A=np.ones((count, 1, hours)),
        b=need,
        lower=np.zeros_like(wear),
        upper=charger * np.ones_like(wear),
        F=np.tile(np.identity(hours), (count, 1, 1)),
        e=np.ones(hours) * (1.4 * need.sum() / hours),
    )


def chain(count: int = 5000, n: int = 8, seed: int = 0) -> Data:
    """A line of blocks, with an equality between each pair of neighbours."""
    rng = np.random.default_rng(seed)
    local, anchor = _local_parts(rng, count, n, equalities=2, inequalities=2)
    graph = chain_rows(count)
    H = rng.standard_normal((count, 2, n))
    H[graph < 0] = 0
    return dict(local, H=H, d=row_totals(apply(H, anchor), graph), eq_rows=graph)


def grid(side: int) -> Data:
    """The blocks of the chain on a square grid, with an equality between each pair of neighbours."""
    links = np.arange(side * (side - 1)).reshape(side, side - 1)
    across = np.pad(links, ((0, 0), (1, 1)), constant_values=-1)
    down = np.pad(links + links.size, ((0, 0), (1, 1)), constant_values=-1).T
    graph = np.stack([across[:, :-1], across[:, 1:], down[:-1], down[1:]], axis=2).reshape(-1, 4)
    data, rng = chain(side**2), np.random.default_rng(1)
    H, point = rng.standard_normal((side**2, 4, 8)), rng.standard_normal((side**2, 8))
    data |= dict(b=apply(data["A"], point), h=apply(data["G"], point) + 1)
    return data | dict(H=H, d=row_totals(apply(H, point), graph), eq_rows=graph)


def layer(count: int = 16, n: int = 4, batch: int = 128, seed: int = 0) -> Data:
    """A minibatch of small packing problems that differ in `q`, whose shape is (batch, count, n)."""
    rng = np.random.default_rng(seed)
    P = _hessians(rng, count, n)
    F = rng.random((count, 4, n))
    q = rng.standard_normal((batch, count, n)) - 0.5
    box = np.ones((count, n))
    return dict(P=P, q=q, lower=0 * box, upper=box, F=F, e=F.sum(axis=(0, 2)) / 4)


WORKLOADS = {"allocation": allocation, "wide": wide, "fleet": fleet, "chain": chain, "layer": layer}


def split(data: Data) -> tuple[Data, Data]:
    """The arrays that may be traced, and the graph, which may not."""
    graph = {key: data[key] for key in GRAPH_KEYS if key in data}
    return {key: value for key, value in data.items() if key not in graph}, graph


def unbatch(data: Data) -> Iterator[Data]:
    """The single problems in `data`: one, unless `q` has a batch axis."""
    for q in data["q"].reshape(-1, *data["q"].shape[-2:]):
        yield dict(data, q=q)


def problem(data: Data) -> "dd.Problem":
    """One problem as `QPBlocks`. For a batch, call this under `vmap` over `q`."""
    P = dd.Diagonal(data["P"]) if data["P"].ndim == 2 else data["P"]
    constraints = {key: value for key, value in data.items() if key not in ("P", "q", "d", "e")}
    return dd.Problem(dd.QPBlocks(P, data["q"], **constraints), eq_rhs=data.get("d"), ineq_rhs=data.get("e"))


class Central(NamedTuple):
    """A QP without blocks: the least x'Px / 2 + q.x with A x = b, G x <= h and lower <= x <= upper."""

    P: sparse.csc_matrix
    q: np.ndarray
    A: sparse.csc_matrix
    b: np.ndarray
    G: sparse.csc_matrix
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def inequalities(self) -> tuple[sparse.csr_matrix, np.ndarray]:
        """G x <= h followed by the finite bounds, for solvers that take only rows."""
        identity = sparse.identity(len(self.q), format="csr")
        rows = sparse.vstack([self.G, -identity, identity], format="csr")
        limits = np.r_[self.h, -self.lower, self.upper]
        return rows[limits < np.inf], limits[limits < np.inf]


def scatter(matrices: np.ndarray, rows: np.ndarray | None = None, height: int | None = None) -> sparse.csc_matrix:
    """One sparse matrix with row j of block i in row `rows[i, j]`; by default, the block-diagonal one."""
    count, r, n = matrices.shape
    if rows is None:
        rows, height = np.arange(count * r).reshape(count, r), count * r
    i, j, k = np.nonzero((matrices != 0) & (rows >= 0)[:, :, None])
    return sparse.csc_matrix((matrices[i, j, k], (rows[i, j], n * i + k)), shape=(height, count * n))


def _stack(data: Data, local: str, local_rhs: str, coupling: str, coupling_rhs: str, graph: str):
    """The local rows of one sense, and below them the coupling rows."""
    count, n = data["q"].shape
    matrix = scatter(data.get(local, np.zeros((count, 0, n))))
    rhs = np.ravel(data.get(local_rhs, []))
    if coupling not in data:
        return matrix, rhs
    height = len(data[coupling_rhs])
    rows = data[graph] if graph in data else np.tile(np.arange(height), (count, 1))
    return sparse.vstack([matrix, scatter(data[coupling], rows, height)], format="csc"), np.r_[rhs, data[coupling_rhs]]


def centralise(data: Data) -> Central:
    """One problem with its blocks' variables laid end to end."""
    P, q = data["P"], data["q"]
    return Central(
        sparse.diags(P.ravel(), format="csc") if P.ndim == 2 else scatter(P),
        q.ravel(),
        *_stack(data, "A", "b", "H", "d", "eq_rows"),
        *_stack(data, "G", "h", "F", "e", "ineq_rows"),
        np.broadcast_to(data.get("lower", -np.inf), q.shape).flatten(),
        np.broadcast_to(data.get("upper", np.inf), q.shape).flatten(),
    )
