"""What tests of every folder use."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

import didiff as dd

ROOT = Path(__file__).resolve().parents[1]


def close(value, expected, tol=1e-8):
    np.testing.assert_allclose(value, expected, rtol=tol, atol=tol, equal_nan=False)


def line(devices):
    """A mesh of so many devices, or None."""
    return Mesh(jax.devices()[:devices], ("blocks",)) if devices else None


def python(*arguments, check=True, cwd=None, **environment):
    """Run a new interpreter that finds this checkout."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    run = subprocess.run([sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True)
    assert not check or run.returncode == 0, run.stdout + run.stderr
    return run


def in_precision(dtype, function, *arguments):
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(function(*(np.asarray(argument, dtype) for argument in arguments)))


def solution_and_jacobian(solve, argument, output=lambda solution: solution.x.ravel()):
    """The result of `solve(argument)`, and the Jacobian of an output."""

    def both(argument):
        solution = solve(argument)
        return output(solution), solution

    return jax.jacrev(both, has_aux=True)(argument)[::-1]


def differentiated(build, argument, output=lambda solution: solution.x.ravel(), **options):
    """The same under `jit`, for the problem that `build` makes. The options are those of `dd.solve`."""

    def solve(argument):
        return dd.solve(build(argument), **options)

    return jax.jit(lambda argument: solution_and_jacobian(solve, argument, output))(argument)
