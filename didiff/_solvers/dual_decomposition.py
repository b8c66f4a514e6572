"""Let the user's own solver handle each block, and take Newton steps on the coupling multipliers."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._derivative.optimum import AbstractOptimum
from .._problem.blocks import as_function
from .._problem.families import AbstractFamily
from .._problem.lowering import Lowered, block_params
from .._problem.point import Guess, Supplied, checked_z, flat_z
from .._problem.traced import Traced, trace
from .._roots.model import RootModel
from .._schur.coupling.base import AbstractCoupling
from .._solution import Status, first_status
from .base import AbstractSolver, check_settings, tolerance
from .given import confirm
from .newton import starting_point
from .root_search import find_root

# How near to a solution the user's solver must get. Polishing does the rest.
NEAR = 1e-2


class DualDecomposition(AbstractSolver):
    """Solve each block with `local_solver` at fixed coupling multipliers, and move these by Newton steps.

    Each block must have one solution at any multipliers, as a strictly convex one has. The result is polished, so the
    local solver need not be accurate, and it is never differentiated.

    Args:
        local_solver: `local_solver(z, p, nu, lam)` returns one block's optimal z, and may start from the z that it is
            given. For convex and QP blocks it is given a `Local`, and may return x alone. With several families it
            is one function for all, or mirrors them.
        tol: the relative error in the coupling rows at which polishing takes over. By default 1e-6 in float64 and
            1e-4 in float32.
        max_steps: the most steps on the multipliers.
        coupling: how each step solves the coupling system. By default `Dense`, `Banded` or `Sparse`.
    """

    local_solver: PyTree
    tol: Any
    max_steps: int = eqx.field(static=True)
    coupling: AbstractCoupling | None

    def __init__(
        self, local_solver: PyTree, tol: Any = None, max_steps: int = 100, coupling: AbstractCoupling | None = None
    ):
        check_settings(tol, max_steps, coupling)
        self.local_solver = jax.tree.map(lambda f: as_function("local_solver", f), local_solver, is_leaf=callable)
        self.tol, self.max_steps, self.coupling = tol, max_steps, coupling

    def prepare(self, problem: Lowered, init: Supplied | None) -> tuple[AbstractSolver, Supplied | None]:
        problem.refuse_extensions("`DualDecomposition`")
        one = callable(self.local_solver)
        functions = (
            [self.local_solver] * len(problem.families) if one else problem.mirror("local_solver", self.local_solver)
        )
        return replace(self, local_solver=list(map(_traced, problem.families, functions))), init

    def run(self, problem: Lowered, start: Supplied | None) -> AbstractOptimum:
        model, graph, coupling = RootModel.of(problem), problem.graph, self.coupling_for(problem)

        def solve_blocks(u: Guess) -> tuple[Guess, Guess]:
            """The local solutions, and which of their entries the user's solver gave."""
            y = jnp.where(model.is_inequality, jnp.maximum(u.y, 0), u.y)
            z, known = zip(*map(_solve_family, problem.families, self.local_solver, u.z, graph.gather(y)), strict=True)
            return Guess(z, y), Guess(known, jnp.zeros(graph.size, bool))

        tol, u = tolerance(self.tol, problem.dtype, 1e-4, 1e-6), starting_point(model, problem, start)
        end = find_root(model, u, tol, self.max_steps, coupling, lambda u: model.completed(*solve_blocks(u), u))
        found = confirm(problem, end.u, solve_blocks(end.u)[1], jnp.full_like(tol, NEAR), True, coupling)
        unfinished = (found.status == Status.not_a_solution) & ~end.converged
        status = first_status(
            (unfinished & (end.steps >= self.max_steps), Status.out_of_steps),
            (unfinished, Status.numerical_failure),
            otherwise=found.status,
        )
        return found.amended(status, end.steps)


def _traced(family: AbstractFamily, function: Any) -> Traced:
    multipliers = (jax.ShapeDtypeStruct((width,), family.dtype) for width in family.widths)
    p = jax.eval_shape(lambda family: family.cast().params, family)
    return trace(function, family.z.abstract(family.dtype), block_params(p, family.dtype), *multipliers)


def _solve_family(family: AbstractFamily, local_solver: Traced, z: Array, y: Array) -> tuple[Array, Array]:
    def solve(p: PyTree, z: Array, y: Array) -> tuple[Array, Array]:
        result = local_solver(family.z.unravel(z), p, *jnp.split(y, family.widths[:1]))
        return flat_z(family, checked_z(family, "local_solver(...)", result, ()), ())

    return family.each(solve, z, y)
