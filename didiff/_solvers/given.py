"""Take a solution from an outside solver, check it and polish it."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._convex import verdict
from .._convex.layout import join
from .._convex.model import Point
from .._convex.optimum import ConvexOptimum
from .._convex.presolve import presolve
from .._convex.shared import with_copies
from .._derivative.optimum import AbstractOptimum
from .._problem.lowering import Lowered
from .._problem.point import Guess, Supplied
from .._roots.model import RootModel, RootOptimum, flat
from .._schur.coupling.base import AbstractCoupling
from .._solution import Status, first_status
from .base import MAX_STEPS, AbstractSolver, check_settings, tolerance
from .interior_point.loop import optimise
from .interior_point.start import Warm
from .interior_point.termination import Settings
from .newton import solve_root

ROOT_STEPS = 50  # from a point that is near a root, Newton's method needs far fewer


class Given(AbstractSolver):
    """A point from any outside solver. It is refused unless it is within `tol` of a solution, and gets no gradient.

    Args:
        z: all blocks' variables, with a leading axis of blocks, mirroring the problem's families. For convex and QP
            blocks it is x alone, or a `Local`.
        nu: the multipliers of the coupling equalities. Multipliers that are left out are recovered.
        lam: those of the coupling inequalities.
        tol: the largest relative distance to a solution, or error in the optimality conditions. By default 1e-4 in
            float64 and 1e-3 in float32.
        polish: return the exact solution nearby. If False, return and differentiate the point as it was given.
        coupling: how the check solves the coupling system. By default `Dense`, `Banded` or `Sparse`.
    """

    z: PyTree
    nu: Any = None
    lam: Any = None
    tol: Any = eqx.field(default=None, kw_only=True)
    polish: bool = eqx.field(static=True, default=True, kw_only=True)
    coupling: AbstractCoupling | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_settings(self.tol, 1, self.coupling)

    def prepare(self, problem: Lowered, init: Supplied | None) -> tuple[AbstractSolver, Supplied]:
        return replace(self, z=None, nu=None, lam=None), Supplied.checked(problem, "", self.z, self.nu, self.lam)

    def run(self, problem: Lowered, start: Supplied | None) -> AbstractOptimum:
        assert start is not None
        tol = tolerance(self.tol, problem.dtype, 1e-3, 1e-4)
        return confirm(problem, *start.flattened(problem), tol, self.polish, self.coupling_for(problem))


def confirm(
    problem: Lowered, given: Guess, known: Guess, tol: Array, polish: bool, coupling: AbstractCoupling
) -> AbstractOptimum:
    """Solve from the given point, and accept it if its `known` entries were near enough."""
    check = _confirm_convex if problem.is_convex else _confirm_root
    found, point, near = check(problem, given, known, tol, coupling)
    failure = first_status((found.status == Status.out_of_steps, Status.not_a_solution), otherwise=found.status)
    failure = first_status((found.status == Status.numerical_failure, Status.not_a_solution), otherwise=failure)
    found = found.amended(first_status((~found.ok, failure), (near, Status.solved), otherwise=Status.not_a_solution))
    return found if polish else found.moved(point)


def _confirm_convex(
    problem: Lowered, given: Guess, known: Guess, tol: Array, coupling: AbstractCoupling
) -> tuple[ConvexOptimum, Array, Bool[Array, ""]]:
    presolved, graph = presolve(problem), problem.graph
    program, warm = presolved.program, Warm.of(presolved.program, given, known)
    found = optimise(presolved, warm, Settings(tolerance(None, problem.dtype), MAX_STEPS), coupling)
    exact, units = found.point(found.u), found.scales
    point = Point(warm.point.x, jnp.where(warm.known, warm.point.y, exact.y))
    distance = jnp.abs(join(point) - join(exact)) / (jnp.abs(join(exact)) + join([units.x, units.y]))
    # Where the solution is not unique, a point can be far from the one that was found and still be one.
    signed = Point(point.x, jnp.where(program.cones.interior(), program.cones.projected(point.y), point.y))
    optimal = verdict.errors(program, program.evaluate(signed), tol).largest <= tol
    optimal &= graph.max(jnp.abs(signed.y - point.y) / units.y) <= tol
    near = (graph.max(distance) <= tol) | optimal
    if program.layout.shared:  # The point has the mean of the blocks' copies, which must also agree.
        means, sizes = (with_copies(program.layout, part) for part in (point.x, jnp.abs(point.x) + units.x))
        spread = [
            jnp.abs(z[:, : mean.shape[1]] - mean) / size for z, mean, size in zip(given.z, means, sizes, strict=True)
        ]
        near &= graph.max(join(spread)) <= tol
    return found, found.vector(point), near


def _confirm_root(
    problem: Lowered, given: Guess, known: Guess, tol: Array, coupling: AbstractCoupling
) -> tuple[RootOptimum, Array, Bool[Array, ""]]:
    model, graph = RootModel.of(problem), problem.graph
    start = model.completed(given, known, model.start())
    found = solve_root(model, start, tolerance(None, problem.dtype), ROOT_STEPS, coupling)
    point = jnp.where(flat(known), flat(given), found.u)
    # Huge multipliers must not excuse errors in x, so each entry of z is compared with its like in other blocks.
    z, y = found.guess(jnp.abs(found.u))
    alike = flat(Guess(tuple(jnp.broadcast_to(graph.mean(part.T)[None], part.shape) for part in z), y))
    floor = jnp.minimum(graph.mean(jnp.abs(found.u)), jnp.maximum(alike, 1))
    distance = jnp.abs(point - found.u) / (jnp.abs(found.u) + floor + tol)
    return found, point, graph.max(distance) <= tol
