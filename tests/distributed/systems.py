"""Coupling systems to test the solvers on directly, which compiles much faster than a whole solve."""

import jax
import numpy as np

from didiff._problem.graph import Graph, Rows
from didiff._schur.coupling.base import CouplingSystem


def system_of(families, terms, diagonal, counts=None, symmetric=True):
    """The system, and its matrix."""
    size = len(diagonal)
    matrix = np.diag(np.r_[diagonal, 0])
    for rows, term in zip(families, terms, strict=True):
        np.add.at(matrix, (rows[:, :, None], rows[:, None, :]), term)
    graph = Graph(size, 0, tuple(counts or map(len, families)), tuple(map(Rows, families)))
    return CouplingSystem(tuple(terms), diagonal, graph, symmetric), matrix[:size, :size]


def random_system(*families, counts=None, symmetric=True, spare=0):
    """Positive definite terms, with scaled rows unless `symmetric`; and a right-hand side. `spare` rows have none."""
    rng = np.random.default_rng(0)
    size = max(rows.max() for rows in families) + 1 + spare
    scale = np.ones(size) if symmetric else rng.uniform(0.2, 1, size)
    roots = [rng.standard_normal((*rows.shape, 2 * rows.shape[1] + 2)) for rows in families]
    terms = [scale[rows][:, :, None] * root @ root.mT / 20 for rows, root in zip(families, roots, strict=True)]
    return *system_of(families, terms, rng.uniform(0.01, 0.02, size), counts, symmetric), rng.standard_normal(size)


def both_ways(coupling, system, rhs):
    """The solutions of the system and of its transpose."""
    state = coupling.factor(system)
    return coupling.solve(state, rhs, False), coupling.solve(state, rhs, True)


solved = jax.jit(both_ways)
