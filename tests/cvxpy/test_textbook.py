"""A few of the textbook models, over the whole range of their weight. The benchmarks run them all."""

import pytest

from problems.cvxpy import textbook


@pytest.mark.parametrize(
    "name",
    ["fused_lasso", *(pytest.param(name, marks=pytest.mark.slow) for name in ("largest_entropy", "value_at_risk"))],
)
def test_x_and_its_slope_are_right_at_every_weight(name):
    for cases in textbook.sweep(name, textbook.LIMITS).values():
        assert [case.outcome for case in cases] == ["right"] * len(textbook.WEIGHTS)
