"""The line that `InteriorPoint(verbose=True)` prints in each iteration."""

import jax
import numpy as np
from jax import lax

from ..._problem.graph import Graph
from .measuring import Measures
from .state import Phase, Scalar, State


def log(graph: Graph, state: State, objective: Scalar, measures: Measures, length: Scalar, running: jax.Array) -> None:
    """The point that the iteration started from, and the step that it took. On a mesh the first device prints."""
    wanted = running if graph.axis is None else running & (lax.axis_index(graph.axis) == 0)
    numbers = objective, measures.primal, measures.dual, measures.gap, length
    jax.debug.callback(_print, wanted, state.steps, state.phase, *numbers)


def _print(wanted: np.ndarray, step: np.ndarray, phase: np.ndarray, *numbers: np.ndarray) -> None:
    if wanted:
        objective, primal, dual, gap, length = map(float, numbers)
        print(
            f"step {int(step):3}  {Phase(int(phase)).name.lower():6}  objective {objective: .8e}  "
            f"primal {primal:.1e}  dual {dual:.1e}  gap {gap:.1e}  length {length:.3f}",
            flush=True,
        )
