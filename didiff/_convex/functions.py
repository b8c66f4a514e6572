"""The values and derivatives of one convex family, for all its blocks at once."""

import abc
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics.loop import traced_once
from .._numerics.tolerances import Tolerances
from .._problem.families import AbstractFamily, FunctionFamily
from .._problem.packing import split, stack_rows
from .._schur.derivatives import Derivatives
from .._schur.epigraphs import Clusters, Epigraphs

Variables = Float[Array, "N n"]
Multipliers = tuple[Float[Array, "N m"], Float[Array, "#N r"]]  # of the local rows, and of the coupling rows


class AbstractFunctions(eqx.Module):
    """The objective, the rows and the bounds. `x0` is the user's start, which may lie outside the bounds."""

    x0: Float[Array, "1 n"]
    lower: Float[Array, "#N n"] | None
    upper: Float[Array, "#N n"] | None

    @abc.abstractmethod
    def objective(self, x: Variables) -> Float[Array, " N"]:
        """Each block's cost."""

    @abc.abstractmethod
    def constraints(self, x: Variables) -> tuple[Float[Array, "N m"], Float[Array, "N r"]]:
        """The local rows and the coupling terms, equalities first."""

    @abc.abstractmethod
    def slopes(self, x: Variables, y: Multipliers) -> tuple[Variables, Variables]:
        """The gradient of the objective, and that of the rows weighted by their multipliers."""

    @abc.abstractmethod
    def derivatives(self, x: Variables, y: Multipliers) -> Derivatives:
        """The Hessian of the Lagrangian and the Jacobians of the rows."""

    def box(self, shape: tuple[int, ...]) -> tuple[Variables, Variables]:
        """Both bounds, broadcast against a shape, and infinite where there is none."""
        lower = -jnp.inf if self.lower is None else self.lower
        upper = jnp.inf if self.upper is None else self.upper
        low, high = (jnp.broadcast_shapes(shape, jnp.shape(bound)) for bound in (lower, upper))
        return jnp.full(low, lower, self.x0.dtype), jnp.full(high, upper, self.x0.dtype)

    def start(self, count: int) -> Variables:
        return moved_inside(self.x0, *self.box((count, self.x0.shape[1])))


class Quadratic(AbstractFunctions):
    """A quadratic objective and affine rows: constant `matrices`, and the values at x = 0."""

    matrices: Derivatives
    q: Float[Array, "#N n"]
    rows: Float[Array, "#N m"]
    terms: Float[Array, "#N r"] | None = None

    def objective(self, x: Variables) -> Array:
        return jnp.sum(x * (self.matrices.hvp(x) / 2 + self.q), axis=1)

    def constraints(self, x: Variables) -> tuple[Array, Array]:
        terms = self.matrices.terms(x)
        return self.matrices.rows(x) + self.rows, terms if self.terms is None else terms + self.terms

    def slopes(self, x: Variables, y: Multipliers) -> tuple[Variables, Variables]:
        return self.matrices.hvp(x) + self.q, self.matrices.reaction(*y)

    def derivatives(self, x: Variables, y: Multipliers) -> Derivatives:
        return self.matrices

    def at_origin(self, count: int) -> list[Array]:
        """The gradient, the local rows and the coupling terms at x = 0."""
        terms = jnp.zeros(self.matrices.coupling.shape[:2], self.q.dtype) if self.terms is None else self.terms
        return [jnp.broadcast_to(part, (count, part.shape[1])) for part in (self.q, self.rows, terms)]


