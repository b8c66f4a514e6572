"""The paper's local Jacobians, coupling matrix and coupling Jacobian, as arrays to look at."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import PyTree

from .._problem.lowering import Lowered
from .._problem.packing import Packing
from .._problem.problem import Problem
from .._schur.coupling.overlap import checked_tol, whole_number
from .._solution import Solution
from .convergence import Convergence, bandwidth, solver_of
from .corners import lowered_for_analysis
from .diagnosis import optimality_failures
from .local import conditions, is_singular, linearise, parameter_jacobians, primal_change, to_numpy


class LocalJacobians(NamedTuple):
    """Of one family's x_i at fixed multipliers. Each array starts with the axes (N, n), where x_i is flattened.

    Attributes:
        p: in the block's own parameters: a pytree like `p`, with each leaf's own axes last.
        nu: in the multipliers of the coupling equalities that the block touches.
        lam: likewise for the coupling inequalities.
    """

    p: PyTree
    nu: np.ndarray
    lam: np.ndarray


class Split(NamedTuple):
    """The change of a solution in one direction. That of x is `local` + `coupling`, which are shaped like x.

    Attributes:
        local: the change of x if the multipliers stood still.
        coupling: the change of x through the multipliers.
        nu: the change of the multipliers of the coupling equalities.
        lam: that of the coupling inequalities.
        q: the right-hand side of the coupling system, which they solve.
    """

    local: PyTree
    coupling: PyTree
    nu: np.ndarray
    lam: np.ndarray
    q: np.ndarray


def sensitivity(problem: Problem, solution: Solution) -> "Sensitivity":
    """The paper's objects at a solution found without smoothing. It needs concrete values, and returns NumPy arrays."""
    return Sensitivity(problem, solution)


