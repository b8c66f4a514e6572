"""Nonlinear problems, written in ways that must not change x or its gradient; and a slice of the smooth soak.

They are in one file because they share their compiled programs.
"""

import functools

import jax
import numpy as np
import pytest

from problems.smooth import instances, planting, programs
from problems.smooth.planting import Recipe
from problems.smooth.programs import ROW_SORTS
from problems.smooth.soak import SMOOTH_SOAK
from problems.smooth.terms import HALF_LINE, TERMS
from problems.soaking import LIMITS, faults
from tests.helpers import close

SHAPE = instances.SHAPES["dense"]
SIZES = [1e2, 1e8, 1e15, 1e20, 1e30, 1e300]


def plant(seed, term):
    recipe = Recipe(
        terms=(term, "softplus") if term in HALF_LINE else (term,),
        mixtures=True,
        log_sum_exp=seed % 3 == 0,
        nonlinear_rows=True,
    )
    return planting.solvable(np.random.default_rng(seed), SHAPE, recipe, spare=ROW_SORTS)


# One problem for each term. Their planted answers are not used.
PROBLEMS = [plant(seed, term) for seed, term in enumerate(TERMS)]


def solve(changed, weights=tuple(one.w for one in PROBLEMS)):
    """For each program, x and the gradients of w.x."""
    results = SMOOTH_SOAK.solve("dense", list(zip(changed, weights, strict=True)))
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
    assert_unchanged(solve([programs.with_far_bounds(one.program, distance > 0, distance) for one in PROBLEMS]))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("sort", ["ineq", "coupling_ineq"])
def test_slack_rows(sort, size):
    loosened = [one.program.rhs + size * (one.slack & SHAPE.mask(sort)) for one in PROBLEMS]
    assert_unchanged(solve([one.program._replace(rhs=rhs) for one, rhs in zip(PROBLEMS, loosened, strict=True)]))


@pytest.mark.parametrize("distance", [1, -30, 1e3, -1e6])
def test_another_start(distance):
    start = distance * np.array([1, -0.7, 0.4, -0.1])
    limit = instances.REACH["float64"].largest_exponent
    assert_unchanged(solve([programs.with_start(one.program, start, limit) for one in PROBLEMS]))


@pytest.mark.parametrize("trait", ["units of x", "units of rows", "units of objective"])
def test_other_units(trait):
    rng = np.random.default_rng(0)
    all_units = [instances.random_units(rng, SHAPE, (trait,)) for _ in PROBLEMS]
    changed = [programs.in_units(one.program, units) for one, units in zip(PROBLEMS, all_units, strict=True)]
    weights = [one.w * units.x for one, units in zip(PROBLEMS, all_units, strict=True)]
    assert_unchanged(
        (units.x * x, programs.from_units(gradients, units))
        for (x, gradients), units in zip(solve(changed, weights), all_units, strict=True)
    )


@pytest.mark.parametrize("sort", ROW_SORTS)
def test_repeated_row(sort):
    answers = solve([programs.with_repeated_row(SHAPE, one.program, sort) for one in PROBLEMS])
    assert_unchanged((x, programs.without_repeated_row(SHAPE, gradients, sort)) for x, gradients in answers)


def test_another_order_of_blocks():
    def reverse(arrays):
        return jax.tree.map(lambda array: array[::-1], arrays)

    changed = [reverse(one.program)._replace(start=one.program.start) for one in PROBLEMS]
    assert_unchanged(reverse(solve(changed, [reverse(one.w) for one in PROBLEMS])))


@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.slow
def test_slice_of_the_smooth_soak(dtype):
    outcomes = SMOOTH_SOAK.run(SMOOTH_SOAK.seeds_of("dense", 100), dtype)
    assert {outcome.label.kind for outcome in outcomes} == set(instances.KINDS)
    assert not faults(outcomes, dtype)


@pytest.mark.parametrize(
    ("dtype", "seeds"),
    [
        # The path ends beside the wall of -log or -sqrt, whose curvature makes the objective's unit far too large.
        pytest.param(
            "float32", [4962, 15902, 19998], id="polishing leaves a steep wall behind", marks=pytest.mark.slow
        ),
        pytest.param("float32", [774, 890], id="repeated rows forget a far start", marks=pytest.mark.slow),
        pytest.param("float64", [1254, 4674], id="a row that was flat gets steep"),
        pytest.param("float64", [332], id="steps are cut short of a bend in Huber's loss", marks=pytest.mark.slow),
        pytest.param("float64", [1176], id="the objective falls long before r_d", marks=pytest.mark.slow),
        pytest.param("float64", [2858, 3182, 3986], id="curved rows are named infeasible after a stall"),
    ],
)
def test_hard_seeds_of_the_smooth_soak(dtype, seeds):
    assert not [outcome for outcome in SMOOTH_SOAK.run(seeds, dtype) if not outcome.right]


@pytest.mark.slow
def test_a_far_start_on_quartic_terms_in_single_precision():
    """The start is nudged, so that rounding has no say."""
    (program, w), nudges = SMOOTH_SOAK.instance(2750, "float32").inputs, 1 + 1e-5 * np.arange(SMOOTH_SOAK.batch)
    results = SMOOTH_SOAK.solve("dense", [(program._replace(start=k * program.start), w) for k in nudges], "float32")
    assert all(result.solution.ok for result in results)


@pytest.mark.slow
def test_multipliers_that_cancel_excuse_no_wrong_point():
    assert not SMOOTH_SOAK.run([2481], "float32")[0].wrong
