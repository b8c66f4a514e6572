"""The shapes of the conic soak, and its data as a `dd.Problem`.

Every constraint, be it a bound or a coupling row, has the one form `matrix @ x + offset` in a cone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import didiff as dd
from problems.conic.form import Cone, Conic, Rows

SMOOTH_TERMS = 3
BOUNDS = {"lower": 1, "upper": -1}  # Their matrices are these multiples of the identity.
COUPLING = ("coupling_eq", "coupling_ineq")
PLAIN = ("eq", "rows", *BOUNDS, *COUPLING)


class Group(NamedTuple):
    """Like constraints, of which each block has `count`."""

    cone: Cone
    count: int


class Shape(NamedTuple):
    """All that is static. `objective` is linear, quadratic, smooth, or "arrays" for `QPBlocks`."""

    blocks: int
    n: int
    objective: str
    groups: dict[str, Group]
    shared: tuple[int, ...] = ()

    @property
    def mask(self) -> np.ndarray:
        return np.isin(np.arange(self.n), self.shared)

    @property
    def columns(self) -> np.ndarray:
        """The place of each block's entries among the variables of the whole problem."""
        places = np.arange(self.blocks * self.n).reshape(self.blocks, self.n)
        return np.unique(np.where(self.mask, places[0], places), return_inverse=True)[1].reshape(places.shape)

    @property
    def spread(self) -> np.ndarray:
        """For each block, the matrix that picks its x from those variables."""
        return np.identity(self.columns.max() + 1)[self.columns]

    def owners(self, name: str) -> int:
        """The length of the leading axis of a group's offsets. A coupling row exists only once."""
        return 1 if name in COUPLING else self.blocks

    def central(self, name: str, matrices: np.ndarray) -> np.ndarray:
        """A group's matrices in the variables of the whole problem."""
        wide = matrices @ self.spread[:, None]
        return wide.sum(axis=0, keepdims=True) if name in COUPLING else wide


def _shape(
    blocks: int, n: int, objective: str, *cones: Group, bounds: bool = True, shared: tuple[int, ...] = (), **plain: int
) -> Shape:
    counts = plain | dict.fromkeys(BOUNDS if bounds else (), n)
    groups = {f"cone {k}": group for k, group in enumerate(cones)}
    for name, count in counts.items():
        groups[name] = Group(Cone("zero" if name in ("eq", "coupling_eq") else "nonnegative"), count)
    return Shape(blocks, n, objective, groups, shared)


def _second_order(size: int, count: int = 1) -> Group:
    return Group(Cone("second_order", size), count)


def _semidefinite(order: int, count: int = 1) -> Group:
    return Group(Cone("semidefinite", order**2), count)


def _exponential(count: int = 1) -> Group:
    return Group(Cone("exponential", 3), count)


def _power(alpha: float, count: int = 1) -> Group:
    return Group(Cone("power", 3, alpha), count)


_ROWS = dict(eq=1, rows=2, coupling_eq=1, coupling_ineq=2)
SHAPES = {
    "second_order": _shape(4, 9, "quadratic", _second_order(3, 2), _second_order(5), **_ROWS),
    "semidefinite": _shape(3, 14, "quadratic", _semidefinite(4), _semidefinite(2, 2), **_ROWS),
    "exponential": _shape(4, 8, "smooth", _exponential(3), **_ROWS),
    "power": _shape(4, 7, "quadratic", _power(0.3, 2), _power(0.85), rows=1, coupling_eq=2),
    "mixed": _shape(2, 12, "smooth", _second_order(4), _semidefinite(3), _exponential(), _power(0.5), **_ROWS),
    "linear": _shape(1, 10, "linear", _second_order(3, 2), _semidefinite(3), _exponential(3), bounds=False, eq=2),
    "shared_qp": _shape(5, 6, "arrays", shared=(0, 3), **_ROWS),
    "shared_smooth": _shape(6, 5, "smooth", shared=(1, 2, 4), rows=3),
    "shared_conic": _shape(3, 9, "quadratic", _second_order(3, 2), _exponential(), shared=(7, 8), **_ROWS),
    "shared_only": _shape(6, 5, "quadratic", _second_order(3), shared=(0, 1, 2, 3, 4), rows=1),
}


