"""A cone that is misused is refused while tracing, by its name and that of the argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd

ERRORS = ValueError, TypeError


def ball(x, p):
    return dd.cones.SecondOrder(p, x)


def problem(**changes):
    arguments = dict(objective=lambda x, p: jnp.sum((x - 1) ** 2), x0=jnp.zeros(3), params=np.ones(2))
    return dd.Problem(dd.ConvexBlocks(**arguments | changes))


def message(run):
    with pytest.raises(ERRORS) as caught:
        jax.eval_shape(run)
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "argument", "cone"),
    [
        ("SecondOrder", "u", lambda x, p: (1.0, x**2)),
        ("SecondOrder", "t", lambda x, p: (jnp.sqrt(x[0]), x[1:])),
        ("Semidefinite", "M", lambda x, p: (jnp.outer(x, x),)),
        ("Exponential", "c", lambda x, p: (x[0], 1.0, x[1] * x[2])),
        ("Power", "b", lambda x, p: (x[0], jnp.exp(x[1]), x[2], 0.5)),
    ],
)
def test_an_argument_that_is_not_affine(name, argument, cone):
    text = message(lambda: dd.solve(problem(ineq=lambda x, p: getattr(dd.cones, name)(*cone(x, p)))))
    assert name in text and f"`{argument}`" in text and "affine" in text


@pytest.mark.parametrize("argument", ["objective", "eq", "coupling_eq", "coupling_ineq"])
def test_a_cone_outside_ineq(argument):
    text = message(lambda: dd.solve(problem(**{argument: ball})))
    assert "SecondOrder" in text and f"`{argument}`" in text


@pytest.mark.parametrize("alpha", [1.5, 0.0, 1.0, -0.3, np.nan])
def test_an_exponent_outside_the_unit_interval(alpha):
    text = message(lambda: dd.solve(problem(ineq=lambda x, p: dd.cones.Power(*x, alpha))))
    assert "Power" in text and "alpha" in text


def test_a_traced_exponent():
    text = message(lambda: dd.solve(problem(ineq=lambda x, p: dd.cones.Power(*x, p / 2))))
    assert "Power" in text and "alpha" in text


@pytest.mark.parametrize(
    ("name", "cone"),
    [
        ("SecondOrder", lambda x: (1.0, x[0])),
        ("SecondOrder", lambda x: (x, jnp.stack([x, x]))),
        ("Semidefinite", lambda x: (x,)),
        ("Semidefinite", lambda x: (jnp.stack([x, x]),)),
        ("Exponential", lambda x: (x, x[:2], 1.0)),
    ],
    ids=["scalar u", "t that does not broadcast", "vector M", "oblong M", "lengths that differ"],
)
def test_shapes_that_make_no_cone(name, cone):
    assert name in message(lambda: dd.solve(problem(ineq=lambda x, p: getattr(dd.cones, name)(*cone(x)))))


def test_dual_decomposition_says_that_it_cannot_take_cones():
    text = message(lambda: dd.solve(problem(ineq=ball), dd.DualDecomposition(lambda z, p, nu, lam: z)))
    assert "DualDecomposition" in text and "cone" in text


def test_a_problem_with_kkt_blocks_says_that_it_cannot_take_cones():
    roots = dd.KKTBlocks(lambda z, p, nu, lam: z - p, 0.0, np.ones(2))
    text = message(lambda: dd.solve(dd.Problem([problem(ineq=ball).blocks, roots])))
    assert "KKTBlocks" in text and "cone" in text


@pytest.mark.parametrize("analysis", [dd.diagnose, dd.sensitivity])
def test_analyses_that_cannot_take_cones_say_so(analysis):
    shapes = jax.eval_shape(lambda: dd.solve(problem(ineq=ball)))
    solution = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    with pytest.raises(ERRORS, match=f"(?is){analysis.__name__}.*cone|cone.*{analysis.__name__}"):
        analysis(problem(ineq=ball), solution)
