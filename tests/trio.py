"""Three scalar blocks with answers that can be worked out on paper, written as each kind of block.

Block i costs w_i (x_i - a_i)^2 / 2 + c_i x_i. By default the three add up to 7, and no other constraint binds.
Compiling takes seconds, so `padded` has room for every variation, and one program a kind serves most tests.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd

KINDS = ("qp", "convex", "kkt")
# Only these know their constraints and their curvature, and so can say why there is no solution.
CONVEX_KINDS = ("qp", "diagonal", "convex")
ALL_KINDS = (*CONVEX_KINDS, "kkt")

WEIGHTS = np.array([1.0, 2.0, 2.0])
TARGETS = np.array([2.0, 3.0, 4.0])
X = np.array([1.0, 2.5, 3.5])
SHARES = np.array([0.5, 0.25, 0.25])  # dx/dd
SHARES_OF_TWO = np.array([2 / 3, 1 / 3, 0.0])  # dx/dd when the third block cannot move
ONES = np.ones((3, 1))


def cost(x, p):
    return p["w"] * (x - p["a"]) ** 2 / 2 + p.get("c", 0) * x


def projected_gradient(x, p, nu, lam):
    """Zero where a gradient step, projected onto the bounds, leads back to x."""
    slope = p["w"] * (x - p["a"]) + p.get("c", 0)
    for name, multipliers in ("H", nu), ("F", lam):
        if name in p:
            slope = slope + p[name] @ multipliers
    lower, upper = p.get("lower", -jnp.inf), p.get("upper", jnp.inf)
    return jnp.where(x - slope < lower, x - lower, jnp.where(x - slope > upper, x - upper, slope))


# Defined once, because a function's identity is what lets a second call find the compiled program.
TERMS = {
    "H": ("coupling_eq", lambda x, p: p["H"] * x),
    "F": ("coupling_ineq", lambda x, p: p["F"] * x),
    "A": ("eq", lambda x, p: p["A"] * x - p["b"]),
    "G": ("ineq", lambda x, p: p["G"] * x - p["h"]),
    "lower": ("lower", lambda p: p["lower"]),
    "upper": ("upper", lambda p: p["upper"]),
}


def blocks(kind, p):
    """`p` has w and a, and any of c, lower and upper, of shape (3,); and any of A, b, G, h, H and F, (3, rows)."""
    if kind == "convex":
        return dd.ConvexBlocks(cost, jnp.zeros(()), p, **dict(TERMS[key] for key in TERMS if key in p))
    if kind == "kkt":
        terms = dict(TERMS[key] for key in "HF" if key in p)
        return dd.KKTBlocks(projected_gradient, jnp.zeros(()), p, objective=cost, **terms)
    P = dd.Diagonal(p["w"][:, None]) if kind == "diagonal" else p["w"][:, None, None]
    q = p.get("c", 0) - p["w"] * p["a"]
    columns = {key: p[key][..., None] for key in TERMS if key in p}
    return dd.QPBlocks(P, q[:, None], **columns, **{key: p[key] for key in "bh" if key in p})


def plain(kind, d=7.0, **changes):
    """The problem with its one row and nothing else."""
    return dd.Problem(blocks(kind, dict(w=WEIGHTS, a=TARGETS, H=ONES) | changes), eq_rhs=d)


def padded(**changes):
    """Data for `build`: a spare row of every sort, and infinite bounds. H and F have a column for each row."""
    data = dict(w=WEIGHTS, a=TARGETS, c=np.zeros(3), lower=np.full(3, -np.inf), upper=np.full(3, np.inf))
    data |= dict(A=0 * ONES, b=0 * ONES, G=0 * ONES, h=ONES)
    data |= dict(H=np.c_[ONES, 0 * ONES], d=np.array([7.0, 0.0]), F=0 * ONES, e=np.ones(1))
    # All are copied, since JAX may remember a NumPy array's dtype from a call in the other precision.
    return {key: np.broadcast_to(value, data[key].shape).astype(float) for key, value in (data | changes).items()}


def build(kind, data):
    p = {key: value for key, value in data.items() if key not in ("d", "e")}
    return dd.Problem(blocks(kind, p), eq_rhs=data["d"], ineq_rhs=data["e"])


@functools.partial(jax.jit, static_argnums=0)
def _solve(kind, data, cotangent):
    def outputs(data):
        solution = dd.solve(build(kind, data), throw=False)
        return dict(x=cotangent * solution.x.ravel(), nu=solution.nu, value=solution.value), solution

    return jax.jacrev(outputs, has_aux=True)(data)[::-1]


def solve(kind, cotangent=1.0, **changes):
    """The solution, and Jacobians by output and input: `jacobians["x"]["d"][:, 0]` is dx/dd for the first row."""
    return _solve(kind, padded(**changes), cotangent)
