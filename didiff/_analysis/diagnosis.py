"""Which of the paper's Assumptions 2 to 5 hold at a solution, and where they do not."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import PyTree
from scipy.sparse.linalg import splu

from .._problem.families import AbstractConvexFamily
from .._problem.problem import Problem
from .._solution import Solution
from .local import Blocks, Linearised, balanced, is_singular, linearise

PROBES = 3  # random vectors that are projected onto the dependencies between rows


@dataclass(frozen=True)
class Assumption:
    """True if the assumption holds.

    Attributes:
        blocks: the indices of the blocks in which it fails, mirroring the problem's families.
        eq_rows: the coupling equalities in which it fails.
        ineq_rows: likewise the coupling inequalities.
    """

    blocks: PyTree
    eq_rows: np.ndarray
    ineq_rows: np.ndarray

    def __bool__(self) -> bool:
        return not any(map(len, jax.tree.leaves((self.blocks, self.eq_rows, self.ineq_rows))))

    def __str__(self) -> str:
        places = [
            (f"blocks{jax.tree_util.keystr(path)}", leaf) for path, leaf in jax.tree.leaves_with_path(self.blocks)
        ]
        places += [("coupling equalities", self.eq_rows), ("coupling inequalities", self.ineq_rows)]
        listed = [f"{name} {np.array2string(found, threshold=8)}" for name, found in places if len(found)]
        return "fails in " + ", ".join(listed) if listed else "holds"


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` returns. Print it for a summary.

    Attributes:
        first_order: Assumption 2, that the point meets the optimality conditions.
        second_order: Assumption 3 for each block alone, that it is strictly convex along its active constraints.
        independence: Assumption 4, that the gradients of all binding constraints are linearly independent.
        strict_complementarity: Assumption 5, that every binding inequality has a positive multiplier.
        rho: the coupling ratio: coupling rows over all local variables and constraints.
        eta: the predicted cost of differentiating block by block, over that of one dense factorisation.
    """

    first_order: Assumption
    second_order: Assumption
    independence: Assumption
    strict_complementarity: Assumption
    rho: float
    eta: float

    @property
    def ok(self) -> bool:
        """Whether all four hold, so that by Theorem 1 the local and the coupling Jacobians exist."""
        return all((self.first_order, self.second_order, self.independence, self.strict_complementarity))

    @property
    def speedup(self) -> float:
        """The predicted speed-up, 1 / eta."""
        return 1 / self.eta

    def __str__(self) -> str:
        return (
            f"Assumption 2, first-order conditions: {self.first_order}\n"
            f"Assumption 3, second-order conditions of each block: {self.second_order}\n"
            f"Assumption 4, independent binding constraints: {self.independence}\n"
            f"Assumption 5, strict complementarity: {self.strict_complementarity}\n"
            f"rho = {self.rho:.3g}, eta = {self.eta:.3g}, predicted speed-up {self.speedup:.3g}"
        )


class Failures(NamedTuple):
    """A flag for each block of each family, and for each coupling row."""

    blocks: list[np.ndarray]
    rows: np.ndarray

    def any(self) -> bool:
        return any(flags.any() for flags in (*self.blocks, self.rows))


def diagnose(problem: Problem, solution: Solution) -> Diagnosis:
    """Check the paper's assumptions at a solution. It needs concrete values.

    The constraints inside `KKTBlocks` cannot be seen. A block whose Jacobian is singular counts against Assumption 3.
    """
    at = linearise("diagnose", problem, solution)
    pairs = list(zip(at.problem.families, at.families, strict=True))
    local = [_local_checks(at, family, blocks) for family, blocks in pairs]
    slack, price = _coupling_margins(at)
    binding = ~at.is_inequality | (slack <= at.small.binding)
    dependent = _dependent_rows(at, [one.gram for one in local], [one.size for one in local], binding)

    def assumption(blocks: list[np.ndarray], rows: np.ndarray) -> Assumption:
        eq, ineq = map(np.flatnonzero, np.split(rows, [at.graph.eq]))
        return Assumption(at.mirrored(list(map(np.flatnonzero, blocks))), eq, ineq)

    rows, sizes = at.graph.size, np.concatenate([_sizes(*pair) for pair in pairs]).astype(float)
    return Diagnosis(
        assumption(*optimality_failures(at)),
        assumption([one.flat for one in local], np.zeros(rows, bool)),
        assumption([one.dependent for one in local], dependent),
        assumption([one.kink for one in local], at.is_inequality & binding & (price <= at.small.binding)),
        float(rows / sizes.sum()),
        float((rows**3 + np.sum(sizes**3)) / (rows + sizes.sum()) ** 3),
    )


def optimality_failures(at: Linearised) -> Failures:
    """Where a residual is large beside its terms, or a slack or a multiplier has the wrong sign."""
    tol, flags = at.small.touching, []
    for family, blocks, y in zip(at.problem.families, at.families, at.gather(_padded(at.y)), strict=True):
        size = _times(abs(blocks.K), _padded(blocks.z)) + _times(abs(blocks.E), y)
        failed = np.any(~(abs(blocks.residual) <= tol * size), axis=1)
        if isinstance(family, AbstractConvexFamily):
            slack, price = (margin[:, family.sizes[1] :] for margin in _local_margins(family, blocks))
            failed |= np.any(np.minimum(slack, price) < -tol, axis=1)
        flags.append(failed)
    slack, price = _coupling_margins(at)
    return Failures(flags, ~(abs(np.where(at.is_inequality, np.minimum(slack, price), slack)) <= tol))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bj->bi", matrices, vectors)


def _padded(values: np.ndarray) -> np.ndarray:
    """Magnitudes with a floor, since an entry that is zero still has rounding error from the rest."""
    return abs(values) + 1e-2 * (abs(values).mean() if values.any() else 1)


