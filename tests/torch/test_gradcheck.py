"""First and second derivatives against PyTorch's finite differences, for each kind of cone."""

import numpy as np
import pytest
import torch

import didiff as dd
from didiff.torch import CvxpyLayer
from tests.torch import models

MULTIPLIERS = {
    models.quadratic: torch.Tensor,
    models.second_order: dd.cones.SecondOrder,
    models.semidefinite: dd.cones.Semidefinite,
    models.exponential: dd.cones.Exponential,
    models.power: dd.cones.Power,
}


@pytest.mark.parametrize("model", MULTIPLIERS, ids=lambda model: model.__name__)
def test_gradcheck_and_gradgradcheck(model):
    (problem, parameters, variables), numbers = model()
    layer, values = CvxpyLayer(problem, parameters, variables), list(map(models.tensor, numbers))
    (x,), solution = layer.solve(*values)
    ((multiplier,),) = (family.ineq for family in solution.z)
    assert isinstance(multiplier, MULTIPLIERS[model])  # The cone was not rewritten as something else.

    for parameter, value in zip(parameters, numbers, strict=True):
        parameter.value = np.array(value)
    problem.solve("SCS", eps=1e-10)
    np.testing.assert_allclose(x.detach(), variables[0].value, atol=1e-7)

    torch.manual_seed(0)
    assert torch.autograd.gradcheck(layer, values, atol=1e-7, rtol=1e-6)
    assert torch.autograd.gradgradcheck(layer, values, atol=1e-7, rtol=1e-6)
