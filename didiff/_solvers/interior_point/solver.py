"""The default solver for convex and QP blocks: follow the central path, and polish as early as that works."""

from typing import Any

import equinox as eqx

from ..._convex.optimum import ConvexOptimum
from ..._convex.presolve import presolve
from ..._point import Supplied
from ..._problem.lowering import Lowered
from ..._schur.coupling.base import AbstractCoupling
from ..base import MAX_STEPS, AbstractSolver, check_settings, tolerance
from .loop import optimise
from .phases import Warm


class InteriorPoint(AbstractSolver):
    """Primal-dual predictor-corrector steps, then polishing. The default for convex and QP blocks.

    Args:
        tol: the largest error in any optimality condition, relative to the size of its terms. By default 1e-9 in
            float64 and 1e-5 in float32. A polished solution is usually exact to rounding.
        max_steps: the most steps, rounds of polishing included.
        coupling: how each step solves the coupling system. By default `Dense` or `Banded`.
    """

    tol: Any = None
    max_steps: int = eqx.field(static=True, default=MAX_STEPS)
    coupling: AbstractCoupling | None = None

    def __check_init__(self) -> None:
        check_settings(self.tol, self.max_steps, self.coupling)

    def prepare(self, problem: Lowered, init: Supplied | None) -> tuple[AbstractSolver, Supplied | None]:
        if not problem.is_convex:
            raise TypeError("`InteriorPoint` needs convex or QP blocks, but a family is `KKTBlocks`. Use `Newton`.")
        return self, init

    def run(self, problem: Lowered, start: Supplied | None) -> ConvexOptimum:
        presolved = presolve(problem)
        warm = None if start is None else Warm.of(presolved.program, *start.flattened(problem))
        return optimise(presolved, warm, tolerance(self.tol, problem.dtype), self.max_steps, self.coupling_for(problem))
