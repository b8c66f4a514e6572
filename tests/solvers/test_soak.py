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
@pytest.mark.parametrize(
    ("size", "seeds"),
    [("many blocks", range(16)), pytest.param("large blocks", [69, 188, 245, 381], id="three rows that barely miss")],
)
def test_large_and_badly_scaled_linear_programs_are_named_infeasible(size, seeds):
    assert set(infeasible_lps.statuses(seeds, infeasible_lps.SIZES[size], "float32")) == {"infeasible"}


@pytest.mark.slow
def test_a_gradient_whose_singular_system_also_converges_slowly():
    assert QP_SOAK.run([1887], "float64")[0].right
