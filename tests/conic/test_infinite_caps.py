"""An infinite cap switches a cone off. The programs are those of the small problems."""

import numpy as np
import pytest

import didiff as dd
from tests.conic.test_small_problems import EXPONENTIAL, POWER, close, solve, solved


@pytest.mark.parametrize(
    ("cone", "h"),
    [(EXPONENTIAL, [0, 1, np.inf]), (POWER, [np.inf, 1, 0]), (POWER, [1, np.inf, 0]), (POWER, [np.inf, np.inf, 0])],
)
def test_the_solution_and_its_slopes_are_those_without_the_cone(cone, h):
    solution, jacobians = solved(cone, a=[3, 2, 5], h=h)
    close(solution.x[0], [3, 2, 5])
    close(jacobians["a"], np.identity(3))
    close(jacobians["h"], np.zeros((3, 3)))


@pytest.mark.parametrize(
    ("cone", "h"), [(EXPONENTIAL, [np.inf, 1, np.inf]), (POWER, [np.inf, 1, np.inf]), (POWER, [np.inf, np.nan, 0])]
)
def test_another_entry_that_is_not_finite_fails(cone, h):
    assert solve(cone, h=h)[0].status == dd.Status.non_finite
