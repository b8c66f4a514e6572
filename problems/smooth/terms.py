"""Smooth convex functions that data choose, so that one compiled program serves them all.

A function of one block's x is

    linear.x + sum_t weight_t term_t(u_t) + pooled logsumexp(the mixtures' u),    u = (slope * x, mixture x) - shift.

So each variable has a term of its own, and a few more terms act on mixtures of the variables. `evaluate` is what didiff
is given. `expand` is the reference: NumPy, with derivatives that are written out.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit


class Term(NamedTuple):
    """A convex function of one number: as a user would write it, and its value, slope and curvature in NumPy."""

    traced: Callable
    expansion: Callable


def _huber(u):
    inside = np.abs(u) <= 1
    return np.where(inside, u**2 / 2, np.abs(u) - 0.5), u.clip(-1, 1), 1.0 * inside


LINEAR_TAILS = {
    "Huber": Term(lambda u: jnp.where(jnp.abs(u) <= 1, u**2 / 2, jnp.abs(u) - 0.5), _huber),
    "log cosh": Term(lambda u: jnp.logaddexp(u, -u), lambda u: (np.logaddexp(u, -u), np.tanh(u), np.cosh(u) ** -2)),
    "sqrt(1 + x^2)": Term(
        lambda u: jnp.sqrt(1 + u**2), lambda u: (np.hypot(1, u), u / np.hypot(1, u), np.hypot(1, u) ** -3)
    ),
    "softplus": Term(jax.nn.softplus, lambda u: (np.logaddexp(0, u), expit(u), expit(u) * expit(-u))),
}
WHOLE_LINE = LINEAR_TAILS | {
    "x^2": Term(lambda u: u**2 / 2, lambda u: (u**2 / 2, u, np.ones_like(u))),
    "x^4": Term(lambda u: u**4 / 4, lambda u: (u**4 / 4, u**3, 3 * u**2)),
    "exp": Term(jnp.exp, lambda u: (np.exp(u),) * 3),
}
# These are defined for positive numbers only. They act on single variables, which have a lower bound.
HALF_LINE = {
    "entropy": Term(lambda u: u * jnp.log(u), lambda u: (u * np.log(u), np.log(u) + 1, 1 / u)),
    "-log": Term(lambda u: -jnp.log(u), lambda u: (-np.log(u), -1 / u, u**-2)),
    "x^1.5": Term(lambda u: u**1.5, lambda u: (u**1.5, 1.5 * u**0.5, 0.75 * u**-0.5)),
    "-sqrt": Term(lambda u: -jnp.sqrt(u), lambda u: (-(u**0.5), -0.5 * u**-0.5, 0.25 * u**-1.5)),
}
TERMS = WHOLE_LINE | HALF_LINE
ABSENT = 0
CODES = {name: code for code, name in enumerate(TERMS, start=ABSENT + 1)}

# What an unused term is given in place of its argument. Every term is finite and smooth there.
HARMLESS = 0.5


class Functions(NamedTuple):
    """The data of the formula above. Leading axes make many functions. `code` holds `CODES`, or `ABSENT`."""

    code: np.ndarray  # (..., variables + mixtures)
    weight: np.ndarray  # (..., variables + mixtures)
    shift: np.ndarray  # (..., variables + mixtures)
    slope: np.ndarray  # (..., variables)
    mixture: np.ndarray  # (..., mixtures, variables)
    pooled: np.ndarray  # (...)
    linear: np.ndarray  # (..., variables)

    def rows(self, index: slice | np.ndarray) -> "Functions":
        """Some rows of every block, if the leading axes are (blocks, rows)."""
        return Functions(*(array[:, index] for array in self))


class Expansion(NamedTuple):
    """Each function's value and derivatives in its block's variables, with leading axes (blocks, rows)."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


@functools.partial(jax.jit, static_argnums=0)
def _chosen_derivative(order: int, code: jax.Array, u: jax.Array) -> jax.Array:
    """Entry by entry, what JAX makes of the derivative of that order of the term that `code` names."""
    result = jnp.zeros_like(u)
    for name, term in TERMS.items():
        chosen = code == CODES[name]
        derivative = term.traced
        for _ in range(order):
            derivative = jax.grad(derivative)
        result = jnp.where(chosen, jnp.vectorize(derivative)(jnp.where(chosen, u, HARMLESS)), result)
    return result


# With this rule a tangent passes through one product, and not through every term, so programs are far smaller.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _terms(order: int, code: jax.Array, u: jax.Array) -> jax.Array:
    return _chosen_derivative(order, code, u)


@_terms.defjvp
def _terms_jvp(order, primals, tangents):
    return _terms(order, *primals), _terms(order + 1, *primals) * tangents[1]


@jax.jit
def evaluate(functions: Functions, x: jax.Array) -> jax.Array:
    """The values at one block's x of functions with one leading axis."""
    u = jnp.concatenate([functions.slope * x[None], functions.mixture @ x], axis=1) - functions.shift
    terms = _terms(0, functions.code, u)
    pool = jax.nn.logsumexp(jnp.where(functions.pooled[:, None] > 0, u[:, len(x) :], HARMLESS), axis=1)
    return functions.linear @ x + jnp.sum(functions.weight * terms, axis=1) + functions.pooled * pool


def arguments(functions: Functions, x: np.ndarray) -> np.ndarray:
    """The u of functions with leading axes (blocks, rows), at an x of shape (blocks, variables)."""
    mixed = np.einsum("Nrmn,Nn->Nrm", functions.mixture, x)
    return np.concatenate([functions.slope * x[:, None], mixed], axis=-1) - functions.shift


def expand(functions: Functions, x: np.ndarray) -> Expansion:
    """The same functions to second order."""
    n = x.shape[1]
    u = arguments(functions, x)
    terms = np.zeros((3, *u.shape))
    for name, term in TERMS.items():
        chosen = functions.code == CODES[name]
        if chosen.any():
            terms[:, chosen] = term.expansion(u[chosen])
    values, slopes, curvatures = functions.weight * terms

    # Log-sum-exp has the softmax p as its gradient, and diag(p) - p p' as its Hessian.
    pool = np.logaddexp.reduce(u[..., n:], axis=-1)
    softmax = np.exp(u[..., n:] - pool[..., None])
    shares = functions.pooled[..., None] * softmax
    slopes[..., n:] += shares
    in_u = curvatures[..., None] * np.identity(u.shape[-1])
    in_u[..., n:, n:] += shares[..., None] * (np.identity(softmax.shape[-1]) - softmax[..., None, :])

    du_dx = np.concatenate([functions.slope[..., None] * np.identity(n), functions.mixture], axis=-2)
    return Expansion(
        value=np.einsum("Nrn,Nn->Nr", functions.linear, x) + values.sum(axis=-1) + functions.pooled * pool,
        gradient=functions.linear + np.einsum("Nrt,Nrtn->Nrn", slopes, du_dx),
        hessian=du_dx.mT @ in_u @ du_dx,
    )
