"""Nonlinear problems, written in ways that must not change x or its gradient; and a slice of the smooth soak.

They are in one file because they share their compiled programs.
"""

import functools

import jax
import numpy as np
import pytest

from benchmarks import smooth_planting, smooth_problems, smooth_programs, smooth_soak
from benchmarks.smooth_planting import Recipe
from benchmarks.smooth_programs import ROW_SORTS
from benchmarks.smooth_terms import HALF_LINE, TERMS
from tests.trio import close

SHAPE = smooth_problems.SHAPES["dense"]
SIZES = [1e2, 1e8, 1e15, 1e20, 1e30, 1e300]


def plant(seed, term):
    recipe = Recipe(
        terms=(term, "softplus") if term in HALF_LINE else (term,),
        mixtures=True,
        log_sum_exp=seed % 3 == 0,
        nonlinear_rows=True,
    )
    return smooth_planting.solvable(np.random.default_rng(seed), SHAPE, recipe, spare=ROW_SORTS)


# One problem for each term. Their planted answers are not used.
PROBLEMS = [plant(seed, term) for seed, term in enumerate(TERMS)]


def solve(programs, weights=tuple(one.w for one in PROBLEMS)):
    """For each program, x and the gradients of w.x."""
    results = smooth_soak.solve_batch(SHAPE, list(zip(programs, weights, strict=True)), "float64")
    statuses = {term: result.solution.status.name for term, result in zip(TERMS, results, strict=True)}
    assert statuses == dict.fromkeys(TERMS, "solved")
    return [(result.solution.x, result.gradients) for result in results]


@functools.cache
def originals():
    return solve([one.program for one in PROBLEMS])


def assert_unchanged(answers):
    for (x, gradients), (original_x, original_gradients) in zip(answers, originals(), strict=True):
        close(x, original_x, tol=1e-7)
        for gradient, original in zip(gradients, original_gradients, strict=True):
            close(gradient, original, tol=1e-6)


@pytest.mark.parametrize("size", SIZES)
def test_slack_bounds(size):
    distance = np.full((2, SHAPE.count, SHAPE.n), size)
    assert_unchanged(solve([smooth_programs.with_far_bounds(one.program, distance > 0, distance) for one in PROBLEMS]))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("sort", ["ineq", "coupling_ineq"])
def test_slack_rows(sort, size):
    loosened = [one.program.rhs + size * (one.slack & SHAPE.mask(sort)) for one in PROBLEMS]
    assert_unchanged(solve([one.program._replace(rhs=rhs) for one, rhs in zip(PROBLEMS, loosened, strict=True)]))


@pytest.mark.parametrize("distance", [1, -30, 1e3, -1e6])
def test_another_start(distance):
    start = distance * np.array([1, -0.7, 0.4, -0.1])
    limit = smooth_problems.REACH["float64"].largest_exponent
    assert_unchanged(solve([smooth_programs.with_start(one.program, start, limit) for one in PROBLEMS]))


@pytest.mark.parametrize("trait", ["units of x", "units of rows", "units of objective"])
def test_other_units(trait):
    rng = np.random.default_rng(0)
    all_units = [smooth_problems.random_units(rng, SHAPE, (trait,)) for _ in PROBLEMS]
    programs = [smooth_programs.in_units(one.program, units) for one, units in zip(PROBLEMS, all_units, strict=True)]
    weights = [one.w * units.x for one, units in zip(PROBLEMS, all_units, strict=True)]
    assert_unchanged(
        (units.x * x, smooth_programs.from_units(gradients, units))
        for (x, gradients), units in zip(solve(programs, weights), all_units, strict=True)
    )


@pytest.mark.parametrize("sort", ROW_SORTS)
def test_repeated_row(sort):
    answers = solve([smooth_programs.with_repeated_row(SHAPE, one.program, sort) for one in PROBLEMS])
    assert_unchanged((x, smooth_programs.without_repeated_row(SHAPE, gradients, sort)) for x, gradients in answers)


def test_another_order_of_blocks():
    def reverse(arrays):
        return jax.tree.map(lambda array: array[::-1], arrays)

    programs = [reverse(one.program)._replace(start=one.program.start) for one in PROBLEMS]
    assert_unchanged(reverse(solve(programs, [reverse(one.w) for one in PROBLEMS])))


@pytest.mark.parametrize("dtype", smooth_soak.LIMITS)
@pytest.mark.slow
def test_slice_of_the_smooth_soak(dtype):
    outcomes = smooth_soak.run(range(400), dtype, ["dense"])
    assert {outcome.instance.kind for outcome in outcomes} == set(smooth_problems.KINDS)
    assert smooth_soak.report(dtype, outcomes, listed=10), "the report names the seeds"


@pytest.mark.slow
def test_gradient_when_polishing_leaves_a_steep_wall_behind():
    # The path ends beside the wall of -log or -sqrt, whose curvature makes the objective's unit far too large.
    for outcome in smooth_soak.run([4962, 15902, 19998], "float32", ["dense"]):
        assert outcome.status == "solved"
        assert outcome.finite and not outcome.wrong, str(outcome)


def test_repeated_rows_do_not_keep_the_multipliers_of_a_far_start():
    for outcome in smooth_soak.run([774, 890, 2750], "float32", ["dense"]):
        assert outcome.status == "solved"
        assert outcome.finite and not outcome.wrong, str(outcome)


@pytest.mark.slow
def test_multipliers_that_cancel_excuse_no_wrong_point():
    (outcome,) = smooth_soak.run([2481], "float32", ["single"])
    assert not outcome.wrong, str(outcome)


def test_curved_rows_are_named_infeasible_after_a_stall():
    assert [outcome.status for outcome in smooth_soak.run([2858, 3182, 3986], "float64", ["dense"])] == [
        "infeasible"
    ] * 3
