"""Small models. Each gives the arguments of a layer, and values at which its constraints bind with no kink near."""

from functools import cache

import cvxpy as cp
import numpy as np
import torch

from didiff.torch import CvxpyLayer


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def drawn(*shape, seed=0):
    return tensor(np.random.default_rng(seed).normal(size=shape))


def simplex():
    """The nearest point with nonnegative entries and a given sum. It is infeasible if that is negative."""
    x, wish, total = cp.Variable(4), cp.Parameter(4, name="wish"), cp.Parameter(name="total")
    return cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), [x >= 0, cp.sum(x) == total]), [wish, total], [x]


def nearest_in_simplex(wish, total):
    """The same by sorting, in PyTorch alone."""
    ranked = wish.sort(descending=True).values
    levels = (ranked.cumsum(-1) - torch.as_tensor(total)[..., None]) / torch.arange(1, 5)
    return (wish - levels.max(-1, keepdim=True).values).relu()


@cache
def simplex_layer():
    return CvxpyLayer(*simplex())


def _nearest(shape, constraints, **attributes):
    x, wish = cp.Variable(shape, **attributes), cp.Parameter(shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), constraints(x)), [wish], [x]


def quadratic():
    """With parameters in its matrices, so that its second derivatives are not zero."""
    x, matrix, target = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - target)), [x >= 0, x[0] + 2 * x[1] <= 1])
    return (problem, [matrix, target], [x]), [[[1.0, 0.2], [-0.3, 0.9], [0.5, 0.4]], [1.0, 0.7, 0.8]]


def second_order():
    return _nearest(3, lambda x: [cp.SOC(x[0], x[1:])]), [[0.5, 1.0, -2.0]]


def semidefinite():
    return _nearest((3, 3), lambda x: [], PSD=True), [[[1.0, 2.0, 0.3], [1.5, -1.0, 0.2], [0.1, 0.4, 0.8]]]


def exponential():
    return _nearest(3, lambda x: [cp.ExpCone(*x)]), [[0.7, 1.0, 0.5]]


def power():
    return _nearest(3, lambda x: [cp.PowCone3D(*x, 0.3)]), [[0.6, 0.9, 2.0]]
