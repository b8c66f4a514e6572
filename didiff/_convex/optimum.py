"""The solution of a convex problem, and the equations that give its derivative."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._derivative.optimum import AbstractOptimum
from .._numerics.loop import restored, traced_once
from .._problem.lowering import Lowered
from .._problem.point import Guess
from .._schur.coupling.base import AbstractCoupling
from .._schur.refine import Vector
from .curved import Curved, Curving
from .kkt import KKTSystem, Matrix
from .layout import Dual, Jacobian, Mask, join
from .model import ConvexModel, Point
from .pairs import Pair
from .pinned import with_bounds_shifted
from .program import Program
from .scaling import Scales
from .tightness import Lifting


class ConvexOptimum(AbstractOptimum):
    """The equations are stationarity, c + gap / y = 0 for the `active` constraints, and y = 0 for the rest.

    The multipliers in u are those of the linear system's rows. In these a cone's equations have the same form, and
    further terms that `Curved.curving` gives.

    Attributes:
        gap: slack times multiplier: zero at an exact solution, and the smoothing under smoothing.
        factors: the solver's last, which are those of these equations. They refer to the Jacobian and to `constants`.
    """

    program: Program
    jacobian: Jacobian
    scales: Scales
    active: Mask
    gap: Dual
    factors: PyTree
    constants: PyTree

    def point(self, u: Vector) -> Point:
        x, y = self._halves(u)
        return Point(x, self.program.frames.restored_multipliers(y))

    def vector(self, point: Point) -> Vector:
        """The inverse of `point`."""
        return join([point.x, self.program.frames.multipliers(point.y)])

    @property
    def is_stationary_point(self) -> bool:
        return not self.program.cones.curved

    @traced_once
    def residual(self, problem: Lowered, u: Vector) -> Vector:
        (x, y), model, cones, frames = self._halves(u), self._model(problem), self.program.cones, self.program.frames
        held = frames.active(self.active)
        curving = Curving(self._gap(problem) / self._divisor(y), jnp.zeros_like(y))
        if cones.curved:
            pair = Pair(jnp.where(self.active, -model.constraints(x), 0), frames.restored_multipliers(y))
            curving = cones.overlaid(curving, Curved.curving, pair, y, self._gap(problem))
        at = model.evaluate(Point(x, frames.restored_multipliers(jnp.where(held, y, curving.free))))
        if not self.program.is_quadratic and any(model.layout.bounded):
            exact = self.active & (self.gap == 0) & ~cones.in_curved
            c = with_bounds_shifted(at.c, Point(x, y), self.jacobian, exact, cones.interior(), self.scales)
            at = at._replace(c=c)
        slackness = frames.slacks(jnp.where(self.active, at.c, 0) if cones.curved else at.c) + curving.held
        released = frames.scales(self.scales).W * (curving.free - y)
        return join([at.stationarity, jnp.where(held, slackness, released)])

    def system(self, coupling: AbstractCoupling | None) -> KKTSystem:
        divisor = self._divisor(self._halves(self.u).y)
        W = jnp.where(self.active, self.gap / divisor / divisor, 0)
        matrix = Matrix.of(self.program.frames, self.jacobian, self.active, W, self.scales)
        elimination, border, _ = restored(self.factors, (matrix.jacobian, self.constants))
        elimination = elimination if coupling is None else elimination.through(coupling)
        # Since the factoring, a fixed variable's multiplier may have gone to its other bound, and its stiffness too.
        return KKTSystem(elimination, border, matrix.stiffness, matrix)

    def moved(self, u: Vector) -> "ConvexOptimum":
        return replace(self, u=u, jacobian=self.program.model.jacobian(self.point(u)))

    def guess(self, u: Vector) -> Guess:
        return self.program.model.guess(self.point(u))

    def value(self, problem: Lowered, u: Vector) -> Array:
        return _value(problem, u, self)

    def replicated(self) -> list[slice]:
        layout = self.program.layout
        ends = [len(self.u) - side * layout.variables for side in range(sum(layout.bounded) + 1)]
        shared = [slice(end - layout.shared, end) for end in (layout.variables, *ends[:-1]) if layout.shared]
        return [slice(ends[-1] - layout.graph.size + layout.graph.own, ends[-1]), *shared]

    def _model(self, problem: Lowered) -> ConvexModel:
        if lifting := Lifting.of(problem, self.program.layout):
            problem = lifting.loosened(self.program.frames.active(self.active))
        return ConvexModel.of(problem)

    def _halves(self, u: Vector) -> Point:
        return Point(*jnp.split(u, [self.program.layout.variables]))

    @property
    def _smoothed(self) -> Mask:
        return (self.gap > 0) & (self.program.smoothing > 0)

    def _gap(self, problem: Lowered) -> Dual:
        return jnp.where(self._smoothed, problem.smoothing * self.program.model.barriers(), self.gap)

    def _divisor(self, y: Dual) -> Dual:
        return jnp.where(self.active & (self.gap > 0) & ~self.program.cones.in_curved, y, 1)

    def _total(self, terms: Dual) -> Array:
        """A sum over constraints in which each counts once, on however many devices."""
        return self.program.graph.total(self.program.layout.constraints_once(terms))

    def _barrier(self, problem: Lowered, point: Point, fixed: Lowered) -> Array:
        """-smoothing * sum(log slack), with each slack written as smoothing / y.

        So only the smoothing moves it, since y . c has the rest of the derivative. Likewise a cone's slack is `fixed`.
        """
        cones, plain = self.program.cones, self._smoothed & ~self.program.cones.in_curved
        barriers = self.program.model.barriers()
        logs = barriers * (
            jnp.log(jnp.where(plain, point.y, 1)) - jnp.log(jnp.where(plain, problem.smoothing * barriers, 1))
        )
        if cones.curved:
            slack = -ConvexModel.of(fixed).constraints(point.x)
            logs = cones.overlaid(logs, Curved.barrier, slack, self.program.smoothing > 0)
        return problem.smoothing * self._total(logs)


@jax.custom_jvp
def _value(problem: Lowered, u: Vector, optimum: ConvexOptimum) -> Array:
    point = optimum.point(u)
    return optimum._model(problem).objective(point.x) + optimum._barrier(problem, point, problem)


@_value.defjvp
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The envelope theorem: the Lagrangian is stationary in u, so this needs no linear solve and no unique solution.
    problem, u, optimum = primals
    point = optimum.point(u)

    def lagrangian(varied: Lowered) -> Array:
        model, gap = optimum._model(varied), jnp.where(optimum.program.cones.in_curved, 0, optimum._gap(varied))
        terms = point.y * jnp.where(optimum.active, model.constraints(point.x), 0) + gap
        return model.objective(point.x) + optimum._total(terms) + optimum._barrier(varied, point, problem)

    return _value(problem, u, optimum), jax.jvp(lagrangian, [problem], [tangents[0]])[1]
