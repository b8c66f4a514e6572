"""Problems of one block, written as each kind of block. Data choose the problem, so that they share their programs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import didiff as dd
from tests.helpers import solution_and_jacobian

# What a function that is not chosen gets in place of x. All of them are finite and smooth there.
HARMLESS = np.array([0.3, 0.7])

# Points in the plane and their classes, which no line through the origin separates.
FEATURES = np.array([[1.0, 2.0], [2.0, 0.5], [-1.0, 1.0], [1.5, 1.0], [-2.0, -1.0], [0.5, -1.5], [-0.5, -1.0]])
CLASSES = np.array([1.0, 1.0, 1.0, -1.0, -1.0, -1.0, 1.0])

# Functions of x - a with linear tails. Those of one variable hold the second at its a with a square.
LOSSES = {
    "hyperbola": lambda u: jnp.sqrt(1 + u[0] ** 2) + u[1] ** 2,
    "log cosh": lambda u: jnp.log(2 * jnp.cosh(u[0])) + u[1] ** 2,
    "Huber": lambda u: optax.huber_loss(jnp.full(3, u[0]), jnp.array([1.0, 1.5, 30.0])).sum() + u[1] ** 2,
    "logistic": lambda u: jax.nn.softplus(-CLASSES * (FEATURES @ u)).sum(),
}
# The kind of block and the solver.
METHODS = (("convex", "InteriorPoint"), ("convex", "Newton"), ("kkt", "Newton"))


def chosen(functions, index, x):
    """The value at x of the function that has this place in a dict."""
    total = 0.0
    for place, function in enumerate(functions.values()):
        total += jnp.where(index == place, function(jnp.where(index == place, x, HARMLESS)), 0.0)
    return total


@functools.partial(jax.jit, static_argnums=(0, 1))
def _least_loss(kind, solver, index, a, start):
    def loss(x, a):
        return chosen(LOSSES, index, x - a)

    def solve(a):
        if kind == "kkt":
            block = dd.KKTBlocks(lambda x, a, nu, lam: jax.grad(loss)(x, a), start, a[None])
        else:
            block = dd.ConvexBlocks(loss, start, a[None])
        return dd.solve(dd.Problem(block), getattr(dd, solver)(), throw=False)

    return solution_and_jacobian(solve, a)


def least_loss(kind, solver, name, a=(0, 0), start=(0, 0)):
    """The solution of one of the `LOSSES`, and dx/da."""
    return _least_loss(kind, solver, list(LOSSES).index(name), np.array(a, float), np.array(start, float))


def _quadratic(x, p):
    return x @ p["P"] @ x / 2 + p["q"] @ x


def _conditions(z, p, nu, lam):
    stationarity = p["P"] @ z["x"] + p["q"] + p["G"].T @ z["prices"]
    return stationarity, dd.complementarity(p["h"] - p["G"] @ z["x"], z["prices"])


@functools.partial(jax.jit, static_argnums=0)
def _solve_qp(kind, p):
    x0, prices = jnp.zeros_like(p["q"][0]), jnp.zeros_like(p["h"][0])
    if kind == "qp":
        block = dd.QPBlocks(**p)
    elif kind == "convex":
        bounds = {key: lambda p, key=key: p[key] for key in ("lower", "upper") if key in p}
        block = dd.ConvexBlocks(_quadratic, x0, p, ineq=lambda x, p: p["G"] @ x - p["h"], **bounds)
    else:
        block = dd.KKTBlocks(_conditions, dict(x=x0, prices=prices), p, primal=lambda z: z["x"])
    return dd.solve(dd.Problem(block), throw=False)


def solve_qp(kind, dtype, **arrays):
    """The least x'Px / 2 + q.x with G x <= h, and within `lower` and `upper` if they are given."""
    if kind == "kkt":  # Its conditions have only rows.
        for key, sign in ("lower", -1), ("upper", 1):
            if key in arrays:
                limits = sign * np.array(arrays.pop(key))
                arrays["G"] = np.r_[arrays["G"], sign * np.identity(len(limits))[limits < np.inf]]
                arrays["h"] = np.r_[arrays["h"], limits[limits < np.inf]]
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(_solve_qp(kind, {key: np.array([value], dtype) for key, value in arrays.items()}))
