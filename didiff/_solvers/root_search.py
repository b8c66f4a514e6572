"""Semismooth Newton steps with a line search, on residuals whose corners are rounded less and less."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.loop import select
from .._numerics.tolerances import Tolerances
from .._problem.point import Guess
from .._roots.complementarity import complementarity
from .._roots.model import Linear, RootModel, factor, flat
from .._roots.safe_steps import safe_lengths
from .._schur.coupling.base import AbstractCoupling

MAX_BACKTRACKS = 30
HALVINGS = 10  # after so many, each further try is a quarter as long
ARMIJO = 0.1  # the share of the merit that a whole step must remove
LEEWAY = 3  # times the first merit: the first ceiling
LANDING = 0.01  # the share of the merit that may be left after a step that is too long to trust
SHARPEN = 0.3  # the factor on the corners' radius, once their rounding is most of the true merit
SOFTEN, SOFT, CUTS = (
    30,
    1e-4,
    3,
)  # after so many cuts of a long step, the damping grows by this factor, to at least this
STUCK = 5  # after so many steps without progress, the corners are sharpened in every step
PROGRESS, PATIENCE = 0.9, 50  # so many steps may go by without the merit falling by this factor


class Search(NamedTuple):
    """The state of the search.

    Attributes:
        radius: of the residuals' corners, which shrinks with the true merit and must be zero at the end.
        ceiling: on the merit. It trails the merit, and so lets that rise for a while.
        damping: of the multipliers, which grows while steps have to be cut short.
        errors: of the blocks and of the coupling rows, before the last step.
    """

    u: Guess
    radius: Float[Array, ""]
    ceiling: Float[Array, ""]
    damping: Float[Array, ""]
    best: Float[Array, ""]
    errors: tuple[Float[Array, ""], Float[Array, ""]]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    idle: Int[Array, ""]


class _RootTrial(NamedTuple):
    tries: Int[Array, ""]
    u: Guess
    merit: Float[Array, ""]
    accepted: Bool[Array, ""]


def find_root(
    model: RootModel,
    start: Guess,
    tol: Array,
    max_steps: int,
    coupling: AbstractCoupling,
    settle: Callable[[Guess], Guess] | None = None,
) -> Search:
    """Newton's method. If `settle` solves the blocks at each trial point, only the coupling rows are judged."""
    graph, small = model.graph, Tolerances(tol)
    start = start if settle is None else settle(start)
    linear = model.linear(start)
    norms = linear.row_norms()
    local_weights = tuple(family.scales()[0] * float(settle is None) for family in linear.families)
    weights = flat(Guess(local_weights, 1 / norms))

    def conditions(y: Array, excess: Array) -> Array:
        """The residual of the coupling rows."""
        return jnp.where(model.is_inequality, -norms * complementarity(norms * y, -excess / norms), excess)

    def merit(u: Guess, at: Guess) -> Array:
        return jnp.sqrt(graph.mean((weights * flat(Guess(at.z, conditions(u.y, at.y)))) ** 2))

    initial = merit(start, model.evaluate(start))
    floor = jnp.minimum(initial, 1)

    def step(state: Search) -> Search:
        smooth = model if settle else model.rounded(state.radius)
        u, at, linear = state.u, smooth.evaluate(state.u), smooth.linear(state.u)
        residual, here = Guess(at.z, conditions(u.y, at.y)), merit(u, at)
        in_y, in_excess = jax.grad(lambda y, excess: conditions(y, excess).sum(), (0, 1))(u.y, at.y)
        system = factor(linear, in_excess, -in_y, state.damping, coupling)
        # What an inexact local solver leaves undone, it will leave undone again.
        dz, dy = system.elimination.solve([-part * float(settle is None) for part in residual.z], -residual.y)
        limits = (
            [jnp.ones((1, 1), tol.dtype)] * len(dz)
            if settle
            else safe_lengths(smooth, linear, u, at, dz, local_weights)
        )

        # Where a residual saturates, or all blocks sit at their bounds, the merit is flat and would let any step pass.
        # So a very long step in y must nearly reach the root. A step that has been cut to size may cross the plateau.
        trusted = 2 * (graph.max(jnp.abs(u.y) + jnp.abs(residual.y) / norms**2) + here) / graph.max(jnp.abs(dy))
        on_plateau = (trusted < 1) | graph.any(jnp.concatenate(limits) < 1)
        ceiling = jnp.maximum(state.ceiling, here)

        def trial(last: _RootTrial) -> _RootTrial:
            halvings = last.tries - 1 + jnp.maximum(last.tries - HALVINGS, 0)
            length = jnp.where(last.tries == 0, 1, jnp.fmin(trusted, 0.5) * 0.5 ** halvings.astype(tol.dtype))
            steps = zip(model.families, u.z, dz, limits, strict=True)
            z = (family.confined(old, old + jnp.minimum(length, limit) * d) for family, old, d, limit in steps)
            moved = Guess(tuple(z), u.y + length * dy)
            moved = moved if settle is None else settle(moved)
            reached = merit(moved, smooth.evaluate(moved))
            wanted = jnp.maximum(
                ceiling - ARMIJO * length * here, jnp.where(on_plateau, here + small.data_noise * here, 0)
            )
            wanted = jnp.where((trusted < 1) & (last.tries == 0), LANDING * here, wanted)
            return _RootTrial(last.tries + 1, moved, reached, reached <= jnp.maximum(wanted, small.exact * initial))

        untried = _RootTrial(jnp.array(0), u, here, jnp.array(False))
        tries, moved, reached, _ = lax.while_loop(
            lambda last: ~last.accepted & (last.tries < MAX_BACKTRACKS), trial, untried
        )

        local_error, coupling_error = _errors(linear, u, residual, floor)
        # On a ray the residual is small beside its terms, but the steps stay long.
        size = graph.max(jnp.abs(flat(u))) + small.vanishing * floor
        short = graph.max(jnp.abs(flat(Guess(tuple(dz), dy)))) <= jnp.sqrt(tol) * size
        solved = (coupling_error <= tol) & (True if settle else (local_error <= tol) & short)
        converged = solved & (state.radius == 0)

        stays = ~jnp.isfinite(reached) | (converged & ~(reached <= here))
        moved = select(stays, u, moved)
        true = reached if settle else merit(moved, model.evaluate(moved))
        radius = jnp.minimum(jnp.where((reached < true / 2) | (state.idle >= STUCK), SHARPEN, 1) * state.radius, true)
        softer = jnp.clip(SOFTEN * state.damping, SOFT, 1)
        progress = true < PROGRESS * state.best
        return Search(
            u=moved,
            radius=jnp.where(solved | stays | (radius < small.negligible * initial), 0, radius),
            ceiling=jnp.where(stays, state.ceiling, (ceiling + reached) / 2),
            damping=jnp.where(
                (tries > CUTS) & (trusted < 1), softer, jnp.maximum(state.damping / SOFTEN, small.damping)
            ),
            best=jnp.where(progress, true, state.best),
            errors=(local_error, coupling_error),
            converged=converged,
            steps=state.steps + 1,
            idle=jnp.where(progress, 0, state.idle + 1),
        )

    def unfinished(state: Search) -> Array:
        return ~state.converged & (state.steps < max_steps) & (state.idle < PATIENCE) & jnp.isfinite(initial)

    unknown = jnp.full_like(tol, jnp.inf)
    first = Search(
        u=start,
        radius=initial * float(settle is None),
        ceiling=LEEWAY * initial + small.eps,
        damping=jnp.full_like(tol, small.damping),
        best=unknown,
        errors=(unknown, unknown),
        converged=jnp.array(False),
        steps=jnp.array(0),
        idle=jnp.array(0),
    )
    return lax.while_loop(unfinished, step, first)


def _errors(linear: Linear, u: Guess, residual: Guess, floor: Array) -> tuple[Array, Array]:
    """The largest residuals of the blocks and of the coupling rows, each relative to the size of its terms."""
    graph, small = linear.graph, Tolerances(floor)

    def padded(part: Array) -> Array:  # An equation whose terms are zero still has rounding error from the rest.
        return jnp.abs(part) + small.vanishing * (graph.mean(jnp.abs(part).ravel()) + floor)

    sizes = linear.magnitudes().apply(jax.tree.map(padded, u))
    z, y = jax.tree.map(lambda r, size: jnp.where(r == 0, 0, jnp.abs(r) / (size + jnp.abs(r))), residual, sizes)
    # A row that no block touches has only its multiplier to get right.
    y = jnp.where((sizes.y == 0) & (jnp.abs(residual.y) <= small.eps * floor), 0, y)
    return graph.max(jnp.concatenate([part.ravel() for part in z])), graph.max(y)
