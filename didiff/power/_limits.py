"""Which flow and ramp limits enter the program.

Few of them ever bind, and each is a row of every block. A dispatch that keeps the limits left out is optimal with them
too, and has the same derivative, so they are added only as they are reached.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from didiff.power._components import Values, is_traced, static
from didiff.power._network import Network
from didiff.power._program import Watched, indices

TOLERANCE = 1e-7  # of headroom: nearer to a limit than this is on it
_SMALLEST = 16


@dataclasses.dataclass(frozen=True)
class Limits:
    """Positions of lines, and of generators for their ramps. Unlike `Watched`, this is static."""

    lines: tuple[int, ...]
    ramps: tuple[int, ...]

    def watched(self) -> Watched:
        return Watched(indices(self.lines), indices(self.ramps))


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


def headroom(
    values: Float[Array, "hours n"], lower: Float[Array, "#hours n"], upper: Float[Array, "#hours n"]
) -> Float[Array, " n"]:
    """The least distance to a limit over all hours, relative to that limit. It is negative where one is broken."""

    def below(value: Array, limit: Array) -> Array:
        return (limit - value) / (1 + jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0.0))

    return jnp.minimum(below(values, upper), below(-values, -lower)).min(axis=0, initial=jnp.inf)


class Screen:
    """The limits of one kind that are in the program, from one solve to the next."""

    def __init__(self, possible: tuple[int, ...], start: tuple[int, ...] | None) -> None:
        self._possible = possible
        self._reached: set[int] = set()
        self.watched = possible[:_SMALLEST] if start is None else start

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
