"""A slice of the soak: awkward random problems, solvable or not, judged by an independent solver."""

import pytest

from problems.qp import infeasible_lps
from problems.qp.soak import QP_SOAK
from problems.soaking import LIMITS


@pytest.mark.parametrize("dtype", LIMITS)
def test_no_answer_is_wrong_and_each_cause_is_named(dtype):
    outcomes = QP_SOAK.run(QP_SOAK.seeds_of("scalar", 100), dtype)
    assert {outcome.status for outcome in outcomes} >= {"solved", "infeasible", "unbounded"}
    assert not [outcome for outcome in outcomes if not outcome.right]


@pytest.mark.slow
def test_large_and_badly_scaled_linear_programs_are_named_infeasible():
    assert infeasible_lps.statuses(16, infeasible_lps.SIZES["many blocks"], "float32") == ["infeasible"] * 16


@pytest.mark.slow
def test_a_gradient_whose_singular_system_also_converges_slowly():
    assert QP_SOAK.run([1887], "float64")[0].right
