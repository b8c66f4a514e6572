"""Large infeasible linear programs, whose rows and columns are each scaled by up to 1e3 either way."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

import didiff as dd


class Size(NamedTuple):
    blocks: int
    variables: int
    inequalities: int


SIZES = {"many blocks": Size(200, 12, 8), "large blocks": Size(4, 80, 50)}
CAUSES = "a sum below zero", "a combination of all rows", "three rows of one block", "a total beyond the bounds"
COUPLING, DECADES = 10, 3


def _planted(seed: int, size: Size) -> dict[str, np.ndarray]:
    """Rows that some x >= 0 meets, of which one is then changed to contradict others."""
    rng, (N, n, m) = np.random.default_rng(seed), size
    x, density, margin = rng.random((N, n)), 1 if seed % 2 else 0.4, 10 ** rng.uniform(-2, 0)
    A, G, H, F = (rng.normal(size=(N, k, n)) * (rng.random((N, k, n)) < density) for k in (m // 2, m, 2, COUPLING))
    b, h, d, e = (np.einsum("bij,bj->bi", matrix, x) for matrix in (A, G, H, F))
    h, d, e = h + rng.random((N, m)), d.sum(0), e.sum(0) + rng.uniform(0, N**0.5, COUPLING)
    upper = np.where(rng.random((N, n)) < 0.5, 2, np.inf)
    match CAUSES[seed // 2 % len(CAUSES)]:
        case "a sum below zero":
            F[:, 0], e[0] = np.abs(F[:, 0]), -margin * N
        case "a combination of all rows":
            y, z = rng.random((N, m)) * (rng.random((N, m)) < 0.4), rng.normal(size=b.shape)
            F[:, 0] = -np.einsum("bi,bij->bj", y, G) - np.einsum("bi,bij->bj", z, A) - F[:, 1]
            e[0] = -np.vdot(y, h) - np.vdot(z, b) - e[1] - margin * N**0.5
        case "three rows of one block":
            G[-1, 0], h[-1, 0] = -G[-1, 1] - G[-1, 2], -h[-1, 1] - h[-1, 2] - margin
        case _:
            upper[:], d[0] = 2, 2 * np.maximum(H[:, 0], 0).sum() * (1 + margin / 10)
    return dict(q=rng.random((N, n)), A=A, b=b, G=G, h=h, H=H, d=d, F=F, e=e, upper=upper)


def instance(seed: int, size: Size) -> dict[str, np.ndarray]:
    data, rng = _planted(seed, size), np.random.default_rng([seed, 1])
    columns = 10 ** rng.uniform(-DECADES, DECADES, data["q"].shape)
    for matrix, side in "Ab", "Gh", "Hd", "Fe":
        rows = 10 ** rng.uniform(-DECADES, DECADES, data[side].shape)
        data[matrix], data[side] = rows[..., None] * data[matrix] * columns[:, None], rows * data[side]
    return data | dict(q=data["q"] * columns * 10 ** rng.uniform(-DECADES, DECADES), upper=data["upper"] / columns)


@jax.jit
def _status(d: jax.Array, e: jax.Array, **arrays: jax.Array) -> "dd.Status":
    blocks = dd.QPBlocks(dd.Diagonal(0 * arrays["q"]), lower=0.0, **arrays)
    return dd.solve(dd.Problem(blocks, eq_rhs=d, ineq_rhs=e), throw=False).status


def statuses(seeds: Iterable[int], size: Size, dtype: str) -> list[str]:
    with jax.enable_x64(dtype == "float64"):
        problems = (jax.tree.map(lambda array: array.astype(dtype), instance(seed, size)) for seed in seeds)
        return [_status(**problem).name for problem in problems]
