"""Semismooth Newton steps with a line search, on residuals whose corners are rounded less and less."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._loop import select
from .._point import Guess
from .._roots.complementarity import complementarity
from .._roots.model import Linear, RootModel, factor, flat
from .._roots.residuals import AbstractResidual
from .._schur.batched import matvec
from .._schur.coupling.base import AbstractCoupling
from .._tolerances import Tolerances

MAX_BACKTRACKS = 30
PATIENCE = 30  # steps that may go by without progress


class Search(NamedTuple):
    """Attributes:
    radius: of the residuals' corners, which shrinks with the true merit and must be zero at the end.
    ceiling: on the merit. It trails the merit, and so lets that rise for a while.
    softness: the damping of the multipliers, which grows while steps have to be cut short.
    errors: of the blocks and of the coupling rows, before the last step.
    """

    u: Guess
    radius: Float[Array, ""]
    ceiling: Float[Array, ""]
    softness: Float[Array, ""]
    best: Float[Array, ""]
    errors: tuple[Float[Array, ""], Float[Array, ""]]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    idle: Int[Array, ""]


def find_root(
    model: RootModel,
    start: Guess,
    tol: Array,
    max_steps: int,
    coupling: AbstractCoupling,
    settle: Callable[[Guess], Guess] | None = None,
) -> Search:
    """Newton's method. If `settle` solves the blocks at each trial point, only the coupling rows are judged."""
    graph, eps = model.graph, Tolerances(tol).eps
    start = start if settle is None else settle(start)
    first, linear = model.evaluate(start), model.linear(start)
    norms = linear.row_norms()
    local_weights = tuple(family.scales()[0] * (settle is None) for family in linear.families)
    weights = flat(Guess(local_weights, 1 / norms))

    def conditions(y: Array, excess: Array) -> Array:
        """The residual of the coupling rows."""
        return jnp.where(model.is_inequality, -norms * complementarity(norms * y, -excess / norms), excess)

    def merit(u: Guess, at: Guess) -> Array:
        return jnp.sqrt(graph.mean((weights * flat(Guess(at.z, conditions(u.y, at.y)))) ** 2))

    initial = merit(start, first)

    def step(state: Search) -> Search:
        smooth = model if settle else model.rounded(state.radius)
        u, at, linear = state.u, smooth.evaluate(state.u), smooth.linear(state.u)
        residual, here = Guess(at.z, conditions(u.y, at.y)), merit(u, at)
        in_y, a = jax.grad(lambda y, excess: conditions(y, excess).sum(), (0, 1))(u.y, at.y)
        system = factor(linear, a, -in_y, state.softness, coupling)
        # What an inexact local solver leaves undone, it will leave undone again.
        dz, dy = system.elimination.solve([-part * (settle is None) for part in residual.z], -residual.y)
        limits = [jnp.ones_like(tol)] * len(dz) if settle else _safe_lengths(smooth, linear, u, at, dz, local_weights)
        ceiling = jnp.maximum(state.ceiling, here)
        # Where all blocks sit at their bounds the merit is flat in y, and would let any step pass. So a very long
        # one must nearly reach the root. Otherwise it is cut to `trusted`, and may then cross the plateau.
        trusted = 2 * (graph.max(jnp.abs(u.y) + jnp.abs(residual.y) / norms**2) + here) / graph.max(jnp.abs(dy))

        def trial(search: tuple) -> tuple:
            tries = search[0]
            length = jnp.fmin(trusted, 0.5) * 0.5 ** (tries - 1 + jnp.maximum(tries - 10, 0)).astype(tol.dtype)
            length = jnp.where(tries == 0, 1, length)
            steps = zip(model.families, u.z, dz, limits, strict=True)
            z = (family.confined(old, old + jnp.minimum(length, limit) * d) for family, old, d, limit in steps)
            moved = Guess(tuple(z), u.y + length * dy)
            moved = moved if settle is None else settle(moved)
            reached = merit(moved, smooth.evaluate(moved))
            wanted = ceiling - 0.1 * length * here
            on_plateau = jnp.where(tries == 0, here / 100, jnp.maximum(wanted, here + eps**0.7 * here))
            wanted = jnp.where(trusted < 1, on_plateau, wanted)
            return tries + 1, moved, reached, reached <= jnp.maximum(wanted, eps**0.8 * initial)

        def rejected(search: tuple) -> Array:
            return ~search[3] & (search[0] < MAX_BACKTRACKS)

        tries, moved, reached, _ = lax.while_loop(rejected, trial, (jnp.array(0), u, here, jnp.array(False)))
        errors = _errors(linear, u, residual, jnp.minimum(initial, 1))
        # On a ray the residual is small beside its terms, but the steps stay long.
        size = graph.max(jnp.abs(flat(u))) + eps**0.2 * jnp.minimum(initial, 1)
        short = graph.max(jnp.abs(flat(Guess(tuple(dz), dy)))) <= jnp.sqrt(tol) * size
        solved = (errors[1] <= tol) & (True if settle else (errors[0] <= tol) & short)
        converged = solved & (state.radius == 0)
        stays = ~jnp.isfinite(reached) | (converged & ~(reached <= here))
        moved = select(stays, u, moved)
        true = reached if settle else merit(moved, model.evaluate(moved))
        radius = jnp.minimum(jnp.where(reached < true / 2, 0.3, 1) * state.radius, true)
        softness = jnp.where((tries > 3) & (trusted < 1), jnp.clip(30 * state.softness, 1e-4, 1), state.softness / 30)
        progress = true < 0.9 * state.best
        return Search(
            moved,
            jnp.where(solved | stays | (radius < eps**0.5 * initial), 0, radius),
            jnp.where(stays, state.ceiling, (ceiling + reached) / 2),
            jnp.maximum(softness, eps**0.65),
            jnp.where(progress, true, state.best),
            errors,
            converged,
            state.steps + 1,
            jnp.where(progress, 0, state.idle + 1),
        )

    def unfinished(state: Search) -> Array:
        return ~state.converged & (state.steps < max_steps) & (state.idle < PATIENCE) & jnp.isfinite(initial)

    none, huge, softness = jnp.array(0), jnp.inf * tol, jnp.full_like(tol, eps**0.65)
    radius = initial * (settle is None)
    state = Search(start, radius, 3 * initial + eps, softness, huge, (huge, huge), jnp.array(False), none, none)
    return lax.while_loop(unfinished, step, state)


