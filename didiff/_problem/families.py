"""Families as the solvers receive them: functions traced, shapes known, and nothing but arrays for leaves."""

import abc
from dataclasses import replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._schur.epigraphs import Clusters
from .._solution import Local
from .arrangement import Arrangement, Run
from .corners import rounded
from .packing import Packing, ravel
from .sharing import Shared
from .traced import Traced


class AbstractFamily(eqx.Module):
    """Attributes:
    params: what differs between blocks. A leading axis of 1 marks what all blocks share.
    z: one block's variables and local multipliers.
    widths: the number of one block's terms in the coupling equalities and inequalities.
    """

    params: PyTree
    z: Packing = eqx.field(static=True)
    widths: tuple[int, int] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    @abc.abstractmethod
    def primal(self, z: PyTree) -> PyTree:
        """All blocks' x."""

    def unravel(self, flat: Float[Array, "N size"]) -> PyTree:
        """All blocks' z, as the user sees it."""
        return self.z.unravel(flat)

    def completed(self, z: Float[Array, "N given"], known: Bool[Array, "N given"]) -> tuple[Array, Array]:
        """The solver's z from the user's, and which of its entries were given."""
        return z, known

    def cast(self) -> Self:
        """With the parameters in the family's dtype."""
        params = jax.tree.map(lambda leaf: jnp.asarray(leaf, parameter_dtype(leaf, self.dtype)), self.params)
        return replace(self, params=params)

    def each(self, function: Any, *arrays: Array) -> Any:
        """`function(p, *entries)` for every block. The first array has an entry for each, others may be shared."""
        count = len(arrays[0])
        shared = jax.tree.map(lambda leaf: len(leaf) != count, (self.params, *arrays))
        inputs = jax.tree.map(lambda leaf, one: leaf[0] if one else leaf, (self.params, *arrays), shared)
        return jax.vmap(function, jax.tree.map(lambda one: None if one else 0, shared))(*inputs)


class AbstractConvexFamily(AbstractFamily):
    """A family whose `z` is a `Local`. If it has cones, `z.ineq` is a vector in the order of its `arrangement`."""

    arrangement: Arrangement | None = eqx.field(static=True, default=None, kw_only=True)
    shared: Shared = eqx.field(static=True, default=(), kw_only=True)

    @property
    def runs(self) -> tuple[Run, ...]:
        return () if self.arrangement is None else self.arrangement.runs

    def unravel(self, flat: Float[Array, "N size"]) -> Local:
        z = self.z.unravel(flat)
        return z if self.arrangement is None else replace(z, ineq=jax.vmap(self.arrangement.tree)(z.ineq))

    def primal(self, z: Local) -> PyTree:
        return z.x

    @property
    def x(self) -> Packing:
        return Packing.of(self.z.abstract(self.dtype).x)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The number of one block's variables, equalities and inequalities, as the solver has them."""
        return self.given_sizes

    @property
    def given_sizes(self) -> tuple[int, int, int]:
        """The same, as the user wrote them."""
        z = self.z.abstract(self.dtype)
        return Packing.of(z.x).size, Packing.of(z.eq).size, Packing.of(z.ineq).size


class QPFamily(AbstractConvexFamily):
    """`params` is the dict of the arrays that were given, with the values of a `Diagonal` as `P`."""

    def cast(self) -> Self:
        n = self.sizes[0]
        params = {key: jnp.array(leaf, self.dtype, ndmin=2) for key, leaf in self.params.items()}
        given = [key for key in ("lower", "upper") if key in params]
        bounds = {key: jnp.broadcast_to(params[key], (len(params[key]), n)) for key in given}
        return replace(self, params=params | bounds)


class FunctionFamily(AbstractConvexFamily):
    """Convex blocks. Each flag is true where the jaxprs prove it, and so may be false although it holds.

    Attributes:
        quadratic: the Hessian of the Lagrangian is constant.
        separable: it is diagonal.
        affine_equalities: `eq` and `coupling_eq` are affine in x.
        affine_cones: so are the arguments of the cones.
    """

    x0: PyTree
    objective: Traced
    rows: tuple[Traced | None, Traced | None]
    terms: tuple[Traced | None, Traced | None]
    lower: Traced | PyTree
    upper: Traced | PyTree
    quadratic: bool = eqx.field(static=True)
    separable: bool = eqx.field(static=True)
    affine_equalities: bool = eqx.field(static=True)
    affine_cones: bool = eqx.field(static=True)

    @property
    def clusters(self) -> Clusters | None:
        """The last of the variables, if they stand for corners and are eliminated apart."""
        return None

    def start(self) -> Float[Array, "1 n"]:
        return ravel(self.x0, self.dtype)[None]

    def cost(self, p: PyTree, x: Float[Array, " n"]) -> Float[Array, ""]:
        return ravel(self.objective(self.x.unravel(x), p), self.dtype)[0]

    def constraints(self, p: PyTree, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Float[Array, " r"]]:
        """One block's local rows and coupling terms, equalities first."""
        tree = self.x.unravel(x)
        eq, ineq = (None if function is None else function(tree, p) for function in self.rows)
        if self.arrangement is not None:
            ineq = self.arrangement.rows(ineq, self.dtype, sign=-1)
        return ravel([eq, ineq], self.dtype), _joined(self.terms, self.dtype, tree, p)

    def bound(self, name: str) -> Float[Array, "#N n"] | None:
        bound, missing = getattr(self, name), -jnp.inf if name == "lower" else jnp.inf
        if isinstance(bound, Traced):
            return jax.vmap(lambda p: self.x.spread(name, bound(p), missing, self.dtype))(self.params)
        return None if bound is None else self.x.spread(name, bound, missing, self.dtype)[None]


class ResidualFamily(AbstractFamily):
    """Blocks given by their optimality conditions."""

    z0: PyTree
    conditions: Traced
    select: Traced | None
    objective: Traced | None
    terms: tuple[Traced | None, Traced | None]

    def primal(self, z: PyTree) -> PyTree:
        return z if self.select is None else jax.vmap(self.select)(z)

    def cost(self, p: PyTree, z: Float[Array, " k"]) -> Float[Array, ""]:
        assert self.objective is not None
        return ravel(self.objective(self.z.unravel(z), p), self.dtype)[0]

    def residual(
        self, p: PyTree, z: Float[Array, " k"], y: Float[Array, " r"], radius: Array | None = None
    ) -> tuple[Array, Array]:
        """One block's residual, with its corners rounded if a `radius` is given, and its coupling terms."""
        tree, (nu, lam) = self.z.unravel(z), jnp.split(y, self.widths[:1])
        conditions = self.conditions if radius is None else partial(rounded, self.conditions, radius)
        return ravel(conditions(tree, p, nu, lam), self.dtype), _joined(self.terms, self.dtype, tree, p)


def parameter_dtype(leaf: Array, dtype: Any) -> Any:
    """Integer parameters stay integers, since they may be indices."""
    return dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype


def _joined(functions: tuple[Traced | None, ...], dtype: Any, *args: PyTree) -> Array:
    return ravel([function(*args) for function in functions if function is not None], dtype)
