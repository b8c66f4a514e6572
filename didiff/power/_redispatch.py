"""Dispatching a network again with more demand, in the quickest way for its size."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Float

from didiff._programs.kept import Kept
from didiff.power._dispatch import Settled, screened
from didiff.power._messages import NetworkWarning
from didiff.power._network import Network
from didiff.power._result import Solved, Start, solve

# A start from the first solution needs a compiled program of its own, which pays only where a solve from cold takes
# about as long as compiling. That is so for a month of RTS-GMLC, or for 10,000 buses with 600 watched lines.
# The work of a solve grows as variables x (local rows^2 + _OTHER_WORK).
_WARM_WORK = 4 * 10**9
_OTHER_WORK = 10_000


class Redispatch:
    """`task` is the compiled program that gave `settled`, and `folder` keeps any other that is needed."""

    def __init__(self, network: Network, settled: Settled, task: Callable[..., Solved], folder: Path | None) -> None:
        program, solved = settled
        rows = len(program.grid.islands) + len(program.watched.lines)
        warm = solved.solution.x.size * (rows**2 + _OTHER_WORK) > _WARM_WORK
        self._network = network
        self._task = Kept(solve, folder) if warm else task
        self._start = Start(settled.limits(), program.shape(), solved.solution if warm else None)

    def __call__(self, extra: Float[np.ndarray, "#hours buses"]) -> Solved:
        """With `extra` MW of demand."""
        changed = dataclasses.replace(self._network, demand=np.asarray(self._network.demand, float) + extra)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NetworkWarning)  # they would read as if about the network as given
            return screened(self._task, changed, self._start).solved
