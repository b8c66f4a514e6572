"""A convex problem as the solver and the verdict both see it. Nothing here depends on how it is solved."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.graph import Graph
from .cones import Cones
from .frames import Frames
from .functions import Smooth
from .layout import Dual, Jacobian, Layout, Primal
from .model import ConvexModel, Evaluation, Point


class Linearisation(NamedTuple):
    """The optimality conditions at a point, to first order. c is zero for a constraint that does not count."""

    point: Point
    gradient: Primal  # of the objective
    stationarity: Primal  # the gradient of the Lagrangian
    c: Dual
    jacobian: Jacobian


class Program(eqx.Module):
    """Minimise f(x) with -c(x) in the cones, and with a barrier of the weight `smoothing`."""

    model: ConvexModel
    cones: Cones
    smoothing: Float[Array, ""]
    dropped: Bool[Array, ""] | None = None

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @property
    def graph(self) -> Graph:
        return self.model.layout.graph

    @property
    def is_quadratic(self) -> bool:
        return self.model.is_quadratic

    @property
    def frames(self) -> Frames:
        return Frames(self.cones)

    @property
    def mu(self) -> Dual:
        """The weight of each constraint's barrier."""
        return self.smoothing * self.model.barriers() if self.layout.shared else self.smoothing

    @property
    def products(self) -> Dual:
        """What each slack times its multiplier then is. In a curved cone that holds only for the sum over its rows."""
        return self.cones.per_degree(jnp.full(self.cones.members.shape, self.mu)) if self.cones.curved else self.mu

    def without_objective(self, dropped: Bool[Array, ""]) -> "Program":
        """If `dropped`, the search for a feasible point. A constant Hessian stays, as a proximal term."""
        families = tuple(replace(f, dropped=dropped) if isinstance(f, Smooth) else f for f in self.model.families)
        return replace(self, model=replace(self.model, families=families), dropped=dropped)

    def costs(self, x: Primal) -> Float[Array, " blocks"]:
        return self._unless_dropped(self.model.costs(x))

    def evaluate(self, point: Point) -> Linearisation:
        at = self.model.evaluate(point)
        return self._linearised(point, at._replace(gradient=self._unless_dropped(at.gradient)))

    def at_origin(self) -> Linearisation:
        """A quadratic problem at x = 0 and y = 0."""
        at = self.model.at_origin()
        return self._linearised(Point(jnp.zeros_like(at.gradient), jnp.zeros_like(at.c)), at)

    def _linearised(self, point: Point, at: Evaluation) -> Linearisation:
        c = jnp.where(self.cones.members, at.c, 0)
        return Linearisation(point, at.gradient, at.stationarity, c, self.model.jacobian(point))

    def _unless_dropped(self, terms: Array) -> Array:
        return terms if self.dropped is None else jnp.where(self.dropped, 0, terms)
