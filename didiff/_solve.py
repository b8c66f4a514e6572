"""The entry point."""

from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PyTree

from ._derivative.implicit import forward_mode, gated, reverse_mode
from ._derivative.optimum import AbstractOptimum
from ._devices.lapack import with_serial_lapack
from ._devices.mesh import Outcome, across
from ._lifting.family import lifted
from ._numerics.errors import raise_if
from ._numerics.loop import anywhere
from ._problem.lowering import Lowered, lower
from ._problem.point import Supplied
from ._problem.problem import Problem
from ._programs.kept import Kept, is_eager, with_traced_scalars
from ._schur.coupling.base import AbstractCoupling, check_coupling
from ._solution import MESSAGES, Solution, is_ok
from ._solvers.base import AbstractSolver
from ._solvers.dual_decomposition import DualDecomposition
from ._solvers.given import Given
from ._solvers.interior_point.solver import InteriorPoint
from ._solvers.newton import Newton

_RULES: dict[str, Any] = {"reverse": reverse_mode, "forward": forward_mode}


def solve(
    problem: Problem,
    solver: AbstractSolver | None = None,
    *,
    coupling: AbstractCoupling | None = None,
    init: Solution | None = None,
    smoothing: ArrayLike = 0.0,
    mode: Literal["reverse", "forward"] = "reverse",
    mesh: Mesh | None = None,
    throw: bool = True,
) -> Solution:
    """Solve a problem, differentiably in all its data.

    Args:
        problem: the blocks and their coupling.
        solver: by default `InteriorPoint()`, or `Newton()` if a family is `KKTBlocks`.
        coupling: how the derivative solves the coupling system. By default as the solver does.
        init: an earlier solution to start from. It gets no gradient.
        smoothing: solve the log-barrier problem, in which each slack times its multiplier has this value.
        mode: "reverse" serves `grad`, `jacrev` and `hessian`; "forward" serves `jvp` and `jacfwd`.
        mesh: split the blocks along the first axis of this mesh.
        throw: raise an error that names the cause of a failure. If False, a failed solve has `ok` false and finite
            values, and sends no gradient.
    """
    task = Task.checked(problem, solver, coupling, init, smoothing, mode, mesh)
    solution = (_solve if mesh is None else _solve.jitted)(with_traced_scalars(task), throw=throw)
    if not throw:
        return solution
    if isinstance(solution.ok, jax.core.Tracer):
        return guarded(solution, solution)
    if not solution.ok:
        raise RuntimeError(solution.status.message)
    return solution


class Task(eqx.Module):
    """The arguments of `solve`, with the problem traced and all of them checked."""

    problem: Lowered
    solver: AbstractSolver
    coupling: AbstractCoupling | None
    start: Supplied | None
    mode: str = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @classmethod
    def checked(
        cls,
        problem: Problem,
        solver: AbstractSolver | None = None,
        coupling: AbstractCoupling | None = None,
        init: Solution | None = None,
        smoothing: ArrayLike = 0.0,
        mode: str = "reverse",
        mesh: Mesh | None = None,
    ) -> "Task":
        lowered = lower(problem, smoothing)
        if solver is None:
            solver = InteriorPoint() if lowered.is_convex else Newton()
        check_options(solver, coupling, smoothing, mode, mesh)
        if not isinstance(solver, InteriorPoint) and not _is_zero(smoothing):
            kind = f"`{type(solver).__name__}`" if lowered.is_convex else "`KKTBlocks`"
            raise ValueError(
                f"`smoothing` needs convex or QP blocks and `InteriorPoint`, so it cannot be used with {kind}."
            )
        if lowered.has_shared and any(one is not None and one.truncated for one in (coupling, solver.coupling)):
            raise TypeError("`Overlap` with `steps` cannot take shared variables (`shared=`). Leave out `steps`.")
        if init is not None and not isinstance(init, Solution):
            raise TypeError(f"`init` must be an earlier `Solution`, but is a {type(init).__name__}.")
        start = None if init is None else Supplied.checked(lowered, "init.", init.z, init.nu, init.lam)
        solver, start = solver.prepare(lowered, start)
        if lowered.is_convex and isinstance(solver, InteriorPoint | Given):
            lowered = lifted(lowered)
        return cls(lowered, solver, coupling, start, mode, mesh)


