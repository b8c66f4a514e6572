"""Cones in three dimensions that are not their own duals.

The curved boundary is a family of rays p(r), and at each the dual cone has the orthogonal ray d(r). A face there has
the frame p, which is free, d, which is held, and the tangent p x d. Along the path the scaling and the corrector are
those of Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone optimization".
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._numerics.tolerances import Tolerances
from .geometry import (
    AbstractGeometry,
    AbstractRotation,
    Face,
    Frame,
    Move,
    Scalars,
    Scaling,
    Vectors,
    dot,
    largest,
    norm,
)
from .matrices import Matrices, singular

Flags = Bool[Array, "#size cones"]

CENTRAL = 1e-4  # the squared distance from the path within which the direction toward it is mostly rounding error
LONGEST = 1.1  # steps are searched up to this length,
ODDS = 1e-6, 50.0  # between these ratios of the part taken to the part left,
HALVINGS = 9  # and to about 3% of the smaller part
BACK_OFF = 0.95  # a pair that has come nearer to the boundary than this takes many short steps to get away
BISECTIONS, NEWTON_STEPS = (
    14,
    4,
)  # for an interval up to 100 wide, of a function that bends at the scale of one


class Basis(AbstractRotation):
    """To the columns of a matrix."""

    columns: Matrices

    def apply(self, v: Vectors) -> Vectors:
        return jnp.sum(self.columns * v[:, None], axis=0)

    def undo(self, v: Vectors) -> Vectors:
        return jnp.sum(self.columns * v[None], axis=1)


class AbstractAsymmetric(AbstractGeometry):
    @property
    def size(self) -> int:
        return 3

    @property
    def degree(self) -> int:
        return 3

    @abc.abstractmethod
    def contains(self, s: Vectors) -> Flags:
        """Whether s is strictly inside."""

    @abc.abstractmethod
    def dual_contains(self, y: Vectors) -> Flags:
        """Whether y is strictly inside the dual cone."""

    @abc.abstractmethod
    def dual_opposite(self, y: Vectors) -> Vectors:
        """The inverse of `opposite`."""

    @abc.abstractmethod
    def hessian_roots(self, s: Vectors) -> list[Vectors]:
        """Vectors whose outer products sum to the Hessian of the barrier, which is too ill-conditioned to form."""

    @abc.abstractmethod
    def rays(self, r: Scalars, near: Vectors) -> tuple[Vectors, Vectors]:
        """p(r) and d(r), on the side of the cone that is `near` this vector."""

    @abc.abstractmethod
    def parameter(self, p: Vectors) -> Scalars:
        """The r of a ray."""

    @abc.abstractmethod
    def nearest(self, v: Vectors) -> tuple[Scalars, Flags, Flags]:
        """For a unit vector in neither the cone nor its polar: the r of its projection, whether that lies on a flat
        face or an edge instead, and which entries are then free."""

    def recentred(self, v: Vectors, mu: Scalars) -> tuple[Vectors, Vectors]:
        s, y = self.parts(v)
        s += mu / (norm(y) + jnp.sqrt(mu)) * self.centre(v)
        return s, mu * self.opposite(s)

    def scaling(self, s: Vectors, y: Vectors) -> Scaling:
        """W takes y to s, and also the point opposite s to the point opposite y."""
        small, roots, shadow = Tolerances(s), self.hessian_roots(s), self.dual_opposite(y)
        noise = small.eps * dot(jnp.abs(s), jnp.abs(y))
        mu = jnp.maximum(dot(s, y), noise) / self.degree
        off_s, off_y = s - mu * shadow, y - mu * self.opposite(s)
        # On the path the second condition becomes that W inverts the Hessian, in any direction orthogonal to y.
        central = ~(dot(off_s, off_y) > CENTRAL * mu + noise)
        _, b, c = entries(y)
        across = vector(0 * b, c, -b)
        off_s = jnp.where(central, across, off_s)
        off_y = jnp.where(central, mu * sum(root * dot(root, across) for root in roots), off_y)
        energy = jnp.where(central, mu * _squared(roots, across), dot(off_s, off_y))
        # In the direction that both conditions leave open, W lies between what the two barriers ask for.
        axis = unit(cross(y, off_y))
        stiffness = jnp.sqrt(_squared(roots, axis)) * jnp.sqrt(_squared(self.hessian_roots(shadow), axis))
        factors = [s * lax.rsqrt(self.degree * mu), off_s * lax.rsqrt(energy), axis * lax.rsqrt(stiffness)]
        columns, values = singular(jnp.stack(factors, axis=1))
        return Scaling(Frame(Basis(columns), values**2), shadow, None)

    def correction(self, scaling: Scaling, s: Vectors, ds: Vectors, dy: Vectors) -> Vectors:
        (rotation, W), other = scaling.frame, _solved(self.hessian_roots(s), dy)
        third = jax.jvp(lambda s: jax.jvp(self.opposite, [s], [ds])[1], [s], [other])[1]
        return rotation.undo(W * rotation.apply(third / 2))

    def exit_rate(self, scaling: Scaling, s: Vectors, y: Vectors, ds: Vectors, dy: Vectors) -> Scalars:
        def halve(_: int, state: tuple[Scalars, Scalars]) -> tuple[Scalars, Scalars]:
            low, ratio = state
            length = LONGEST / (1 + 1 / (low * ratio))
            inside = self.contains(s + length * ds) & self.dual_contains(y + length * dy)
            return jnp.where(inside, low * ratio, low), jnp.sqrt(ratio)

        least = jnp.full_like(s[:1], ODDS[0])
        odds, _ = lax.fori_loop(0, HALVINGS, halve, (least, jnp.full((1, 1), (ODDS[1] / ODDS[0]) ** 0.5, s.dtype)))
        return jnp.where(odds > least, (1 + 1 / odds) / LONGEST / BACK_OFF, jnp.inf)

    def face(self, v: Vectors) -> Face:
        length, small = norm(v), Tolerances(v)
        v = v / jnp.where(length > 0, length, 1)
        inside, polar = self.contains(v), self.dual_contains(-v) | (length == 0)
        r, flat, free = self.nearest(v)
        columns, turning = jax.jvp(lambda r: self._columns(r, v), [r], [jnp.ones_like(r)])
        along, against, _ = entries(Basis(columns).apply(v))
        slack, multiplier = jnp.maximum(along, small.eps), jnp.maximum(-against, small.eps)
        # Both rays turn toward the tangent, so the slack and the multiplier move along it in this ratio.
        of_p, of_d, _ = entries(jnp.abs(jnp.sum(turning * columns[:, 2:], axis=0)))
        tangent = slack * jnp.maximum(of_p, small.rigid) / (multiplier * jnp.maximum(of_d, small.rigid))
        curved = vector(jnp.full_like(r, jnp.inf), jnp.zeros_like(r), jnp.clip(tangent, small.eps, 1 / small.eps))

        aligned, free = inside | polar | flat, inside | (~polar & free)
        columns = jnp.where(aligned[None], jnp.eye(3, dtype=v.dtype)[:, :, None], columns)
        W = jnp.where(aligned, jnp.where(free, jnp.inf, jnp.zeros_like(v)), curved)
        margin = jnp.where(flat, -largest(-jnp.abs(v)), jnp.minimum(slack, multiplier))
        margin = jnp.where(
            inside | polar, 1 / norm(jnp.where(inside, self.opposite(v), self.dual_opposite(-v))), margin
        )
        return Face(Frame(Basis(columns), W), jnp.where(length > 0, length * margin, 0))

    def bend(self, frame: Frame, s: Vectors, y: Vectors, mu: Scalars, move: Move) -> Vectors:
        return _beyond_first_order((self, frame, s, y, mu), jnp.concatenate(move))

    def equations(self, frame: Frame, s: Vectors, y: Vectors, mu: Scalars, move: Move) -> Vectors:
        """All orders of what `bend` describes. Each case is given a harmless point where it does not apply."""
        (rotation, W), smoothed = frame, mu > 0
        inner = jnp.where(smoothed, s + move.s, self.centre(s))
        on_path = jnp.where(smoothed, W, 0) * rotation.apply(y + move.y - (mu + move.mu) * self.opposite(inner))

        tangent = W[2:]
        curved = ~smoothed & (tangent > 0) & jnp.isfinite(tangent)
        assert isinstance(rotation, Basis)
        p = jnp.where(curved, rotation.columns[:, 0], self.rays(0 * mu, s)[0])
        s, y = jnp.where(curved, s + move.s, p), jnp.where(curved, y + move.y, 0)
        basis = Basis(self._columns(_followed(self, self.parameter(p), p, s - y), p))
        (_, held, sliding), (free, _, pushing) = entries(basis.apply(s)), entries(basis.apply(y))
        return on_path + jnp.where(curved, vector(free, held, sliding + jnp.where(curved, tangent, 0) * pushing), 0)

    def _columns(self, r: Scalars, near: Vectors) -> Matrices:
        p, d = map(unit, self.rays(r, near))
        return jnp.stack([p, d, cross(p, d)], axis=1)


def entries(v: Vectors) -> tuple[Scalars, Scalars, Scalars]:
    return v[:1], v[1:2], v[2:]


def vector(a: Array, b: Array, c: Array) -> Array:
    return jnp.concatenate([a, b, c])


def cross(left: Vectors, right: Vectors) -> Vectors:
    (a, b, c), (u, v, w) = entries(left), entries(right)
    return vector(b * w - c * v, c * u - a * w, a * v - b * u)


def unit(v: Vectors) -> Vectors:
    v = v / lax.stop_gradient(largest(jnp.abs(v)))  # or its square might overflow
    return v * lax.rsqrt(dot(v, v))


def rising_root(function: Callable[[Scalars], Scalars], low: Scalars, high: Scalars) -> Scalars:
    """Where a function changes its sign from minus to plus, or else the end of the interval that is nearer to that."""

    def improve(count: Array, state: tuple[Scalars, Scalars, Scalars]) -> tuple[Scalars, Scalars, Scalars]:
        low, high, at = state
        value, slope = jax.jvp(function, [at], [jnp.ones_like(at)])
        low, high = jnp.where(value < 0, at, low), jnp.where(value < 0, high, at)
        newton = (count >= BISECTIONS) & (slope > 0)
        return low, high, jnp.where(newton, jnp.clip(at - value / slope, low, high), (low + high) / 2)

    return lax.fori_loop(0, BISECTIONS + NEWTON_STEPS, improve, (low, high, (low + high) / 2))[2]


def _squared(roots: list[Vectors], v: Vectors) -> Scalars:
    """v' F'' v."""
    return jnp.sum(jnp.sum(jnp.stack(roots) * v[None], axis=1) ** 2, axis=0, keepdims=True)


