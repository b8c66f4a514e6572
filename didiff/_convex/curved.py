"""Cones that tie several rows together, as a kind of constraint: where their rows are, and their scales.

A slack is measured in `scale`, and a multiplier in `worth / scale`. The linear system has a cone's rows in its frame,
multiplied by `rows`, so that the row in each place keeps about the scale that the solver knows for that place.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._cones.geometry import AbstractGeometry, Frame, Move, Scalars, Scaling, Vectors, dot, largest, norm, or_else
from .._numerics.loop import when
from .._numerics.tolerances import Tolerances
from .layout import Group
from .pairs import Misses, Pair, relative


class Curved(eqx.Module):
    """One family's cones of one kind and size. Its methods are those of `AbstractCone`, on these rows alone.

    Attributes:
        members: the cones that count.
        constant: the rows that no variable changes, and `value` their size, which is then their scale.
        scaled: the frame of the present iteration, once there is one.
    """

    group: Group = eqx.field(static=True)
    members: Bool[Array, "1 cones"]
    constant: Bool[Array, "size cones"]
    value: Vectors
    scale: Vectors
    worth: Scalars
    rows: Vectors
    scaled: Scaling | None = None

    @classmethod
    def of(cls, group: Group, members: Array, constant: Array, c: Vectors) -> "Curved":
        ones = jnp.ones_like(c)
        return cls(group, members.all(0, keepdims=True), constant, jnp.abs(c), ones, ones[:1], ones)

    @property
    def geometry(self) -> AbstractGeometry:
        return self.group.geometry.measured_in(self.scale)

    @property
    def frame(self) -> Frame:
        assert self.scaled is not None
        return self.scaled.frame

    def measured_in(self, scales: Pair, slack: Vectors | float = 0) -> Self:
        """An entry whose slack is far above its scale must not drown the others."""
        scale = self.group.geometry.scales(jnp.where(self.constant, self.value, jnp.fmax(scales.s, jnp.abs(slack))))
        worth = or_else(largest(jnp.where(self.constant, 0, scales.s * scales.y)), largest(scales.s * scales.y))
        return replace(self, scale=scale, worth=or_else(worth, 1), rows=scales.s)

    def framed(self, iterate: Pair, anchor: Pair, polishing: Array) -> Self:
        """With the scaling at the iterate, or with the face that the anchor points to."""
        # A plain row's face follows from s and y in the solver's scales. So must that of a cone with larger ones.
        excess = -largest(-jnp.where(self.constant, jnp.inf, self.scale / self.rows))
        excess = jnp.clip(excess, 1, 1 / Tolerances(excess).eps)
        cone = replace(self, worth=jnp.where(polishing, self.worth * excess**2, self.worth))
        s, y = cone._inside(iterate)
        shapes = jax.eval_shape(self.geometry.scaling, s, y)
        scaled = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        scaled = when(~polishing, lambda _: self.geometry.scaling(s, y), scaled)
        frame = when(polishing, lambda _: self.geometry.face(jnp.subtract(*cone._inside(anchor))).frame, scaled.frame)
        return replace(cone, scaled=scaled._replace(frame=frame))

    # Between the user's rows and those of the linear system. Products of slacks and multipliers are the same in both.

    def turned_slack(self, s: Vectors) -> Vectors:
        return self.rows * self.frame.rotation.apply(s / self.scale)

    def turned_multiplier(self, y: Vectors) -> Vectors:
        return self.frame.rotation.apply(y * self.scale) / self.rows

    def restored_slack(self, s: Vectors) -> Vectors:
        return self.scale * self.frame.rotation.undo(s / self.rows)

    def restored_multiplier(self, y: Vectors) -> Vectors:
        return self.frame.rotation.undo(y * self.rows) / self.scale

    def held(self) -> Array:
        """The rows of the linear system that are not free."""
        return self.members & ~jnp.isinf(self.frame.W)

    def W(self) -> Vectors:
        return jnp.where(self.held(), self.frame.W * self.rows * (self.rows / self.worth), 0)

    # As `AbstractCone`.

    def start(self, room: Vectors, scale: Vectors, mu: Vectors) -> Pair:
        geometry = self.geometry
        centre = geometry.centre(room)
        s = centre + geometry.parts(room / self.scale - centre)[0]
        return self._outside(s, self._weight(mu) * geometry.opposite(s))

    def recentred(self, pair: Pair, mu: Array, scales: Pair | None = None) -> Pair:
        difference = jnp.subtract(*self._inside(pair))
        return self._outside(*self.geometry.recentred(difference, mu * jnp.ones_like(self.worth)))

    def aim(self, pair: Pair, mu: Vectors, predictor: Pair) -> Vectors:
        assert self.scaled is not None
        s, _ = self._inside(pair)
        scaled, geometry, (ds, dy) = self.scaled, self.geometry, self._scaled(predictor)
        corrects = jnp.any(self.members & (ds != 0))
        correction = when(corrects, lambda _: geometry.correction(scaled, s, ds, dy), jnp.zeros_like(s))
        return self.scale * (self._weight(mu) * scaled.shadow - correction)

    def exit_rate(self, pair: Pair, step: Pair) -> Scalars:
        assert self.scaled is not None
        rate = partial(self.geometry.exit_rate, self.scaled, *self._inside(pair), *self._scaled(step))
        return when(self.members.any(), lambda _: rate(), jnp.zeros_like(self.worth))

    def projected(self, y: Vectors) -> Vectors:
        return self.geometry.parts(-y * self.scale)[1] / self.scale

    def violation(self, c: Vectors) -> Vectors:
        return self.scale * norm(self.geometry.parts(-c / self.scale)[1])

    def strays(self, s: Vectors, terms: Vectors) -> Scalars:
        """The distance of a direction from the cone, relative to its terms."""
        geometry = self.group.geometry
        scale = geometry.scales(terms)
        return norm(geometry.measured_in(scale).parts(s / scale)[1])

    def dual_strays(self, y: Vectors) -> Vectors:
        """How far each entry of a multiplier must move, for its size, to get into the dual cone. A zero must stay."""
        y = y / or_else(largest(jnp.abs(y)), 1) * (self.scale / largest(self.scale))
        y = y / or_else(largest(jnp.abs(y)), 1)
        return relative(jnp.abs(self.geometry.parts(-y)[0]), jnp.abs(y))

    def margin(self, pair: Pair, scales: Pair) -> Scalars:
        return self.geometry.face(jnp.subtract(*self._inside(pair))).margin

    def misses(self, pair: Pair, mu: Array, sizes: Pair) -> Misses:
        """Beside the nearest pair that is exactly complementary, scaled by the sizes of the cone's terms."""
        cone, mu = self.measured_in(sizes), jnp.max(mu)
        work = largest(jnp.abs(pair.y) * cone.scale)
        cone = replace(cone, worth=or_else(work + jnp.where(largest(sizes.y) > 0, cone.worth, 0), 1))
        (s, y), geometry = cone._inside(pair), cone.geometry
        near, normal = jax.vmap(geometry.parts, 1, 1)(jnp.stack([s, s - y], axis=1))

        def off_path(_: Pair) -> Pair:
            (rotation, W), shadow, _ = geometry.scaling(s, y)
            off = rotation.apply(s - mu / cone.worth * shadow) / (1 + W)
            return Pair(*[jnp.abs(rotation.undo(off))] * 2)

        off = when(mu > 0, off_path, Pair(jnp.abs(s - near[:, 1]), jnp.abs(y - normal[:, 1])))
        in_multiplier = relative(off.y * cone.worth, work + sizes.y * cone.scale)
        gap = jnp.abs(dot(pair.s, pair.y) - mu * geometry.degree) / geometry.size
        # Only the entries in which the cone is violated can mend that, however large the terms of the others are.
        outside = jnp.abs(s - near[:, 0])
        excess = jnp.maximum(norm(outside) - Tolerances(s).rounding * norm(s), 0)
        feasibility = relative(excess * norm(outside), dot(outside, sizes.s / cone.scale))
        return Misses(feasibility, jnp.maximum(off.s, jnp.where(work > 0, in_multiplier, 0)), gap)

    # For the derivative.

    def harmless(self, usable: Array) -> Self:
        """Where the solve failed, with no cone that counts, since its frames need not be finite."""
        return replace(self, members=self.members & usable)

    def barrier(self, s: Vectors, smoothed: Array) -> Vectors:
        """Each row's share."""
        geometry = self.group.geometry
        inside = jnp.where(self.members & smoothed, s, geometry.centre(s))
        return jnp.where(smoothed, geometry.barrier(inside), 0) / geometry.size

    def curving(self, pair: Pair, turned: Vectors, gap: Vectors) -> "Curving":
        """What the equations of the solution have beside c, at a pair whose multiplier is `turned` in the frame."""
        (s, y), mu = self._inside(pair), jnp.where(self.members, self._weight(gap), 0)
        base = lax.stop_gradient(Move(s, y, mu))
        move = Move(s - base.s, y - base.y, mu - base.mu)
        bend = self.geometry.bend(self.frame, *base, move)
        drift = self.frame.rotation.apply(base.s) * jnp.where(base.mu > 0, move.mu / or_else(base.mu, 1), 0)
        return Curving(self.rows * (drift - bend) - self.W() * turned, -bend * self.worth / self.rows)

    def _weight(self, mu: Vectors) -> Scalars:
        return jnp.mean(mu * jnp.ones_like(self.scale), axis=0, keepdims=True) / self.worth

    def _scaled(self, pair: Pair) -> tuple[Vectors, Vectors]:
        return pair.s / self.scale, pair.y * (self.scale / self.worth)

    def _inside(self, pair: Pair) -> tuple[Vectors, Vectors]:
        """Scaled. A cone that does not count is given a harmless pair."""
        (s, y), centre = self._scaled(pair), self.geometry.centre(self.scale)
        return jnp.where(self.members, s, centre), jnp.where(self.members, y, self.geometry.opposite(centre))

    def _outside(self, s: Vectors, y: Vectors) -> Pair:
        return Pair(s * self.scale, y * (self.worth / self.scale))


class Curving(NamedTuple):
    """In the rows of the linear system: a term in the equation of a held row, and the multiplier of a free one."""

    held: Array
    free: Array
