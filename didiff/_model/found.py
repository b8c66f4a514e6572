"""What a solver hands to the derivative rule."""

import abc
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.lowering import Lowered
from .._schur.coupling.base import AbstractCoupling
from .._schur.refine import AbstractSystem, Vector, damping
from .._solution import Stats, Status
from .convex import ConvexModel, Point
from .convex_system import ConvexSystem, linearise
from .guess import Guess
from .layout import Dual, join
from .setting import Mask, Setting
from .units import Units


class AbstractFound(eqx.Module):
    """A solution as one vector `u`, and the smooth equations that it solves while the active set stays."""

    u: Vector
    status: Status
    stats: Stats

    @abc.abstractmethod
    def residual(self, problem: Lowered, u: Vector) -> Vector:
        """Those equations."""

    @abc.abstractmethod
    def system(self, coupling: AbstractCoupling) -> AbstractSystem:
        """Their Jacobian in u, factored."""

    @abc.abstractmethod
    def guess(self, u: Vector) -> Guess:
        """u by families."""

    @abc.abstractmethod
    def value(self, problem: Lowered, u: Vector) -> Float[Array, ""] | None:
        """The optimal objective."""

    @abc.abstractmethod
    def coupled(self) -> slice:
        """Where u holds the coupling multipliers."""

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.solved

    def amended(self, status: Status, earlier_steps: Array | int = 0) -> Self:
        """With another verdict, and the steps of an earlier stage counted in."""
        stats = self.stats
        certified, steps = stats.certified & (status == Status.solved), stats.steps + earlier_steps
        return replace(self, status=status, stats=replace(stats, steps=steps, certified=certified))


class ConvexFound(AbstractFound):
    """The equations are stationarity, c + gap / y = 0 for the constraints that are `held`, and y = 0 for the rest.

    `gap` is slack times multiplier: zero at an exact solution, and the smoothing under smoothing.
    """

    setting: Setting
    units: Units
    held: Mask
    gap: Dual

    def point(self, u: Vector) -> Point:
        return Point(*jnp.split(u, [len(self.units.x)]))

    def residual(self, problem: Lowered, u: Vector) -> Vector:
        x, y = self.point(u)
        at = ConvexModel.of(problem).evaluate(Point(x, jnp.where(self.held, y, 0)))
        held = at.c + self._gap(problem) / self._divisor(y)
        return join([at.stationarity, jnp.where(self.held, held, -self.units.compliance * y)])

    def system(self, coupling: AbstractCoupling) -> ConvexSystem:
        point = self.point(self.u)
        compliance = self.gap / self._divisor(point.y) / self._divisor(point.y)
        return linearise(self.setting, point, self.units, self.held, compliance, damping(self.u), coupling)

    def guess(self, u: Vector) -> Guess:
        return self.setting.model.guess(self.point(u))

    def value(self, problem: Lowered, u: Vector) -> Array:
        return _value(problem, u, self)

    def coupled(self) -> slice:
        layout = self.setting.model.layout
        end = len(self.u) - sum(layout.bounded) * layout.variables
        return slice(end - layout.graph.size, end)

    def _gap(self, problem: Lowered) -> Dual:
        return jnp.where((self.gap > 0) & (self.setting.smoothing > 0), problem.smoothing, self.gap)

    def _divisor(self, y: Dual) -> Dual:
        return jnp.where(self.gap > 0, y, 1)

    def _total(self, terms: Dual) -> Array:
        """A sum over constraints in which each coupling row counts once, on however many devices."""
        graph, coupled = self.setting.graph, self.coupled()
        shared = terms[coupled.start - len(self.units.x) : coupled.stop - len(self.units.x)]
        return graph.total(terms) - (graph.devices - 1) * shared.sum()

    def _barrier(self, problem: Lowered, y: Dual) -> Array:
        """-smoothing * sum(log slack), with each slack written as smoothing / y."""
        smooth = (self.gap > 0) & (self.setting.smoothing > 0)
        logs = jnp.log(jnp.where(smooth, y, 1) / jnp.where(smooth, problem.smoothing, 1))
        return problem.smoothing * self._total(logs)


@jax.custom_jvp
def _value(problem: Lowered, u: Vector, found: ConvexFound) -> Array:
    x, y = found.point(u)
    return ConvexModel.of(problem).objective(x) + found._barrier(problem, y)


@_value.defjvp
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The envelope theorem: the Lagrangian is stationary in u, so this needs no linear solve and no unique solution.
    problem, u, found = primals
    x, y = found.point(u)

    def lagrangian(problem: Lowered) -> Array:
        model = ConvexModel.of(problem)
        terms = y * jnp.where(found.held, model.constraints(x), 0) + found._gap(problem)
        return model.objective(x) + found._total(terms) + found._barrier(problem, y)

    return _value(problem, u, found), jax.jvp(lagrangian, [problem], [tangents[0]])[1]
