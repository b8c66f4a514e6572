"""The default solver for convex and QP blocks: follow the central path, and polish as early as that works."""

from typing import Any

import equinox as eqx

from ..._convex.model import ConvexModel
from ..._convex.optimum import ConvexOptimum
from ..._convex.presolve import presolve
from ..._problem.lowering import Lowered
from ..._problem.point import Supplied
from ..._schur.coupling.base import AbstractCoupling
from ..base import MAX_STEPS, AbstractSolver, check_settings, countable, tolerance
from .loop import optimise
from .start import Warm
from .termination import Settings


class InteriorPoint(AbstractSolver):
    """Primal-dual predictor-corrector steps, then polishing. The default for convex and QP blocks.

    Args:
        tol: the largest error in any optimality condition, relative to the size of its terms. By default 1e-9 in
            float64 and 1e-5 in float32. A polished solution is usually exact to rounding. Only under the
            default can a solve end as `Status.inaccurate`.
        max_steps: the most steps, rounds of polishing included.
        coupling: how each step solves the coupling system. By default `Dense`, `Banded` or `Sparse`.
        verbose: print a line for each step, also under `jit`.
    """

    tol: Any = None
    max_steps: int = eqx.field(static=True, default=MAX_STEPS, converter=countable)
    coupling: AbstractCoupling | None = None
    verbose: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_settings(self.tol, self.max_steps, self.coupling)

    def prepare(self, problem: Lowered, init: Supplied | None) -> tuple[AbstractSolver, Supplied | None]:
        if not problem.is_convex:
            raise TypeError("`InteriorPoint` needs convex or QP blocks, but a family is `KKTBlocks`. Use `Newton`.")
        return self, init

    def run(self, problem: Lowered, start: Supplied | None) -> ConvexOptimum:
        presolved = presolve(problem)
        warm = None if start is None else Warm.of(presolved.program, *start.flattened(problem))
        fallback = tolerance(None, problem.dtype, single=1e-3, double=1e-6) if self.tol is None else None
        objective = ConvexModel.of(problem).objective if self.verbose else None
        settings = Settings(tolerance(self.tol, problem.dtype), self.max_steps, fallback, objective)
        return optimise(presolved, warm, settings, self.coupling_for(problem))
