"""Coupling systems to test the solvers on directly, which compiles much faster than a whole solve."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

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


def on_mesh(function, system, mesh):
    """`function(system, rhs)`, jitted, with each device holding the terms of its own blocks."""
    axis = mesh.axis_names[0]
    graph = dataclasses.replace(system.graph, axis=axis, devices=mesh.size)

    def local(terms, diagonal, rhs):
        return function(CouplingSystem(terms, diagonal, graph, system.symmetric), rhs)

    def padded(family, terms):  # A uniform family's sum is the first device's part of it.
        count = mesh.size * (1 if graph.is_uniform(family) else graph.local_count(family))
        return jnp.pad(terms, ((0, count - len(terms)), (0, 0), (0, 0)))

    split, whole = PartitionSpec(axis), PartitionSpec()
    mapped = jax.shard_map(local, mesh=mesh, in_specs=(split, whole, whole), out_specs=whole, check_vma=False)
    return jax.jit(lambda one, rhs: mapped(tuple(padded(*pair) for pair in enumerate(one.terms)), one.diagonal, rhs))