def _solved(roots: list[Vectors], v: Vectors) -> Vectors:
    """The inverse Hessian times v, by the Cauchy-Binet formula, whose sums do not cancel."""
    columns, (first, second) = jnp.stack(roots, axis=1), np.triu_indices(len(roots), 1)
    normals = cross(columns[:, first], columns[:, second])
    determinant = jnp.sum(jnp.sum(normals[:, :, None] * columns[:, None], axis=0) ** 2, axis=(0, 1)) / 3
    return jnp.sum(normals * dot(normals, v[:, None]), axis=1) / determinant[None]


@jax.custom_jvp
def _followed(geometry: AbstractAsymmetric, r: Scalars, near: Vectors, v: Vectors) -> Scalars:
    """The r of the projection of v, which is known, as a function of v: the tangent stays orthogonal to v."""
    return r


@_followed.defjvp
def _followed_jvp(primals: tuple, tangents: tuple) -> tuple[Scalars, Scalars]:
    geometry, _, near, v = primals
    r = _followed(*primals)
    tangent, turning = jax.jvp(lambda r: geometry._columns(r, near)[:, 2], [r], [jnp.ones_like(r)])
    slope = dot(turning, v)
    return r, -dot(tangent, tangents[3]) / jnp.where(slope == 0, jnp.inf, slope)


