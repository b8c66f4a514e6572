"""Checks that the user's functions are convex and smooth. They look at a few points, and so prove nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.batched import UNROLLED, add_diagonal, diagonal, einsum, inner, inverse_root, is_definite
from .._numerics.loop import anywhere, select, while_loop
from .._numerics.tolerances import Tolerances
from .._schur.convex_factor import Reduced
from .._schur.derivatives import Derivatives
from .functions import Smooth
from .kkt import Constants
from .layout import Jacobian, Primal, join
from .model import ConvexModel, Point
from .program import Linearisation, Program
from .scaling import Scales
from .shared import with_copies

INDEFINITE = 1e-4  # relative to the diagonal. Computed covariances are often this far from semidefinite.
HALVINGS = 16  # of an interval. A bend that is sharper than what is then left of it counts as a corner.
BESIDE = 256  # rounding errors: how near to a corner a solution may be
JUMP = 0.2  # the share of that change which must be left for a corner. A tie takes the mean slope, and so half.


def is_concave(jacobian: Jacobian, noise: Primal, constants: Constants | None = None) -> Bool[Array, ""]:
    """Whether some block's Hessian has a negative direction that rounding, or this much `noise`, cannot explain."""
    layout = jacobian.layout
    reduced = [None] * len(layout.sizes) if constants is None else [family.reduced for family in constants.families]
    pivots = join([_pivots(*family) for family in zip(jacobian.families, layout.blocks(noise), reduced, strict=True)])
    if jacobian.border is not None:
        pivots = join([pivots, shifted_pivots(_on_shared(jacobian, noise), noise[None, layout.own :])])
    return layout.graph.max(-pivots) > 0


def _pivots(derivatives: Derivatives, noise: Float[Array, "N n"], reduced: Reduced | None) -> Float[Array, "#N n"]:
    """A Hessian that has been factored already, with no pivot in doubt, is not factored again."""
    if reduced is None or derivatives.hessian.ndim == 2:
        return shifted_pivots(derivatives.dense, noise[:, : derivatives.local.shape[2]])
    in_doubt = anywhere(jnp.logical_not(is_definite(reduced.root)))
    return lax.cond(in_doubt, lambda: shifted_pivots(derivatives, noise), lambda: jnp.ones_like(derivatives.curvature))


def _on_shared(jacobian: Jacobian, noise: Primal) -> Derivatives:
    """The curvature that is left in the shared variables when every block minimises over its own."""
    assert jacobian.border is not None
    layout, (mixed, corner, _) = jacobian.layout, jacobian.border
    corner = corner + INDEFINITE * jnp.diag(jnp.abs(jnp.diagonal(corner)))
    if mixed is not None:
        columns = jax.vmap(layout.blocks, out_axes=1)(jnp.pad(mixed, ((0, 0), (0, layout.shared))))
        for derivatives, part, floor in zip(jacobian.families, columns, layout.blocks(noise), strict=True):
            if derivatives.hessian.ndim == 3:
                part, floor = (values[..., : derivatives.local.shape[2]] for values in (part, floor))
                shift = INDEFINITE * jnp.abs(derivatives.dense.curvature) + floor
                half = inner(part, inverse_root(derivatives.hessian, floor, shift))
                corner -= layout.graph.sum(einsum("bin,bjn->ij", half, half))
    return Derivatives(corner[None], corner[None, :0], corner[None, :0])


def curvature_noise(model: ConvexModel, gradient: Primal, scales: Scales) -> Primal:
    """On a linear tail the curvature is a difference that cancels, whose terms only the slope hints at."""
    small = Tolerances(gradient)
    if model.is_quadratic:
        return small.exact * scales.curvature
    return small.negligible * (scales.curvature + jnp.abs(gradient))


def shifted_pivots(derivatives: Derivatives, noise: Float[Array, "N n"]) -> Float[Array, "#N n"]:
    """Of the Hessian with the noise added, or their inverses. One is negative or NaN if it is not convex."""
    # An entry that is not finite is another fault, and does not count here.
    hessian = jnp.where(jnp.isfinite(derivatives.hessian), derivatives.hessian, 0)
    noise = noise.max(0, keepdims=True) if len(hessian) == 1 else noise
    if hessian.ndim == 2:
        return hessian + noise
    shift = jnp.where(
        jnp.isfinite(derivatives.curvature),
        INDEFINITE * jnp.abs(derivatives.curvature) + noise,
        jnp.finfo(noise.dtype).max,
    )
    if hessian.shape[-1] <= UNROLLED:
        return diagonal(inverse_root(hessian, jnp.zeros_like(shift), shift))
    # LAPACK stores by columns, so the transposes spare two copies.
    return diagonal(lax.linalg.cholesky(add_diagonal(hessian, shift).mT, symmetrize_input=False).mT)


