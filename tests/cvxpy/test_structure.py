"""What the search finds."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse import random_array

from didiff.cvxpy import CvxpyLayer
from problems.cvxpy import models, sparse
from tests.cvxpy import zoo


def structure(model):
    return CvxpyLayer(model.problem, model.parameters, model.outputs, gp=model.gp).structure


@pytest.mark.parametrize(
    ("name", "blocks", "coupling_rows", "shared"),
    [
        ("sparsemax", (1,), 0, 0),
        ("group_shrinkage", (30,), 0, 0),
        ("charging", (500,), 24, 0),
        ("market", (500,), 8, 0),
        ("portfolio", (1000, 1), 11, 0),
        ("logistic", (1,), 0, 10),
        ("svm", (2000,), 0, 10),
        ("newsvendor", (1000,), 0, 5),
    ],
)
def test_the_blocks_that_a_modeller_would_name(name, blocks, coupling_rows, shared):
    found = structure(models.draw(name))
    assert (found.blocks, found.coupling_rows, found.shared, found.chain) == (blocks, coupling_rows, shared, False)


def test_a_small_fleet_keeps_its_vehicles_whole():
    assert structure(models.draw("charging", scale=0.1)).blocks == (50,)


@pytest.mark.parametrize("model", [models.draw("battery"), zoo.draw("control")], ids=["battery", "control"])
def test_a_chain_is_cut_into_pieces(model):
    found = structure(model)
    assert found.chain
    assert sum(found.blocks) > 20


@pytest.mark.parametrize(
    ("name", "least_blocks", "coupling_rows"),
    [
        ("ragged", 20, 3),
        ("wide_least_squares", 1500, 5),
        ("long_norm", 400, 1),
        ("ball_around_blocks", 150, 1),
        ("long_products", 300, 2),
    ],
)
def test_blocks_that_degrees_or_one_cone_would_hide(name, least_blocks, coupling_rows):
    found = structure(zoo.draw(name))
    assert sum(found.blocks) >= least_blocks
    assert len(found.blocks) <= 2
    assert found.coupling_rows == coupling_rows


def test_the_summary_shows_that_presolve_left_nothing_of_cvxpys():
    assert str(structure(models.draw("capped_softmax"))).splitlines() == [
        "1 block of 12 variables, 1 equality, entropy terms, bounds",
        "no coupling rows",
        "no shared variables",
    ]


@pytest.mark.parametrize(
    ("term", "summary"),
    [
        (cp.inv_pos, "1 block of 2 variables, 1 inequality, inverse terms, bounds"),
        (lambda x: -cp.sqrt(x + 1), "1 block of 4 variables, 1 inequality, 2 rotated cones of size 3"),
        (lambda x: cp.norm(x + 1), "1 block of 3 variables, 1 inequality, 1 second-order cone of size 3"),
    ],
)
def test_a_product_is_recognised_and_a_norm_is_left_alone(term, summary):
    x = cp.Variable(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(term(x))), [cp.sum(x) <= 1]), [], [x])
    assert str(layer.structure).splitlines()[0] == summary


@pytest.mark.parametrize("name", ["portfolio", "battery"])
def test_memory_grows_linearly_with_as_many_parameters_as_variables(name):
    peaks = []
    for scale in (0.5, 2):
        model = models.draw(name, scale=scale)
        tracemalloc.start()
        structure(model)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 6 * peaks[0]


def test_a_large_model_with_no_structure_is_refused():
    x, b = cp.Variable(20_000), cp.Parameter(8000)
    A = random_array((8000, 20_000), density=5e-4, random_state=np.random.default_rng(0))
    with pytest.raises(ValueError, match=r"too large for one dense block.*5,000.*Clarabel"):
        CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x == b]), [b], [x])


@pytest.mark.parametrize("name", sparse.MODELS)
def test_grids_meshes_and_trees_have_sparse_coupling(name):
    problem, parameter, variable = sparse.MODELS[name](np.random.default_rng(0), 72)
    assert "sparse, in fronts" in str(CvxpyLayer(problem, [parameter], [variable]).structure)


@pytest.mark.slow
def test_total_variation_of_a_picture_has_one_coupling_row_for_an_edge_at_most():
    problem, parameter, variable = sparse.anisotropic(np.random.default_rng(0), 32)
    layer = CvxpyLayer(problem, [parameter], [variable])
    assert "inequalities" not in str(layer.structure).splitlines()[-2]
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    np.testing.assert_allclose(layer(parameter.value)[0], variable.value, atol=1e-6)
