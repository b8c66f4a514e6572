"""The columns of a report's marginal mix. Each takes a reverse pass and memory, so their number is bounded."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from didiff.power._marginal import carrier_labels
from didiff.power._network import Network, unused_name

MOST_COLUMNS = 40  # with that of the rest
REST = "all others"


class Groups(NamedTuple):
    labels: list[str]  # each generator's column
    rest: str | None = None  # the column that several carriers share, if there is one
    in_rest: int = 0  # how many do


def groups_of(network: Network, movement: Float[np.ndarray, " generators"] | None = None) -> Groups:
    """A column for each carrier, or for those with the most `movement` and one for the rest.

    The number of columns does not depend on `movement`, so one compiled program serves before and after it is known.
    """
    labels = carrier_labels(network)
    moved = dict.fromkeys(labels, 0.0)
    if len(moved) <= MOST_COLUMNS:
        return Groups(labels)
    if movement is not None:
        for label, amount in zip(labels, movement.tolist(), strict=True):
            moved[label] += amount
    kept = set(sorted(moved, key=lambda label: -moved[label])[: MOST_COLUMNS - 1])
    rest = unused_name(REST, tuple(moved))
    return Groups([label if label in kept else rest for label in labels], rest, len(moved) - len(kept))
