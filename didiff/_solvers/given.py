"""Take a solution from an outside solver, check it and polish it."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._model.convex import Point
from .._model.found import AbstractFound, ConvexFound
from .._model.guess import Guess, Supplied
from .._model.inspection import inspect
from .._model.layout import join
from .._model.roots import RootFound, RootModel, flat
from .._model.setting import set_up
from .._problem.lowering import Lowered
from .._schur.coupling.base import AbstractCoupling
from .._solution import Status, first_status
from .base import AbstractSolver, check_settings, tolerance
from .central_path import warm_start
from .interior_point import InteriorPoint
from .newton import Newton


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
        coupling: how the check solves the coupling system. By default `Dense` or `Banded`.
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

    def run(self, problem: Lowered, start: Supplied | None) -> AbstractFound:
        assert start is not None
        tol = tolerance(self.tol, problem.dtype, 1e-3, 1e-4)
        return confirm(problem, *start.flattened(problem), tol, self.polish, self.coupling_for(problem))


def confirm(
    problem: Lowered, given: Guess, known: Guess, tol: Array, polish: bool, coupling: AbstractCoupling
) -> AbstractFound:
    """Solve from the given point, and accept it if its `known` entries were near enough."""
    check = _confirm_convex if problem.is_convex else _confirm_root
    found, point, near = check(problem, given, known, tol, coupling)
    failure = first_status((found.status == Status.out_of_steps, Status.not_a_solution), otherwise=found.status)
    failure = first_status((found.status == Status.numerical_failure, Status.not_a_solution), otherwise=failure)
    found = found.amended(first_status((~found.ok, failure), (near, Status.solved), otherwise=Status.not_a_solution))
    return found if polish else replace(found, u=point)


def _confirm_convex(
    problem: Lowered, given: Guess, known: Guess, tol: Array, coupling: AbstractCoupling
) -> tuple[ConvexFound, Array, Bool[Array, ""]]:
    setting = set_up(problem)
    start, known_y = setting.model.point(given), setting.model.point(known).y
    found = InteriorPoint().search(setting, warm_start(setting, start, known_y), coupling)
    exact, units, graph = found.point(found.u), found.units, problem.graph
    point = Point(start.x, jnp.where(known_y, start.y, exact.y))
    distance = jnp.abs(join(point) - found.u) / (jnp.abs(found.u) + join([units.x, units.y]))
    # Where the solution is not unique, a point can be far from the one that was found and still be one.
    signed = Point(point.x, jnp.where(setting.inequality, jnp.maximum(point.y, 0), point.y))
    optimal = inspect(setting, signed, units).within(tol) & (graph.max((signed.y - point.y) / units.y) <= tol)
    return found, join(point), (graph.max(distance) <= tol) | optimal


def _confirm_root(
    problem: Lowered, given: Guess, known: Guess, tol: Array, coupling: AbstractCoupling
) -> tuple[RootFound, Array, Bool[Array, ""]]:
    model, graph = RootModel.of(problem), problem.graph
    found = Newton(max_steps=50).search(model, model.completed(given, known, model.start()), coupling)
    point = jnp.where(flat(known), flat(given), found.u)
    # Huge multipliers must not excuse errors in x, so each entry of z is compared with its like in other blocks.
    z, y = found.guess(jnp.abs(found.u))
    alike = flat(Guess(tuple(jnp.broadcast_to(graph.mean(part.T)[None], part.shape) for part in z), y))
    floor = jnp.minimum(graph.mean(jnp.abs(found.u)), jnp.maximum(alike, 1))
    distance = jnp.abs(point - found.u) / (jnp.abs(found.u) + floor + tol)
    return found, point, graph.max(distance) <= tol
