"""Shared variables at scale, on a chain, and in several families."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy import sparse

import didiff as dd
from problems.conic import reference
from problems.conic.form import Cone, Conic, Rows
from problems.conic.programs import Shape
from problems.devices.traffic import collectives
from problems.qp import workloads
from tests.helpers import close

pytestmark = pytest.mark.slow

SITES, SAMPLES, WEIGHTS = 3000, 4, 5


def sites():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((SITES, SAMPLES, WEIGHTS))
    offsets = rng.standard_normal((SITES, 1))
    return dict(X=X, y=X @ rng.standard_normal(WEIGHTS) + offsets + rng.standard_normal((SITES, SAMPLES)))


def ridge(penalties, data, mesh=None):
    def loss(x, p):
        misfit = p["X"] @ x["w"] + x["offset"] - p["y"]
        return misfit @ misfit + penalties[0] * x["w"] @ x["w"] + penalties[1] * x["offset"] ** 2

    blocks = dd.ConvexBlocks(loss, {"w": jnp.zeros(WEIGHTS), "offset": 0.0}, data, shared={"w": True, "offset": False})
    x = dd.solve(dd.Problem(blocks), mesh=mesh).x
    return x["w"], x["offset"]


def ridge_by_formula(penalties, data):
    """Each offset is its site's summed residual over `shrink`, which leaves normal equations for w."""
    X, y = data["X"], data["y"]
    shrink = SAMPLES + penalties[1]
    remainder = jnp.identity(SAMPLES) - 1 / shrink
    normal = jnp.einsum("Nsi,st,Ntj->ij", X, remainder, X) + SITES * penalties[0] * jnp.identity(WEIGHTS)
    w = jnp.linalg.solve(normal, jnp.einsum("Nsi,st,Nt->i", X, remainder, y))
    return jnp.tile(w, (SITES, 1)), jnp.sum(y - X @ w, axis=1) / shrink


def score(fit, penalties, data):
    """The squared error of predicting each site's first sample from the features of its last."""
    w, offsets = fit(penalties, data)
    return jnp.mean((jnp.sum(data["X"][:, -1] * w, axis=1) + offsets - data["y"][:, 0]) ** 2)


def test_the_hessian_of_ridge_regression_in_its_penalties():
    hessian = jax.jit(jax.hessian(score, argnums=1), static_argnums=0)
    arguments = np.array([0.3, 1.5]), sites()
    close(hessian(ridge, *arguments), hessian(ridge_by_formula, *arguments), 1e-9)


def test_federated_fitting_keeps_the_data_of_each_site_on_its_device():
    mesh = Mesh(jax.devices()[:2], ("sites",))
    penalties = np.array([0.3, 1.5])
    data = jax.device_put(sites(), NamedSharding(mesh, PartitionSpec("sites")))
    gradient = jax.grad(lambda *arguments: score(functools.partial(ridge, mesh=mesh), *arguments))
    compiled = jax.jit(gradient).lower(penalties, data).compile()
    expected = jax.jit(jax.grad(score, argnums=1), static_argnums=0)(ridge_by_formula, penalties, sites())
    close(compiled(penalties, data), expected, 1e-9)
    sent = [math.prod(shape) for one in collectives(compiled.as_text()) for shape in one.shapes]
    assert 0 < max(sent) < SITES // 10


def chain_arrays(count):
    """A line of QPs with the entries (start, end, shared, shared), which are each held below a local row."""
    rng = np.random.default_rng(0)
    factor = rng.standard_normal((count, 4, 4))
    G = rng.standard_normal((count, 1, 4))
    return dict(
        P=factor @ factor.mT + np.identity(4), q=3 * rng.standard_normal((count, 4)), G=G, h=np.ones((count, 1))
    )


LINKS = np.array([[-1.0, 0, 0.2, 0], [0, 1, 0, 0.3]])


def chain_loss(q, arrays, w, coupling):
    rows = workloads.chain_rows(len(q))
    blocks = dd.QPBlocks(**arrays | dict(q=q), H=LINKS[None], eq_rows=rows, shared=np.arange(4) >= 2)
    x = dd.solve(dd.Problem(blocks), dd.InteriorPoint(coupling=coupling)).x
    return jnp.sum(w * x), x


@pytest.mark.parametrize("coupling", [dd.Banded(), dd.Overlap(2), dd.Krylov()], ids=lambda one: type(one).__name__)
def test_coupling_solvers_on_a_chain_with_shared_entries(coupling):
    count = 40
    arrays = chain_arrays(count)
    w = np.cos(arrays["q"])
    gradient, x = jax.jit(jax.grad(functools.partial(chain_loss, coupling=coupling), has_aux=True))(
        arrays["q"], arrays, w
    )

    columns = Shape(count, 4, "arrays", {}, shared=(2, 3)).columns
    spread = sparse.identity(columns.max() + 1, format="csr")[columns.ravel()]
    links = workloads.scatter(np.tile(LINKS, (count, 1, 1)), workloads.chain_rows(count), count - 1)
    rows = [
        Rows(Cone("zero"), links @ spread, np.zeros(count - 1)),
        Rows(Cone("nonnegative"), -workloads.scatter(arrays["G"]) @ spread, np.ones(count)),
    ]
    central = Conic(spread.T @ arrays["q"].ravel(), rows, spread.T @ workloads.scatter(arrays["P"]) @ spread)
    exact = reference.solve(central, spread.T @ w.ravel())
    close(x, exact.x[columns])
    close(gradient, exact.gradient[columns])


def test_a_long_chain_with_shared_entries_makes_no_large_array():
    count = 20_000
    arrays = chain_arrays(count)
    gradient = jax.grad(functools.partial(chain_loss, coupling=None), has_aux=True)
    text = str(jax.make_jaxpr(gradient)(arrays["q"], arrays, arrays["q"]))
    sizes = [math.prod(map(int, shape.split(","))) for shape in set(re.findall(r"f64\[([\d,]+)\]", text))]
    assert count < max(sizes) < 200 * count


def test_newton_on_families_that_match_their_shared_entries_in_order():
    """One family pulls (u, v) to `targets`, and another, with an own entry between the two, pulls them to (3, 6)."""

    def agreed(targets):
        first = dd.QPBlocks(dd.Diagonal(np.ones((1, 2))), -targets, shared=True)
        second = dd.ConvexBlocks(
            lambda x, p: ((x[0] - 3) ** 2 + (x[1] - x[0]) ** 2 + (x[2] - 6) ** 2) / 2,
            jnp.zeros(3),
            np.zeros(1),
            shared=np.array([True, False, True]),
        )
        bystander = dd.QPBlocks(dd.Diagonal(np.ones((1, 1))), -np.ones((2, 1)))
        x = dd.solve(dd.Problem([first, second, bystander]), dd.Newton()).x
        return x[1][0], x

    slopes, x = jax.jit(jax.jacrev(agreed, has_aux=True))(np.array([[0.0, 1.0], [0.0, 2.0]]))
    close(x[0], [[1, 3]] * 2)
    close(x[1], [[1, 1, 3]])
    close(x[2], 1)
    close(slopes[:, 0], np.array([[1, 0], [1, 0], [0, 1]]) / 3)
