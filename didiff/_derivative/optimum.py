"""What a solver hands to the derivative rule."""

import abc
from dataclasses import replace
from typing import Self

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._problem.lowering import Lowered
from .._problem.point import Guess
from .._schur.coupling.base import AbstractCoupling
from .._schur.refine import AbstractSystem, Vector
from .._solution import Stats, Status, is_ok


class AbstractOptimum(eqx.Module):
    """A solution as one vector `u`, and the smooth equations that it solves while the active set stays."""

    u: Vector
    status: Status
    stats: Stats

    @abc.abstractmethod
    def residual(self, problem: Lowered, u: Vector) -> Vector:
        """Those equations."""

    @abc.abstractmethod
    def system(self, coupling: AbstractCoupling | None) -> AbstractSystem:
        """Their Jacobian in u, factored for this coupling solver, or for that of the forward solve."""

    @abc.abstractmethod
    def guess(self, u: Vector) -> Guess:
        """u by families."""

    @abc.abstractmethod
    def value(self, problem: Lowered, u: Vector) -> Float[Array, ""] | None:
        """The optimal objective."""

    @abc.abstractmethod
    def replicated(self) -> list[slice]:
        """Where u holds what every device has a copy of: the coupling multipliers, and any shared variables."""

    @property
    def ok(self) -> Bool[Array, ""]:
        return is_ok(self.status)

    @property
    def is_stationary_point(self) -> bool:
        """Whether a Jacobian that is symmetric at the solution stays so nearby, as that of a gradient does."""
        return True

    def moved(self, u: Vector) -> Self:
        """The same equations, taken at a point nearby."""
        return replace(self, u=u)

    def amended(self, status: Status, earlier_steps: Array | int = 0) -> Self:
        """With another verdict, and the steps of an earlier stage counted in."""
        stats = self.stats
        certified, steps = stats.certified & (status == Status.solved), stats.steps + earlier_steps
        return replace(self, status=status, stats=replace(stats, steps=steps, certified=certified))
