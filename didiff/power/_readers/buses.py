"""From the names of buses to their positions."""

from collections import Counter
from collections.abc import Iterable

from didiff.power._messages import listing


class Buses:
    def __init__(self, names: Iterable[object], source: object) -> None:
        self.names = tuple(str(name) for name in names)
        self._source = source
        self._positions = {name: position for position, name in enumerate(self.names)}
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise ValueError(f"{source}: the buses {listing(repeated)} are listed more than once.")

    def find(self, names: Iterable[object], kind: str) -> tuple[int, ...]:
        """The position of each named bus. `kind` says what is attached there, for the message if one is unknown."""
        labels = [str(name) for name in names]
        if unknown := [label for label in labels if label not in self._positions]:
            raise ValueError(
                f"{self._source}: {kind} are attached to {listing(unknown)}, which are not among the buses."
            )
        return tuple(self._positions[label] for label in labels)