class Sensitivity:
    """What `sensitivity` returns. Coupling rows are numbered with the equalities first."""

    def __init__(self, problem: Problem, solution: Solution):
        self._at = at = linearise("sensitivity", problem, solution)
        if not solution.ok:
            raise ValueError(f"`sensitivity` needs a solution, but the solve failed. {solution.status.message}")
        if optimality_failures(at).any():
            raise ValueError(
                "`solution` does not meet the optimality conditions of `problem`. It may belong to another problem, "
                "or have been found with `smoothing`. `diagnose` says where."
            )
        for blocks in at.families:
            if len(singular := np.flatnonzero(is_singular(blocks.K, at.small))):
                raise ValueError(
                    f"The local Jacobian does not exist in {len(singular)} blocks of a family, first in block "
                    f"{singular[0]}: it is not strictly convex, or its active constraints are dependent. `diagnose` "
                    "says which. `jax.grad` through `solve` does not need local Jacobians."
                )
        self._in_y = [-np.linalg.solve(blocks.K, blocks.E) for blocks in at.families]
        self._weights = np.where(at.is_inequality, at.y, 1)  # the paper's diag(I, lambda)

    @cached_property
    def local_jacobians(self) -> PyTree:
        """The `LocalJacobians` of each family."""
        at = self._at

        def jacobians(index: int) -> LocalJacobians:
            family, z = at.problem.families[index], at.families[index].z
            in_p = jax.tree.map(lambda dz: primal_change(family, z, dz), self._in_p[index][0])
            return LocalJacobians(in_p, *np.split(primal_change(family, z, self._in_y[index]), family.widths[:1], 2))

        return at.mirrored([jacobians(index) for index in range(len(at.families))])

    def coupling_terms(self) -> PyTree:
        """For each family the paper's dC_i, of shape (N, r, r), on the rows that each block touches.

        They add up to the coupling matrix, once `ineq_rhs` is added to the diagonal of the inequalities.
        """
        at = self._at
        values = [on * blocks.terms for on, blocks in zip(at.gather(at.is_inequality), at.families, strict=True)]
        pairs = zip(self._responses, values, strict=True)
        return at.mirrored([term - value[:, :, None] * np.eye(value.shape[1]) for term, value in pairs])

    def coupling_matrix(self, *, sparse: bool = False) -> Any:
        """The paper's dC, as an array or a SciPy sparse array. A row that is switched off is that of the identity."""
        return self._matrix.copy() if sparse else self._matrix.toarray()

    def coupling_jacobian(self) -> PyTree:
        """The derivative of (nu, lam) in the blocks' parameters: for each family a pytree like `p`.

        A leaf has the axes (rows, N, ...), so this is for small problems. `split` takes one direction.
        """
        at, size = self._at, self._at.graph.size
        inverse = np.pad(self._solve(np.diag(self._weights)), ((0, 0), (0, 1)))

        def jacobian(index: int) -> PyTree:
            columns = inverse[:size, at.rows(index)]
            return jax.tree.map(lambda q: np.einsum("cbr,br...->cb...", columns, q), self._in_p[index][1])

        return at.mirrored([jacobian(index) for index in range(len(at.families))])

    def split(self, build: Callable[[PyTree], Problem], theta: PyTree, direction: PyTree) -> Split:
        """The derivative along `direction`, in its local and its coupling part.

        Args:
            build: makes a problem from any parameters, local or shared.
            theta: those for which it makes the problem that was solved.
            direction: a pytree like `theta`.
        """
        at = self._at
        theta = jax.tree.map(lambda leaf: jnp.asarray(leaf, at.problem.dtype), theta)
        direction = Packing.of(theta).checked("direction", direction, ())
        direction = jax.tree.map(lambda leaf: leaf.astype(at.problem.dtype), direction)
        there, change = eqx.filter_jvp(lambda theta: lowered_for_analysis(build(theta)), [theta], [direction])
        if there.graph != at.graph or not _same_arrays(there, at.problem):
            raise ValueError("`build(theta)` must be the problem that `sensitivity` was given, but it differs.")
        drifts, rhs = jax.tree.map(to_numpy, _drift(there, change, self._points))
        pairs = list(zip(at.families, drifts, strict=True))
        local = [-np.linalg.solve(blocks.K, residual[:, :, None]) for blocks, (residual, _) in pairs]
        moved = [(blocks.C @ dz)[:, :, 0] + terms for (blocks, (_, terms)), dz in zip(pairs, local, strict=True)]
        q = self._weights * (at.scatter(moved) - rhs)
        dy = self._solve(q)
        coupling = [in_y @ share[:, :, None] for in_y, share in zip(self._in_y, at.gather(dy), strict=True)]
        return Split(self._as_x(local), self._as_x(coupling), dy[: at.graph.eq], dy[at.graph.eq :], q)

    @cached_property
    def bandwidth(self) -> int:
        """The most edges in the graph of blocks and rows between two rows that dC links. By Lemma 2 it is at most 2."""
        return bandwidth(self._matrix)

    def convergence(self, omega: int) -> Convergence:
        """How the rounds of `Overlap(omega)` converge on this problem."""
        return Convergence(self._matrix, self._at.graph, whole_number("omega", omega, 0), self._at.small)

    def choose_omega(self, accuracy: float, steps: int = 1) -> int:
        """An omega at which `Overlap(omega, steps)` is sure to reach this relative error, while omega - 1 is not.

        The error is that of the multipliers' derivative, in the infinity norm and in any direction.
        """
        steps = whole_number("steps", steps, 1)
        checked_tol(accuracy, "accuracy")

        def enough(omega: int) -> bool:  # In the end every neighbourhood is the whole graph, and the contraction zero.
            return self.convergence(omega).contraction <= accuracy ** (1 / steps)

        low, high = -1, 0
        while not enough(high):
            low, high = high, 2 * high + 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high

    @cached_property
    def _points(self) -> list[tuple[Any, Any, Any]]:
        at, dtype = self._at, self._at.problem.dtype
        pairs = zip(at.families, at.gather(at.y), strict=True)
        return [(blocks.z.astype(dtype), y.astype(dtype), blocks.active) for blocks, y in pairs]

    @cached_property
    def _in_p(self) -> list[tuple[PyTree, PyTree]]:
        """For each family the derivative in `p`, at fixed multipliers, of z and of the coupling terms."""

        def derivatives(family: Any, blocks: Any, point: tuple) -> tuple[PyTree, PyTree]:
            residual, terms = jax.tree.map(to_numpy, parameter_jacobians(family, *point))
            dz = jax.tree.map(
                lambda d: -np.linalg.solve(blocks.K, d.reshape(*d.shape[:2], -1)).reshape(d.shape), residual
            )
            return dz, jax.tree.map(lambda dz, own: np.einsum("brk,bk...->br...", blocks.C, dz) + own, dz, terms)

        return list(map(derivatives, self._at.problem.families, self._at.families, self._points))

    @cached_property
    def _responses(self) -> list[np.ndarray]:
        triples = zip(self._at.gather(self._weights), self._at.families, self._in_y, strict=True)
        return [-weights[:, :, None] * (blocks.C @ in_y) for weights, blocks, in_y in triples]

    @cached_property
    def _matrix(self) -> sp.csr_array:
        at = self._at
        return at.assemble(self._responses, np.where(at.is_inequality, np.where(np.isinf(at.excess), 1, -at.excess), 0))

    @cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        return solver_of(self._matrix, self._at.small)

    def _as_x(self, changes: list[np.ndarray]) -> PyTree:
        def shaped(family: Any, blocks: Any, dz: np.ndarray) -> PyTree:
            z, dz = (family.unravel(jnp.asarray(flat, family.dtype)) for flat in (blocks.z, dz[:, :, 0]))
            return jax.tree.map(np.asarray, jax.jvp(family.primal, [z], [dz])[1])

        return self._at.mirrored(list(map(shaped, self._at.problem.families, self._at.families, changes)))


def _same_arrays(first: Lowered, second: Lowered) -> bool:
    """Whether two problems have the same parameters and right-hand sides, up to rounding."""
    left, right = (jax.tree.leaves(([f.params for f in one.families], one.rhs)) for one in (first, second))
    same = (a.shape == b.shape and np.allclose(a, b) for a, b in zip(left, right, strict=True))
    return len(left) == len(right) and all(same)


@jax.jit
def _drift(problem: Lowered, change: PyTree, points: list[tuple]) -> tuple[list[tuple], Any]:
    """How each family's residual and coupling terms, and the right-hand sides, change at a fixed point."""

    def evaluate(problem: Lowered) -> tuple[list[tuple], Any]:
        return [conditions(family, *point) for family, point in zip(problem.families, points, strict=True)], problem.rhs

    values, drifts = eqx.filter_jvp(evaluate, [problem], [change])
    return jax.tree.map(lambda value, drift: jnp.zeros_like(value) if drift is None else drift, values, drifts)
