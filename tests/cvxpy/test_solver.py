"""`problem.solve(solver=Solver())`. The benchmarks run all of CVXPY's own tests."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

from didiff.cvxpy import Solver
from problems.cvxpy.library import CHAIN, from_library


def test_duals_new_values_and_float64_whatever_the_default():
    with jax.enable_x64(False):
        standard.StandardTestQPs.test_qp_parameter_update(Solver(), places=8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        standard.StandardTestLPs.test_lp_3,
        standard.StandardTestSOCPs.test_socp_3ax1,
        standard.StandardTestPCPs.test_pcp_1,
        standard.StandardTestInfeasibleProblems.test_lp_eq_constraints,
    ],
    ids=lambda check: check.__name__,
)
def test_cvxpys_own(check):
    check(Solver())


@pytest.mark.slow
def test_the_duals_of_a_cone_that_is_solved_in_rotated_form():
    """The least a + 4 b with a b >= 1 is at (2, 1/2). The multiplier is opposite the slack (5/2, 3/2, 2)."""
    a, b = cp.Variable(), cp.Variable()
    cone = cp.SOC(a + b, cp.hstack([a - b, 2]))
    problem = cp.Problem(cp.Minimize(a + 4 * b), [cone])
    assert problem.solve(solver=Solver()) == pytest.approx(4)
    assert "rotated cone" in str(problem.solver_stats.extra_stats["structure"])
    np.testing.assert_allclose(np.append(*cone.dual_value), [2.5, -1.5, -2], atol=1e-9)


@pytest.mark.slow
def test_a_value_that_is_not_finite_is_an_error():
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError, match="non-finite"):
        cp.Problem(cp.Minimize(cp.sum_squares(x) + np.array([1, np.inf]) @ x)).solve(solver=Solver())


@pytest.mark.slow
def test_a_long_chain_of_cones(data_dir):
    problem, optimum = from_library(data_dir, CHAIN)
    assert problem.solve(solver=Solver()) == pytest.approx(optimum, rel=1e-6)
    assert problem.solver_stats.extra_stats["structure"].chain
