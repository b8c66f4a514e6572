"""Convex blocks whose corners are lifted. The solver sees the new variables and their rows, and the user does not."""

from dataclasses import fields, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Shaped

from .._problem.arrangement import Run
from .._problem.families import AbstractFamily, FunctionFamily
from .._problem.lowering import Lowered
from .._problem.packing import entries, ravel, split
from .._problem.traced import Traced
from .._schur.epigraphs import Clusters
from .._solution import Local
from .function import Lifted
from .plan import LiftingPlan, plan


class _WithLoose(NamedTuple):
    """In place of a family's `params`."""

    params: PyTree
    loose: Bool[Array, "N added"]


class LiftedFamily(FunctionFamily):
    """Its fields are those of the user's family, but `sizes`, `runs` and its methods count what was added."""

    @property
    def plan(self) -> LiftingPlan:
        found = _plan(self)
        assert found is not None
        return found

    @property
    def sizes(self) -> tuple[int, int, int]:
        n, eq, _ = self.given_sizes
        return n + self.plan.added, eq, len(self.plan.order)

    @property
    def runs(self) -> tuple[Run, ...]:
        return *super().runs, *self.plan.runs

    @property
    def clusters(self) -> Clusters | None:
        return self.plan.clusters

    def start(self) -> Float[Array, "1 n"]:
        return self._padded(super().start(), 0)

    def bound(self, name: str) -> Float[Array, "#N n"] | None:
        bound = super().bound(name)
        return None if bound is None else self._padded(bound, -jnp.inf if name == "lower" else jnp.inf)

    def cost(self, p: PyTree, x: Float[Array, " n"]) -> Float[Array, ""]:
        return ravel(self._evaluated(0, p, x).result, self.dtype)[0]

    def constraints(self, p: PyTree, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Float[Array, " r"]]:
        objective, ineq, coupling = (self._evaluated(which, p, x) for which in range(3))
        eq, coupling_eq = (function and function(*self._arguments(p, x)) for function in (self.rows[0], self.terms[0]))
        given = ineq.result if self.arrangement is None else self.arrangement.rows(ineq.result, self.dtype, sign=-1)
        natural = ravel([given, objective.rows, ineq.rows, coupling.rows], self.dtype)
        rows = ravel([eq, entries(natural, self.plan.order)], self.dtype)
        return rows, ravel([coupling_eq, coupling.result], self.dtype)

    def loosened(self, loose: Bool[Array, "N added"]) -> Self:
        """With each corner itself in place of its new variable where that is `loose`, except in its own rows."""
        return replace(self, params=_WithLoose(self.params, loose))

    def tightened(self, x: Float[Array, "N n"]) -> Float[Array, "N n"]:
        """With each new variable on its corner."""

        def corners(p: PyTree, x: Float[Array, " n"]) -> Float[Array, " n"]:
            p = _WithLoose(p, jnp.ones(self.plan.added, bool))
            values = ravel([self._evaluated(which, p, x).values for which in range(3)], self.dtype)
            return x.at[self.x.size + self.plan.places].set(values)

        return self.each(corners, x)

    def largest_of_own(self, values: Shaped[Array, "N m"]) -> Shaped[Array, "N added"]:
        """For each new variable the largest value in the local rows that bound it, and at least zero."""
        return self._by_owner(values, 0).max(values)[:, :-1]

    def in_own_rows(self, values: Shaped[Array, "N added"]) -> Shaped[Array, "N m"]:
        """Each new variable's value in the local rows that bound it, and zero in the user's."""
        return jnp.pad(values, ((0, 0), (0, 1)))[:, self._owners]

    def winners(self, slack: Float[Array, "N m"], held: Bool[Array, "N m"]) -> tuple[Array, Array]:
        """The local rows of the new variables that no `held` row bounds, and for each of these its tightest row."""
        owners, number = self._owners, jnp.broadcast_to(jnp.arange(slack.shape[1]), slack.shape)
        loose = (owners >= 0)[None] & ~self._by_owner(held, False).max(held)[:, owners]
        least = slack == self._by_owner(slack, jnp.inf).min(slack)[:, owners]
        first = self._by_owner(number, len(owners)).min(jnp.where(least, number, len(owners)))[:, owners]
        return loose, loose & (number == first)

    def unravel(self, flat: Float[Array, "N size"]) -> Local:
        (n, eq, ineq), (own, _, given) = self.sizes, self.given_sizes
        x, equalities, rows, lower, upper = split(flat, [n, eq, ineq, n, n])
        rows = entries(rows, np.argsort(self.plan.order)[:given])
        return super().unravel(jnp.concatenate([x[:, :own], equalities, rows, lower[:, :own], upper[:, :own]], axis=1))

    def completed(self, z: Float[Array, "N given"], known: Bool[Array, "N given"]) -> tuple[Array, Array]:
        (n, eq, ineq), order = self.given_sizes, self.plan.order

        def widened(flat: Array) -> list[Array]:
            x, equalities, rows, *bounds = split(flat, [n, eq, ineq, n, n])
            rows = entries(jnp.pad(rows, ((0, 0), (0, len(order) - ineq))), order)
            return [self._padded(x, 0), equalities, rows, *(self._padded(bound, 0) for bound in bounds)]

        x, *multipliers = widened(z)
        return jnp.concatenate([self.tightened(x), *multipliers], axis=1), jnp.concatenate(widened(known), axis=1)

    @property
    def _owners(self) -> np.ndarray:
        return np.append(np.full(self.sizes[1], -1), self.plan.owners)

    def _by_owner(self, like: Array, start: float) -> Any:
        """Where each local row goes in an array over the new variables. The user's rows go to one further place."""
        return jnp.full((len(like), self.plan.added + 1), start, like.dtype).at[:, self._owners]

    def _padded(self, x: Array, value: float) -> Array:
        return jnp.concatenate([x, jnp.full((len(x), self.plan.added), value, x.dtype)], axis=1)

    def _arguments(self, p: PyTree, x: Float[Array, " n"]) -> tuple[PyTree, PyTree]:
        """Those of the user's functions."""
        return self.x.unravel(x[: self.x.size]), p.params if isinstance(p, _WithLoose) else p

    def _evaluated(self, which: int, p: PyTree, x: Float[Array, " n"]) -> Lifted:
        """One of the plan's functions."""
        functions, traced, arguments = self.plan.functions, _liftable(self)[which], self._arguments(p, x)
        if traced is None or (function := functions[which]) is None:
            return Lifted(traced and traced(*arguments), [], [])
        first = sum(earlier.size for earlier in functions[:which] if earlier)
        places = self.plan.places[first : first + function.size]
        loose = entries(p.loose, places) if isinstance(p, _WithLoose) else None
        return function([*jax.tree.leaves(arguments), *traced.closure], entries(x, self.x.size + places), loose)


def lifted(problem: Lowered) -> Lowered:
    """The same convex problem, with the corners of its functions lifted where they can be."""
    return replace(problem, families=tuple(map(_lifted, problem.families)))


def _lifted(family: AbstractFamily) -> AbstractFamily:
    if not isinstance(family, FunctionFamily) or (found := _plan(family)) is None:
        return family
    given = {field.name: getattr(family, field.name) for field in fields(family)}
    return replace(LiftedFamily(**given), quadratic=found.quadratic, separable=found.separable)


def _liftable(family: FunctionFamily) -> tuple[Traced | None, ...]:
    return family.objective, family.rows[1], family.terms[1]


def _plan(family: FunctionFamily) -> LiftingPlan | None:
    groups = _liftable(family), (family.rows[0], family.terms[0])
    programs, equalities = (tuple(function and function.program for function in group) for group in groups)
    return plan(programs, equalities, len(family.x.shapes), family.given_sizes, family.dtype)
