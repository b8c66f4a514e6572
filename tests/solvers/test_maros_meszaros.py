"""Published QPs with default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from problems.data import catalogue
from problems.qp import maros_meszaros, workloads
from tests.compiling import optimised

# With the size of a difference step, relative to the data, that leaves the active set as it is.
STEPS = {"HUES-MOD": 1e-8, "PRIMALC1": 1e-5, "PRIMAL2": 1e-6, "LOTSCHD": 1e-6, "HS21": 1e-6}


@pytest.fixture(scope="module")
def folder(data_dir):
    return data_dir / "maros-meszaros"


@jax.jit
def gradients_and_solution(data, w):
    def loss(data):
        solution = dd.solve(workloads.problem(data))
        return jnp.sum(w * solution.x), solution

    return jax.grad(loss, has_aux=True)(data)


@pytest.mark.parametrize("name", STEPS)
def test_optimum_and_gradients(folder, name):
    instance = maros_meszaros.load(folder, name)
    data, rng = maros_meszaros.arrays(instance), np.random.default_rng(0)
    w = rng.standard_normal(data["q"].shape)
    gradients, solution = gradients_and_solution(data, w)
    assert instance.is_solved_by(solution.x)

    for key in sorted(data.keys() & set("qde")):
        direction = rng.standard_normal(data[key].shape) * (1 + np.abs(data[key]))
        ahead, behind = (
            gradients_and_solution(data | {key: data[key] + step * direction}, w)[1].x
            for step in (STEPS[name], -STEPS[name])
        )
        difference = np.sum(w * (ahead - behind)) / (2 * STEPS[name])
        # Where the derivative is zero, the difference is the rounding error of x over the step.
        rounding = 1e-14 * np.linalg.norm(w * solution.x) / STEPS[name]
        np.testing.assert_allclose(np.sum(gradients[key] * direction), difference, 1e-5, rounding, err_msg=key)


def pad_to_one_shape(problems):
    """Add variables that stay at zero and rows that always hold, so that all share a compiled program."""
    shapes = {}
    for data in problems:
        for key, value in data.items():
            shapes[key] = np.maximum(shapes.get(key, 0), value.shape)
    for key in shapes.keys() & set("HF"):
        shapes[key][0] = shapes["q"][0]
    filling = dict(lower=-np.inf, upper=np.inf, h=1.0, e=1.0)
    for data in problems:
        padded = {key: np.full(shape, filling.get(key, 0.0)) for key, shape in shapes.items()}
        padded["P"] += 1 if padded["P"].ndim == 2 else np.identity(padded["P"].shape[-1])
        for key, value in data.items():
            padded[key][tuple(map(slice, value.shape))] = value
        yield padded


@pytest.mark.slow
def test_rest_of_the_collection(folder):
    instances = [maros_meszaros.load(folder, name) for name in catalogue(folder) if name not in STEPS]
    solve = optimised(lambda data: dd.solve(workloads.problem(data), throw=False))
    unsolved, wrong = [], []
    for form in "single", "separable":
        group = [instance for instance in instances if instance.form == form]
        for instance, data in zip(group, pad_to_one_shape(list(map(maros_meszaros.arrays, group))), strict=True):
            solution = solve(data)
            if not solution.ok:
                unsolved.append(instance.name)
            elif not instance.is_solved_by(np.ravel(solution.x)[: len(instance.q)]):
                wrong.append(instance.name)
    assert not wrong
    assert not unsolved
