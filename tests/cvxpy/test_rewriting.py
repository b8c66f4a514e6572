"""Presolve and every layout leave a model's solution as it is. Clarabel solves both sides."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

from didiff.cvxpy import CvxpyLayer, _layer, _search
from didiff.cvxpy._absolute import with_own_arguments
from didiff.cvxpy._canonical import read_program
from didiff.cvxpy._certificate import least_violation
from didiff.cvxpy._stuffing import reduce
from problems.cvxpy import models, sparse
from problems.cvxpy.reference import clarabel
from tests.cvxpy import rebuilt, zoo

pytestmark = pytest.mark.filterwarnings("ignore:.*(sparse CVXPY expression|dimension greater than 2)")

ACCURACY = 1e-4  # of Clarabel's solutions, where there are cones


def check(model, expected, parameters=None, optimum=None):
    """Returns the parameter vector, which takes a compilation and is the same for all layouts."""
    inner = CvxpyLayer(model.problem, model.parameters, model.outputs, gp=model.gp)._model
    if parameters is None:
        parameters = np.asarray(jax.jit(lambda values: inner.parameters(values, float))(model.arguments))
    value, primal, dual = rebuilt.solve(inner.plan, parameters)
    unlogged = np.exp if model.gp else np.asarray
    optimum = model.problem.value if optimum is None else optimum
    assert unlogged(-value if inner.maximises else value) == pytest.approx(optimum, abs=ACCURACY)
    for output, variable, wanted in zip(inner.outputs, model.outputs, expected, strict=True):
        found = rebuilt.evaluate(output.read, dual if output.is_dual else primal)
        assert found.shape == variable.shape
        found = found if output.is_dual else unlogged(found)
        np.testing.assert_allclose(found, np.reshape(wanted, found.shape), atol=ACCURACY, rtol=ACCURACY)
    return parameters


@pytest.mark.parametrize("name", [*zoo.ZOO, *models.NAMES])
def test_the_chosen_layout_has_the_models_solution(name):
    model = zoo.draw(name) if name in zoo.ZOO else models.draw(name, scale=0.1)
    check(model, clarabel(model))


@pytest.mark.parametrize("name", ["nested_atoms", "second_order_duals", "smooth_terms", "matrices_and_bounds"])
def test_so_has_every_other_candidate(name, monkeypatch):
    model = zoo.draw(name)
    expected, parameters, waiting = clarabel(model), None, []

    def next_layout(program):
        if parameters is None:
            pattern = _search.Pattern(program)
            partitions = (_search.partition(pattern, candidate) for candidate in _search.candidates(pattern))
            waiting.extend(_search._layout(pattern, blocks, _search.Map(pattern)) for blocks in partitions)
            assert len(waiting) > 1
        return waiting.pop()

    monkeypatch.setattr(_layer, "find_layout", next_layout)
    while parameters is None or waiting:
        parameters = check(model, expected, parameters)


@pytest.mark.parametrize("form", [lambda program: program, with_own_arguments])
def test_so_have_patches_and_absolute_values_with_their_own_arguments(form, monkeypatch):
    x, noisy = cp.Variable((6, 6)), cp.Parameter((6, 6))
    jumps = [cp.abs(cp.diff(x, axis=0)) <= 0.5, cp.sum(x) == 1]
    variation = cp.tv(x) + cp.sum(cp.abs(cp.diff(x, axis=1)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) + variation / 5), jumps)
    outputs = [x, *(row.dual_variables[0] for row in jumps)]
    model = models.Model(problem, outputs, {noisy: np.random.default_rng(0).normal(size=(6, 6))})

    def in_patches(program):
        pattern, places = _search.Pattern(form(program)), _search.Map(_search.Pattern(program))
        return _search._layout(pattern, _search.partition(pattern, list(_search.patches(pattern, places))[1]), places)

    monkeypatch.setattr(_layer, "find_layout", in_patches)
    check(model, clarabel(model))


def test_so_have_patches_with_copies_beside_a_dense_row_and_a_logarithm(monkeypatch):
    rng, x, floor = np.random.default_rng(0), cp.Variable(40), cp.Parameter(40)
    D = sparse.planar(rng, 40)[1]
    rows = [x >= floor, D @ x <= 0.5, cp.sum(x) == 30]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(D @ x) - cp.sum(cp.log(x[:9]))), rows)
    model = models.Model(problem, [x, *(row.dual_variables[0] for row in rows)], {floor: rng.random(40)})

    def in_patches(program):
        form, candidate, places = next(_search.overlapping_patches(_search.Pattern(program)))
        assert form.program.width > program.width
        return _search._layout(form, _search.partition(form, candidate), places)

    monkeypatch.setattr(_layer, "find_layout", in_patches)
    check(model, clarabel(model))


@pytest.mark.parametrize("shift", [0, 0.3, -0.01])
def test_a_sparse_quadratic_form_is_taken_apart_if_it_is_dominant(shift):
    rng, x, weight = np.random.default_rng(0), cp.Variable(400), cp.Parameter(nonneg=True)
    D = sparse.grid(20)
    D.data[::7] *= -1  # So the form is definite even without a shift.
    form = cp.psd_wrap(
        D.T @ scipy.sparse.diags_array(rng.uniform(1, 2, D.shape[0])) @ D + shift * scipy.sparse.eye_array(400)
    )
    problem = cp.Problem(cp.Minimize(weight * cp.quad_form(x, form) + cp.sum(x)), [x >= rng.normal(size=400)])
    model = models.Model(problem, [x], {weight: 0.7})
    assert (CvxpyLayer(problem, [weight], [x]).structure.blocks == (1,)) == (shift < 0)
    check(model, clarabel(model))


def test_a_perspective_and_a_squared_parameter_whose_value_changes():
    x, scale, shift = cp.Variable(3), cp.Variable(nonneg=True), cp.Parameter()
    loss = cp.perspective(cp.sum_squares(x - 1), scale) + shift * cp.sum(x) + cp.square(shift)
    model = models.Model(cp.Problem(cp.Minimize(loss), [scale == 2]), [x], {shift: 0.7})
    expected = clarabel(model)
    shift.value = 5.0
    check(model, expected)


@pytest.mark.parametrize("atom", [cp.norm, cp.sum_squares])
def test_the_least_violation_gives_a_certificate(atom):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [atom(x) <= 1, x[0] + x[1] == 3, x[1] >= 0.5])
    program = read_program(reduce(problem, False, None).stuffed)
    assembled = _layer.assemble(_search.find_layout(_layer.presolve(least_violation(program))))
    y = assembled.dual @ rebuilt.solve(assembled.plan, np.ones(1))[2]
    data = problem.get_problem_data(cp.CLARABEL)[0]
    assert data["b"] @ y < -0.1
    np.testing.assert_allclose(data["A"].T @ y, 0, atol=1e-6)
