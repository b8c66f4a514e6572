"""Each block's optimality conditions at a solution, linearised with its active set held."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, PyTree

from .._convex.functions import functions_of
from .._lifting.family import LiftedFamily
from .._numerics.tolerances import Tolerances
from .._problem.families import AbstractConvexFamily, AbstractFamily
from .._problem.graph import Graph
from .._problem.lowering import Lowered
from .._problem.packing import ravel, split, stack_rows
from .._problem.point import Supplied
from .._problem.problem import Problem
from .._solution import Solution
from .corners import lowered_for_analysis, with_hidden_multipliers, with_loose_held


class Blocks(NamedTuple):
    """One family: its flat `z`, its residual and coupling terms, and their Jacobians as in `BlockJacobians`.

    For convex blocks `slack` and `price` have an entry for each local row and bound, and `active` marks those that are
    equalities or whose multiplier exceeds their slack. For `KKTBlocks` they are empty.
    """

    z: Any
    residual: Any
    terms: Any
    K: Any
    E: Any
    C: Any
    slack: Any
    price: Any
    active: Any


class Linearised(NamedTuple):
    """A problem at a solution, in NumPy. `excess` is each coupling row's sum less its right-hand side."""

    problem: Lowered
    families: tuple[Blocks, ...]
    y: np.ndarray
    excess: np.ndarray

    @property
    def graph(self) -> Graph:
        return self.problem.graph

    @property
    def small(self) -> Tolerances:
        return Tolerances(self.problem)

    @property
    def is_inequality(self) -> np.ndarray:
        return np.arange(self.graph.size) >= self.graph.eq

    def rows(self, family: int) -> np.ndarray:
        """The (N, r) coupling rows of a family's blocks, with -1 for none."""
        rows = self.graph.rows[family].array
        return np.broadcast_to(rows, (self.graph.counts[family], rows.shape[1]))

    def gather(self, vector: np.ndarray) -> list[np.ndarray]:
        return [np.append(vector, 0)[self.rows(family)] for family in range(len(self.families))]

    def scatter(self, terms: list[np.ndarray]) -> np.ndarray:
        total = np.zeros(self.graph.size + 1)
        for family, term in enumerate(terms):
            np.add.at(total, self.rows(family), term)
        return total[:-1]

    def assemble(self, terms: list[np.ndarray], diagonal: np.ndarray) -> sp.csr_array:
        """The sum of every block's (r, r) term, and a diagonal."""
        total = sp.diags_array(diagonal, shape=(self.graph.size,) * 2, format="csr")
        for rows, term in zip(self.graph.rows, terms, strict=True):
            term = term.sum(0, keepdims=True) if len(rows.array) == 1 else term
            row, column = np.broadcast_arrays(rows.array[:, :, None], rows.array[:, None, :])
            real = (row >= 0) & (column >= 0)
            total = total + sp.csr_array((term[real], (row[real], column[real])), shape=total.shape)
        return total

    def mirrored(self, values: list[Any]) -> PyTree:
        """A value for each family, in the container that the user's blocks came in."""
        return self.problem.container.unflatten(values)


def linearise(caller: str, problem: Problem, solution: Solution) -> Linearised:
    """Check the arguments of the function `caller`, and linearise."""
    lowered = lowered_for_analysis(problem)
    lowered.refuse_extensions(f"`{caller}`")
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be the `Solution` of the problem, but is a {type(solution).__name__}.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((lowered, solution))):
        raise TypeError(f"`{caller}` needs concrete values. Call it outside `jit`, `grad` and `vmap`.")
    supplied = Supplied.checked(lowered, "solution.", solution.z, solution.nu, solution.lam)
    return Linearised(lowered, *jax.tree.map(to_numpy, _linearise(lowered, supplied)))


def to_numpy(array: Array) -> np.ndarray:
    return np.asarray(array, bool if array.dtype == bool else np.float64)


@jax.jit
def _linearise(problem: Lowered, supplied: Supplied) -> tuple[tuple[Blocks, ...], Array, Array]:
    u = with_hidden_multipliers(problem, *supplied.flattened(problem))

    def blocks(family: AbstractFamily, z: Array, y: Array) -> Blocks:
        slack, price, active = _constraints(family, z)
        y = jnp.broadcast_to(y, (len(z), y.shape[1]))
        residual, terms = conditions(family, z, y, active)
        # Blocks are independent, so moving one entry in all of them at once gives a column of every Jacobian.
        (K, E), (C, _) = jax.jacfwd(lambda dz, dy: conditions(family, z + dz[None], y + dy[None], active), (0, 1))(
            jnp.zeros_like(z[0]), jnp.zeros_like(y[0])
        )
        return Blocks(z, residual, terms, K, E, C, slack, price, active)

    families = tuple(map(blocks, problem.families, u.z, problem.graph.gather(u.y)))
    return families, u.y, problem.graph.scatter([one.terms for one in families]) - problem.rhs


