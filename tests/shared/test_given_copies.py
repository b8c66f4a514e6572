"""An outside solver's copies of a shared variable must agree."""

import numpy as np

import didiff as dd


def test_copies_whose_mean_is_the_solution_are_refused():
    wishes = np.array([[1.0], [2.0], [6.0]])
    problem = dd.Problem(dd.QPBlocks(np.ones((1, 1, 1)), -wishes, shared=True))
    assert dd.solve(problem, dd.Given(np.full((3, 1), 3.0)), throw=False).ok
    assert dd.solve(problem, dd.Given(wishes), throw=False).status == dd.Status.not_a_solution