def check_options(solver: Any, coupling: Any, smoothing: Any, mode: Any, mesh: Any) -> None:
    """Refuse the options of `solve` that are wrong for any problem."""
    if solver is not None and not isinstance(solver, AbstractSolver):
        raise TypeError(f"`solver` must be a solver such as `InteriorPoint()` or `Newton()`, but is {solver!r}.")
    check_coupling(coupling)
    if (
        smoothing is None
        or np.ndim(smoothing)
        or not (isinstance(smoothing, jax.core.Tracer) or 0 <= smoothing < np.inf)
    ):
        raise ValueError(f"`smoothing` must be a nonnegative scalar, but is {smoothing!r}.")
    if mode not in _RULES:
        raise ValueError(f'`mode` must be "reverse" or "forward", but is {mode!r}.')
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, but is a {type(mesh).__name__}.")


def _is_zero(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and float(value) == 0


def solve_task(task: Task, *, found: AbstractOptimum | None, throw: bool) -> tuple[Solution, AbstractOptimum | None]:
    """The solution, and the optimum that was `found`. Given that, the search is skipped. On a mesh it is None.

    `throw` is only for derivatives. A failure of the solve itself is the caller's to raise.
    """

    def on_device(problem: Lowered, start: Supplied | None, options: tuple) -> Outcome:
        nonlocal found
        solver, coupling = lax.stop_gradient(options)
        if found is None:
            found = _search(solver, *lax.stop_gradient((problem, start)))
        problem = gated(found.ok, problem)
        u = _RULES[task.mode](problem, found, coupling, throw=throw)
        guess = found.guess(u)
        z = [family.unravel(flat) for family, flat in zip(problem.families, guess.z, strict=True)]
        x = [family.primal(one) for family, one in zip(problem.families, z, strict=True)]
        x, z, y, value = gated(
            found.ok, (_finite(x), z, problem.graph.published(guess.y), _finite(found.value(problem, u)))
        )
        return Outcome((x, z), (y, value, found.status, found.stats))

    problem, options = task.problem, (task.solver, task.coupling)
    # The search for a root needs all coupling multipliers on every device.
    owned = problem.is_convex and not isinstance(task.solver, DualDecomposition)
    (x, z), (y, value, status, stats) = across(task.mesh, on_device, problem.cast(), task.start, options, owned)
    x, z, (nu, lam) = problem.container.unflatten(x), problem.container.unflatten(z), jnp.split(y, [problem.graph.eq])
    return Solution(x, z, nu, lam, value, is_ok(status), status, stats), found if task.mesh is None else None


_solve = Kept(solve_task, implicit=True)


def _search(solver: AbstractSolver, problem: Lowered, start: Supplied | None) -> AbstractOptimum:
    found = with_serial_lapack(problem.graph, partial(_run, solver, problem, start))
    stats = jax.tree.map(jnp.nan_to_num, found.stats)  # An infinite residual must stay large.
    return eqx.tree_at(lambda old: (old.u, old.stats), found, (_finite(found.u), stats))


@jax.jit  # As one operation with no tangents, the search is passed over when JAX differentiates the solve.
def _run(solver: AbstractSolver, problem: Lowered, start: Supplied | None) -> AbstractOptimum:
    return solver.run(problem, start)


def _finite(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def guarded(tree: PyTree, solution: Solution) -> PyTree:
    """The same arrays, which raise if the solve failed. The solution may be traced, and may be a batch."""
    ok = solution.ok
    if is_eager():  # Where all is well, this spares a compilation for each size of a batch.
        failed = anywhere(~ok.all()) if isinstance(ok, jax.core.Tracer) else not np.asarray(ok).all()
        if not isinstance(failed, jax.core.Tracer) and not failed:
            return tree
    return _guarded(tree, ok, solution.status.code)


@jax.jit
def _guarded(tree: PyTree, ok: Array, code: Array) -> PyTree:
    return jax.vmap(_guarded)(tree, ok, code) if ok.ndim else raise_if(tree, ~ok, list(MESSAGES.values()), code)