def _safe_lengths(
    model: RootModel, linear: Linear, u: Guess, at: Guess, dz: list[Array], weights: tuple[Array, ...]
) -> list[Float[Array, "N 1"]]:
    """How much of its step each block can take without leaving its domain or jumping over a pole.

    Beyond a pole, as that of 1 / x, the residual has changed against its derivative.
    """

    def length(family: AbstractResidual, K: Array, z: Array, y: Array, old: Array, d: Array, weight: Array) -> Array:
        expected = weight**2 * matvec(K, d)
        noise = Tolerances(z).eps ** 0.7 * jnp.sum(
            jnp.abs(expected) * (jnp.abs(old) + matvec(jnp.abs(K), jnp.abs(z))), 1
        )

        def halve(state: tuple) -> tuple:
            lengths = state[0]
            change = family.evaluate(family.confined(z, z + lengths * d), y)[0] - old
            unsafe = ~(jnp.sum(expected * change, 1) >= -noise)[:, None] & (lengths > 1e-9)
            return jnp.where(unsafe, lengths / 2, lengths), model.graph.any(unsafe)

        lengths = lax.while_loop(lambda state: state[1], halve, (jnp.ones_like(z[:, :1]), jnp.array(True)))[0]
        return jnp.where(lengths < 1, lengths / 2, 1)  # The last safe point may be right beside the pole.

    matrices = [family.K for family in linear.families]
    return list(map(length, model.families, matrices, u.z, model.graph.gather(u.y), at.z, dz, weights))


def _errors(linear: Linear, u: Guess, residual: Guess, floor: Array) -> tuple[Array, Array]:
    """The largest residuals of the blocks and of the coupling rows, each relative to the size of its terms."""
    graph, share = linear.graph, Tolerances(floor).eps ** 0.2

    def padded(part: Array) -> Array:  # An equation whose terms are zero still has rounding error from the rest.
        return jnp.abs(part) + share * (graph.mean(jnp.abs(part).ravel()) + floor)

    sizes = linear.magnitudes().apply(jax.tree.map(padded, u))
    z, y = jax.tree.map(lambda r, size: jnp.where(r == 0, 0, jnp.abs(r) / (size + jnp.abs(r))), residual, sizes)
    # A row that no block touches has only its multiplier to get right.
    y = jnp.where((sizes.y == 0) & (jnp.abs(residual.y) <= Tolerances(floor).eps * floor), 0, y)
    return graph.max(jnp.concatenate([part.ravel() for part in z])), graph.max(y)