def conditions(family: AbstractFamily, z: Array, y: Array, active: Array) -> tuple[Array, Array]:
    """The paper's G_i for all blocks, up to a scaling of its rows, and their coupling terms."""
    if not isinstance(family, AbstractConvexFamily):
        return family.each(family.residual, z, y)  # type: ignore[attr-defined]
    functions, (n, eq, ineq) = functions_of(family), family.sizes
    x, rows, low, high = split(z, [n, eq + ineq, n, n])
    (gradient, reaction), (c, terms), box = (
        functions.slopes(x, (rows, y)),
        functions.constraints(x),
        functions.box(x.shape),
    )
    tight = jnp.where(active, stack_rows([c, box[0] - x, x - box[1]]), -z[:, n:])
    return stack_rows([gradient + reaction - low + high, tight]), terms


def _constraints(family: AbstractFamily, z: Array) -> tuple[Array, Array, Array]:
    if not isinstance(family, AbstractConvexFamily):
        return z[:, :0], z[:, :0], z[:, :0] > 0
    functions, (n, eq, _) = functions_of(family), family.sizes
    x, price = split(z, [n, z.shape[1] - n])
    low, high = functions.box(x.shape)
    slack = stack_rows([-functions.constraints(x)[0], x - low, high - x])
    if isinstance(family, LiftedFamily):
        slack, price = with_loose_held(family, slack, price)
    active = (price > jnp.maximum(slack, 0)) | (jnp.arange(price.shape[1]) < eq)[None]
    # A fixed variable is held by exactly one of its bounds, even if nothing presses on it.
    rows, lower, upper = split(active, [active.shape[1] - 2 * n, n, n])
    return slack, price, stack_rows([rows, jnp.where(low == high, ~upper, lower), upper])


@jax.jit
def parameter_jacobians(family: AbstractFamily, z: Array, y: Array, active: Array) -> tuple[PyTree, PyTree]:
    """Of each block's residual and coupling terms in its own `p`. An integer parameter has None."""

    def one(p: PyTree, z: Array, y: Array, active: Array) -> tuple[PyTree, PyTree]:
        def evaluate(real: PyTree) -> tuple[Array, Array]:
            params = jax.tree.map(lambda old, new: (old if new is None else new)[None], p, real)
            residual, terms = conditions(replace(family, params=params), z[None], y[None], active[None])
            return residual[0], terms[0]

        return jax.jacrev(evaluate)(jax.tree.map(lambda v: v if jnp.issubdtype(v.dtype, jnp.floating) else None, p))

    return family.each(one, z, y, active)


def primal_change(family: AbstractFamily, z: np.ndarray, dz: np.ndarray) -> np.ndarray:
    """The flat x, of shape (N, n, ...), that goes with changes (N, k, ...) of the flat z."""
    if isinstance(family, AbstractConvexFamily):
        return dz[:, : family.given_sizes[0]]
    point = jnp.asarray(z, family.dtype)

    def primal(change: Array) -> Array:
        return ravel(family.primal(family.z.unravel(point + change[None])), family.dtype, (len(z),))

    return np.einsum("bnk,bk...->bn...", to_numpy(jax.jacfwd(primal)(jnp.zeros_like(point[0]))), dz)


def balanced(K: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matrices with the largest entry of each row and column near one, and the factors for rows and for columns."""
    rows, columns = np.ones(K.shape[:2]), np.ones(K.shape[:2])
    for _ in range(8):
        left, right = (1 / np.sqrt(np.where(size > 0, size, 1)) for size in (abs(K).max(2), abs(K).max(1)))
        K, rows, columns = left[:, :, None] * K * right[:, None, :], rows * left, columns * right
    return K, rows, columns


def is_singular(K: np.ndarray, small: Tolerances) -> np.ndarray:
    """For each block, whether its Jacobian has no inverse at this precision."""
    values = np.linalg.svd(balanced(np.nan_to_num(K))[0], compute_uv=False)
    return values[:, -1] <= small.exact * values[:, 0]