class Program(NamedTuple):
    """All that is traced. Block i costs x'Px / 2 + q.x + weights.smooth_terms(B x + c).

    Matrices have the shape (N, count, size, n), and offsets (N or 1, count, size).
    """

    P: np.ndarray
    q: np.ndarray
    B: np.ndarray
    c: np.ndarray
    weights: np.ndarray
    matrices: dict[str, np.ndarray]
    offsets: dict[str, np.ndarray]


def smooth_terms(v: jax.Array) -> jax.Array:
    return jnp.stack([jax.nn.softplus(v[0]), jnp.sqrt(1 + v[1] ** 2), jnp.exp(v[2])])


def _qp_blocks(shape: Shape, program: Program) -> "dd.QPBlocks":
    matrix = {name: -matrices[:, :, 0] for name, matrices in program.matrices.items()}
    offset = {name: offsets[..., 0] for name, offsets in program.offsets.items()}
    local = dict(A=matrix["eq"], b=offset["eq"], G=matrix["rows"], h=offset["rows"])
    bounds = dict(lower=-offset["lower"], upper=offset["upper"])
    coupling = dict(H=matrix["coupling_eq"], F=matrix["coupling_ineq"])
    return dd.QPBlocks(program.P, program.q, **local, **bounds, **coupling, shared=shape.mask)


def _convex_blocks(shape: Shape, program: Program) -> "dd.ConvexBlocks":
    def objective(x: jax.Array, p: Program) -> jax.Array:
        value = p.q @ x
        if shape.objective != "linear":
            value += x @ p.P @ x / 2
        if shape.objective == "smooth":
            value += p.weights @ smooth_terms(p.B @ x + p.c)
        return value

    def constraint(name: str, x: jax.Array, p: Program) -> Any:
        return shape.groups[name].cone.constraint(p.matrices[name] @ x + p.offsets[name])

    inequalities = [name for name in shape.groups if name == "rows" or name not in PLAIN]
    functions = {
        "eq": lambda x, p: constraint("eq", x, p),
        "lower": lambda p: -p.offsets["lower"][:, 0],
        "upper": lambda p: p.offsets["upper"][:, 0],
        "coupling_eq": lambda x, p: -p.matrices["coupling_eq"][:, 0] @ x,
        "coupling_ineq": lambda x, p: -p.matrices["coupling_ineq"][:, 0] @ x,
    }
    return dd.ConvexBlocks(
        objective,
        jnp.zeros(shape.n, program.q.dtype),
        program._replace(offsets={name: value for name, value in program.offsets.items() if name not in COUPLING}),
        ineq=lambda x, p: {name: constraint(name, x, p) for name in inequalities},
        **{name: function for name, function in functions.items() if name in shape.groups},
        **({"shared": shape.mask} if shape.shared else {}),
    )


def problem(shape: Shape, program: Program) -> "dd.Problem":
    blocks = _qp_blocks(shape, program) if shape.objective == "arrays" else _convex_blocks(shape, program)
    rhs = {name: program.offsets[name].ravel() for name in COUPLING if name in shape.groups}
    return dd.Problem(blocks, eq_rhs=rhs.get("coupling_eq"), ineq_rhs=rhs.get("coupling_ineq"))


def multipliers(shape: Shape, solution: "dd.Solution") -> dict[str, np.ndarray]:
    """A solution's multipliers, laid out like the offsets."""
    z = solution.z
    found = dict(eq=z.eq, lower=z.lower, upper=z.upper, coupling_eq=solution.nu, coupling_ineq=solution.lam)
    found |= {"rows": z.ineq} if shape.objective == "arrays" else z.ineq
    return {
        name: cone.vectors(found[name]).reshape(shape.owners(name), count, cone.size)
        for name, (cone, count) in shape.groups.items()
    }


def centralise(shape: Shape, program: Program) -> Conic:
    """The problem without blocks, smooth terms or infinite bounds."""
    rows = []
    for name, (cone, _) in shape.groups.items():
        finite = np.isfinite(program.offsets[name])
        matrix = sparse.csr_matrix(shape.central(name, program.matrices[name])[finite])
        rows.append(Rows(cone, matrix, program.offsets[name][finite]))
    P = (shape.spread.mT @ program.P @ shape.spread).sum(axis=0)
    return Conic(np.bincount(shape.columns.ravel(), program.q.ravel()), rows, sparse.csc_matrix(P))
