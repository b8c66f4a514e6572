"""Models on grids and meshes, solved through `Sparse`, against Clarabel and differences."""

import cvxpy as cp
import numpy as np
import pytest

from didiff.cvxpy import CvxpyLayer
from problems.cvxpy import sparse

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Solution may be inaccurate")]


@pytest.mark.parametrize(("name", "side", "most_steps"), [("anisotropic", 128, 36), ("obstacle", 48, 15)])
def test_x_and_a_slope(name, side, most_steps):
    """Total variation takes 48 steps if polishing goes on for as long as fewer constraints change."""
    rng = np.random.default_rng(0)
    problem, parameter, variable = sparse.MODELS[name](rng, side)
    layer, probe, move = CvxpyLayer(problem, [parameter], [variable]), *rng.normal(size=(2, *variable.shape))
    assert "sparse" in str(layer.structure)
    both = sparse.differentiated(layer, probe)
    ((here, (x, steps)), gradient), ((there, _), _) = both(parameter.value), both(parameter.value + 1e-8 * move)
    problem.solve(cp.CLARABEL, ignore_dpp=True, **sparse.TIGHTEST)
    np.testing.assert_allclose(x, variable.value, atol=1e-6)
    np.testing.assert_allclose(np.sum(gradient * move), (there - here) / 1e-8, rtol=1e-4)
    assert steps <= most_steps
