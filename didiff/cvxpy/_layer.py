"""A CVXPY problem as a JAX function of its parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import didiff as dd
from didiff._programs.kept import Kept, with_traced_scalars
from didiff._solve import Task, guarded, solve_task

from ._assembly import assemble
from ._canonical import own_ids, read_program
from ._checks import check_model
from ._inputs import Input, Signature, checked_values, find_inputs
from ._options import Ignored, configured, meaningless
from ._outputs import Output, find_outputs
from ._plan import Plan
from ._presolve import presolve
from ._search import find_layout
from ._structure import describe
from ._stuffing import reduce

SOLVE_OPTIONS = ("coupling", "smoothing", "mode", "mesh", "throw")

Init = TypeVar("Init", bound=Callable[..., None])


def _with_gp_in_fourth_place(init: Init) -> Init:
    """The fourth argument is the solver in cvxpylayers 1, but `gp` in earlier code. No solver is True or False."""

    @wraps(init)
    def either(self: Any, *arguments: Any, **options: Any) -> None:
        if len(arguments) == 4 and np.ndim(arguments[3]) == 0 and arguments[3] in (True, False):
            return init(self, *arguments[:3], gp=arguments[3], **options)
        return init(self, *arguments, **options)

    return cast(Init, either)


class CvxpyLayer:
    """Solves a CVXPY problem for given values of its parameters, differentiably. It replaces cvxpylayers' JAX layer.

    Args:
        problem: a problem that follows the DPP rules.
        parameters: all its parameters, in the order in which a call gives their values.
        variables: those that a call returns. A constraint's `dual_variables` may be among them.
        solver: one of didiff's solvers. The name of another is ignored, with a warning. True or False in this place
            is taken as `gp`.
        gp: whether the problem is a geometric program.
        verbose: print `structure`.
        canon_backend: passed on to CVXPY.
        solver_args: a tolerance and a limit on steps, by the names that other solvers give them. The rest is ignored,
            with a warning.
        **solve_options: `coupling`, `smoothing`, `mode`, `mesh` and `throw`, as for `didiff.solve`.

    Attributes:
        structure: the families, coupling rows and shared variables that were found.
    """

    @_with_gp_in_fourth_place
    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        **solve_options: Any,
    ):
        check_model(problem, parameters, variables, gp)
        if unknown := [name for name in solve_options if name not in SOLVE_OPTIONS]:
            raise TypeError(f"`CvxpyLayer` has no option `{unknown[0]}`. Those of `solve` are {SOLVE_OPTIONS}.")
        foreign = isinstance(solver, str | cp.reductions.solvers.solver.Solver)
        self._solver = None if foreign else solver
        self._solver_args = dict(solver_args or {})
        self._options = solve_options
        dd.Layer(Plan.problem, solver=self._solver, **solve_options)  # which checks them
        self._ignored = Ignored()
        self._ignored.warn([f"solver={solver!r}"] * foreign + meaningless(self._solver_args))

        stuffed, chain, inverse = reduce(problem, gp, canon_backend)
        layout = find_layout(presolve(read_program(stuffed, own_ids(problem, chain))))
        assembled = assemble(layout)
        self._model = Model(
            plan=assembled.plan,
            inputs=find_inputs(parameters, chain, stuffed),
            outputs=find_outputs(problem, variables, chain, inverse, stuffed, assembled),
            signatures=tuple(map(Signature.of, parameters)),
            maximises=isinstance(problem.objective, cp.Maximize),
            gp=bool(gp),
        )
        self._views: dict[Any, Model] = {}
        self.structure = describe(assembled.plan, layout.coupling)
        if verbose:
            print(self.structure)

    def __call__(
        self,
        *values: ArrayLike,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: bool = False,
        init: dd.Solution | None = None,
    ) -> tuple[Array, ...]:
        """The optimal values of the variables. Any value may have a leading batch axis, and then all results do.

        `warm_start` is ignored, with a warning, because a call keeps no state. `init` takes its place.
        """
        self._ignored.warn(["warm_start"] * bool(warm_start) + meaningless(solver_args or {}))
        return self.solve(*values, solver_args=solver_args, init=init)[0]

    def solve(
        self, *values: ArrayLike, solver_args: Mapping[str, Any] | None = None, init: dd.Solution | None = None
    ) -> tuple[tuple[Array, ...], dd.Solution]:
        """The same, and the solution of the blocks. Its `value` is that of the CVXPY problem."""
        self._ignored.warn(meaningless(solver_args or {}))
        arrays, dtype = checked_values(self._model.signatures, values)
        if init is not None and not isinstance(init, dd.Solution):
            raise TypeError(f"`init` must be the `Solution` from an earlier `solve`, but is a {type(init).__name__}.")
        solver = configured(self._solver, self._solver_args | dict(solver_args or {}), dtype)

        options = dict(self._options)
        throw = options.pop("throw", True)
        core = with_traced_scalars(dd.Layer(Plan.problem, solver=solver, **options))
        model = self._model_for_x64()
        run = partial(_solve if core.mesh is None else _solve.jitted, model, core, dtype, throw=throw)
        axes = [None if array.shape == one.shape else 0 for one, array in zip(model.signatures, arrays, strict=True)]
        if 0 in axes:
            run = jax.vmap(run, (axes, 0 if init is not None and init.ok.ndim else None))  # type: ignore[assignment]
        outputs, solution = run(arrays, init)
        if not throw:
            return outputs, solution
        if any(isinstance(array, jax.core.Tracer) for array in (*arrays, solution.ok)):
            return guarded((outputs, solution), solution)
        _raise_on_failure(solution)  # An eager call needs no callback to raise, and its error is plainer without one.
        return outputs, solution

    def _model_for_x64(self) -> "Model":
        """The model, with a view of each array that is used only under the present setting of `jax_enable_x64`.

        JAX remembers by its identity what it made of a NumPy array, and would reuse that under the other setting.
        """
        widest = jax.dtypes.canonicalize_dtype(np.float64)
        if widest not in self._views:
            self._views[widest] = jax.tree.map(lambda array: array.view(), self._model)
        return self._views[widest]


class Model(eqx.Module):
    """All that a call needs. It is an argument of the program, so layers that differ only in numbers compile once."""

    plan: Plan
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    signatures: tuple[Signature, ...] = eqx.field(static=True)
    maximises: bool = eqx.field(static=True)
    gp: bool = eqx.field(static=True)

    def parameters(self, values: Sequence[Array], dtype: Any) -> Array:
        """The parameter vector. A value of the wrong sign makes it NaN, and so fails the solve."""
        mended = [one.without_rounding(value) for one, value in zip(self.signatures, values, strict=True)]
        vector = jnp.concatenate([jnp.ones(1, dtype), *(stretch(mended) for stretch in self.inputs)])
        for signature, value in zip(self.signatures, values, strict=True):
            if signature.sign:
                vector = jnp.where(signature.is_broken_by(value), jnp.nan, vector)
        return vector

    def solve(
        self, core: dd.Layer, dtype: Any, values: Sequence[Array], init: dd.Solution | None, *, found: Any, throw: bool
    ) -> tuple[tuple[tuple[Array, ...], dd.Solution], Any]:
        """One problem, with no batch axis, with the options of `core`. `found` and `throw` are as for `solve_task`."""
        parameters = self.parameters(values, dtype)
        smoothing = 0.0 if core.smoothing is None else core.smoothing
        problem = self.plan.problem(parameters)
        task = Task.checked(problem, core.solver, core.coupling, init, smoothing, core.mode, core.mesh)
        solution, found = solve_task(task, found=found, throw=throw)
        primal, dual = self.plan.primal(solution), self.plan.dual(solution)

        def unlogged(array: Array) -> Array:
            return jnp.exp(jnp.where(solution.ok, array, 0)) if self.gp else array

        outputs = tuple(one.read(dual) if one.is_dual else unlogged(one.read(primal)) for one in self.outputs)
        value = jnp.where(solution.ok, self.plan.value(solution, parameters), 0)
        solution = eqx.tree_at(lambda old: old.value, solution, unlogged(-value if self.maximises else value))
        return (outputs, solution), found


_solve = Kept(Model.solve, implicit=True)


def _raise_on_failure(solution: dd.Solution) -> None:
    ok = np.asarray(solution.ok)
    if not ok.ndim and not ok:
        raise RuntimeError(solution.status.message)
    if not ok.all():
        first = int(ok.argmin())
        raise RuntimeError(f"In element {first} of the batch: {solution.status[first].message}")
