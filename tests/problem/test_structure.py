"""Ways to lay a problem out: pytrees, modules, several families, shared arrays and sparse graphs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from problems.qp import oracle, workloads
from tests import trio
from tests.helpers import close, differentiated


class Distance(eqx.Module):
    shift: jax.Array

    def __call__(self, x, p):
        return (jnp.sum((x["pair"] - p["pair"]) ** 2) + (x["rest"][0] - p["rest"] - self.shift) ** 2) / 2


def squared_length(factor, x, p):
    return factor * (x["pair"] @ x["pair"] + x["rest"][0] ** 2)[None]


def test_pytree_variables_module_functions_and_nonlinear_coupling():
    """All the variables together are projected onto a ball, which has a closed form."""
    rng = np.random.default_rng(0)
    inputs = dict(p=dict(pair=rng.normal(size=(4, 2)), rest=rng.normal(size=4)), shift=0.5, factor=2.0, limit=3.0)
    w = rng.normal(size=(4, 3))

    def build(inputs):
        template = dict(pair=jnp.zeros(2), rest=(jnp.zeros(()),))
        term = jax.tree_util.Partial(squared_length, inputs["factor"])
        blocks = dd.ConvexBlocks(Distance(inputs["shift"]), template, inputs["p"], coupling_ineq=term)
        return dd.Problem(blocks, ineq_rhs=inputs["limit"])

    def table(solution):
        return jnp.column_stack([solution.x["pair"], solution.x["rest"][0]])

    def projection(inputs):
        target = jnp.column_stack([inputs["p"]["pair"], inputs["p"]["rest"] + inputs["shift"]])
        return target / jnp.linalg.norm(target) * jnp.sqrt(inputs["limit"] / inputs["factor"])

    solution, gradient = differentiated(build, inputs, lambda solution: jnp.sum(w * table(solution)))
    close(table(solution), projection(inputs))
    jax.tree.map(close, gradient, jax.grad(lambda inputs: jnp.sum(w * projection(inputs)))(inputs))


@pytest.mark.parametrize(("container", "kinds"), [(dict, trio.KINDS), (list, ("diagonal", "convex"))])
def test_families_of_different_kinds_and_sizes_share_a_row(container, kinds):
    def build(a):
        p = dict(w=trio.WEIGHTS, a=a, H=trio.ONES, upper=np.array([9.0, 9.0, 3.0]))
        parts = zip(kinds, np.array_split(np.arange(3), len(kinds)), strict=True)
        families = {kind: trio.blocks(kind, {key: value[own] for key, value in p.items()}) for kind, own in parts}
        return dd.Problem(families if container is dict else list(families.values()), eq_rhs=7.0)

    def joined(solution):
        keys = kinds if container is dict else range(len(kinds))
        return jnp.concatenate([solution.x[key].ravel() for key in keys])

    solution, gradient = differentiated(build, trio.TARGETS, lambda solution: joined(solution)[0])
    assert type(solution.x) is type(solution.z) is container
    close(joined(solution), [4 / 3, 8 / 3, 3])
    close(gradient, [1 / 3, -2 / 3, 0])


def test_shared_arrays_and_scalar_bounds_stand_for_their_copies():
    """There are as many blocks as variables, so a mistaken axis would not show in any shape."""
    rng = np.random.default_rng(1)
    P, F = np.identity(4) + 0.1, rng.random((1, 2, 4))
    q, w = rng.normal(size=(2, 4, 4))
    skew = np.triu(np.ones((4, 4)), 1) - np.tril(np.ones((4, 4)), -1)

    def build(q):
        return dd.Problem(dd.QPBlocks((P + skew)[None], q, lower=-0.5, upper=np.full((1, 4), 0.6), F=F), ineq_rhs=-1.0)

    copies = dict(P=np.tile(P, (4, 1, 1)), q=q, lower=-0.5, upper=0.6, F=np.tile(F, (4, 1, 1)), e=-np.ones(2))
    answer = oracle.answer(copies, w)
    solution, gradient = differentiated(build, q, lambda solution: jnp.sum(w * solution.x))
    close(solution.x, answer.x)
    close(gradient, answer.gradients["q"])


def ring(count=40):
    """Equalities around a ring, numbered at random, and inequalities on groups that leave some blocks out."""
    rng = np.random.default_rng(2)
    labels = rng.permutation(count)
    groups = np.where(np.arange(count) % 7 == 3, -1, np.arange(count) // 4)[:, None]
    return dict(
        P=rng.uniform(1, 2, (count, 3)),
        q=rng.normal(size=(count, 3)),
        H=rng.normal(size=(count, 2, 3)),
        d=np.zeros(count),
        F=rng.normal(size=(count, 1, 3)),
        e=np.zeros(groups.max() + 1),
        eq_rows=np.c_[labels, np.roll(labels, 1)],
        ineq_rows=groups,
    )


@pytest.mark.parametrize("kind", trio.KINDS)
def test_sparse_graph_with_default_right_hand_sides(kind):
    data = ring()
    w = np.random.default_rng(3).normal(size=data["q"].shape)
    graph = workloads.split(data)[1]
    terms = dict(graph, coupling_eq=lambda x, p: p["H"] @ x, coupling_ineq=lambda x, p: p["F"] @ x)

    def residual(x, p, nu, lam):
        return p["P"] * x + p["q"] + nu @ p["H"] + lam @ p["F"]

    def build(q):
        p = dict(P=data["P"], q=q, H=data["H"], F=data["F"])
        if kind == "qp":
            return dd.Problem(dd.QPBlocks(dd.Diagonal(p["P"]), q, H=p["H"], F=p["F"], **graph))
        if kind == "convex":
            return dd.Problem(dd.ConvexBlocks(lambda x, p: x @ (p["P"] * x / 2 + p["q"]), jnp.zeros(3), p, **terms))
        return dd.Problem(dd.KKTBlocks(residual, jnp.zeros(3), p, **terms))

    answer = oracle.answer(data, w)
    solution, gradient = differentiated(build, data["q"], lambda s: jnp.sum(w * s.x), coupling=dd.Banded())
    assert (solution.nu.shape, solution.lam.shape) == (data["d"].shape, data["e"].shape)
    assert (solution.value is None) == (kind == "kkt")
    close(solution.x, answer.x)
    close(gradient, answer.gradients["q"])


def test_blocks_too_many_for_the_cache_have_the_closed_form():
    # A prime count does not divide into equal portions.
    count, n = 10_007, 8
    data = workloads.allocation(count, n)
    P, q = data["P"], data["q"]
    solution, gradient = differentiated(lambda q: dd.Problem(dd.QPBlocks(P, q)), q, lambda s: jnp.sum(s.x))
    close(solution.x, -np.linalg.solve(P, q[..., None])[..., 0])
    close(gradient, -np.linalg.solve(P, np.ones((count, n, 1)))[..., 0])
