"""The solver for blocks of every kind, and the default once a family is `KKTBlocks`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._convex.presolve import presolve
from .._derivative.optimum import AbstractOptimum
from .._numerics.loop import select
from .._problem.lowering import Lowered
from .._problem.point import Guess, Supplied
from .._roots.model import RootModel, RootOptimum, flat
from .._schur.coupling.base import AbstractCoupling
from .._solution import Stats, Status, first_status
from .base import MAX_STEPS, AbstractSolver, check_settings, countable, tolerance
from .interior_point.loop import optimise
from .interior_point.start import Warm
from .interior_point.termination import Settings
from .root_search import Search, find_root


class Newton(AbstractSolver):
    """Globalised semismooth Newton on the residuals of all blocks and the coupling conditions.

    It serves blocks of every kind. With `KKTBlocks` it finds a root, and cannot tell infeasible from unbounded.

    Args:
        tol: the largest residual, relative to the size of its terms. By default 1e-9 in float64 and 1e-5 in float32.
        max_steps: the most steps.
        coupling: how each step solves the coupling system. By default `Dense`, `Banded` or `Sparse`.
    """

    tol: Any = None
    max_steps: int = eqx.field(static=True, default=MAX_STEPS, converter=countable)
    coupling: AbstractCoupling | None = None

    def __check_init__(self) -> None:
        check_settings(self.tol, self.max_steps, self.coupling)

    def run(self, problem: Lowered, start: Supplied | None) -> AbstractOptimum:
        tol, coupling = tolerance(self.tol, problem.dtype), self.coupling_for(problem)
        if not problem.is_convex:
            model = RootModel.of(problem)
            return solve_root(model, starting_point(model, problem, start), tol, self.max_steps, coupling)
        # On convex blocks, semismooth Newton steps are those of polishing. Where they fail, the path takes over.
        presolved = presolve(problem)
        warm = Warm.at_start(presolved) if start is None else Warm.of(presolved.program, *start.flattened(problem))
        return optimise(presolved, warm, Settings(tol, self.max_steps), coupling)


def solve_root(model: RootModel, start: Guess, tol: Array, max_steps: int, coupling: AbstractCoupling) -> RootOptimum:
    return _conclude(model, find_root(model, start, tol, max_steps, coupling), max_steps, coupling)


def starting_point(model: RootModel, problem: Lowered, start: Supplied | None) -> Guess:
    """The cold start, or the supplied one if the residual is finite there."""
    cold = model.start()
    if start is None:
        return cold
    warm = model.completed(*start.flattened(problem), cold)
    finite = jnp.isfinite(flat(warm)) & ~jnp.isnan(flat(model.evaluate(warm)))
    return select(model.graph.any(~finite), cold, warm)


def _conclude(model: RootModel, end: Search, max_steps: int, coupling: AbstractCoupling) -> RootOptimum:
    graph, (z, y), inequality = model.graph, end.u, model.is_inequality
    faults = [f.faults(*pair) for f, *pair in zip(model.families, z, graph.gather(y), strict=True)]
    infeasible, concave = (graph.any(jnp.stack(flags)) for flags in zip(*faults, strict=True))
    status = first_status(
        (infeasible | jnp.any(inequality & (model.rhs == -jnp.inf)), Status.infeasible),
        (end.steps == 0, Status.non_finite),
        (concave, Status.not_convex),
        (end.converged, Status.solved),
        (end.steps >= max_steps, Status.out_of_steps),
        otherwise=Status.numerical_failure,
    )
    norms = model.linear(end.u).row_norms()
    price, slack = norms * y, -model.evaluate(end.u).y / norms
    active = ~inequality | (price > slack)
    u = flat(Guess(z, jnp.where(inequality, jnp.where(active, jnp.maximum(y, 0), 0), y)))
    nearness = jnp.where(inequality, jnp.maximum(price, slack) / (graph.mean(jnp.abs(u)) + jnp.finfo(u.dtype).tiny), 1)
    stats = Stats(end.steps, end.errors[1], end.errors[0], status == Status.solved, 1 - graph.max(1 - nearness))
    u = jnp.where((status == Status.solved) | (status == Status.out_of_steps), u, flat(model.start()))
    return RootOptimum(u, status, stats, model, active, coupling, tuple((len(part), part.shape[1]) for part in z))
