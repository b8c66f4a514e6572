"""The derivative rule.

The solution u satisfies residual(problem, u) = 0, so by the implicit function theorem

    (d residual / d u) du = -(d residual / d problem) dproblem.

The matrix on the left is solved through its Schur complement on the coupling rows. The rule calls itself for u, and
gives JAX the true matrix beside its factors, so that it can be differentiated again to any order.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._devices.lapack import with_serial_lapack
from .._numerics.errors import raise_if
from .._problem.lowering import Lowered
from .._schur.coupling.base import AbstractCoupling
from .._schur.refine import Vector
from .optimum import AbstractOptimum

FAILED = "The problem was solved, but the linear solve for its derivative did not converge. "


@eqx.filter_custom_jvp
def forward_mode(problem: Lowered, found: AbstractOptimum, coupling: AbstractCoupling | None, *, throw: bool) -> Vector:
    """The solution that was found, as a differentiable function of the problem."""
    return found.u


@forward_mode.def_jvp
def _tangent(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Vector, Vector]:
    problem, found, coupling = primals
    u = forward_mode(problem, found, coupling, throw=throw)
    _, drift = eqx.filter_jvp(lambda problem: found.residual(problem, u), (problem,), tangents[:1])
    if drift is None:
        return u, jnp.zeros_like(u)
    graph = problem.graph
    system = with_serial_lapack(graph, partial(found.system, coupling))

    def multiply(du: Vector) -> Vector:
        return jax.jvp(partial(found.residual, problem), [u], [du])[1]

    def solve(_: Any, rhs: Vector, transpose: bool) -> Vector:
        # The cotangent of what every device has a copy of is the sum over the copies.
        copies = found.replicated() if transpose and graph.axis is not None else []
        for part in copies:
            rhs = rhs.at[part].set(graph.sum(rhs[part]))
        du, ok = system.solve(jnp.where(found.ok, rhs, 0), transpose)
        for part in copies:
            du = du.at[part].divide(graph.devices)
        if throw:
            return raise_if(du, found.ok & ~ok, [FAILED + system.elimination.coupling.advice])
        return jnp.where(ok, du, jnp.nan)

    forward, backward = (partial(solve, transpose=transpose) for transpose in (False, True))
    if system.is_symmetric and found.is_stationary_point and graph.axis is None:  # This halves the tracing.
        return u, lax.custom_linear_solve(multiply, -drift, forward, symmetric=True)
    return u, lax.custom_linear_solve(multiply, -drift, forward, backward)


@eqx.filter_custom_vjp
def reverse_mode(problem: Lowered, found: AbstractOptimum, coupling: AbstractCoupling | None, *, throw: bool) -> Vector:
    """As `forward_mode`, but the derivative's equations are set up only in the backward pass."""
    return found.u


@reverse_mode.def_fwd
def _forward_pass(perturbed: PyTree, *args: Any, throw: bool) -> tuple[Vector, None]:
    return forward_mode(*args, throw=throw), None


@reverse_mode.def_bwd
def _backward_pass(_: None, cotangent: Vector, perturbed: PyTree, problem: Lowered, *args: Any, throw: bool) -> PyTree:
    varied, rest = eqx.partition(problem, perturbed)
    u, pull_back = jax.vjp(lambda varied: forward_mode(eqx.combine(varied, rest), *args, throw=throw), varied)
    return pull_back(jnp.zeros_like(u) if cotangent is None else cotangent)[0]


def gated(ok: Bool[Array, ""], tree: PyTree) -> PyTree:
    """The same values, through which no derivative passes unless `ok`: not even a NaN."""
    return jax.tree.map(lambda x: jnp.where(ok, x, lax.stop_gradient(x)) if eqx.is_inexact_array(x) else x, tree)
