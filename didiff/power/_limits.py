"""Which flow and ramp limits enter the program.

Few of them ever bind, and each is a row of every block. A dispatch that keeps the limits left out is optimal with them
too, and has the same derivative, so they are added only as they are reached.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from didiff.power._components import Values, is_traced, static
from didiff.power._network import Network
from didiff.power._program import Program, Watched, flow_limits, indices, ramp_limits, summed

TOLERANCE = 1e-7  # of headroom: nearer to a limit than this is on it
_SMALLEST = 16
_NEAR = 0.1  # of headroom in the merit order: such a limit may well bind


@dataclasses.dataclass(frozen=True)
class Limits:
    """Positions of lines, and of generators for their ramps. Unlike `Watched`, this is static."""

    lines: tuple[int, ...]
    ramps: tuple[int, ...]

    def watched(self) -> Watched:
        return Watched(indices(self.lines), indices(self.ramps))


class Room(NamedTuple):
    """The least distance to each limit over all hours, relative to that limit. It is negative where one is broken."""

    lines: Float[Values, " lines"]
    ramps: Float[Values, " generators"]


def possible_limits(network: Network) -> Limits:
    """Every limit that could bind, as far as values that are not traced can tell."""
    lines, generators = network.lines, network.generators
    limited = np.ones(len(lines.names), bool)
    if not is_traced(lines):
        limited = np.isfinite(lines.capacity) | np.isfinite(lines.min_flow) | np.isfinite(lines.max_flow)
    span = np.inf
    if not is_traced((generators.min_pu, generators.max_pu)):
        span = np.max(generators.max_pu, axis=0) - np.min(generators.min_pu, axis=0)
    slow = (np.minimum(generators.ramp_up_pu, generators.ramp_down_pu) < span) & (len(network.demand) > 1)
    return Limits(static(np.flatnonzero(limited)), static(np.flatnonzero(slow)))


def room_left(
    network: Network, flow: Float[Array, "hours lines"], generation: Float[Array, "hours generators"]
) -> Room:
    def below(value: Array, limit: Array) -> Array:
        return (limit - value) / (1 + jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0.0))

    def least(values: Array, lower: Array, upper: Array) -> Array:
        return jnp.minimum(below(values, upper), below(-values, -lower)).min(axis=0, initial=jnp.inf)

    return Room(least(flow, *flow_limits(network)), least(jnp.diff(generation, axis=0), *ramp_limits(network)))


@eqx.filter_jit
def expected_room(program: Program) -> Room:
    """The room if generators ran in merit order, without storage or links: a guess that usually saves a solve."""
    network, generators = program.network, program.network.generators
    most = jnp.abs(network.demand).sum(axis=1, keepdims=True)
    lower, upper = (jnp.clip(program.split(bound).segment, -most, most) for bound in program.bounds())
    cost = network.segments.cost.mean(axis=0)
    stack = jnp.pad(jnp.cumsum((upper - lower)[:, jnp.argsort(cost)], axis=1), ((0, 0), (1, 0)))
    cheaper, no_dearer = (stack[:, jnp.searchsorted(jnp.sort(cost), cost, side)] for side in ("left", "right"))
    needed = network.demand.sum(axis=1, keepdims=True) - lower.sum(axis=1, keepdims=True)
    used = jnp.clip((needed - cheaper) / jnp.maximum(no_dearer - cheaper, 1e-9), 0.0, 1.0)
    generation = summed(lower + used * (upper - lower), network.segments.generator, len(generators.names))
    flow = program.flows(summed(generation, generators.bus, len(network.buses)) - network.demand)
    return room_left(network, flow, generation)


class Screen:
    """The limits of one kind that are in the program, from one solve to the next."""

    def __init__(self, possible: tuple[int, ...], watched: tuple[int, ...]) -> None:
        self._possible = possible
        self._reached: set[int] = set()
        self.watched = watched

    @classmethod
    def expecting(cls, possible: tuple[int, ...], room: Values) -> Self:
        """Begin with the tightest limits: enough to hold all that are near, in one of few sizes."""
        near, size = sum(room[i] < _NEAR for i in possible), _SMALLEST
        while size < near:
            size *= 2
        return cls(possible, tuple(sorted(sorted(possible, key=lambda i: room[i])[:size])))

    def broken(self, room: Values) -> set[int]:
        return {i for i in static(np.flatnonzero(room < -TOLERANCE)) if i not in self.watched}

    def update(self, room: Values) -> None:
        """Keep every limit reached so far, and fill up with the tightest of the rest.

        Each new size costs a compilation, so sizes double, and only when the new limits do not fit: relieving the
        worst overloads clears most of the others. Every call after a broken limit adds it, so the rounds end.
        """
        self._reached |= {i for i in self.watched if room[i] < TOLERANCE}
        rest = sorted((i for i in self._possible if i not in self._reached), key=lambda i: room[i])
        size = max(len(self.watched), _SMALLEST)
        broken = self.broken(room)
        if len(self._reached) + len(broken) > size:
            size *= 4 if len(broken) > 2 * size else 2
        added = rest[: size - len(self._reached)]
        self._reached |= broken.intersection(added)
        self.watched = tuple(sorted(self._reached.union(added)))