# At a move of zero these two are zero. Only a second derivative looks further, so the first pays nothing for them.
@jax.custom_jvp
def _beyond_first_order(base: PyTree, move: Array) -> Vectors:
    return jnp.zeros_like(move[:3])


@jax.custom_jvp
def _change_of_slopes(base: PyTree, move: Array) -> Array:
    return jnp.zeros((len(move), 3, move.shape[1]), move.dtype)


@_beyond_first_order.defjvp
def _beyond_first_order_jvp(primals: tuple, tangents: tuple) -> tuple[Vectors, Vectors]:
    return _beyond_first_order(*primals), jnp.sum(_change_of_slopes(*primals) * tangents[1][:, None], axis=0)


@_change_of_slopes.defjvp
def _change_of_slopes_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (geometry, *base), move = primals

    def equations(move: Array) -> Vectors:
        return geometry.equations(*base, Move(*jnp.split(move, [3, 6])))

    def slopes(move: Array) -> Array:
        directions = jnp.broadcast_to(jnp.eye(len(move), dtype=move.dtype)[:, :, None], (len(move), *move.shape))
        return jax.vmap(lambda direction: jax.jvp(equations, [move], [direction])[1])(directions)

    return _change_of_slopes(*primals), jax.jvp(slopes, [move], [tangents[1]])[1]
