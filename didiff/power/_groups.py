"""The columns of a report's marginal mix. Each takes a reverse pass and memory, so their number is bounded."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from didiff.power._limits import BINDING
from didiff.power._marginal import carrier_labels
from didiff.power._network import Network, unused_name
from didiff.power._program import Variables, segment_limits, summed

MOST_COLUMNS = 40  # with that of the rest
REST = "all others"


class Groups(NamedTuple):
    labels: list[str]  # each generator's column
    rest: str | None = None  # the column that several carriers share, if there is one
    in_rest: int = 0  # how many do


def groups_of(network: Network, x: Variables | None = None) -> Groups:
    """A column for each carrier, or for those that matter most in the dispatch `x` and one for the rest.

    The number of columns does not depend on `x`, so one compiled program serves before and after it is known.
    """
    labels = carrier_labels(network)
    distinct = list(dict.fromkeys(labels))
    if len(distinct) <= MOST_COLUMNS:
        return Groups(labels)
    if x is not None:
        distinct = _by_importance(network, labels, x)
    kept = set(distinct[: MOST_COLUMNS - 1])
    rest = unused_name(REST, tuple(distinct))
    return Groups([label if label in kept else rest for label in labels], rest, len(distinct) - len(kept))


def _by_importance(network: Network, labels: list[str], x: Variables) -> list[str]:
    """Only a unit between its limits can follow demand. Those that most often are come first, and then the largest."""
    lower, upper = segment_limits(network)
    between_limits = (x.segment > lower + BINDING) & (x.segment < upper - BINDING)
    per_segment = np.array([between_limits.sum(axis=0), np.abs(x.segment).sum(axis=0)])
    per_generator = summed(per_segment, network.segments.generator, len(labels))
    free: Counter[str] = Counter()
    output: Counter[str] = Counter()
    for label, snapshots, power in zip(labels, *per_generator, strict=True):
        free[label] += snapshots
        output[label] += power
    return sorted(free, key=lambda label: (-free[label], -output[label]))
