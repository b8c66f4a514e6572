"""didiff as a solver for `cvxpy.Problem.solve`."""

import time
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

import didiff as dd
from didiff._programs.kept import Kept, with_traced_scalars

from ._assembly import Assembled, assemble
from ._canonical import KINDS, read_program
from ._certificate import least_violation
from ._options import Ignored, configured, meaningless
from ._plan import Plan
from ._presolve import presolve
from ._search import find_layout
from ._structure import describe

STATUSES = {
    "solved": cp.OPTIMAL,
    "inaccurate": cp.OPTIMAL_INACCURATE,
    "infeasible": cp.INFEASIBLE,
    "unbounded": cp.UNBOUNDED,
    "out_of_steps": cp.USER_LIMIT,
}


class ConeSolution(NamedTuple):
    """A solve in the terms of CVXPY's cone program."""

    status: str
    value: float
    primal: np.ndarray
    dual: np.ndarray | None
    stats: dict[str, Any]


class Solver(ConicSolver):
    """For `problem.solve(solver=Solver())`. It works in float64, whatever JAX's default is.

    `solve` also takes a tolerance and a limit on steps, under the names that `CvxpyLayer` knows in `solver_args`.
    """

    SUPPORTED_CONSTRAINTS: Any = tuple(KINDS)
    PSD_TRIANGLE_KIND = TriangleKind.UPPER  # type: ignore[assignment]
    PSD_SQRT2_SCALING = True  # type: ignore[assignment]

    def __init__(self) -> None:
        super().__init__()
        self._ignored = Ignored()

    # CVXPY keeps a problem's canonical form for as long as the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "DIDIFF"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return (
            "@misc{didiff, author = {Fuentes Valenzuela and Brown and Pavone}, "
            "title = {Decentralized Implicit Differentiation}, note = {arXiv 2403.01260}}"
        )

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Keep the program as a function of its parameters, which need no values yet."""
        data = {cp.settings.PARAM_PROB: problem, self.DIMS: problem.cone_dims}
        return data, {self.VAR_ID: problem.x.id, self.NEQ_CONSTR: problem.constraints}

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> ConeSolution:
        stuffed, cache = data[cp.settings.PARAM_PROB], {} if solver_cache is None else solver_cache
        self._ignored.warn([name for name in meaningless(solver_opts) if name != "use_quad_obj"])
        if self.name() not in cache or cache[self.name()][0] is not stuffed:
            # CVXPY does not say here which variables are the user's, so presolve keeps them all.
            layout = find_layout(presolve(read_program(stuffed)))
            assembled = assemble(layout)
            cache[self.name()] = (stuffed, assembled, describe(assembled.plan, layout.coupling))
        _, assembled, structure = cache[self.name()]
        if verbose:
            print(structure)

        parameters = _parameter_vector(stuffed)
        result, status = _solved(assembled, parameters, configured(None, solver_opts, np.float64))
        if status.name not in STATUSES:
            raise cp.SolverError(status.message)
        result.stats[cp.settings.EXTRA_STATS] = {"structure": structure}
        if result.status == cp.INFEASIBLE:
            return result._replace(dual=_certificate(stuffed, parameters))
        return result._replace(dual=None) if result.status == cp.UNBOUNDED else result

    def invert(self, solution: ConeSolution, inverse_data: Any) -> Solution:
        duals = {}
        if solution.dual is not None:
            duals = get_dual_values(solution.dual, extract_dual_value, inverse_data[self.NEQ_CONSTR])
        if solution.status not in cp.settings.SOLUTION_PRESENT:
            return failure_solution(solution.status, solution.stats, duals)
        primal = {inverse_data[self.VAR_ID]: solution.primal}
        return Solution(solution.status, solution.value, primal, duals, solution.stats)


def _parameter_vector(stuffed: Any) -> np.ndarray:
    ordered = sorted(stuffed.parameters, key=lambda parameter: stuffed.param_id_to_col[parameter.id])
    return np.concatenate([[1.0], *(np.ravel(parameter.value, order="F") for parameter in ordered)])


def _solved(assembled: Assembled, parameters: np.ndarray, solver: Any) -> tuple[ConeSolution, dd.Status]:
    start = time.perf_counter()
    with jax.enable_x64(True):
        solution, value, primal, dual = jax.device_get(_run(assembled.plan, parameters, with_traced_scalars(solver)))
    stats = {cp.settings.SOLVE_TIME: time.perf_counter() - start, cp.settings.NUM_ITERS: int(solution.stats.steps)}
    status = STATUSES.get(solution.status.name, cp.SOLVER_ERROR)
    return ConeSolution(status, float(value), assembled.primal @ primal, assembled.dual @ dual, stats), solution.status


@Kept
def _run(plan: Plan, parameters: jax.Array, solver: Any) -> tuple[dd.Solution, jax.Array, jax.Array, jax.Array]:
    solution = dd.solve(plan.problem(parameters), solver, throw=False)
    return solution, plan.value(solution, parameters), plan.primal(solution), plan.dual(solution)


def _certificate(stuffed: Any, parameters: np.ndarray) -> np.ndarray | None:
    """Multipliers that prove infeasibility, if they can be found."""
    try:
        layout = find_layout(presolve(least_violation(read_program(stuffed))))
    except ValueError:  # With a variable for each row, the problem no longer fits.
        return None
    result, _ = _solved(assemble(layout), parameters, None)
    return result.dual if result.status == cp.OPTIMAL else None
