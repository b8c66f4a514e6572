"""Bad models and bad values get an error that names the cause."""

import warnings
from functools import partial

import cvxpy as cp
import jax
import numpy as np
import pytest

import didiff as dd
from didiff.cvxpy import CvxpyLayer
from didiff.cvxpy._options import configured
from tests.helpers import python

x, whole, rotor = cp.Variable(2, name="x"), cp.Variable(2, "whole", integer=True), cp.Variable(2, "z", complex=True)
p, w, stray = cp.Parameter(2, name="p"), cp.Parameter(name="w", nonneg=True), cp.Parameter(name="stray")
positive = cp.Variable(2, pos=True)
GOOD = cp.Problem(cp.Minimize(w * cp.sum_squares(x) + p @ x))


def minimising(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((minimising(cp.sum(x), w * p @ x <= 1), [p, w], [x]), ValueError, "not DPP, because of `.*w.*p.*<= 1"),
        ((minimising(cp.Variable(name="b", bounds=[w * w, 9])), [w], []), ValueError, "not DPP, because of `b`"),
        ((minimising(-cp.norm(x - p)), [p], [x]), ValueError, "not DCP"),
        ((minimising(cp.prod(positive)), [], [positive]), ValueError, "pass `gp=True`"),
        ((GOOD, [p, w], [x], True), ValueError, "not DGP"),
        ((minimising(cp.norm(whole - p)), [p], [whole]), ValueError, "`whole` is integer"),
        ((minimising(p @ x, cp.FiniteSet(x, [1, 2])), [p], [x]), ValueError, "FiniteSet"),
        ((minimising(cp.norm(rotor - p)), [p], [rotor]), ValueError, "`z` is complex"),
        ((minimising(cp.sum(p)), [p], []), ValueError, "no variables"),
        ((GOOD, [p], [x]), ValueError, "lacks `w`"),
        ((GOOD, [p, w, stray], [x]), ValueError, "unused `stray`"),
        ((GOOD, [p, w, p], [x]), ValueError, "repeats `p`"),
        ((GOOD, [p, w], [whole]), ValueError, "lists `whole`"),
        ((GOOD, [x], [p, w]), TypeError, "`parameters` must be a list of `cvxpy.Parameter`s, but holds a Variable"),
        ((GOOD, [p, w], x), TypeError, "`variables` must be a list"),
        ((GOOD.objective, [p, w], [x]), TypeError, "must be a `cvxpy.Problem`"),
        ((GOOD, [p, w], [x], None, True), ValueError, "not DGP"),
        ((GOOD, [p, w], [x], None, "SCS"), TypeError, "`gp` must be True or False"),
        ((minimising(cp.quad_form(x - w * p, np.eye(2))), [p, w], [x]), ValueError, "not DPP, because of `min"),
    ],
)
def test_a_bad_model(arguments, error, cause):
    with pytest.raises(error, match=cause):
        CvxpyLayer(*arguments)


def test_the_fourth_argument_is_a_solver_or_else_gp():
    geometric = minimising(cp.sum(positive), cp.prod(positive) >= 1)
    assert not CvxpyLayer(GOOD, [p, w], [x], None)._model.gp
    assert not CvxpyLayer(GOOD, [p, w], [x], False, solver=None)._model.gp
    assert CvxpyLayer(geometric, [], [positive], np.True_, solver=dd.InteriorPoint())._model.gp
    assert CvxpyLayer(geometric, [], [positive], dd.InteriorPoint(), gp=True)._model.gp
    with pytest.warns(UserWarning, match="ignores `solver='SCS'`, `alpha`"):
        assert CvxpyLayer(geometric, [], [positive], "SCS", True, False, "SCIPY", {"alpha": 1})._model.gp
    with pytest.raises(TypeError, match="multiple values for keyword argument 'gp'"):
        CvxpyLayer(GOOD, [p, w], [x], False, gp=False)


@pytest.mark.parametrize("limit", [10**10, 1e30, np.inf])
def test_a_limit_on_steps_may_be_beyond_32_bits(limit):
    assert configured(None, {"max_iters": limit}, np.float32).max_steps == np.iinfo(np.int32).max


def test_a_bad_option():
    with pytest.raises(TypeError, match="no option `smoothness`"):
        CvxpyLayer(GOOD, [p, w], [x], smoothness=1.0)
    with pytest.raises(ValueError, match="`mode` must be"):
        CvxpyLayer(GOOD, [p, w], [x], mode="backward")


@pytest.mark.parametrize(
    ("values", "error", "cause"),
    [
        ((np.ones(2),), ValueError, r"\(p, w\), but got 1"),
        ((np.ones(3), 1.0), ValueError, r"`p`, must have shape \(2,\).*has shape \(3,\)"),
        ((np.ones((1, 1, 2)), 1.0), ValueError, "one batch axis"),
        ((np.ones((3, 2)), np.ones(4)), ValueError, "same batch size"),
        ((np.ones(2), -1.0), ValueError, "`w`, has a negative entry"),
        ((np.ones(2) * 1j, 1.0), TypeError, "must be real"),
        ((p, 1.0), TypeError, "must be a dense array"),
    ],
)
def test_a_bad_value(values, error, cause):
    with pytest.raises(error, match=cause):
        CvxpyLayer(GOOD, [p, w], [x])(*values)


def test_each_ignored_option_is_named_once():
    with pytest.warns(UserWarning, match="ignores `solver='SCS'`, `n_jobs_forward`\\."):
        layer = CvxpyLayer(GOOD, [p, w], [x], solver="SCS", solver_args={"eps": 1e-8, "n_jobs_forward": 1})

    def call():
        layer(np.ones(2), 1.0, warm_start=True, solver_args={"n_jobs_forward": 2, "max_iters": 50})

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            jax.eval_shape(partial(call))
    assert [str(one.message).split(".")[0] for one in caught] == ["didiff ignores `warm_start`"]


@pytest.mark.slow
def test_importing_didiff_does_not_load_cvxpy():
    python("-c", "import sys, didiff; assert 'cvxpy' not in sys.modules")