def _relative(values: np.ndarray, size: np.ndarray) -> np.ndarray:
    return values / np.where(size > 0, size, 1)


def _normals(family: AbstractConvexFamily, blocks: Blocks) -> np.ndarray:
    """The gradient of each local row and bound, held or not."""
    return blocks.K[:, : family.sizes[0], family.sizes[0] :].mT


def _force(family: Any, blocks: Blocks) -> float:
    """A typical size of the terms of stationarity."""
    n = family.sizes[0] if isinstance(family, AbstractConvexFamily) else blocks.z.shape[1]
    return float(_times(abs(blocks.K[:, :n]), _padded(blocks.z)).mean())


def _local_margins(family: AbstractConvexFamily, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The slack and the multiplier of each local constraint, relative to their typical sizes."""
    normals = abs(_normals(family, blocks))
    slack = _relative(blocks.slack, _times(normals, _padded(blocks.z[:, : family.sizes[0]])))
    return slack, _relative(blocks.price * normals.max(2), np.array(_force(family, blocks)))


def _coupling_margins(at: Linearised) -> tuple[np.ndarray, np.ndarray]:
    """Likewise for each coupling row."""
    size = at.scatter([_times(abs(blocks.C), _padded(blocks.z)) + abs(blocks.terms) for blocks in at.families])
    pairs = zip(at.problem.families, at.families, strict=True)
    pull = at.scatter([abs(blocks.E).max(1) / (_force(family, blocks) or 1) for family, blocks in pairs])
    degree = at.scatter([np.ones_like(blocks.terms) for blocks in at.families])
    return _relative(-at.excess, size), at.y * _relative(pull, degree)


class _Local(NamedTuple):
    """Flags for each block, and the inner products of its coupling rows within the directions that it leaves free."""

    flat: np.ndarray
    dependent: np.ndarray
    kink: np.ndarray
    gram: np.ndarray
    size: np.ndarray  # of the diagonal of `gram` before any cancellation


def _local_checks(at: Linearised, family: Any, blocks: Blocks) -> _Local:
    small, never = at.small.exact, np.zeros(len(blocks.z), bool)
    K, rows, columns = balanced(np.nan_to_num(blocks.K))
    if not isinstance(family, AbstractConvexFamily):
        singular = is_singular(blocks.K, at.small)
        C, E = np.nan_to_num(blocks.C) * columns[:, None, :], rows[:, :, None] * np.nan_to_num(blocks.E)
        response = np.linalg.pinv(K, rtol=small) @ E
        gram = np.where(singular[:, None, None], C @ C.mT, C @ response)
        size = np.where(singular[:, None], np.sum(C**2, 2), np.sum(abs(C * response.mT), 2))
        return _Local(singular, never, never, gram, size)

    (n, eq, _), (slack, price) = family.sizes, _local_margins(family, blocks)
    normals, scale = np.nan_to_num(_normals(family, blocks)), columns[:, None, :n]
    fixed = np.all(np.split(blocks.slack[:, -2 * n :] == 0, 2, 1), 0)
    inequality = np.hstack([np.tile(np.arange(price.shape[1] - 2 * n) >= eq, (len(K), 1)), ~fixed, ~fixed])
    binding = blocks.active | (inequality & (slack <= at.small.binding))
    weak = inequality & binding & (price <= at.small.binding)

    def free_directions(active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The projector onto the null space of these constraints, and their rank."""
        A = active[:, :, None] * normals * scale
        _, values, basis = np.linalg.svd(_relative(A, np.linalg.norm(A, axis=2, keepdims=True)), full_matrices=False)
        return basis.mT @ ((values <= at.small.rank)[:, :, None] * basis), np.sum(values > at.small.rank, 1)

    free, rank = free_directions(binding)
    C = np.nan_to_num(blocks.C[:, :, :n]) * scale
    # A constraint without a multiplier may be left, so curvature is asked for across it too.
    open_, hessian = free_directions(binding & ~weak)[0], scale.mT * np.nan_to_num(blocks.K[:, :n, :n]) * scale
    hessian = _relative(hessian, abs(hessian).max((1, 2), keepdims=True))
    flat = np.linalg.eigvalsh(open_ @ hessian @ open_ + np.eye(n) - open_)[:, 0] <= small
    return _Local(flat, rank < binding.sum(1), weak.any(1), C @ free @ C.mT, np.sum(C**2, 2))


def _dependent_rows(at: Linearised, grams: list, sizes: list, binding: np.ndarray) -> np.ndarray:
    """The binding coupling rows that take part in a dependency: those on which the null space of their Gram lives."""
    dependent, small = np.zeros(at.graph.size, bool), at.small.data_noise
    if binding.any():
        scale = sp.diags_array(_relative(np.ones(at.graph.size), np.sqrt(at.scatter(sizes))), format="csr")[binding]
        gram = scale @ at.assemble(grams, np.zeros(at.graph.size)) @ scale.T
        factors = splu(sp.csc_array(gram + small * sp.eye_array(gram.shape[0])))
        probes = np.random.default_rng(0).standard_normal((gram.shape[0], PROBES))
        for _ in range(4):  # Each pass keeps the null space, and shrinks the rest by `small` over its eigenvalue.
            probes = small * factors.solve(probes)
        dependent[binding] = abs(probes).max(1) > 1e-4
    return dependent


def _sizes(family: Any, blocks: Blocks) -> np.ndarray:
    """The paper's n + l for each block. An infinite bound is no constraint."""
    added = family.sizes[0] - family.given_sizes[0] if isinstance(family, AbstractConvexFamily) else 0
    return family.z.size + 2 * added - np.isinf(blocks.slack).sum(1)  # Lifted variables have infinite bounds.
