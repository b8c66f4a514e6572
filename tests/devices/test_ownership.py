"""Rows that a device owns: the same numbers as on one device, with a traffic that does not grow with N."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

import didiff as dd
from didiff._devices.ownership import with_owned_rows
from didiff._schur.coupling.base import CouplingSystem
from didiff._schur.coupling.substructures import Substructures
from problems.qp import workloads
from tests.devices.test_mesh import assert_same
from tests.helpers import line, python
from tests.schur.systems import random_system


@pytest.mark.slow
def test_the_bytes_of_a_step_on_eight_devices_do_not_grow_with_the_chain():
    """In a process of its own, since this one has four devices."""
    program = """
import jax
jax.config.update("jax_num_cpu_devices", 8)
from problems.devices.traffic import in_loops
small, large = (in_loops(count, None, 8) for count in (10_000, 100_000))
print(sum(one.size for one in small), sum(one.size for one in large), len(large))
"""
    small, large, exchanges = map(int, python("-c", program).stdout.split())
    assert 0 < small == large < 20_000
    # Most are in branches that seldom run, such as fitting the scales to the point and tau's column. Three are for the
    # projection that makes a certificate of a diverging iterate. Each that is added must be worth its wait.
    assert exchanges <= 46


GRAPHS = {
    "chain": workloads.chain_rows(37),
    "ring": np.column_stack([np.arange(30), np.roll(np.arange(30), 1)]),
    "grid": workloads.grid(12)["eq_rows"],
    "apart": np.arange(16)[:, None] // 2,
}


@pytest.mark.parametrize("coupling", [Substructures(dd.Banded()), Substructures(dd.Dense()), dd.Krylov(dd.Overlap(1))])
@pytest.mark.parametrize("name", GRAPHS)
def test_a_coupling_system_with_owned_rows_is_solved(name, coupling):
    """Beside the graph stand a family that touches two rows from every device, and a row that no block touches."""
    rows = GRAPHS[name]
    extra = {} if name == "apart" else dict(spare=1, counts=(len(rows), 3))
    system, matrix, rhs = random_system(rows, *[np.array([[0, 9]])] * bool(extra), **extra)
    graph = with_owned_rows(replace(system.graph, axis="blocks", devices=4))
    assert graph.own > 0

    def solve(terms, diagonal, rhs):
        local = CouplingSystem(terms, graph.held(diagonal, 1), graph, True)
        return graph.published(coupling.solve(coupling.factor(local), graph.held(rhs, 0), False))

    counts = [4 * (1 if graph.is_uniform(family) else graph.local_count(family)) for family in range(len(graph.rows))]
    terms = tuple(
        np.pad(part, ((0, n - len(part)), (0, 0), (0, 0))) for part, n in zip(system.terms, counts, strict=True)
    )
    mapped = jax.shard_map(solve, mesh=line(4), in_specs=(P("blocks"), P(), P()), out_specs=P(), check_vma=False)
    assert_same(jax.jit(mapped)(terms, system.diagonal, rhs), np.linalg.solve(matrix, rhs), 1e-7)


@pytest.mark.slow
def test_second_derivatives_and_warm_starts_with_owned_inequalities_a_shared_entry_and_padding():
    count = 23
    wishes = np.random.default_rng(0).standard_normal((count, 3))

    def solve(wishes, caps, mesh, init=None):
        blocks = dd.ConvexBlocks(
            lambda x, wish: jnp.sum((x - wish) ** 2) + (x[0] - x[2]) ** 2,
            jnp.zeros(3),
            wishes,
            coupling_eq=lambda x, wish: x[:2] * np.array([1.0, -1]),
            eq_rows=workloads.chain_rows(count),
            coupling_ineq=lambda x, wish: x[1] + x[2],
            ineq_rows=np.arange(count)[:, None] // 3,
            shared=np.array([False, False, True]),
        )
        return dd.solve(dd.Problem(blocks, ineq_rhs=caps), mesh=mesh, init=init)

    def expanded(mesh):
        def loss(inputs):
            found = solve(*inputs, mesh)
            return jnp.sum(jnp.sin(found.x)) + jnp.sum(found.nu**3) + jnp.sum(found.lam**3) + found.value, found

        inputs = wishes, np.linspace(-1, 1, 8)
        both = jax.jit(lambda inputs: jax.jvp(jax.grad(loss, has_aux=True), [inputs], [jax.tree.map(jnp.cos, inputs)]))
        (gradient, found), (curvature, _) = both(inputs)
        return (found.x, found.nu, found.lam, gradient, curvature), found

    (found, solution), (expected, _) = expanded(line(4)), expanded(None)
    assert 0 < np.count_nonzero(solution.lam) < 8
    assert_same(found, expected, 1e-10)
    assert solve(wishes, np.linspace(-1, 1, 8), line(4), solution).stats.steps == 1


def test_a_numbering_that_cuts_most_rows_is_warned_of(recwarn):
    data = workloads.chain(400)

    def lower(order):
        shuffled = {key: value if key == "d" else value[order] for key, value in data.items()}
        jax.eval_shape(lambda: dd.solve(workloads.problem(shuffled), mesh=line(4), throw=False).x)

    lower(np.arange(400))
    assert not recwarn
    with pytest.warns(UserWarning, match="coupling rows join blocks on different devices.*number them"):
        lower(np.random.default_rng(0).permutation(400))
