"""A parameter's value at the time that a layer is built plays no part in the layer. No solver is compiled here."""

import cvxpy as cp
import numpy as np
import pytest

from didiff.cvxpy import CvxpyLayer, _rules
from problems.cvxpy.models import Model
from problems.cvxpy.reference import clarabel
from tests.cvxpy.test_rewriting import check

Q = np.array([[2.0, 1.0], [1.0, 2.0]])

# Each term has a variable x, a vector p, a positive number w and a positive definite matrix P.
FOLLOWED = {
    "quad_form of a difference": lambda x, p, w, P: cp.quad_form(x - p, Q),
    "the same with a weight": lambda x, p, w, P: w * cp.quad_form(x - p, Q),
    "the same with a matrix": lambda x, p, w, P: cp.quad_form(x - p, P),
    "beside one with a matrix": lambda x, p, w, P: cp.quad_form(x - p, Q) + cp.quad_form(x, P),
    "inside another atom": lambda x, p, w, P: cp.maximum(cp.quad_form(x - p, Q), 0.1),
    "powers of parameters": lambda x, p, w, P: cp.square(w) + cp.sum_squares(p) + cp.power(w, 0) + cp.inv_pos(w),
    "a threshold": lambda x, p, w, P: cp.sum(cp.huber(x - 3, w)),
    "sorted weights": lambda x, p, w, P: cp.dotsort(x, p),
    "an inverse": lambda x, p, w, P: cp.matrix_frac(x, P),
    "a divergence": lambda x, p, w, P: cp.sum(cp.kl_div(x, w)),
    "a maximum": lambda x, p, w, P: cp.sum(cp.maximum(x, p)) + cp.lambda_max(P) + cp.norm(p),
}

REFUSED = {
    "QuadForm\\(x, P\\)": lambda x, p, w, P: cp.maximum(cp.quad_form(x, P), 0),
    "huber": lambda x, p, w, P: cp.sum(cp.huber(x, w * w)),
    "Indicator": lambda x, p, w, P: cp.transforms.indicator([w * p @ x <= 1]),
}


def model_of(term):
    x, p = cp.Variable(2, "x"), cp.Parameter(2, "p")
    w, P = cp.Parameter(name="w", nonneg=True), cp.Parameter((2, 2), "P", PSD=True)
    problem = cp.Problem(cp.Minimize(term(x, p, w, P) + cp.sum_squares(x - 1)), [x >= 0])
    values = {p: np.array([1.0, -1.0]), w: 0.7, P: Q + np.eye(2)}
    return Model(problem, [x], {one: values[one] for one in problem.parameters()}), values


@pytest.mark.filterwarnings("ignore:.*not DPP")
@pytest.mark.parametrize("name", FOLLOWED)
def test_a_layer_follows_its_parameters(name):
    model, values = model_of(FOLLOWED[name])
    for parameter, value in values.items():
        parameter.value = value
    model.problem.solve(cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    expected, optimum = [model.outputs[0].value], model.problem.value
    for factor in (5, None):
        for parameter, value in values.items():
            parameter.value = factor and factor * value
        check(model, expected, optimum=optimum)


def test_a_quad_form_of_a_convex_vector():
    x, p = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.quad_form(cp.abs(x - p), Q)), [x >= 0, x[0] == 2])
    check(Model(problem, [x], {p: np.array([1.0, -1.0])}), [np.array([2.0, 0.0])], optimum=6)


def test_a_quad_form_of_a_difference_with_its_dual():
    x, goal = cp.Variable(2), cp.Parameter(2)
    floor = x >= 0
    problem = cp.Problem(cp.Minimize(cp.quad_form(x - goal, Q)), [floor])
    model = Model(problem, [x, floor.dual_variables[0]], {goal: np.array([1.0, -1.0])})
    check(model, [np.array([0.5, 0.0]), np.array([0.0, 3.0])], optimum=1.5)


@pytest.mark.parametrize("has_values", [True, False])
@pytest.mark.parametrize("name", REFUSED)
def test_a_term_that_would_keep_one_value_is_named(name, has_values):
    model, values = model_of(REFUSED[name])
    for parameter, value in values.items():
        parameter.value = value if has_values else None
    with pytest.raises(ValueError, match=f"cannot vary .* in `{name}"):
        CvxpyLayer(model.problem, model.parameters, model.outputs)


@pytest.mark.parametrize("rewrite", [lambda w: w.value, lambda w: w * w], ids=["frozen", "not affine"])
def test_so_is_any_atom_whose_rule_does_that(rewrite, monkeypatch):
    def rule(expr, args, solver_context=None):
        t = cp.Variable(expr.shape)
        return t, [t >= args[0], t >= rewrite(args[1])]

    model, _ = model_of(lambda x, p, w, P: cp.sum(cp.maximum(x, w)))
    clarabel(model)
    monkeypatch.setitem(_rules.CheckedDcp2Cone().cone_canon_methods, cp.maximum, rule)
    with pytest.raises(ValueError, match="cannot vary `w` in `maximum"):
        CvxpyLayer(model.problem, model.parameters, model.outputs)
