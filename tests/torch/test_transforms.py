"""`torch.func` on the layer, against the JAX layer and against a closed form."""

import jax
import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, jacrev, jvp, vmap
from torch.testing import assert_close

import didiff.cvxpy
from didiff.torch import CvxpyLayer
from tests.torch import models
from tests.torch.models import drawn, nearest_in_simplex, tensor


def projected(wish, total):
    return models.simplex_layer()(wish, total)[0]


def test_vmap_jacrev_and_jvp_agree_with_the_jax_layer():
    arguments, numbers = models.quadratic()
    matrix, target = map(np.array, numbers)
    targets, direction = target + drawn(5, 3).detach().numpy() / 4, drawn(3, 2).detach().numpy()
    ours, theirs = CvxpyLayer(*arguments), didiff.cvxpy.CvxpyLayer(*arguments, mode="forward")
    with jax.enable_x64(True):
        expected = [
            jax.vmap(theirs, (None, 0))(matrix, targets),
            jax.jacrev(theirs, (0, 1))(matrix, target),
            jax.jvp(lambda matrix: theirs(matrix, target), (matrix,), (direction,)),
        ]
    matrix, target, targets, direction = map(torch.tensor, (matrix, target, targets, direction))
    found = [
        vmap(ours, (None, 1))(matrix, targets.T),
        jacrev(ours, (0, 1))(matrix, target),
        jvp(lambda matrix: ours(matrix, target), (matrix,), (direction,)),
    ]
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, atol=1e-11), found, expected)


def test_gradients_for_each_sample():
    def gradients(project):
        return vmap(grad(lambda *values: project(*values).square().sum(), (0, 1)), (0, None))(drawn(6, 4), tensor(1.5))

    assert_close(gradients(projected), gradients(nearest_in_simplex))


def test_vmap_over_a_batch_and_then_a_plain_backward_pass():
    wishes, totals = drawn(3, 4), tensor([1.0, 2.0])
    found = vmap(projected, (None, 0))(wishes, totals)
    expected = nearest_in_simplex(wishes, totals[:, None])
    assert_close(found, expected)
    weights = drawn(2, 3, 4, seed=1)
    assert_close(*(torch.autograd.grad(x, (wishes, totals), weights) for x in (found, expected)))
    with pytest.raises(RuntimeError, match=r"In element \(1, 0\) of the batch: The problem is infeasible"):
        vmap(projected, (None, 0))(wishes, tensor([1.0, -2.0]))


def test_dual_tensors():
    def slope(project):
        with forward_ad.dual_level():
            wish = forward_ad.make_dual(drawn(6, 4).detach(), drawn(6, 4, seed=1).detach())
            return forward_ad.unpack_dual(project(wish, torch.tensor(1.5, dtype=torch.float64))).tangent

    assert_close(slope(projected), slope(nearest_in_simplex))
