"""A stretch of the central path in fixed units, and the reasons for which it ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._loop import while_loop
from .._model.setting import Setting
from .._model.units import Units
from .._schur.batched import epsilon
from .._schur.coupling.base import AbstractCoupling
from .central_path import Iterate, Progress, advance, merit, progress

SHORT, STALL = 0.05, 3  # so many steps this short, early on, show that the start was far too small


class Leg(NamedTuple):
    """Attributes:
    left: the share of the first residuals that no step has removed.
    short: how many of the latest steps got nowhere.
    closed: whether the duality gap is down to rounding, so that further steps would only do harm.
    """

    iterate: Iterate
    progress: Progress
    balance: Float[Array, ""]
    ceiling: Float[Array, ""]
    left: Float[Array, ""]
    short: Int[Array, ""]
    closed: Bool[Array, ""]
    steps: Int[Array, ""]

    @property
    def stalled(self) -> Bool[Array, ""]:
        return self.short >= STALL


def follow(
    setting: Setting,
    iterate: Iterate,
    units: Units,
    left: Array,
    target: Array,
    max_steps: Array,
    coupling: AbstractCoupling,
) -> Leg:
    """Step along the central path until the distance is down to `target`."""
    quadratic, eps = setting.model.is_quadratic, epsilon(target)

    def step(leg: Leg) -> Leg:
        balanced, fresh = units._replace(balance=leg.balance), leg.iterate.fresh
        iterate, ceiling = advance(setting, leg.iterate, balanced, leg.ceiling, coupling)
        old, new, rest = leg.progress, progress(setting, iterate, leg.iterate, units), 1 - iterate.length
        leg = leg._replace(iterate=iterate, progress=new, ceiling=ceiling, steps=leg.steps + 1)
        if not quadratic:
            return leg
        # An exact step would leave the fraction `rest` of both residuals.
        errors = jnp.fmax(new.primal - 1.5 * rest * old.primal, 0), jnp.fmax(new.dual - 1.5 * rest * old.dual, 0)
        left = jnp.where(fresh, 1, rest * leg.left)
        return leg._replace(
            balance=jnp.where(fresh, leg.balance, balanced.rebalanced(*errors, 1e-4 * new.gap + eps**0.85).balance),
            left=left,
            short=jnp.where((iterate.length < SHORT) & (left > 1e-3), leg.short + 1, 0),
            closed=(new.gap > 0) & (new.gap < eps) & (setting.smoothing == 0),
        )

    def unfinished(leg: Leg) -> Array:
        ended = leg.stalled | leg.closed | leg.progress.outgrown | leg.progress.infeasible
        return (leg.progress.distance > target) & (leg.iterate.length > 0) & ~ended & (leg.steps < max_steps)

    huge, no, none = jnp.full_like(target, jnp.inf), jnp.array(False), jnp.array(0)
    ceiling = huge if quadratic else 10 * merit(setting, iterate, units)
    first = Leg(iterate, Progress(huge, huge, huge, no, no), units.balance, ceiling, left, none, no, none)
    return while_loop(unfinished, step, first, units.f)
