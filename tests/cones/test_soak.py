"""Slices of the soak of cones and shared variables, and seeds that need a particular part of the solver."""

import jax
import numpy as np
import pytest

from problems.conic import instances
from problems.conic.soak import CONIC_SOAK
from problems.soaking import faults

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def strict_promotion():
    """So that these also show that no dtypes are mixed."""
    with jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [("linear", "float64"), ("second_order", "float32"), ("shared_conic", "float64"), ("shared_qp", "float32")],
)
def test_a_slice_of_the_soak(shape, dtype):
    outcomes = CONIC_SOAK.run(CONIC_SOAK.seeds_of(shape, 100), dtype)
    assert not faults(outcomes, dtype)
    assert {outcome.status for outcome in outcomes} >= {"solved", "infeasible", "unbounded"}


@pytest.mark.parametrize(
    ("dtype", "seeds"),
    [
        pytest.param("float32", [1300, 3290, 4290, 4680], id="multipliers that converge slowly"),
        pytest.param("float32", [1608], id="the tip of a cone whose rays have very different lengths"),
        pytest.param("float32", [880, 920, 20, 1030], id="certificates from an iterate that has run far"),
        pytest.param("float32", [1041, 1171], id="a semidefinite slack that is a huge multiple of the identity"),
        pytest.param("float64", [622, 882], id="certificates beside a smooth objective"),
    ],
)
def test_hard_seeds_of_the_soak(dtype, seeds):
    assert not [outcome for outcome in CONIC_SOAK.run(seeds, dtype) if not outcome.right]


def test_multipliers_that_the_last_digit_of_the_data_moves_are_off_by_no_more():
    """Another such tip. Half of float32's last digit moves its exact multipliers by ten times the soak's limit."""
    instance, rng = instances.instance(1208), np.random.default_rng(0)

    def rounded(leaf):
        return (leaf * (1 + 2.0**-25 * rng.standard_normal(leaf.shape))).astype("float32")

    def outcome(program, dtype):
        (result,) = CONIC_SOAK.solve(instance.label.shape, [instance._replace(program=program).inputs], dtype)
        return CONIC_SOAK.judge(instance, result, "float32")

    moved = [outcome(jax.tree.map(rounded, instance.program), "float64").wrong.get("multipliers", 0) for _ in range(12)]
    found = outcome(instance.program, "float32")
    assert found.status == "solved" and found.finite and set(found.wrong) <= {"multipliers"}, str(found)
    assert found.wrong.get("multipliers", 0) <= max(moved) / 2
