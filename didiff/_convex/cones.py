"""The kinds of constraint. Each asks that the slack s = -c(x) lie in a cone, and the multiplier y in its dual.

The solver and the verdict see only `Cones`, the product of all kinds. A kind's methods take vectors over all
constraints, and only the entries of its own members are used of what they return.
"""

import abc
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .layout import Dual, Mask


class Pair(NamedTuple):
    """Slacks and multipliers, or changes of them, or their units."""

    s: Dual
    y: Dual


class Misses(NamedTuple):
    """How far a point is from feasible, and from complementary, relative to its terms; and what that may cost."""

    feasibility: Dual
    complementarity: Dual
    gap: Dual


class AbstractCone(eqx.Module):
    """A kind of constraint. In the product s o y of a slack and its multiplier, `mu` is the value on the path."""

    members: Mask

    @abc.abstractmethod
    def interior(self) -> Mask:
        """Whether the cone has an interior, and so a product s o y that the path takes to zero."""

    @abc.abstractmethod
    def start(self, slack: Dual, mu: Dual) -> Pair:
        """The pair on the path with this slack, which is inside the cone."""

    @abc.abstractmethod
    def recentred(self, pair: Pair, mu: Array, units: Pair) -> Pair:
        """The pair on the path with the same difference s - y. That and `mu` are measured in units."""

    @abc.abstractmethod
    def scaling(self, pair: Pair) -> Dual:
        """The compliance D with which a step obeys s + ds = aim - D dy."""

    @abc.abstractmethod
    def aim(self, pair: Pair, mu: Dual, predictor: Pair) -> Dual:
        """That aim, for a step to the path at `mu` that makes up for the product of the predictor's ds and dy."""

    @abc.abstractmethod
    def exit_rate(self, pair: Pair, step: Pair) -> Dual:
        """One over the longest step that stays in the cone, or at most zero if it never does."""

    @abc.abstractmethod
    def active_face(self, pair: Pair, step: Pair) -> Mask:
        """Where the step suggests that c = 0 at the solution. Elsewhere y = 0."""

    @abc.abstractmethod
    def is_misplaced(self, pair: Pair, active: Mask, leeway: Pair) -> Mask:
        """Where a solution for this face lies outside the cone, so that the face is wrong."""

    @abc.abstractmethod
    def projected(self, y: Dual) -> Dual:
        """The nearest multipliers in the dual cone."""

    @abc.abstractmethod
    def violation(self, c: Dual) -> Dual:
        """The distance of -c from the cone."""

    @abc.abstractmethod
    def misses(self, pair: Pair, mu: Array, sizes: Pair) -> Misses:
        """The errors of a true slack and a multiplier in the dual cone. A multiplier far below its size is none."""

    @abc.abstractmethod
    def margin(self, pair: Pair, units: Pair) -> Dual:
        """The distance from a change of face, in units."""


class Zero(AbstractCone):
    """Equalities: the slack is zero and the multiplier is free."""

    def interior(self) -> Mask:
        return jnp.zeros_like(self.members)

    def start(self, slack: Dual, mu: Dual) -> Pair:
        return Pair(jnp.zeros_like(slack), jnp.zeros_like(slack))

    def recentred(self, pair: Pair, mu: Array, units: Pair) -> Pair:
        return pair

    def scaling(self, pair: Pair) -> Dual:
        return jnp.zeros_like(pair.s)

    def aim(self, pair: Pair, mu: Dual, predictor: Pair) -> Dual:
        return jnp.zeros_like(pair.s)

    def exit_rate(self, pair: Pair, step: Pair) -> Dual:
        return jnp.zeros_like(pair.s)

    def active_face(self, pair: Pair, step: Pair) -> Mask:
        return self.members

    def is_misplaced(self, pair: Pair, active: Mask, leeway: Pair) -> Mask:
        return jnp.zeros_like(active)

    def projected(self, y: Dual) -> Dual:
        return y

    def violation(self, c: Dual) -> Dual:
        return jnp.abs(c)

    def misses(self, pair: Pair, mu: Array, sizes: Pair) -> Misses:
        return Misses(relative(jnp.abs(pair.s), sizes.s), jnp.zeros_like(pair.s), jnp.abs(pair.s * pair.y))

    def margin(self, pair: Pair, units: Pair) -> Dual:
        return jnp.ones_like(pair.s)


