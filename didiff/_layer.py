"""A solve as a layer of a model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import PyTree

from ._problem.blocks import as_function
from ._problem.problem import Problem
from ._schur.coupling.base import AbstractCoupling
from ._solution import Solution
from ._solve import check_options, solve
from ._solvers.base import AbstractSolver


class Layer(eqx.Module):
    """An Equinox module that builds a problem from its inputs and solves it.

    Args:
        build: `build(*inputs)` returns a `Problem`. If it is a module itself, its arrays are trained with the model.
        **solve_options: as for `solve`. A `smoothing` that is an array is trained too; a Python number is not.
    """

    # A saved model lists its leaves in this order, so new fields must be static or come last and default to None.
    build: Callable[..., Problem]
    solver: AbstractSolver | None
    coupling: AbstractCoupling | None
    smoothing: Any
    mode: Any = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        build: Callable[..., Problem],
        *,
        solver: AbstractSolver | None = None,
        coupling: AbstractCoupling | None = None,
        smoothing: Any = None,
        mode: str = "reverse",
        mesh: Mesh | None = None,
        throw: bool = True,
    ):
        check_options(solver, coupling, 0.0 if smoothing is None else smoothing, mode, mesh)
        self.build = as_function("build", build)
        self.solver, self.coupling, self.smoothing = solver, coupling, smoothing
        self.mode, self.mesh, self.throw = mode, mesh, throw

    def __call__(self, *inputs: Any, init: Solution | None = None, key: Any = None) -> PyTree:
        """The optimal x. `key` is ignored, and lets the layer stand in an `equinox.nn.Sequential`."""
        return self.solve(*inputs, init=init).x

    def solve(self, *inputs: Any, init: Solution | None = None) -> Solution:
        """The whole solution."""
        return solve(
            self.build(*inputs),
            self.solver,
            coupling=self.coupling,
            init=init,
            smoothing=0.0 if self.smoothing is None else self.smoothing,
            mode=self.mode,
            mesh=self.mesh,
            throw=self.throw,
        )
