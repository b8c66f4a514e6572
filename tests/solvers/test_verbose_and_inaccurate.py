"""What the solver says of its steps, and of a solve that stalls near its tolerance."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd

LINE = r"step +(\d+) +(\w+) +objective +(\S+) +primal (\S+) +dual (\S+) +gap (\S+) +length (\S+)"


def test_verbose_prints_each_step_under_jit_and_grad(capsys):
    def first(goals):
        blocks = dd.ConvexBlocks(lambda x, goal: (x - goal) ** 2, 0.0, goals, lower=0.0, coupling_eq=lambda x, _: x)
        solution = dd.solve(dd.Problem(blocks, eq_rhs=1.0), dd.InteriorPoint(verbose=True))
        return solution.x[0], solution

    gradient, solution = jax.jit(jax.grad(first, has_aux=True))(np.array([2.0, 1.5, -1]))
    jax.effects_barrier()
    steps, phases, objectives, *_ = zip(*re.findall(LINE, capsys.readouterr().out), strict=True)
    np.testing.assert_allclose(gradient, [0.5, -0.5, 0], atol=1e-12)
    assert set(map(int, steps)) == set(range(1, solution.stats.steps + 1))
    assert (phases[0], phases[-1]) == ("start", "polish")
    assert float(objectives[-1]) == pytest.approx(solution.value)


def test_verbose_is_no_leaf():
    assert jax.tree.leaves(dd.InteriorPoint(verbose=True)) == []


def test_inaccurate_comes_after_the_released_members():
    assert dd.Status.inaccurate.code == dd.Status.not_smooth.code + 1


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jax.grad, has_aux=True)
def logarithm(a, solver):
    """The least exp(x) - a x. The exponential is taken in float32, so its slope misses a by 1e-8 or more."""
    blocks = dd.ConvexBlocks(lambda x, a: jnp.exp(x.astype(np.float32)).astype(x.dtype) - a * x, 0.0, a[None])
    solution = dd.solve(dd.Problem(blocks), solver, throw=False)
    return solution.x[0], solution


def test_a_stall_near_the_default_tolerance_is_ok_and_has_a_gradient():
    slope, solution = logarithm(np.array(np.pi), None)
    assert solution.status == dd.Status.inaccurate
    assert solution.ok and not solution.stats.certified
    np.testing.assert_allclose([solution.x[0], slope], [np.log(np.pi), 1 / np.pi], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [dict(tol=1e-9), dict(max_steps=10)])
def test_a_stall_fails_under_a_tolerance_or_a_limit_of_the_users(settings):
    slope, solution = logarithm(np.array(np.pi), dd.InteriorPoint(**settings))
    assert not solution.ok
    assert slope == 0


def test_a_limit_that_no_integer_holds_is_no_limit():
    assert dd.InteriorPoint(max_steps=10**10).max_steps == dd.Newton(max_steps=10**10).max_steps == 2**31 - 1