class Nonnegative(AbstractCone):
    """Inequalities and bounds."""

    def interior(self) -> Mask:
        return self.members

    def start(self, slack: Dual, mu: Dual) -> Pair:
        return Pair(slack, mu / slack)

    def recentred(self, pair: Pair, mu: Array, units: Pair) -> Pair:
        half = (pair.s / units.s - pair.y / units.y) / 2
        larger = jnp.abs(half) + jnp.sqrt(half**2 + mu)
        slack = jnp.where(half > 0, larger, mu / larger)
        return Pair(slack * units.s, mu / slack * units.y)

    def scaling(self, pair: Pair) -> Dual:
        return pair.s / pair.y

    def aim(self, pair: Pair, mu: Dual, predictor: Pair) -> Dual:
        return (mu - predictor.s * predictor.y) / pair.y

    def exit_rate(self, pair: Pair, step: Pair) -> Dual:
        return jnp.maximum(-step.s * pair.y, -step.y * pair.s) / (pair.s * pair.y)

    def active_face(self, pair: Pair, step: Pair) -> Mask:
        return step.s * pair.y < step.y * pair.s  # The slack falls faster than the multiplier.

    def is_misplaced(self, pair: Pair, active: Mask, leeway: Pair) -> Mask:
        return jnp.where(active, pair.y < -leeway.y, pair.s < -leeway.s)

    def projected(self, y: Dual) -> Dual:
        return jnp.maximum(y, 0)

    def violation(self, c: Dual) -> Dual:
        return jnp.maximum(c, 0)

    def misses(self, pair: Pair, mu: Array, sizes: Pair) -> Misses:
        gap = jnp.abs(pair.s * pair.y - mu)
        # Either the slack is the one that the multiplier asks for, or the other way round.
        in_slack, in_multiplier = relative(gap, pair.y * sizes.s), relative(gap, jnp.abs(pair.s) * (pair.y + sizes.y))
        return Misses(relative(self.violation(-pair.s), sizes.s), jnp.minimum(in_slack, in_multiplier), gap)

    def margin(self, pair: Pair, units: Pair) -> Dual:
        return jnp.maximum(pair.s / units.s, pair.y / units.y)


def relative(error: Array, size: Array) -> Array:
    """error / size, where no error is small beside any size."""
    return jnp.where(error == 0, 0, error / size)


def _by_kind(name: str) -> Callable[..., Any]:
    def method(self: "Cones", *args: Any) -> Any:
        def merged(*answers: Array) -> Array:
            result = jnp.zeros_like(answers[0])
            for kind, answer in zip(self.kinds, answers, strict=True):
                result = jnp.where(kind.members, answer, result)
            return result

        return jax.tree.map(merged, *(getattr(kind, name)(*args) for kind in self.kinds))

    return method


class Cones(eqx.Module):
    """All constraints. Each method is answered entry by entry by the entry's kind, and is zero where it has none."""

    kinds: tuple[AbstractCone, ...]

    interior = _by_kind("interior")
    start = _by_kind("start")
    recentred = _by_kind("recentred")
    scaling = _by_kind("scaling")
    aim = _by_kind("aim")
    exit_rate = _by_kind("exit_rate")
    active_face = _by_kind("active_face")
    is_misplaced = _by_kind("is_misplaced")
    projected = _by_kind("projected")
    violation = _by_kind("violation")
    misses = _by_kind("misses")
    margin = _by_kind("margin")

    @property
    def members(self) -> Mask:
        """The constraints that count: no infinite limits, rows of zeros or padding."""
        return reduce(jnp.logical_or, (kind.members for kind in self.kinds))

    def without(self, mask: Mask) -> "Cones":
        return Cones(tuple(eqx.tree_at(lambda kind: kind.members, kind, kind.members & ~mask) for kind in self.kinds))