class Smooth(AbstractFunctions):
    """The user's functions, differentiated by JAX. If `dropped`, the objective has no part in the derivatives."""

    family: FunctionFamily
    dropped: Bool[Array, ""] | None = None

    @traced_once
    def objective(self, x: Variables) -> Array:
        return self.family.each(self.family.cost, self._inside(x))

    @traced_once
    def constraints(self, x: Variables) -> tuple[Array, Array]:
        return self.family.each(self.family.constraints, self._inside(x))

    @traced_once
    def slopes(self, x: Variables, y: Multipliers) -> tuple[Variables, Variables]:
        return self.family.each(self._slopes, self._inside(x), *y)

    @traced_once
    def derivatives(self, x: Variables, y: Multipliers) -> Derivatives:
        found = self.family.each(self._derivatives, self._inside(x), *y)
        if self.lower is None or self.upper is None:
            return found
        # A variable that is fixed at the edge of its domain may have infinite curvature, which does not matter.
        fixed, hessian = (self.lower >= self.upper)[:, : found.local.shape[2]], found.hessian
        fixed = fixed if hessian.ndim == 2 else fixed[:, :, None] | fixed[:, None, :]
        return replace(found, hessian=jnp.where(fixed & ~jnp.isfinite(hessian), 0, hessian))

    def expanded(self, count: int) -> Quadratic:
        """The same functions as arrays, if its family is quadratic."""
        family, (n, eq, ineq) = self.family, self.family.sizes
        x, *y = (jnp.zeros((count, size), family.dtype) for size in (n, eq + ineq, sum(family.widths)))
        matrices, q = family.each(self._derivatives, x, *y), family.each(self._slopes, x, *y)[0]
        return Quadratic(self.x0, self.lower, self.upper, matrices, q, *family.each(family.constraints, x))

    def affine_slopes(self, x: Variables) -> Float[Array, "N rows n"]:
        """The Jacobian of what must be affine: the local and the coupling equalities, and the cones."""
        local, terms = self.family.each(partial(self._dense_slopes, jax.jacfwd), self._inside(x))
        cones = local[:, local.shape[1] - sum(run.rows for run in self.family.runs) :]
        return stack_rows([local[:, : self.family.sizes[1]], cones, terms[:, : self.family.widths[0]]])

    def _slopes(self, p: PyTree, x: Array, *y: Array) -> tuple[Array, Array]:
        (reaction,) = jax.vjp(lambda x: self.family.constraints(p, x), x)[1](y)
        slope = jax.grad(self.family.cost, 1)(p, x)
        return slope if self.dropped is None else jnp.where(self.dropped, 0, slope), reaction

    def _derivatives(self, p: PyTree, x: Array, *y: Array) -> Derivatives:
        dense, whole = self._dense(x)

        def slope(dense: Array) -> Array:
            return jnp.add(*self._slopes(p, whole(dense), *y))[: len(dense)]

        separable, clusters = self.family.separable, self.family.clusters
        hessian = jax.jvp(slope, [dense], [jnp.ones_like(dense)])[1] if separable else jax.jacfwd(slope)(dense)
        jacobian = jax.jacrev if 0 < 2 * sum(map(len, y)) < len(dense) else jax.jacfwd
        epigraphs = None if clusters is None else _epigraphs(partial(self.family.constraints, p), x, clusters)
        return Derivatives(hessian, *self._dense_slopes(jacobian, p, x), epigraphs=epigraphs)

    def _dense_slopes(self, jacobian: Callable, p: PyTree, x: Array) -> tuple[Array, Array]:
        dense, whole = self._dense(x)
        return jacobian(lambda dense: self.family.constraints(p, whole(dense)))(dense)

    def _dense(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """One block's variables before its clusters, and the function that appends these."""
        if self.family.clusters is None:
            return x, lambda dense: dense
        dense, t = jnp.split(x, [len(x) - self.family.clusters.size])
        return dense, lambda dense: jnp.concatenate([dense, t])

    def _inside(self, x: Variables) -> Variables:
        """x held a hair inside its bounds, with the derivative of x itself. A fixed variable stays at its value."""
        if self.lower is None and self.upper is None:
            return x
        lower, upper = self.box(x.shape)
        half = (upper - lower) / 2
        held = jnp.clip(x, lower + jnp.fmin(half, clearance(lower)), upper - jnp.fmin(half, clearance(upper)))
        return lax.stop_gradient(held) + (x - lax.stop_gradient(x))


def _epigraphs(constraints: Callable[[Array], tuple[Array, Array]], x: Array, clusters: Clusters) -> Epigraphs:
    """One block's slopes. A short row touches one cluster, so a move of the same variable in all gives a column."""
    dense, t = jnp.split(x, [len(x) - clusters.size])

    def rows(t: Array) -> tuple[Array, Array, Array]:
        local, terms = constraints(jnp.concatenate([dense, t]))
        _, long, short = split(local, [clusters.kept - clusters.long, clusters.long, len(local) - clusters.kept])
        return short, long, terms

    short = jax.jacfwd(lambda move: rows(t + jnp.tile(move, clusters.count))[0])(jnp.zeros(clusters.width, x.dtype))
    long, coupling = jax.jacrev(lambda t: rows(t)[1:])(t)
    return Epigraphs(short, long, coupling, clusters)


def moved_inside(x0: Array, lower: Array, upper: Array) -> Array:
    """`x0`, with every entry that is not strictly inside its bounds moved well inside."""
    lower, upper = lax.stop_gradient((lower, upper))

    def depth(bound: Array) -> Array:
        return jnp.minimum((upper - lower) / 2, jnp.maximum(1, jnp.abs(bound) / 100))

    x = jnp.where(x0 >= upper - clearance(upper), upper - depth(upper), x0)
    return jnp.where(x0 <= lower + clearance(lower), lower + depth(lower), x)


def clearance(bound: Array) -> Array:
    """How near to a bound a function may be evaluated."""
    small = Tolerances(bound)
    return jnp.where(jnp.isfinite(bound), 2 * small.eps * jnp.abs(bound), 0) + small.rigid


def functions_of(family: AbstractFamily) -> AbstractFunctions:
    """A convex family as a differentiable function of its data."""
    if isinstance(family, FunctionFamily):
        return Smooth(family.start(), family.bound("lower"), family.bound("upper"), family)
    p = family.params
    n = p["q"].shape[1]

    def stacked(names: str, *trailing: int) -> Array:
        return stack_rows([p.get(name, jnp.zeros((1, 0, *trailing), family.dtype)) for name in names])

    P = p["P"] if p["P"].ndim == 2 else (p["P"] + p["P"].mT) / 2
    matrices = Derivatives(P, stacked("AG", n), stacked("HF", n))
    return Quadratic(jnp.zeros((1, n), family.dtype), p.get("lower"), p.get("upper"), matrices, p["q"], -stacked("bh"))
