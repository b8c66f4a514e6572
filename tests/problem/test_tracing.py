"""A trace sees the present state, and shares its program with just those traces that compute the same.

A solve is compiled once for each `Program`, so most of this needs no solve.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import kl_div, xlogy

import didiff as dd
from didiff._problem.lowering import lower
from didiff._problem.traced import trace
from tests.helpers import close

X = np.array([0.5, 2.0])


def traced(function):
    return trace(function, jax.ShapeDtypeStruct((2,), jax.dtypes.canonicalize_dtype(float)))


def slopes(function):
    return jax.grad(lambda x: function(x).sum())(jnp.array(X))


def distance(x, target):
    return jnp.sum((x - target) ** 2)


class Model:
    __slots__ = ("table", "target")

    def __init__(self):
        self.target, self.table = np.ones(2), pd.DataFrame({"target": [1.0, 1.0]})

    @property
    def wish(self):
        return self.target

    def cost(self, x, p):
        return distance(x, self.target)

    def __call__(self, x, p):
        return distance(x, self.target)


def optimum(objective):
    return dd.solve(dd.Problem(dd.ConvexBlocks(objective, jnp.zeros(2), np.ones(1)))).x[0]


ROUTES = {
    "method": lambda model: lambda x, p: model.cost(x, p),
    "call": lambda model: model,
    "property": lambda model: lambda x, p: distance(x, model.wish),
    "slot": lambda model: lambda x, p: distance(x, model.target),
    "partial": lambda model: functools.partial(Model.cost, model),
    "column": lambda model: lambda x, p: distance(x, model.table["target"].to_numpy()),
}


@pytest.mark.parametrize("route", ROUTES)
def test_changed_state_changes_the_answer(route):
    model = Model()
    objective = ROUTES[route](model)
    close(optimum(objective), 1)
    model.target[:], model.table["target"] = 5.0, 5.0
    close(optimum(objective), 5)


@pytest.fixture
def nnx():
    """Flax's, which uses private names of JAX. So a new JAX can break it until Flax has a new release."""
    try:
        from flax import nnx
    except ImportError as error:
        if not (error.name or "").startswith("jax._src"):
            raise
        pytest.skip(f"This Flax does not work with JAX {jax.__version__}: {error}")
    return nnx


def test_flax_model_trained_in_place(nnx):
    model = nnx.Linear(1, 2, param_dtype=jnp.float64, rngs=nnx.Rngs(0))

    def objective(x, p):
        return distance(x, model.bias[...])

    for target in 1.0, 5.0:
        model.bias[...] = jnp.full(2, target)
        close(optimum(objective), target)


def with_jvp(scale):
    """The identity, with `scale` for its slope."""
    function = jax.custom_jvp(lambda x: x + 0)
    function.defjvp(lambda primals, tangents: (function(*primals), scale * tangents[0]))
    return function


def with_vjp(scale):
    function = jax.custom_vjp(lambda x: x + 0)
    function.defvjp(lambda x: (x + 0, None), lambda _, cotangent: (scale * cotangent,))
    return function


def scanned(function):
    return lambda x: lax.scan(lambda carry, _: (function(carry), None), x, length=1)[0]