def has_curved_equality(model: ConvexModel, start: Primal, end: Primal) -> Bool[Array, ""]:
    """Whether the slopes of an equality or a cone differ between the start, the end and a point near the end."""
    layout, curved = model.layout, [jnp.array(False)]
    points = jnp.stack([start, end, end + irregular(end) * (1 + jnp.abs(end))])
    for index, functions in enumerate(model.families):
        if not isinstance(functions, Smooth) or (functions.family.affine_equalities and functions.family.affine_cones):
            continue
        slopes = jax.vmap(lambda x: functions.affine_slopes(with_copies(layout, x)[index]))(points)  # noqa: B023
        size = jnp.abs(slopes).max((0, 3), keepdims=True, initial=0)
        curved.append(jnp.any(jnp.abs(slopes - slopes[:1]) > Tolerances(end).negligible * size))
    return layout.graph.any(jnp.stack(curved))


class _Bracket(NamedTuple):
    """For each block an interval on a line, the slope of the Lagrangian at its ends, and its change over the first."""

    low: Array
    high: Array
    at_low: Array
    at_high: Array
    whole: Array
    passes: Array


def has_corner(program: Program, at: Linearisation, radius: Primal, scales: Scales) -> Bool[Array, ""]:
    """Whether the slope of some block's Lagrangian jumps within `radius` of the point, or within rounding of it."""
    layout, x, small = program.layout, at.point.x, Tolerances(radius)
    lower, upper = program.model.box()
    room = jnp.maximum(jnp.minimum(x - lower, upper - x) / 2, 0)
    line = jnp.clip(radius + BESIDE * small.eps * irregular(x) * (jnp.abs(x) + scales.x), -room, room)
    if not layout.shared:
        return _has_corner_on(program, at, line, scales)
    # Each block is searched apart from the others, so the shared variables must stand still meanwhile.
    own = layout.scaled_where_shared(line, 0)
    return lax.map(lambda line: _has_corner_on(program, at, line, scales), jnp.stack([own, line - own])).any()


def _has_corner_on(program: Program, at: Linearisation, line: Primal, scales: Scales) -> Bool[Array, ""]:
    model, layout, (x, y), small = program.model, program.layout, at.point, Tolerances(line)
    noise = small.negligible * layout.block_sums(jnp.abs(line) * (jnp.abs(at.gradient) + scales.gradient))

    def narrow(old: _Bracket) -> _Bracket:
        """Two passes take the slope at the ends, and each further one keeps the half where it changes more."""
        count = old.passes
        # Off centre, since the slope of a norm is undefined at its very tip.
        where = jnp.where(count == 0, old.low, jnp.where(count == 1, old.high, 0.49 * old.low + 0.51 * old.high))
        slope = layout.block_sums(line * model.evaluate(Point(x + layout.spread(where) * line, y)).stationarity)
        upward = (count == 0) | ((count > 1) & (jnp.abs(old.at_high - slope) > jnp.abs(slope - old.at_low)))
        old = old._replace(whole=jnp.where(count == 1, jnp.abs(slope - old.at_low), old.whole))
        new = select(upward, old._replace(low=where, at_low=slope), old._replace(high=where, at_high=slope))
        return new._replace(passes=count + 1)

    def jumps(bracket: _Bracket) -> Array:
        return program.graph.any(jnp.abs(bracket.at_high - bracket.at_low) > JUMP * bracket.whole + noise)

    ones = jnp.ones(layout.block_count, x.dtype)
    first = _Bracket(-ones, ones, ones, ones, ones, jnp.array(0))
    last = while_loop(lambda old: (old.passes < 2) | (jumps(old) & (old.passes < 2 + HALVINGS)), narrow, first, line[0])
    # Right on the tip of a norm the slope is undefined, though all around it is finite.
    undefined = jnp.isnan(layout.block_sums(at.stationarity)) & jnp.isfinite(last.whole)
    return jumps(last) | program.graph.any(undefined)


def irregular(like: Primal) -> Primal:
    """Fixed numbers of about one in size and of either sign, for a direction that no symmetry is blind to."""
    wave = jnp.sin(2.4 * (1 + jnp.arange(len(like), dtype=like.dtype)))
    return (wave + jnp.sign(wave)) / 2
