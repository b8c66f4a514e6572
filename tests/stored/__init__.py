"""The model and the problems behind the files in this folder, which commit da39127 wrote in float64.

The files stand for those that users have, so they are never written again. Save a new kind of data in a new file, with
`eqx.tree_serialise_leaves`, at the release that adds it.

| File | Holds |
|---|---|
| `model.eqx` | `Model(scale=1.0)` |
| `qp.eqx`, `convex.eqx`, `kkt.eqx` | `dd.solve(problem(kind))` |
| `infeasible.eqx` | `dd.solve(problem("qp", total=-1.0), throw=False)` |
| `statuses.eqx` | the list of the members of `dd.Status` that `STATUSES` names |
| `cvxpy.eqx` | `cvxpy_layer().solve(TARGETS)[1]`, from commit 5ae1705, which cut that model into other blocks |
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import didiff as dd

STATUSES = (
    "solved",
    "infeasible",
    "unbounded",
    "not_convex",
    "non_finite",
    "out_of_steps",
    "numerical_failure",
    "not_a_solution",
)
WEIGHTS = np.array([1.0, 2.0, 2.0])
TARGETS = np.array([2.0, 3.0, 4.0])


class Sharing(eqx.Module):
    """Three amounts below 3 that add up to a total, each near its target."""

    targets: jax.Array

    def __call__(self, total):
        P = dd.Diagonal(WEIGHTS[:, None])
        q = -(WEIGHTS * self.targets)[:, None]
        return dd.Problem(dd.QPBlocks(P, q, upper=3.0, H=np.ones((1, 1, 1))), eq_rhs=total)


class Model(eqx.Module):
    """Every number is proportional to `scale`, so one that was not loaded shows."""

    gain: jax.Array
    layer: dd.Layer
    other_layer: dd.Layer
    offset: jax.Array

    def __init__(self, scale):
        self.gain = jnp.asarray(scale * 3.5, float)
        self.layer = dd.Layer(
            Sharing(jnp.asarray(scale * TARGETS)),
            solver=dd.InteriorPoint(tol=scale * 1e-10, max_steps=50, coupling=dd.Dense()),
            coupling=dd.Krylov(dd.Overlap(1), tol=scale * 1e-12),
            smoothing=jnp.asarray(scale * 0.1, float),
        )
        self.other_layer = dd.Layer(
            Sharing(jnp.asarray(-scale * TARGETS)),
            solver=dd.Newton(tol=scale * 1e-8, coupling=dd.Overlap(2, tol=scale * 1e-11)),
            coupling=dd.Banded(),
        )
        self.offset = jnp.asarray(scale * 10.0, float)

    def __call__(self, demand):
        return self.layer(self.gain * demand).ravel() + self.offset


def problem(kind, total=7.0):
    """Block i costs w_i (use_i - a_i)^2 / 2 + (spare_i - 1)^2 / 2.

    Each `use` is in [0, 3], and they add up to the total. The `spare`s add up to at most 1.5. QP and convex blocks also
    have a `copy` that a local equality ties to `spare`. The first `spare` is at most 0.1, by a local row on its copy.
    """
    limits = np.array([0.1, 5.0, 5.0])
    params = dict(w=WEIGHTS, a=TARGETS, limit=limits)

    def cost(x, p):
        return p["w"] * (x["use"] - p["a"]) ** 2 / 2 + (x["spare"] - 1) ** 2 / 2

    def conditions(x, p, nu, lam):
        use = jnp.clip(p["a"] - nu[0] / p["w"], 0, 3)
        spare = jnp.minimum(1 - lam[0], p["limit"])
        return x["use"] - use, x["spare"] - spare

    coupling = dict(coupling_eq=lambda x, p: x["use"], coupling_ineq=lambda x, p: x["spare"])
    if kind == "kkt":
        blocks = dd.KKTBlocks(conditions, dict(use=0.0, spare=0.0), params, objective=cost, **coupling)
    elif kind == "convex":
        blocks = dd.ConvexBlocks(
            cost,
            dict(use=0.0, spare=0.0, copy=0.0),
            params,
            eq=lambda x, p: {"tie": x["copy"] - x["spare"]},
            ineq=lambda x, p: x["copy"] - p["limit"],
            lower=dict(use=0.0, spare=-np.inf, copy=-np.inf),
            upper=dict(use=3.0, spare=np.inf, copy=np.inf),
            **coupling,
        )
    else:
        use, spare, copy = np.identity(3)[:, None, None]
        blocks = dd.QPBlocks(
            P=dd.Diagonal(np.column_stack([WEIGHTS, np.ones(3), np.zeros(3)])),
            q=np.column_stack([-WEIGHTS * TARGETS, -np.ones(3), np.zeros(3)]),
            A=copy - spare,
            b=np.zeros((1, 1)),
            G=copy,
            h=limits[:, None],
            lower=np.array([[0, -np.inf, -np.inf]]),
            upper=np.array([[3, np.inf, np.inf]]),
            H=use,
            F=spare,
        )
    return dd.Problem(blocks, eq_rhs=total, ineq_rhs=1.5)


def cvxpy_layer():
    """The x that is nearest to some targets in a ball, and 1,000 amounts that each cost y + 1 / y."""
    import cvxpy as cp

    from didiff.cvxpy import CvxpyLayer

    x, y, targets = cp.Variable(3), cp.Variable(1000), cp.Parameter(3)
    cost = cp.sum_squares(x - targets) + cp.sum(y + cp.inv_pos(y))
    return CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.sum_squares(x) <= 1]), [targets], [x])