# Each has the slope `scale`, and holds it in another place.
PLACES = {
    "closure": lambda scale: lambda x: scale * x,
    "jit": lambda scale: lambda x: jax.jit(lambda x: scale * x)(x),
    "jit in a scan": lambda scale: lambda x: scanned(jax.jit(lambda x: scale * x))(x),
    "branch": lambda scale: lambda x: lax.cond(x[0] > 0, lambda x: scale * x, lambda x: x, x),
    "checkpoint": lambda scale: lambda x: jax.checkpoint(lambda x: scale * x)(x),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "custom_jvp in a scan": lambda scale: lambda x: scanned(with_jvp(scale))(x),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_number_anywhere_tells_programs_apart(place):
    one, same, other = (traced(PLACES[place](scale)) for scale in (1.5, 1.5, 5.0))
    assert one.program is same.program
    assert one.program is not other.program
    close(slopes(other), 5)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("place", PLACES)
def test_an_array_changed_in_place_reaches_later_traces_only(place, x64):
    with jax.enable_x64(x64):
        scale = np.ones(2)
        function = PLACES[place](scale)
        before = traced(function)
        close(slopes(before), 1)
        scale[:] = 5
        close(jnp.asarray(scale), 5)
        close(slopes(traced(function)), 5)
        close(slopes(before), 1)


def test_arrays_of_a_problem_changed_in_place_in_float32():
    target, upper = np.ones(2), np.full(2, 9.0)
    with jax.enable_x64(False):
        blocks = dd.ConvexBlocks(lambda x, p: distance(x, target), jnp.zeros(2), np.ones(1), upper=upper)
        close(dd.solve(dd.Problem(blocks)).x[0], 1, 1e-4)
        target[:], upper[1] = 5, 3
        close(dd.solve(dd.Problem(blocks)).x[0], [5, 3], 1e-4)


def test_a_rule_inside_a_rule_tells_programs_apart():
    def curved(curvature):
        function = jax.custom_jvp(lambda x: x**2 / 2)
        function.defjvp(lambda primals, tangents: (function(*primals), with_jvp(curvature)(*primals) * tangents[0]))
        return function

    for curvature, function in [(value, traced(curved(value))) for value in (1.0, 5.0)]:
        close(jax.hessian(lambda x, f=function: f(x).sum())(X), curvature * np.eye(2))


def test_rules_without_end_are_never_shared():
    def exponential(order):
        function = jax.custom_jvp(lambda x: order * jnp.exp(x))
        function.defjvp(lambda x, t: (function(*x), exponential(order + 1)(*x) * order / (order + 1) * t[0]))
        return function

    one, other = traced(exponential(1)), traced(exponential(1))
    assert one.program is not other.program
    close(slopes(one), np.exp(X))


def test_a_rule_still_skips_absent_tangents():
    @jax.custom_jvp
    def power(base, exponent):
        return base**exponent

    @functools.partial(power.defjvp, symbolic_zeros=True)
    def rule(primals, tangents):
        base, exponent = primals
        factors = exponent * base ** (exponent - 1), jnp.log(base) * base**exponent
        terms = [f * t for f, t in zip(factors, tangents, strict=True) if not isinstance(t, SymbolicZero)]
        return power(*primals), sum(terms)

    close(slopes(traced(lambda x: power(-x, jnp.full(2, 2.0)))), 2 * X)


class Scaled(eqx.Module):
    weight: jax.Array
    use: str = eqx.field(static=True)

    def __call__(self, x):
        return USES[self.use](self.weight, x)


USES = {
    "scan": lambda w, x: scanned(lambda x: w * x)(x),
    "cond": lambda w, x: lax.cond(w > 0, lambda x: w * x, lambda x: x, x),
    "fori_loop": lambda w, x: lax.fori_loop(0, 2, lambda _, x: w * x, x),
    "checkpoint": lambda w, x: jax.checkpoint(lambda x: w * x)(x),
    "kl_div": lambda w, x: kl_div(x, w),
    "xlogy": lambda w, x: w * xlogy(x, x),
    "relu6": lambda w, x: jax.nn.relu6(w * x),
    "softplus": lambda w, x: jax.nn.softplus(w * x),
    "solve": lambda w, x: jnp.linalg.solve(w * jnp.eye(2), x),
}


@pytest.mark.parametrize("use", USES)
def test_modules_that_differ_in_their_arrays_share_a_program(use):
    modules = [Scaled(jnp.array(weight), use) for weight in (1.0, 2.0)]
    first, second = map(traced, modules)
    assert first.program is second.program
    close(jax.jit(lambda: slopes(second) - slopes(modules[1]))(), 0)


@pytest.mark.parametrize("mode", ["custom_jvp", "custom_vjp"])
def test_products_in_a_rule_have_the_highest_precision_at_every_order(mode):
    function = getattr(jax, mode)(lambda x: jnp.sum(x**4) / 4)
    if mode == "custom_jvp":
        function.defjvp(lambda x, t: (function(*x), x[0] ** 3 @ t[0]))
    else:
        function.defvjp(lambda x: (jnp.sum(x**4) / 4, x), lambda x, ct: (ct * jnp.diag(x) @ x**2,))
    copy = traced(function)
    third = jax.jacfwd(jax.hessian(lambda x: jnp.exp(copy(x))))
    products = [line for line in jax.jit(third).lower(X).as_text().splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("rows", "affine"),
    [
        (dict(), True),
        (dict(eq=lambda x, p: jnp.exp(p) * x.sum() - 1, ineq=lambda x, p: x @ x), True),
        (dict(eq=lambda x, p: x @ x - 1), False),
        (dict(eq=lambda x, p: x[0], coupling_eq=lambda x, p: jnp.sin(x)), False),
        (dict(coupling_eq=lambda x, p: with_jvp(2.0)(x)), False),
    ],
)
def test_equalities_are_called_affine_only_with_proof(rows, affine):
    blocks = dd.ConvexBlocks(lambda x, p: jnp.exp(x).sum(), jnp.zeros(2), np.ones(3), **rows)
    assert lower(dd.Problem(blocks)).families[0].affine_equalities == affine
