"""One family of any kind as a residual G(z, p, nu, lam) with coupling terms, for all its blocks at once."""

import abc
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._convex.assumptions import shifted_pivots
from .._convex.functions import AbstractFunctions, functions_of
from .._convex.presolve import compare_bounds
from .._numerics.batched import add_diagonal, matvec
from .._numerics.tolerances import Tolerances
from .._problem.families import AbstractFamily, ResidualFamily
from .._problem.packing import ravel, split, stack_rows
from .._schur.general_factor import BlockJacobians
from .complementarity import complementarity

Blocks = Float[Array, "N k"]
Shares = Float[Array, "#N r"]


class AbstractResidual(eqx.Module):
    @abc.abstractmethod
    def start(self, count: int) -> Blocks:
        """The cold start."""

    @abc.abstractmethod
    def evaluate(self, z: Blocks, y: Shares) -> tuple[Blocks, Float[Array, "N r"]]:
        """The residual and the coupling terms."""

    @abc.abstractmethod
    def jacobians(self, z: Blocks, y: Shares) -> BlockJacobians:
        """Their derivatives."""

    @abc.abstractmethod
    def objective(self, z: Blocks) -> Float[Array, " N"] | None:
        """Each block's cost, if the family has one."""

    def rounded(self, radius: Array) -> "AbstractResidual":
        """With any corners of the residual rounded."""
        return self

    def completed(self, z: Blocks, known: Bool[Array, "N k"], earlier: Blocks) -> Blocks:
        """z with a start for the multipliers that are not known, from an `earlier` estimate."""
        return z

    def confined(self, old: Blocks, new: Blocks) -> Blocks:
        """A new z, kept where the family's functions can be evaluated."""
        return new

    def faults(self, z: Blocks, y: Shares) -> tuple[Array, Array]:
        """Whether the family is seen to be infeasible, and not convex."""
        return jnp.array(False), jnp.array(False)


class UserResidual(AbstractResidual):
    family: ResidualFamily
    radius: Array | None = None

    def rounded(self, radius: Array) -> AbstractResidual:
        return UserResidual(self.family, radius)

    def start(self, count: int) -> Blocks:
        return jnp.tile(ravel(self.family.z0, self.family.dtype), (count, 1))

    def evaluate(self, z: Blocks, y: Shares) -> tuple[Blocks, Array]:
        return self.family.each(partial(self.family.residual, radius=self.radius), z, y)

    def jacobians(self, z: Blocks, y: Shares) -> BlockJacobians:
        residual = partial(self.family.residual, radius=self.radius)
        (K, E), (C, _) = self.family.each(jax.jacfwd(residual, (1, 2)), z, y)
        return BlockJacobians(K, E, C)

    def objective(self, z: Blocks) -> Array | None:
        return None if self.family.objective is None else self.family.each(self.family.cost, z)


class ConvexResidual(AbstractResidual):
    """The optimality conditions of convex blocks. z is x, then the multipliers of the rows and of both bounds."""

    functions: AbstractFunctions
    sizes: tuple[int, int, int] = eqx.field(static=True)

    def start(self, count: int) -> Blocks:
        n, eq, ineq = self.sizes
        return jnp.pad(self.functions.start(count), ((0, 0), (0, eq + ineq + 2 * n)))

    def evaluate(self, z: Blocks, y: Shares) -> tuple[Blocks, Array]:
        x, rows, lower, upper = self._parts(z)
        gradient, reaction = self.functions.slopes(x, (rows, y))
        c, terms = self._constraints(x)
        return stack_rows([gradient + reaction - lower + upper, self._conditions(z[:, x.shape[1] :], c)]), terms

    def jacobians(self, z: Blocks, y: Shares) -> BlockJacobians:
        (count, k), n = z.shape, self.sizes[0]
        x, rows, _, _ = self._parts(z)
        derivatives, identity = self.functions.derivatives(x, (rows, y)), jnp.eye(n, dtype=z.dtype)[None]
        hessian = derivatives.hessian
        hessian = hessian[:, :, None] * identity if hessian.ndim == 2 else hessian
        J = stack_rows([derivatives.local, -identity, identity])
        c = self._constraints(x)[0]
        in_y, in_c = jax.grad(lambda y, c: self._conditions(y, c).sum(), (0, 1))(z[:, n:], c)
        own = add_diagonal(jnp.zeros((count, k - n, k - n), z.dtype), in_y)
        top = jnp.broadcast_to(stack_rows([hessian.mT, J]).mT, (count, n, k))
        K = stack_rows([top, jnp.concatenate([in_c[:, :, None] * J, own], axis=2)])
        C = jnp.broadcast_to(derivatives.coupling, (count, *derivatives.coupling.shape[1:]))
        C = jnp.pad(C, ((0, 0), (0, 0), (0, k - n)))
        return BlockJacobians(K, C.mT, C)

    def objective(self, z: Blocks) -> Array:
        return self.functions.objective(self._parts(z)[0])

    def completed(self, z: Blocks, known: Array, earlier: Blocks) -> Blocks:
        # Multipliers enter linearly, so all that matters is to give one to exactly the constraints that x touches.
        n, eq, _ = self.sizes
        x, rows, _, _ = self._parts(z)
        J = jnp.abs(self.functions.derivatives(x, (rows, jnp.zeros_like(self._constraints(x)[1]))).local)
        size = jnp.abs(x) + jnp.abs(x).mean()
        touched = -self._constraints(x)[0] <= Tolerances(z).touching * stack_rows([matvec(J, size), size, size])
        estimate = jnp.where(touched, jnp.where(earlier[:, n:] > 0, earlier[:, n:], 1), 0)
        return jnp.where(known, z, stack_rows([earlier[:, : n + eq], estimate[:, eq:]]))

    def confined(self, old: Blocks, new: Blocks) -> Blocks:
        x, (lower, upper) = self._parts(old)[0], self.functions.box(self._parts(old)[0].shape)
        if not hasattr(self.functions, "family") or self.functions.family.quadratic:
            return new
        inside = jnp.clip(self._parts(new)[0], lower + 0.01 * _finite(x - lower), upper - 0.01 * _finite(upper - x))
        return new.at[:, : self.sizes[0]].set(inside)

    def faults(self, z: Blocks, y: Shares) -> tuple[Array, Array]:
        x, rows, _, _ = self._parts(z)
        (lower, upper), derivatives = self.functions.box(x.shape), self.functions.derivatives(x, (rows, y))
        small = Tolerances(z)
        noise = jnp.broadcast_to(small.exact * jnp.abs(derivatives.curvature).mean() + small.rigid, x.shape)
        return compare_bounds(lower, upper)[1].any(), ~jnp.all(shifted_pivots(derivatives, noise) >= 0)

    def _parts(self, z: Blocks) -> list[Array]:
        n, eq, ineq = self.sizes
        return split(z, [n, eq + ineq, n, n])

    def _constraints(self, x: Array) -> tuple[Array, Array]:
        (rows, terms), (lower, upper) = self.functions.constraints(x), self.functions.box(x.shape)
        return stack_rows([rows, lower - x, x - upper]), terms

    def _conditions(self, y: Array, c: Array) -> Array:
        eq = self.sizes[1]
        return stack_rows([c[:, :eq], complementarity(y[:, eq:], -c[:, eq:])])


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def residual_of(family: AbstractFamily) -> AbstractResidual:
    if isinstance(family, ResidualFamily):
        return UserResidual(family)
    return ConvexResidual(functions_of(family), family.sizes)  # type: ignore[attr-defined]
