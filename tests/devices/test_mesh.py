"""Blocks split over two and four devices: the same numbers as on one, and no block data on the wire."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import didiff as dd
from didiff._numerics import reductions
from problems.devices.traffic import collectives
from problems.qp import workloads
from tests.helpers import line
from tests.schur import paper
from tests.schur.systems import both_ways, on_mesh, random_system


def assert_same(found, expected, tol=1e-8):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=tol, atol=tol, equal_nan=False), found, expected)


def chain_gradient(graph, mesh, solver=None):
    def loss(arrays):
        solution = dd.solve(workloads.problem(arrays | graph), solver, mesh=mesh)
        return jnp.sum(jnp.sin(solution.x)) + jnp.sum(solution.nu**2) + solution.value, (solution.x, solution.nu)

    return jax.jit(jax.grad(loss, has_aux=True))


@pytest.fixture(scope="module")
def chain():
    arrays, graph = workloads.split(workloads.chain(48))
    return arrays, graph, chain_gradient(graph, None)(arrays)


@pytest.mark.parametrize(("devices", "coupling"), [(2, None), (4, dd.Overlap(2))])
def test_sharded_inputs_give_the_one_device_answer_and_are_not_gathered(chain, devices, coupling):
    arrays, graph, expected = chain
    mesh = line(2) if devices == 2 else jax.make_mesh((4,), ("blocks",))
    arrays = {
        key: jax.device_put(a, NamedSharding(mesh, P() if key == "d" else P("blocks"))) for key, a in arrays.items()
    }
    compiled = chain_gradient(graph, mesh, dd.InteriorPoint(coupling=coupling)).lower(arrays).compile()
    found = compiled(arrays)
    assert_same(found, expected)
    assert found[0]["P"].addressable_shards[0].data.shape == (48 // devices, 8, 8)
    assert found[1][0].addressable_shards[0].data.shape == (48 // devices, 8)

    # Every message is a few scalars or boundary terms of each device, or at the end a vector over the 47 coupling rows.
    sent = collectives(compiled.as_text())
    assert {one.kind for one in sent} == {"all-reduce", "all-to-all", *["collective-permute"] * bool(coupling)}
    for one in sent:
        assert all(shape in ((47,), (1, 47)) or np.prod(shape) <= 6 * devices for shape in one.shapes), one


@pytest.mark.parametrize(
    ("few", "size", "kinds"),
    [(4, 3, {"all-to-all"}), (4, 5000, {"all-to-all", "all-reduce"}), (3, 3, {"all-gather", "all-reduce"})],
)
def test_only_short_sums_among_few_devices_go_straight_to_each(monkeypatch, few, size, kinds):
    monkeypatch.setattr(reductions, "FEW_DEVICES", few)
    values = np.random.default_rng(0).normal(size=(4, size))

    def exchanged(own):
        return reductions.sum_over_devices(own, "blocks"), reductions.from_every_device(own[0], "blocks")[None]

    compiled = jax.jit(jax.shard_map(exchanged, mesh=line(4), in_specs=P("blocks"), out_specs=P("blocks")))
    assert_same(compiled(values), (np.tile(values.sum(0), (4, 1)), np.tile(values, (4, 1, 1))), 1e-14)
    assert {one.kind for one in collectives(compiled.lower(values).compile().as_text())} == kinds


@pytest.fixture
def scoped_names():
    """`in_loop` is read from an operation's name, which has its scopes only with full tracebacks."""
    jax.config.update("jax_include_full_tracebacks_in_locations", True)
    yield
    jax.config.update("jax_include_full_tracebacks_in_locations", False)


def test_a_round_on_a_chain_exchanges_only_boundary_rows_with_neighbours(scoped_names):
    system, _, rhs = random_system(workloads.chain_rows(40))

    def rounds(system, rhs):
        coupling = dd.Overlap(2, steps=5)
        return coupling.solve(coupling.factor(system), rhs, False)

    sent = collectives(on_mesh(rounds, system, line(4)).lower(system, rhs).compile().as_text())
    looped = [one for one in sent if one.in_loop]
    assert [(one.kind, one.shapes) for one in looped] == 4 * [("collective-permute", [(5,)])]
    assert {abs(source - target) for one in looped for source, target in one.pairs} == {1}


@pytest.mark.parametrize("name", ["ring", "tree", "grid"])
def test_rounds_across_devices_are_the_papers(name):
    rows, shared = paper.GRAPHS[name], np.array([[0, 9]])
    system, matrix, rhs = random_system(rows, shared, counts=(len(rows), 3), symmetric=False)
    touched = [*rows.tolist(), *3 * shared.tolist()]
    operator = paper.rounds(matrix, np.eye(len(rhs)), touched, 1, 2)[-1]
    found = on_mesh(lambda *args: both_ways(dd.Overlap(1, steps=2), *args), system, line(4))(system, rhs)
    assert_same(found, (operator @ rhs, operator.T @ rhs), 1e-11)


def test_krylov_across_more_devices_than_blocks():
    system, matrix, rhs = random_system(workloads.chain_rows(3), spare=1)
    found = on_mesh(lambda *args: both_ways(dd.Krylov(), *args)[0], system, line(4))(system, rhs)
    assert_same(found, np.linalg.solve(matrix, rhs))


# Seven blocks cost w (x - a)^2 / 2 and add up to d, so x = a - nu / w. The last is held at a bound of 0.5.
A = np.array([1.0, 2.0, 4.0, 3.0, 5.0, 2.5, -9.0])


def closed_form(w, a, d):
    nu = w * (jnp.sum(a[:-1]) + 0.5 - d) / 6
    return jnp.append(a[:-1] - nu / w, 0.5), nu[None]


