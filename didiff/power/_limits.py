"""Which flow and ramp limits enter the program.

Few of them ever bind, and each is a row of every block. A dispatch that keeps the limits left out is optimal with them
too, and has the same derivative, so they are added only as they are reached.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from didiff.power._components import Values, array_module, is_traced, static
from didiff.power._grid import Grid
from didiff.power._network import Network
from didiff.power._program import Watched, flow_limits, indices, ramp_limits
from didiff.power._scout import linear_dispatch, merit_order

TOLERANCE = 1e-7  # of headroom: a limit is broken beyond this
BINDING = 1e-5  # of headroom: nearer to a limit than this is on it, even for a solution that is not polished
_FEWEST = 16  # places for limits of one kind; fewer would save next to nothing
_SPARE = 1.5  # places for each limit that is expected to bind, since a second compilation costs more than idle rows
_MOST_SPARE = 32  # places, where every snapshot has been sampled and so few limits can come as a surprise
_MANY, _STEP = 128, 32  # places; a solve takes their square, so beyond many they grow only by this step
_PATIENCE = 12  # solves with one number of places, after which more of them are quicker
# A sample of the snapshots is dispatched with every limit. These sizes keep that well under the time of one solve.
_WINDOWS = 3
_WINDOW_VARIABLES = 8_000


@dataclasses.dataclass(frozen=True)
class Limits:
    """Positions of lines, and of generators for their ramps. Unlike `Watched`, this is static."""

    lines: tuple[int, ...]
    ramps: tuple[int, ...]

    def watched(self) -> Watched:
        return Watched(indices(self.lines), indices(self.ramps))


class Room(NamedTuple):
    """The distance to each limit, relative to that limit. It is negative where one is broken."""

    lines: Float[Values, "*hours lines"]
    ramps: Float[Values, "*hours generators"]

    def least(self) -> Self:
        """Over all hours."""
        return type(self)(*(room.min(axis=0, initial=np.inf) for room in self))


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
    network: Network, flow: Float[Values, "hours lines"], generation: Float[Values, "hours generators"]
) -> Room:
    """In each hour. The first has no ramp, and so has room without end."""
    xp = array_module(network, flow, generation)

    def below(value: Values, limit: Values) -> Values:
        return (limit - value) / (1 + xp.where(xp.isfinite(limit), xp.abs(limit), 0.0))

    def between(values: Values, lower: Values, upper: Values) -> Values:
        return xp.minimum(below(values, upper), below(-values, -lower))

    ramps = between(xp.diff(generation, axis=0), *ramp_limits(network))
    return Room(between(flow, *flow_limits(network)), xp.pad(ramps, ((1, 0), (0, 0)), constant_values=np.inf))


def expected_limits(network: Network, grid: Grid, possible: Limits) -> Limits:
    """The limits that are likely to bind, and the next tightest in the spare places."""
    if max(len(possible.lines), len(possible.ramps)) <= _FEWEST:
        return possible
    room = _expected_room(network, grid)
    most_spare = _MOST_SPARE if _is_sampled_whole(network) else math.inf

    def tightest(candidates: tuple[int, ...], room: Values) -> tuple[int, ...]:
        binding = int(np.sum(room[indices(candidates)] < BINDING))
        by_room = sorted(candidates, key=lambda limit: room[limit])
        places = _places(min(_SPARE * binding, binding + most_spare))
        return tuple(sorted(by_room[:places]))

    return Limits(tightest(possible.lines, room.lines), tightest(possible.ramps, room.ramps))


def _expected_room(network: Network, grid: Grid) -> Room:
    """The merit order overloads many lines that relieving a few will clear, so its worst hours get a closer look."""
    rough = np.hstack(room_left(network, *merit_order(network, grid)))
    unexplained = (rough < 0).any(axis=0)
    seen = []
    for hours in _windows(network, rough < 0):
        window = network.select(hours.start, len(hours))
        if (sketch := linear_dispatch(window, grid)) is not None:
            seen.append(np.hstack(room_left(window, *sketch).least()))
            unexplained &= (rough[hours] >= 0).all(axis=0)
    room = np.where(unexplained, 0.0, np.min(seen, axis=0)) if seen else rough.min(axis=0)
    return Room(*np.split(room, [len(network.lines.names)]))


def _windows(network: Network, broken: Bool[np.ndarray, "hours limits"]) -> Iterator[range]:
    """Runs of snapshots in which as many different limits are broken as can be."""
    hours, length = len(broken), _window_length(network)
    if _is_sampled_whole(network):
        yield range(hours)
        return
    weight = np.ones(broken.shape[1])
    score = np.zeros(hours)
    for _ in range(_WINDOWS):
        worst = np.argmax(score + broken @ weight)
        start = int(np.clip(worst - length // 2, 0, hours - length))
        window = range(start, start + length)
        yield window
        weight[broken[window].any(axis=0)] = 1 / len(weight)  # these now only break ties
        score[window] = -np.inf


def _window_length(network: Network) -> int:
    variables = len(network.segments.generator) + 2 * len(network.buses) + len(network.lines.names)
    return max(1, _WINDOW_VARIABLES // variables)


def _is_sampled_whole(network: Network) -> bool:
    return len(network.demand) <= _WINDOWS * _window_length(network)


def _places(needed: float) -> int:
    """16, 24, 32, 48, 64, ...: few sizes, so that other hours of a network can share a compiled program."""
    if needed > _MANY:
        return _STEP * math.ceil(needed / _STEP)
    sizes = (step * 2**doublings for doublings in itertools.count() for step in (_FEWEST, 3 * _FEWEST // 2))
    return next(size for size in sizes if size >= needed)


class Screen:
    """The limits of one kind that are in the program, from one solve to the next."""

    def __init__(self, possible: tuple[int, ...], watched: tuple[int, ...]) -> None:
        self._possible = possible
        self._solves = 0  # with the present number of places
        self.watched = watched

    def broken(self, room: Values) -> set[int]:
        return set(static(np.flatnonzero(room < -TOLERANCE))) - set(self.watched)

    def update(self, room: Values) -> None:
        """Keep the limits that bind, and give the other places to the tightest of the rest.

        The cost then rises with every solve, so no set of limits comes twice. The number of places, and with it the
        compiled program, changes only if the limits that bind fill them all.
        """
        binding = {limit for limit in self.watched if room[limit] < BINDING}
        broken, places = self.broken(room), len(self.watched)
        self._solves += 1
        if broken and (len(binding) == places or self._solves > _PATIENCE):
            places, self._solves = _places(_SPARE * (places + min(len(broken), places))), 0
        rest = sorted({*self._possible, *self.watched, *broken} - binding, key=lambda limit: (room[limit], limit))
        self.watched = tuple(sorted([*binding, *rest[: places - len(binding)]]))
