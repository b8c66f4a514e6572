"""The kinds of constraint. Each asks that the slack s = -c(x) lie in a cone, and the multiplier y in its dual.

The solver and the verdict see only `Cones`, the product of all kinds. A kind's methods take vectors over all
constraints, and only the entries of its own members are used of what they return.
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.loop import select
from .curved import Curved
from .layout import Dual, Mask
from .pairs import Misses, Pair, relative


class AbstractCone(eqx.Module):
    """A kind of constraint. In the product s o y of a slack and its multiplier, `mu` is the value on the path."""

    members: Mask
    has_interior: eqx.AbstractClassVar[bool]  # and so a product s o y that the path takes to zero

    @abc.abstractmethod
    def start(self, room: Dual, least: Dual, mu: Dual) -> Pair:
        """The pair on the path whose slack is the room that there is, but at least so far inside the cone."""

    @abc.abstractmethod
    def recentred(self, pair: Pair, mu: Array, scales: Pair) -> Pair:
        """The pair on the path with the same difference s - y. That and `mu` are scaled."""

    @abc.abstractmethod
    def scaling(self, pair: Pair) -> Dual:
        """The diagonal W with which a step obeys s + ds = aim - W dy."""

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
    def margin(self, pair: Pair, scales: Pair) -> Dual:
        """The scaled distance from a change of face."""


class Zero(AbstractCone):
    """Equalities: the slack is zero and the multiplier is free."""

    has_interior: ClassVar[bool] = False

    def start(self, room: Dual, least: Dual, mu: Dual) -> Pair:
        return Pair(jnp.zeros_like(room), jnp.zeros_like(room))

    def recentred(self, pair: Pair, mu: Array, scales: Pair) -> Pair:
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

    def margin(self, pair: Pair, scales: Pair) -> Dual:
        return jnp.ones_like(pair.s)


class Nonnegative(AbstractCone):
    """Inequalities and bounds."""

    has_interior: ClassVar[bool] = True

    def start(self, room: Dual, least: Dual, mu: Dual) -> Pair:
        slack = jnp.maximum(room, least)
        return Pair(slack, mu / slack)

    def recentred(self, pair: Pair, mu: Array, scales: Pair) -> Pair:
        half = (pair.s / scales.s - pair.y / scales.y) / 2
        larger = jnp.abs(half) + jnp.sqrt(half**2 + mu)
        s, y = (jnp.where(is_larger, larger, mu / larger) for is_larger in (half > 0, half <= 0))
        return Pair(s * scales.s, y * scales.y)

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

    def margin(self, pair: Pair, scales: Pair) -> Dual:
        return jnp.maximum(pair.s / scales.s, pair.y / scales.y)


def _by_kind(name: str, curved: bool = True) -> Callable[..., Any]:
    """A method that each kind answers for its members. The `curved` ones are asked too, or else answer zero."""

    def method(self: "Cones", *args: Any) -> Any:
        def merged(*answers: Array) -> Array:
            result = jnp.zeros_like(answers[0])
            for kind, answer in zip(self.kinds, answers, strict=True):
                result = jnp.where(kind.members, answer, result)
            return result

        result = jax.tree.map(merged, *(getattr(kind, name)(*args) for kind in self.kinds))
        return self.overlaid(result, getattr(Curved, name), *args) if curved else result

    return method


class Cones(eqx.Module):
    """All constraints. Each method is answered for each entry by the entry's kind, and is zero where it has none.

    The `curved` cones tie several rows together. They are always in the linear system as a whole, and find their face
    through a frame, so the methods that guess an active set pass them over.
    """

    kinds: tuple[AbstractCone, ...]
    curved: tuple[Curved, ...] = ()

    start = _by_kind("start")
    recentred = _by_kind("recentred")
    scaling = _by_kind("scaling", curved=False)
    aim = _by_kind("aim")
    exit_rate = _by_kind("exit_rate")
    is_misplaced = _by_kind("is_misplaced", curved=False)
    projected = _by_kind("projected")
    violation = _by_kind("violation")
    misses = _by_kind("misses")
    margin = _by_kind("margin")

    @property
    def members(self) -> Mask:
        """The constraints that count: no infinite limits, rows of zeros or padding."""
        return self._with_curved(reduce(jnp.logical_or, (kind.members for kind in self.kinds)))

    @property
    def plain(self) -> "Cones":
        """The kinds that act entry by entry."""
        return Cones(self.kinds)

    @property
    def in_curved(self) -> Mask:
        return self._with_curved(jnp.zeros_like(self.kinds[0].members))

    def interior(self) -> Mask:
        return self._with_curved(reduce(jnp.logical_or, (kind.members for kind in self.kinds if kind.has_interior)))

    def active_face(self, pair: Pair, step: Pair) -> Mask:
        return self._with_curved(_by_kind("active_face", curved=False)(self, pair, step))

    def without(self, mask: Mask) -> "Cones":
        """A curved cone goes only if all its rows do."""
        kinds = (eqx.tree_at(lambda kind: kind.members, kind, kind.members & ~mask) for kind in self.kinds)
        kept = (cone.members & ~cone.group.take(mask).all(0, keepdims=True) for cone in self.curved)
        return Cones(
            tuple(kinds), tuple(replace(cone, members=some) for cone, some in zip(self.curved, kept, strict=True))
        )

    def measured_in(self, scales: Pair, slack: Dual) -> "Cones":
        return self.mapped(Curved.measured_in, scales, slack)

    def with_constant_rows(self, scales: Pair) -> Pair:
        """A row that no variable changes has no scales of its own, and takes those of its cone."""
        for cone in self.curved:
            own = Pair(cone.scale, cone.worth / cone.scale)
            parts = select(cone.constant & cone.members, own, _rows_of(cone, scales))
            scales = jax.tree.map(cone.group.put, scales, parts)
        return scales

    def mapped(self, function: Callable[..., Curved], *args: Any) -> "Cones":
        """With each curved kind replaced by `function(it, *args)`, in which vectors are cut down to its rows."""
        return Cones(self.kinds, tuple(function(cone, *_rows_of(cone, args)) for cone in self.curved))

    def overlaid(self, vectors: PyTree, function: Callable[..., PyTree], *args: Any) -> PyTree:
        """The vectors, with the rows of each curved kind replaced by what such a function returns."""
        for cone in self.curved:
            found = function(cone, *_rows_of(cone, args))
            found = jax.tree.map(lambda part, cone=cone: jnp.where(cone.members, part, jnp.zeros_like(part)), found)
            vectors = jax.tree.map(cone.group.put, vectors, found)
        return vectors

    def changed(self, function: Callable[[Curved, Array], Array], vector: Dual) -> Dual:
        """The vector, with such a function applied to the rows of each curved kind."""
        return self.overlaid(vector, function, vector)

    def per_degree(self, values: Dual) -> Dual:
        """What each constraint is given, such as the weight of its barrier, shared out over a curved cone's rows."""
        return self.changed(lambda cone, part: part * (cone.geometry.degree / cone.geometry.size), values)

    def _with_curved(self, mask: Mask) -> Mask:
        return self.overlaid(mask, lambda cone: cone.members)


def _rows_of(cone: Curved, args: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: cone.group.take(leaf) if jnp.ndim(leaf) else leaf, args)
