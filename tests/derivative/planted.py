"""A small problem with every sort of input, as each kind of block and as one central system for jaxopt.

Its solution is chosen first, with some of each sort of inequality active and all far from a kink.
`bend`, which the functions close over, makes the objective and the inequalities nonlinear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxopt.implicit_diff import custom_root
from jaxopt.linear_solve import solve_lu

import didiff as dd

COUNT, SIZE = 3, 5
SHARED = ("d", "e", "bend")


class Variables(NamedTuple):
    x: jax.Array
    eq: jax.Array
    ineq: jax.Array
    lower: jax.Array
    upper: jax.Array


def objective(x, p, bend):
    return x @ p["P"] @ x / 2 + p["q"] @ x + bend * jnp.sum(jnp.cosh(x))


def eq(x, p):
    return p["A"] @ x - p["b"]


def ineq(x, p, bend):
    return p["G"] @ x + bend * (x @ x) - p["h"]


def coupling_eq(x, p):
    return p["H"] @ x


def coupling_ineq(x, p, bend):
    return p["F"] @ x + bend * jnp.sum(jnp.exp(x / 2))


def conditions(z, p, nu, lam, bend):
    """For one block: the gradient of the Lagrangian, the equalities, and the slacks of the inequalities."""

    def lagrangian(x):
        local = z.eq @ eq(x, p) + z.ineq @ ineq(x, p, bend) + (z.upper - z.lower) @ x
        return objective(x, p, bend) + local + nu @ coupling_eq(x, p) + lam @ coupling_ineq(x, p, bend)

    return Variables(jax.grad(lagrangian)(z.x), eq(z.x, p), -ineq(z.x, p, bend), z.x - p["lower"], p["upper"] - z.x)


def unpack(inputs):
    return {key: value for key, value in inputs.items() if key not in SHARED}, inputs.get("bend", 0.0)


def all_conditions(point, inputs):
    (z, nu, lam), (p, bend) = point, unpack(inputs)
    local = jax.vmap(conditions, (0, 0, None, None, None))(z, p, nu, lam, bend)
    used = jax.vmap(coupling_ineq, (0, 0, None))(z.x, p, bend).sum(axis=0)
    return local, jax.vmap(coupling_eq)(z.x, p).sum(axis=0) - inputs["d"], inputs["e"] - used


def plant(kind):
    """The inputs, and their solution (z, nu, lam)."""
    rng = np.random.default_rng(0)
    lower, upper = np.zeros((2, COUNT, SIZE))
    lower[0, 1], upper[1, 3], upper[2, 0] = 0.8, 1.1, 0.6
    x, free = rng.normal(size=(COUNT, SIZE)) / 2, rng.normal(size=(COUNT, 1))
    z = Variables(x, free, np.array([[0.9, 0], [0, 0], [0, 1.2]]), lower, upper)
    point = z, np.array([0.4, -0.7]), np.array([0.0, 0.8])

    inputs = {key: rng.normal(size=(COUNT, rows, SIZE)) for key, rows in dict(P=SIZE, A=1, G=2, H=2, F=2).items()}
    inputs["P"] = inputs["P"] @ inputs["P"].mT / SIZE + np.identity(SIZE)
    inputs |= dict(q=0 * x, b=0 * free, h=0 * z.ineq, d=np.zeros(2), e=np.zeros(2))
    inputs |= dict(lower=x - (lower == 0), upper=x + (upper == 0)) | ({} if kind == "qp" else dict(bend=np.array(0.2)))
    local, missing, spare = jax.device_get(jax.jit(all_conditions)(point, inputs))
    inputs |= dict(q=-local.x, b=local.eq, h=(z.ineq == 0) - local.ineq, d=missing, e=(point[2] == 0) - spare)
    return inputs, point


def problem(kind, inputs):
    p, bend = unpack(inputs)
    if kind == "qp":
        blocks = dd.QPBlocks(**p)
    elif kind == "convex":
        blocks = dd.ConvexBlocks(
            lambda x, p: objective(x, p, bend),
            jnp.zeros(SIZE),
            p,
            eq=eq,
            ineq=lambda x, p: ineq(x, p, bend),
            lower=lambda p: p["lower"],
            upper=lambda p: p["upper"],
            coupling_eq=coupling_eq,
            coupling_ineq=lambda x, p: coupling_ineq(x, p, bend),
        )
    else:

        def residual(z, p, nu, lam):
            stationarity, equalities, *slacks = conditions(z, p, nu, lam, bend)
            return Variables(stationarity, equalities, *map(dd.complementarity, slacks, z[2:]))

        blocks = dd.KKTBlocks(
            residual,
            Variables(*map(jnp.zeros, (SIZE, 1, 2, SIZE, SIZE))),
            p,
            primal=lambda z: z.x,
            objective=lambda z, p: objective(z.x, p, bend),
            coupling_eq=lambda z, p: coupling_eq(z.x, p),
            coupling_ineq=lambda z, p: coupling_ineq(z.x, p, bend),
        )
    return dd.Problem(blocks, eq_rhs=inputs["d"], ineq_rhs=inputs["e"])


def by_didiff(kind, **options):
    """A function from the inputs to one vector: x, all the multipliers and the value."""

    def outputs(inputs):
        solution = dd.solve(problem(kind, inputs), **options)
        multipliers = [getattr(solution.z, field) for field in Variables._fields[1:]]
        return ravel_pytree((solution.x, multipliers, solution.nu, solution.lam, solution.value))[0]

    return outputs


def by_jaxopt(point):
    """The same function, for inputs near the planted ones, from the KKT system of the whole problem."""
    with jax.ensure_compile_time_eval():
        start, unravel = ravel_pytree(point)

    def kkt(flat, inputs):
        # What is zero in the planted point is the multiplier of an inactive row, and stays zero.
        return jnp.where(start == 0, flat, ravel_pytree(all_conditions(unravel(flat), inputs))[0])

    @custom_root(kkt, solve=solve_lu)
    def root(flat, inputs):
        return jax.lax.fori_loop(
            0, 5, lambda _, y: y - jnp.linalg.solve(jax.jacfwd(kkt)(y, inputs), kkt(y, inputs)), flat
        )

    def outputs(inputs):
        flat = root(start, inputs)
        return jnp.append(flat, jax.vmap(objective, (0, 0, None))(unravel(flat)[0].x, *unpack(inputs)).sum())

    return outputs
