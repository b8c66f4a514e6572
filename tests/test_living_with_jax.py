"""JAX's settings and limits, and the ways round them that docs/jax.md gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import didiff as dd
from didiff._numerics.errors import raise_if
from tests.helpers import close, python

TOTALS = np.array([1.0, 2.0, 9.0, 3.0])  # The third is out of reach.


def share(total, **options):
    """Two blocks in the box from 0 to 2, which split a total evenly."""
    one = np.ones((2, 1))
    blocks = dd.QPBlocks(dd.Diagonal(one), 0 * one, lower=0.0, upper=2.0, H=one[:, None])
    return dd.solve(dd.Problem(blocks, eq_rhs=total), **options)


def quiet_share(total):
    solution = share(total, throw=False)
    return jnp.where(solution.ok, solution.x[0, 0], -1)


def test_the_program_does_not_depend_on_the_hash_seed():
    code = """if True:
        import jax
        from tests.test_living_with_jax import quiet_share
        print(jax.jit(quiet_share).lower(1.0).as_text())
    """
    assert python("-c", code, PYTHONHASHSEED="0").stdout == python("-c", code, PYTHONHASHSEED="2").stdout


def test_nan_in_place_of_an_error():
    code = """if True:
        import jax, numpy as np, didiff as dd
        from didiff._solve import guarded
        ok, status = np.array([True, False]), dd.Status(np.array([0, dd.Status.infeasible.code]))
        solution = dd.Solution(np.ones(2), None, None, None, None, ok, status, None)
        checked = jax.vmap(guarded)(solution, solution)
        print(checked.x, checked.ok, checked.status.name)
    """
    assert python("-c", code, EQX_ON_ERROR="nan").stdout.strip() == "[ 1. nan] [ True False] ['solved', 'infeasible']"


def test_a_failure_logs_its_message_and_no_traceback(caplog):
    checked = jax.jit(lambda x: raise_if(x, x < 0, ["It is negative."]))
    with pytest.raises(Exception, match="It is negative"):
        jax.vmap(checked)(np.array([1.0, -1.0])).block_until_ready()
    assert [(record.getMessage(), record.exc_info) for record in caplog.records] == [("It is negative.", None)]


def test_without_throw_a_solve_and_its_gradient_can_be_exported():
    """The disk cache has the same condition: no host callback."""
    exported = jax.export.export(jax.jit(jax.value_and_grad(quiet_share)))(TOTALS[0])
    assert "callback" not in exported.mlir_module()


def test_one_infeasible_element_under_pmap_without_throw():
    close(jax.pmap(quiet_share)(TOTALS), [0.5, 1, -1, 1.5])


def test_vmap_over_a_batch_that_is_sharded_on_an_auto_axis():
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto,))
    totals = jax.device_put(TOTALS, NamedSharding(mesh, P("batch")))
    assert jax.jit(jax.vmap(quiet_share)).lower(totals).out_info.shape == TOTALS.shape


def test_a_solve_inside_shard_map_without_check_vma():
    def local(totals):
        return dd.solve(dd.Problem(dd.ConvexBlocks(lambda x, p: (x - jax.nn.relu(totals[0])) ** 2, 0.0, totals))).x

    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto,))
    mapped = jax.shard_map(local, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"), check_vma=False)
    assert jax.jit(mapped).lower(TOTALS).out_info.shape == TOTALS.shape


def test_a_closure_that_is_sharded_on_an_explicit_axis():
    weights = jax.device_put(TOTALS, NamedSharding(jax.make_mesh((4,), ("model",)), P("model")))

    def solve(weights):
        return dd.solve(dd.Problem(dd.ConvexBlocks(lambda x, p: (x - weights.sum()) ** 2, 0.0, np.ones(2)))).x

    assert jax.jit(solve).lower(weights).out_info.shape == (2,)


def test_a_constraint_with_a_forward_rule():
    double = jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda primals, tangents: (double(*primals), 2 * tangents[0]))

    def solve(limit):
        blocks = dd.ConvexBlocks(lambda x, p: (x - 5) ** 2, 0.0, limit[None], ineq=lambda x, p: double(x) - p)
        return dd.solve(dd.Problem(blocks)).x[0]

    close(jax.jit(jax.value_and_grad(solve))(TOTALS[1]), (1, 0.5))
