"""The solution of a convex problem, and the equations that give its derivative."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._loop import restored, traced_once
from .._optimum import AbstractOptimum
from .._point import Guess
from .._problem.lowering import Lowered
from .._schur.coupling.base import AbstractCoupling
from .._schur.refine import Vector
from .kkt import KKTSystem, Matrix
from .layout import Dual, Jacobian, Mask, join
from .model import ConvexModel, Point
from .program import Program
from .scaling import Units


class ConvexOptimum(AbstractOptimum):
    """The equations are stationarity, c + gap / y = 0 for the `active` constraints, and y = 0 for the rest.

    Attributes:
        gap: slack times multiplier: zero at an exact solution, and the smoothing under smoothing.
        factors: the solver's last, which are those of these equations. They refer to the Jacobian and to `constants`.
    """

    program: Program
    jacobian: Jacobian
    units: Units
    active: Mask
    gap: Dual
    factors: PyTree
    constants: PyTree

    def point(self, u: Vector) -> Point:
        return Point(*jnp.split(u, [self.program.layout.variables]))

    @traced_once
    def residual(self, problem: Lowered, u: Vector) -> Vector:
        x, y = self.point(u)
        at = ConvexModel.of(problem).evaluate(Point(x, jnp.where(self.active, y, 0)))
        slackness = at.c + self._gap(problem) / self._divisor(y)
        return join([at.stationarity, jnp.where(self.active, slackness, -self.units.compliance * y)])

    def system(self, coupling: AbstractCoupling | None) -> KKTSystem:
        jacobian, divisor = self.jacobian, self._divisor(self.point(self.u).y)
        elimination = restored(self.factors, (jacobian, self.constants))
        matrix = Matrix(jacobian, self.active, jnp.where(self.active, self.gap / divisor / divisor, 0), self.units)
        return KKTSystem(elimination if coupling is None else elimination.through(coupling), matrix)

    def moved(self, u: Vector) -> "ConvexOptimum":
        return replace(self, u=u, jacobian=self.program.model.jacobian(self.point(u)))

    def guess(self, u: Vector) -> Guess:
        return self.program.model.guess(self.point(u))

    def value(self, problem: Lowered, u: Vector) -> Array:
        return _value(problem, u, self)

    def coupled(self) -> slice:
        layout = self.program.layout
        end = len(self.u) - sum(layout.bounded) * layout.variables
        return slice(end - layout.graph.size, end)

    @property
    def _smoothed(self) -> Mask:
        return (self.gap > 0) & (self.program.smoothing > 0)

    def _gap(self, problem: Lowered) -> Dual:
        return jnp.where(self._smoothed, problem.smoothing, self.gap)

    def _divisor(self, y: Dual) -> Dual:
        return jnp.where(self.active & (self.gap > 0), y, 1)

    def _total(self, terms: Dual) -> Array:
        """A sum over constraints in which each coupling row counts once, on however many devices."""
        layout = self.program.layout
        rows, lower, upper = layout.split(terms)
        return layout.graph.total(layout.join(layout.counted_once(rows), lower, upper))

    def _barrier(self, problem: Lowered, y: Dual) -> Array:
        """-smoothing * sum(log slack), with each slack written as smoothing / y."""
        logs = jnp.log(jnp.where(self._smoothed, y, 1)) - jnp.log(jnp.where(self._smoothed, problem.smoothing, 1))
        return problem.smoothing * self._total(logs)


@jax.custom_jvp
def _value(problem: Lowered, u: Vector, optimum: ConvexOptimum) -> Array:
    x, y = optimum.point(u)
    return ConvexModel.of(problem).objective(x) + optimum._barrier(problem, y)


@_value.defjvp
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The envelope theorem: the Lagrangian is stationary in u, so this needs no linear solve and no unique solution.
    problem, u, optimum = primals
    x, y = optimum.point(u)

    def lagrangian(problem: Lowered) -> Array:
        model = ConvexModel.of(problem)
        terms = y * jnp.where(optimum.active, model.constraints(x), 0) + optimum._gap(problem)
        return model.objective(x) + optimum._total(terms) + optimum._barrier(problem, y)

    return _value(problem, u, optimum), jax.jvp(lagrangian, [problem], [tangents[0]])[1]
