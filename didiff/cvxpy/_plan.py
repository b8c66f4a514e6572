"""From the parameter vector to a `Problem`, and from its solution to flat vectors, in pure JAX.

Each field that is marked `Data` holds a `SparseMap` in a plan, and an array once the plan is evaluated. Its leading
axis is over the blocks, or is of length one if they all have the same.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import didiff as dd

from ._cones import as_cone, as_rows, with_domain
from ._maps import SparseMap
from ._pattern import Sort
from ._program import CONES, Kind

Data = Any

FUNCTIONS: dict[Kind, Callable[[Array], Array]] = {
    Kind.SQUARE: jnp.square,
    Kind.LOG: lambda s: -jnp.log(s),
    Kind.ENTROPY: lambda s: s * jnp.log(s),
    Kind.EXP: jnp.exp,
    Kind.LOGISTIC: jax.nn.softplus,
    Kind.INVERSE: jnp.reciprocal,
}


class RowGroup(eqx.Module):
    """A block's rows of one sort, with their weights if they are terms, and otherwise None."""

    matrix: Data
    offset: Data
    weight: Data
    sort: Sort = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, " rows"]:
        return self.matrix @ x + self.offset

    def cost(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return jnp.sum(self.weight * FUNCTIONS[self.sort.kind](self(x)))

    def constraint(self, x: Float[Array, " n"]) -> Any:
        if self.sort.kind not in CONES:
            return -self(x)
        rows, offset, varies = (
            part.reshape(-1, self.sort.size) for part in (self(x), self.offset, jnp.any(self.matrix != 0, axis=1))
        )
        return as_cone(self.sort, with_domain(self.sort, rows, offset == jnp.inf, varies))

    def multipliers(self, found: Any) -> Array:
        return as_rows(self.sort, found) if self.sort.kind in CONES else found


class Elementwise(eqx.Module):
    """Terms in one variable each, as layers over the variables from `start` on. Their Hessian is plainly diagonal."""

    slope: Data
    offset: Data
    weight: Data
    kind: Kind = eqx.field(static=True)
    start: int = eqx.field(static=True)

    def cost(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        variables = x[self.start : self.start + self.slope.shape[1]]
        return jnp.sum(self.weight * FUNCTIONS[self.kind](self.slope * variables[None] + self.offset))

    def defined_at(self, lower: Float[Array, "#N n"], upper: Float[Array, "#N n"]) -> "Elementwise":
        """With 1 log 1 in place of each 0 log 0 that the bounds force, as they do in a masked softmax."""
        lower, upper = (bound[:, None, self.start : self.start + self.slope.shape[2]] for bound in (lower, upper))
        forced = (lower == upper) & (self.slope * upper + self.offset == 0)
        return replace(self, slope=jnp.where(forced, 0, self.slope), offset=jnp.where(forced, 1, self.offset))


class Block(eqx.Module):
    """The data of a family, or of one of its blocks. `quadratic` is P or its diagonal.

    The bounds are kept as the offsets of their rows, so `lower` is minus the lower bound.
    """

    linear: Data
    quadratic: Data | None
    terms: tuple[RowGroup | Elementwise, ...]
    eq: RowGroup | None
    ineq: tuple[RowGroup, ...]
    lower: Data | None
    upper: Data | None
    coupling_eq: Data | None
    coupling_ineq: Data | None

    def cost(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        total = jnp.sum(self.linear * x)
        if self.quadratic is not None:
            total += jnp.sum(self.quadratic * x**2 if self.quadratic.ndim == 1 else x * (self.quadratic @ x)) / 2
        return sum((term.cost(x) for term in self.terms), total)

    def with_entropy_at_zero(self) -> "Block":
        """The same family, in which an entropy may be held at the edge of its domain."""
        if self.lower is None or self.upper is None:
            return self
        terms = tuple(
            term.defined_at(-self.lower, self.upper)
            if isinstance(term, Elementwise) and term.kind == Kind.ENTROPY
            else term
            for term in self.terms
        )
        return replace(self, terms=terms)


class ParameterTable:
    """An array of integers that can be a static argument of `jit`."""

    def __init__(self, array: np.ndarray):
        self.array = array
        self.identity = (array.shape, array.dtype, array.tobytes())  # also for the key of a kept program

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ParameterTable) and self.identity == other.identity


class Family(eqx.Module):
    """Blocks of one shape, whose last `shared` variables are the shared ones."""

    data: Block
    shared: int = eqx.field(static=True)
    eq_rows: ParameterTable | None = eqx.field(static=True)
    ineq_rows: ParameterTable | None = eqx.field(static=True)

    def blocks(self) -> dd.ConvexBlocks:
        """The family as `solve` takes it, once it is evaluated."""
        data = self.data.with_entropy_at_zero()
        count, size = data.linear.shape
        params, common = eqx.partition(data, lambda array: len(array) == count)
        common = jax.tree.map(lambda array: array[0], common)

        def function(present: Any, of_block: Callable[..., Any]) -> Callable[..., Any] | None:
            return None if present is None else lambda *args: of_block(eqx.combine(args[-1], common), *args[:-1])

        return dd.ConvexBlocks(
            lambda x, p: eqx.combine(p, common).cost(x),
            jnp.zeros(size, data.linear.dtype),
            params,
            eq=function(data.eq, lambda block, x: block.eq.constraint(x)),
            ineq=function(data.ineq or None, lambda block, x: [rows.constraint(x) for rows in block.ineq]),
            lower=function(data.lower, lambda block: -block.lower),
            upper=function(data.upper, lambda block: block.upper),
            coupling_eq=function(data.coupling_eq, lambda block, x: -(block.coupling_eq @ x)),
            coupling_ineq=function(data.coupling_ineq, lambda block, x: -(block.coupling_ineq @ x)),
            eq_rows=None if self.eq_rows is None else self.eq_rows.array,
            ineq_rows=None if self.ineq_rows is None else self.ineq_rows.array,
            shared=np.arange(size) >= size - self.shared if self.shared else None,
        )

    def multipliers(self, z: dd.Local) -> list[Array]:
        """Those of the bounds, the equalities, and each sort of inequality and cone."""
        ineq = [rows.multipliers(z.ineq[index]) for index, rows in enumerate(self.data.ineq)]
        return [z.lower, z.upper, z.eq, *ineq]


class Plan(eqx.Module):
    """All families, the offsets of the coupling rows, and the constant in the objective."""

    families: tuple[Family, ...]
    eq_rhs: Data | None
    ineq_rhs: Data | None
    constant: Data

    def problem(self, parameters: Float[Array, " slots"]) -> dd.Problem:
        """The problem at these parameters."""
        plan = jax.tree.map(lambda part: part(parameters), self, is_leaf=lambda part: isinstance(part, SparseMap))
        # Or XLA would work through the constant matrices while it compiles, which is slow.
        plan = jax.lax.optimization_barrier(plan)
        return dd.Problem([family.blocks() for family in plan.families], eq_rhs=plan.eq_rhs, ineq_rhs=plan.ineq_rhs)

    def value(self, solution: dd.Solution, parameters: Float[Array, " slots"]) -> Float[Array, ""]:
        """The optimal value."""
        return solution.value + self.constant(parameters)[0]

    def primal(self, solution: dd.Solution) -> Float[Array, " variables"]:
        """The variables of all blocks."""
        return jnp.concatenate([x.ravel() for x in solution.x])

    def dual(self, solution: dd.Solution) -> Float[Array, " rows"]:
        """The multipliers of all blocks, and then of the coupling rows."""
        local = [part for family, z in zip(self.families, solution.z, strict=True) for part in family.multipliers(z)]
        return jnp.concatenate([part.ravel() for part in (*local, solution.nu, solution.lam)])
