"""What a solve returns."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

MESSAGES = {
    "solved": "The problem is solved.",
    "infeasible": "The problem is infeasible: no point meets all its constraints. Check the bounds and the "
    "right-hand sides, or soften a constraint with a priced slack variable.",
    "unbounded": "The problem is unbounded: the objective falls without limit. Add bounds or a quadratic term.",
    "not_convex": "The problem is not convex: a block has negative curvature, or a curved equality or cone. Check the "
    "sign of the objective, and that each P is positive semidefinite. An `abs`, a `maximum` or a norm must be added, "
    "with a weight that is not negative, and a `minimum` subtracted. `eq` must be affine, and so must `coupling_eq` "
    "and the arguments of every cone.",
    "non_finite": "The problem has non-finite input: NaN or infinity in its data, or in its functions at the "
    "start. Only bounds and the right-hand sides of inequalities may be infinite, and only bounds keep a "
    "function inside its domain.",
    "out_of_steps": "The solver ran out of steps. Raise `max_steps`, or start nearer with `x0` or `init`.",
    "numerical_failure": "The solver stopped with a numerical failure: it made no more progress. The problem may "
    "be barely infeasible or ill-conditioned. Try float64, a looser `tol` or a small quadratic term; with an "
    "iterative coupling solver, try a larger omega.",
    "not_a_solution": "The given point is not within `tol` of a solution. Tighten the tolerance of the solver "
    "that it came from, check the signs of its multipliers, or raise `tol`.",
    "not_smooth": "The problem is not smooth: the solver ended on a corner that it cannot lift. Write it with "
    "`jnp.abs`, `jnp.maximum`, `jnp.max` or `jnp.linalg.norm`, and not with `where`, `sign` or `sort`, outside any "
    "loop or `cond`. Only sums, constant factors and other such corners may follow it. Otherwise put a new variable "
    "`t` in the place of `maximum(a, b)`, with `a - t <= 0` and `b - t <= 0` in `ineq`, or in the place of the norm of "
    "`u`, with `dd.cones.SecondOrder(t, u)`: docs/cones.md has this and other rewrites.",
    "inaccurate": "The problem is solved, but only to 1e-6, or 1e-3 in float32: the solver stalled short of its "
    "default tolerance. Set `tol` to make that a failure.",
}


@jax.tree_util.register_pytree_node_class
class Status:
    """How a solve ended. It holds an array, so that under `vmap` each element has its own.

    Compare it with a member, as in `solution.status == Status.infeasible`, or print it.
    """

    solved: ClassVar["Status"]
    infeasible: ClassVar["Status"]
    unbounded: ClassVar["Status"]
    not_convex: ClassVar["Status"]
    non_finite: ClassVar["Status"]
    out_of_steps: ClassVar["Status"]
    numerical_failure: ClassVar["Status"]
    not_a_solution: ClassVar["Status"]
    not_smooth: ClassVar["Status"]
    inaccurate: ClassVar["Status"]

    def __init__(self, code: Any):
        self.code = code

    @property
    def name(self) -> Any:
        """The member's name, or a nested list of names for a batch. Needs concrete values."""
        return np.array(list(MESSAGES))[np.asarray(self.code)].tolist()

    @property
    def message(self) -> Any:
        """The cause and what to try, or a nested list of these for a batch. Needs concrete values."""
        return np.array(list(MESSAGES.values()))[np.asarray(self.code)].tolist()

    def __eq__(self, other: object) -> Any:
        return self.code == other.code if isinstance(other, Status) else NotImplemented

    def __ne__(self, other: object) -> Any:
        return self.code != other.code if isinstance(other, Status) else NotImplemented

    def __hash__(self) -> int:
        return int(self.code)

    def __getitem__(self, index: Any) -> "Status":
        return Status(np.asarray(self.code)[index] if self._concrete() else self.code[index])

    def __repr__(self) -> str:
        if not self._concrete():
            return f"Status({self.code})"
        return f"Status({self.name})" if np.ndim(self.code) else f"Status({self.name}: {self.message})"

    def _concrete(self) -> bool:
        return eqx.is_array_like(self.code) and not isinstance(self.code, jax.core.Tracer)

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.code,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> "Status":
        return cls(*leaves)


for _code, _name in enumerate(MESSAGES):
    setattr(Status, _name, Status(np.int32(_code)))


def is_ok(status: Status) -> Any:
    """Whether there is a solution, with a gradient."""
    return (status == Status.solved) | (status == Status.inaccurate)


def first_status(*cases: tuple[Any, Status], otherwise: Status) -> Status:
    """The status of the first case whose condition holds."""
    code = otherwise.code
    for condition, status in reversed(cases):
        code = jnp.where(condition, status.code, code)
    return Status(code)


class Local(eqx.Module):
    """The variables of convex and QP blocks with their local multipliers, the last three nonnegative.

    `lower` and `upper` are shaped like `x`; `eq` and `ineq` are shaped like the constraints' values.
    """

    x: PyTree
    eq: PyTree
    ineq: PyTree
    lower: PyTree
    upper: PyTree


class Stats(eqx.Module):
    """How the solution was reached, and how far to trust its derivative.

    Attributes:
        steps: Newton steps of every kind, polishing included. Each factors the system once.
        primal_residual: the largest violation of a constraint, relative to the size of its terms.
        dual_residual: the same for stationarity, or for the residuals of `KKTBlocks`.
        certified: whether the derivative is that of an exact solution. If not, no active set passed the check, and
            it is that of the last interior point.
        margin: the smallest of max(slack, multiplier) over the inequalities, each relative to its typical size.
            Near zero, the solution is at a kink.
    """

    steps: Int[Array, ""]
    primal_residual: Float[Array, ""]
    dual_residual: Float[Array, ""]
    certified: Bool[Array, ""]
    margin: Float[Array, ""]


class Solution(eqx.Module):
    """The result of `solve`. `x`, `z`, `nu`, `lam` and `value` are differentiable.

    Attributes:
        x: the primal variables, with a leading axis of blocks. Several families mirror `Problem.blocks`.
        z: all local variables: a `Local` for convex and QP blocks, the user's own pytree for `KKTBlocks`.
        nu: the multipliers of the coupling equalities.
        lam: the multipliers of the coupling inequalities.
        value: the optimal objective, with the barrier under smoothing. None if a family has no objective.
        ok: whether the forward solve succeeded.
        status: why it ended.
        stats: steps, residuals and the state of the active set.
    """

    x: PyTree
    z: PyTree
    nu: Float[Array, " eq"]
    lam: Float[Array, " ineq"]
    value: Float[Array, ""] | None
    ok: Bool[Array, ""]
    status: Status
    stats: Stats
