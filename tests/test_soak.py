"""A slice of the soak: awkward random problems, solvable or not, judged by an independent solver."""

import pytest

from benchmarks import soak
from benchmarks.random_problems import SOLVABLE


@pytest.mark.parametrize("dtype", soak.LIMITS)
def test_no_answer_is_wrong_and_each_cause_is_named(dtype):
    outcomes = soak.run(range(500), dtype, ["scalar"])
    assert {outcome.status for outcome in outcomes} >= {"solved", "infeasible", "unbounded"}
    for instance, status, *_, finite, _, wrong in outcomes:
        assert finite and not wrong, instance.seed
        assert status == ("solved" if instance.kind in SOLVABLE else instance.kind), instance.seed
