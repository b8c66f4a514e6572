"""A conic program without blocks, as files and other solvers have it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import didiff as dd


class Cone(NamedTuple):
    """A set of vectors with `size` entries, in the order of the arguments of its class in `dd.cones`.

    `kind` is zero, nonnegative, second_order, semidefinite, exponential or power. A matrix lists all its entries.
    """

    kind: str
    size: int = 1
    alpha: float | None = None

    @property
    def order(self) -> int:
        """The number of rows of a semidefinite matrix."""
        return round(self.size**0.5)

    def constraint(self, s: Any) -> Any:
        """What `ineq` or `eq` returns to put each vector along the last axis of `s` in this cone."""
        match self.kind:
            case "second_order":
                return dd.cones.SecondOrder(s[..., 0], s[..., 1:])
            case "semidefinite":
                return dd.cones.Semidefinite(s.reshape(*s.shape[:-1], self.order, self.order))
            case "exponential":
                return dd.cones.Exponential(s[..., 0], s[..., 1], s[..., 2])
            case "power":
                return dd.cones.Power(s[..., 0], s[..., 1], s[..., 2], self.alpha)
        return -s

    def vectors(self, constraint: Any) -> np.ndarray:
        """The multiplier of a `constraint`, laid out like its `s`."""
        match self.kind:
            case "second_order":
                return np.concatenate([constraint.t[..., None], constraint.u], axis=-1)
            case "semidefinite":
                return np.reshape(constraint.M, (*constraint.M.shape[:-2], self.size))
            case "exponential" | "power":
                return np.stack([constraint.a, constraint.b, constraint.c], axis=-1)
        return np.asarray(constraint)


class Rows(NamedTuple):
    """`matrix @ x + offset`, cut into vectors that each lie in `cone`."""

    cone: Cone
    matrix: sparse.csr_matrix
    offset: np.ndarray

    @property
    def count(self) -> int:
        return len(self.offset) // self.cone.size


class Conic(NamedTuple):
    """The least x'Px / 2 + q.x + constant that `rows` allow. `sense` is -1 if the source maximises minus that."""

    q: np.ndarray
    rows: list[Rows]
    P: sparse.spmatrix | None = None
    constant: float = 0.0
    sense: int = 1

    def value(self, x: np.ndarray) -> float:
        quadratic = 0.0 if self.P is None else x @ (self.P @ x) / 2
        return float(self.sense * (quadratic + self.q @ x + self.constant))


def batched(rows: list[Rows]) -> list[Rows]:
    """The same constraints with one entry for each distinct cone."""
    groups: dict[Cone, list[Rows]] = {}
    for part in rows:
        groups.setdefault(part.cone, []).append(part)
    return [
        Rows(cone, sparse.vstack([p.matrix for p in parts], format="csr"), np.concatenate([p.offset for p in parts]))
        for cone, parts in groups.items()
    ]
