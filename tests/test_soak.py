"""A slice of the soak: awkward random problems, solvable or not, judged by an independent solver."""

import pytest

from benchmarks import infeasible_lps, soak
from benchmarks.random_problems import SOLVABLE


@pytest.mark.parametrize("dtype", soak.LIMITS)
def test_no_answer_is_wrong_and_each_cause_is_named(dtype):
    outcomes = soak.run(range(500), dtype, ["scalar"])
    assert {outcome.status for outcome in outcomes} >= {"solved", "infeasible", "unbounded"}
    for instance, status, *_, finite, _, wrong in outcomes:
        assert finite and not wrong, instance.seed
        assert status == ("solved" if instance.kind in SOLVABLE else instance.kind), instance.seed


@pytest.mark.slow
def test_large_and_badly_scaled_linear_programs_are_named_infeasible():
    assert infeasible_lps.statuses(16, infeasible_lps.SIZES["many blocks"], "float32") == ["infeasible"] * 16


@pytest.mark.slow
def test_a_gradient_whose_singular_system_also_converges_slowly():
    (outcome,) = soak.run([1887], "float64", ["chain"])
    assert outcome.status == "solved"
    assert outcome.finite and not outcome.wrong
