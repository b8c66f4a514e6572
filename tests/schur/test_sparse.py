"""`Sparse` against dense algebra, and through `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

import didiff as dd
from didiff._problem import bisection
from didiff._problem.graph import Graph, Rows
from didiff._schur.coupling.choice import automatic
from didiff._schur.coupling.dissection import tree_of
from problems.qp.workloads import chain_rows
from tests.helpers import line
from tests.schur.systems import random_system, solved


def grid_edges(side):
    nodes = np.arange(side**2).reshape(side, side)
    return np.vstack([np.column_stack([one[:-1].ravel(), one[1:].ravel()]) for one in (nodes, nodes.T)])


def triangles(count):
    return Delaunay(np.random.default_rng(0).random((count, 2))).simplices


def tree_edges(count):
    return np.column_stack([np.arange(1, count), (np.arange(1, count) - 1) // 3])


def shuffled(rows):
    rng = np.random.default_rng(1)
    return rng.permutation(rng.permutation(rows.max() + 1)[rows])


def graph_of(rows):
    return Graph(rows.max() + 1, 0, (len(rows),), (Rows(rows),))


FAMILIES = {
    "grid": [grid_edges(15)],
    "one front": [chain_rows(5)],
    "two parts, a dense row and a large block": [
        np.column_stack([triangles(60), np.full(len(triangles(60)), 120)]),
        60 + tree_edges(60),
        np.array([[3, 3, 70], [-1, -1, -1]]),
        np.arange(0, 120, 2)[None],
    ],
}


@pytest.mark.parametrize(("name", "symmetric"), [*((name, True) for name in FAMILIES), (list(FAMILIES)[-1], False)])
def test_solves_the_system_and_its_transpose(name, symmetric):
    system, matrix, rhs = random_system(*FAMILIES[name], symmetric=symmetric, spare=3)
    forward, backward = solved(dd.Sparse(), system, rhs)
    assert_allclose(matrix @ forward, rhs, atol=1e-10)
    assert_allclose(matrix.T @ backward, rhs, atol=1e-10)


@pytest.mark.parametrize(
    ("rows", "most"), [(grid_edges(100), 300), (triangles(10_000), 600), (tree_edges(10_000), 100)]
)
def test_fronts_are_small_however_the_graph_is_numbered(rows, most):
    """Separators of 10,000 points in a plane have about 100, and a front holds a few."""
    graph = graph_of(shuffled(rows))
    assert tree_of(graph).shapes.largest <= most
    assert isinstance(automatic(graph), dd.Sparse)


def test_a_few_large_blocks_pad_no_other_fronts():
    edges, patch = grid_edges(100), np.arange(10_000).reshape(100, 100)[40:52, 40:52].ravel()
    alone, beside = (
        graph_of(edges),
        Graph(10_000, 0, (len(edges), 2), (Rows(edges), Rows(np.stack([patch, patch + 2020])))),
    )
    assert tree_of(beside).shapes.entries < 1.5 * tree_of(alone).shapes.entries


def test_a_mesh_is_solved_without_metis_too(monkeypatch):
    monkeypatch.setattr(bisection, "pymetis", None)
    system, matrix, rhs = random_system(triangles(150))
    assert_allclose(matrix @ solved(dd.Sparse(), system, rhs)[0], rhs, atol=1e-10)


def test_chains_and_small_graphs_are_not_dissected():
    assert isinstance(automatic(graph_of(chain_rows(10_000))), dd.Banded)
    assert not isinstance(automatic(graph_of(grid_edges(10))), dd.Sparse)


def test_factors_that_would_not_fit_are_refused_with_their_size():
    system, _, _ = random_system(grid_edges(15))
    with pytest.raises(ValueError, match=r"`Sparse` would need .* GiB for 225 coupling rows"):
        dd.Sparse(max_bytes=1000).factor(system)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [None, 2])
def test_a_flow_whose_balances_are_dependent_to_second_order_and_in_a_batch(devices):
    """With no capacity reached, the flow is that of a resistor network."""
    edges, mesh = grid_edges(9), line(devices)
    signs, supply = np.array([1.0, -1.0]), np.cos(np.arange(81.0)) - np.cos(np.arange(81.0)).mean()
    incidence = np.eye(81)[edges].mT @ signs

    def flow(resistance):
        lines = dd.QPBlocks(
            dd.Diagonal(resistance[:, None]), np.zeros((1, 1)), upper=99.0, H=signs[None, :, None], eq_rows=edges
        )
        return dd.solve(dd.Problem(lines, eq_rhs=supply), dd.InteriorPoint(coupling=dd.Sparse()), mesh=mesh).x[:, 0]

    def by_potentials(resistance):
        weighted = incidence / resistance[:, None]
        return weighted @ jnp.linalg.solve(incidence.T @ weighted + 1, supply)

    def curvatures(function):
        def loss(scale, resistance):
            return jnp.sum(jnp.sin(function(resistance**scale)))

        batch = np.random.default_rng(0).uniform(0.5, 2, (2, len(edges)))
        return jax.jit(jax.vmap(jax.value_and_grad(jax.grad(loss)), (None, 0)))(1.0, batch)

    assert_allclose(curvatures(flow), curvatures(by_potentials), rtol=1e-8)