def families(w, a, d, kkt):
    """Three blocks with shared arrays, one, and three that close over `w`."""
    one = np.ones((1, 1, 1))
    quadratic = dd.QPBlocks(w * one, -w * a[:3, None], H=one, F=one)
    terms = dict(coupling_eq=lambda x, a: x, coupling_ineq=lambda x, a: x)

    def convex(a):
        return dd.ConvexBlocks(lambda x, a: w * (x - a) ** 2 / 2, 1.0, a, lower=0.5, **terms)

    roots = dd.KKTBlocks(lambda x, a, nu, lam: w * (x - a) + nu + lam, 0.0, a[3:4], **terms)
    return dd.Problem([quadratic, roots if kkt else convex(a[3:4]), convex(a[4:])], eq_rhs=d, ineq_rhs=100.0)


def outputs(solution):
    return jnp.concatenate([x.ravel() for x in solution.x]), solution.nu


def score(x, nu):
    return jnp.sum(np.arange(7) * jnp.sin(x)) + jnp.sum(nu**3)


@pytest.mark.parametrize("kkt", [False, True])
@pytest.mark.slow
def test_second_derivatives_with_padding_closures_and_a_second_axis(kkt):
    mesh = jax.make_mesh((2, 2), ("blocks", "other"))

    def curvature(function):
        def slope(inputs):
            return sum(jnp.sum(part**2) for part in jax.grad(lambda inputs: score(*function(*inputs)))(inputs))

        return jax.jit(jax.value_and_grad(slope))((2.0, A, 16.0))

    found = curvature(lambda *inputs: outputs(dd.solve(families(*inputs, kkt), mesh=mesh)))
    assert_same(found, curvature(closed_form))


@pytest.mark.slow
def test_forward_mode_under_vmap_with_a_failed_element():
    def solve(d):
        solution = dd.solve(families(2.0, A, d, False), mesh=line(4), mode="forward", throw=False)
        return outputs(solution), solution.ok

    found, tangent, ok = jax.jit(jax.vmap(lambda d: jax.jvp(solve, [d], [1.0], has_aux=True)))(np.array([16.0, 101.0]))
    assert ok.tolist() == [True, False]
    expected = jax.jvp(lambda d: closed_form(2.0, A, d), [16.0], [1.0])
    assert_same(jax.tree.map(lambda leaf: leaf[0], (found, tangent)), expected)
    assert not tangent[0][1].any()


@pytest.mark.slow
def test_eager_calls_with_a_given_point_a_warm_start_and_a_failure():
    x, nu = (np.asarray(part) for part in closed_form(2.0, A, 16.0))

    def local(x, a):
        return dd.Local(x, None, None, 2 * (x - a) + nu[0], 0 * x)

    mesh, point = line(4), [x[:3, None], local(x[3:4], A[3:4]), local(x[4:], A[4:])]
    given = dd.solve(families(2.0, A, 16.0, False), dd.Given(point, nu), mesh=mesh)
    assert_same(outputs(given), (x, nu))
    warm = dd.solve(families(2.0, A, 16.1, False), init=given, mesh=mesh)
    assert_same(outputs(warm), closed_form(2.0, A, 16.1))
    assert warm.stats.steps <= 2
    with pytest.raises(RuntimeError, match="infeasible"):
        dd.solve(families(2.0, A, 101.0, False), init=given, mesh=mesh)


def test_arrays_on_another_mesh_are_refused():
    a = jax.device_put(A[:4], NamedSharding(jax.make_mesh((4,), ("batch",)), P()))
    with pytest.raises(ValueError, match="Use one mesh for both"):
        dd.solve(dd.Problem(dd.ConvexBlocks(lambda x, a: (x - a) ** 2, 0.0, a)), mesh=line(4))


def test_sharded_blocks_without_a_mesh_are_told_to_pass_it():
    a = jax.device_put(A[:4], NamedSharding(jax.make_mesh((4,), ("blocks",)), P("blocks")))
    with pytest.raises(ValueError, match="mesh="):
        dd.solve(dd.Problem(dd.ConvexBlocks(lambda x, a: (x - a) ** 2, 0.0, a)))


def test_lapack_gets_one_matrix_at_a_time():
    """A batch can deadlock host devices, so this reads the program and does not run it."""

    def solve(matrices):
        def cost(x, matrix):
            return x @ jnp.linalg.solve(matrix, x) + jnp.exp(x).sum()

        return dd.solve(dd.Problem(dd.ConvexBlocks(cost, jnp.zeros(10), matrices)), mesh=line(4), throw=False).x

    program = jax.jit(jax.vmap(solve)).lower(np.ones((2, 12, 10, 10))).as_text()
    assert set(re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', program)) == {"0"}


@pytest.mark.slow
def test_padding_blocks_add_nothing_to_many_shared_rows():
    data = workloads.fleet(7)
    data["F"] = data["F"] * np.random.default_rng(0).uniform(0.9, 1.1, (7, 24, 1))
    steps = [dd.solve(workloads.problem(data), mesh=mesh).stats.steps for mesh in (None, line(4))]
    assert steps[0] == steps[1]


def test_the_derivative_of_large_blocks_gives_lapack_one_matrix_at_a_time():
    data, mesh = workloads.allocation(4, n=170), jax.make_mesh((2,), ("blocks",))
    gradient = jax.grad(lambda q: dd.solve(workloads.problem(data | dict(q=q)), mesh=mesh).x.sum())
    program = jax.jit(gradient).lower(data["q"]).as_text()
    assert set(re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', program)) == {"0"}
