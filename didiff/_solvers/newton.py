"""The solver for blocks of every kind, and the default once a family is `KKTBlocks`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._model.found import AbstractFound
from .._model.guess import Guess, Supplied
from .._model.roots import RootFound, RootModel, flat
from .._model.setting import set_up
from .._problem.lowering import Lowered
from .._schur.coupling.base import AbstractCoupling
from .._solution import Stats, Status, first_status
from .base import AbstractSolver, check_settings, select, tolerance
from .central_path import warm_start
from .interior_point import InteriorPoint
from .root_search import Search, find_root


class Newton(AbstractSolver):
    """Globalised semismooth Newton on the residuals of all blocks and the coupling conditions.

    It serves blocks of every kind. It finds a root, and cannot tell an infeasible problem from an unbounded one.

    Args:
        tol: the largest residual, relative to the size of its terms. By default 1e-9 in float64 and 1e-5 in float32.
        max_steps: the most steps.
        coupling: how each step solves the coupling system. By default `Dense` or `Banded`.
    """

    tol: Any = None
    max_steps: int = eqx.field(static=True, default=200)
    coupling: AbstractCoupling | None = None

    def __check_init__(self) -> None:
        check_settings(self.tol, self.max_steps, self.coupling)

    def run(self, problem: Lowered, start: Supplied | None) -> AbstractFound:
        model, coupling = RootModel.of(problem), self.coupling_for(problem)
        found = self.search(model, starting_point(model, problem, start), coupling)
        if not problem.is_convex:
            return found
        # Polishing makes the active set exact. Its verdict on the data also names more causes.
        setting = set_up(problem)
        root = warm_start(setting, setting.model.point(found.guess(found.u)), jnp.array(False))
        polished = InteriorPoint(self.tol, 10).search(setting, root, coupling)
        status = first_status(
            (setting.fault != Status.solved, setting.fault), (found.ok, polished.status), otherwise=found.status
        )
        return polished.amended(status, found.stats.steps)

    def search(self, model: RootModel, start: Guess, coupling: AbstractCoupling) -> RootFound:
        tol = tolerance(self.tol, model.rhs.dtype, 1e-5, 1e-9)
        return _conclude(model, find_root(model, start, tol, self.max_steps, coupling), self.max_steps)


def starting_point(model: RootModel, problem: Lowered, start: Supplied | None) -> Guess:
    """The cold start, or the supplied one if the residual is finite there."""
    cold = model.start()
    if start is None:
        return cold
    warm = model.completed(*start.flattened(problem), cold)
    finite = jnp.isfinite(flat(warm)) & ~jnp.isnan(flat(model.evaluate(warm)))
    return select(model.graph.any(~finite), cold, warm)


def _conclude(model: RootModel, end: Search, max_steps: int) -> RootFound:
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
    held = ~inequality | (price > slack)
    u = flat(Guess(z, jnp.where(inequality, jnp.where(held, jnp.maximum(y, 0), 0), y)))
    nearness = jnp.where(inequality, jnp.maximum(price, slack) / (graph.mean(jnp.abs(u)) + jnp.finfo(u.dtype).tiny), 1)
    stats = Stats(end.steps, end.errors[1], end.errors[0], status == Status.solved, 1 - graph.max(1 - nearness))
    u = jnp.where((status == Status.solved) | (status == Status.out_of_steps), u, flat(model.start()))
    return RootFound(u, status, stats, model, held, tuple((len(part), part.shape[1]) for part in z))
