"""Cones and shared variables can do all that plain rows can. Each shape of the conic soak compiles, so they take turns.

The optimal value has the slopes x in q and -y in the offsets. Its Hessian is symmetric, so a change of w in q moves x
by the gradient of w.x in q, and moves y by minus that in the offsets.
"""

import functools
import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import didiff as dd
from problems.conic import answers, instances, programs
from problems.conic.programs import BOUNDS, COUPLING, SHAPES
from problems.conic.soak import CONIC_SOAK
from tests.helpers import close, line

pytestmark = pytest.mark.slow

COUNT = 4
STEP = 1e-6


def barrier(cone, s):
    match cone.kind:
        case "second_order":
            return -jnp.log(s[0] ** 2 - s[1:] @ s[1:]) / 2
        case "semidefinite":
            return -jnp.log(jnp.linalg.det(s.reshape(cone.order, cone.order)))
        case "exponential":
            return -jnp.log(s[1] * jnp.log(s[2] / s[1]) - s[0]) - jnp.log(s[1] * s[2])
        case "power":
            mean = s[0] ** cone.alpha * s[1] ** (1 - cone.alpha)
            return -jnp.log(mean**2 - s[2] ** 2) - (1 - cone.alpha) * jnp.log(s[0]) - cone.alpha * jnp.log(s[1])
    return -jnp.log(s[0])


@functools.cache
def regular(name):
    """The first planted problems that are strictly convex and have a gradient, in their natural units."""
    awkward = {"linear objective", "singular objective", "huge slacks"}
    drawn = map(instances.instance, CONIC_SOAK.seeds_of(name, 1000))
    plain = (one.planted for one in drawn if one.label.kind == "solvable" and not awkward & set(one.label.traits))
    return list(itertools.islice((planted for planted in plain if planted.answer.gradients), COUNT))


def with_gradient(name, program, w, *arguments, **options):
    """The solution, and the gradients of w.x."""

    def loss(varied):
        solution = dd.solve(CONIC_SOAK.problem(name, program, varied), *arguments, **options)
        return jnp.sum(w * solution.x), solution

    return jax.grad(loss, has_aux=True)(CONIC_SOAK.varied(program))[::-1]


@functools.partial(jax.jit, static_argnums=0)
def flexible(name, program, w, init, smoothing):
    return with_gradient(name, program, w, init=init, smoothing=smoothing)


@functools.partial(jax.jit, static_argnums=0)
def from_x_alone(name, program, w, x):
    return with_gradient(name, program, w, dd.Given(x), throw=False)


@functools.cache
def blank(name):
    """A `Solution` of zeros, as a first `init` that needs no program of its own."""
    shapes = jax.eval_shape(lambda: dd.solve(programs.problem(SHAPES[name], regular(name)[0].program)))
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def assert_planted(name, planted, solution, gradients):
    answer = planted.answer
    assert solution.ok
    close(solution.x, answer.x, 1e-9)
    close(solution.value, answer.value, 1e-9)
    jax.tree.map(close, programs.multipliers(SHAPES[name], solution), answer.multipliers)
    jax.tree.map(close, gradients, answer.gradients)


@pytest.mark.parametrize("name", ["power", "shared_qp"])
def test_forward_mode_under_vmap(name):
    def moved(program, w):
        def outputs(q):
            problem = programs.problem(SHAPES[name], program._replace(q=q))
            solution = dd.solve(problem, mode="forward")
            return solution.z, solution.nu, solution.lam, solution.value

        return jax.jvp(outputs, (program.q,), (w,))[1]

    cases = regular(name)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *[(one.program, one.w) for one in cases])
    tangents = jax.jit(jax.vmap(moved))(*batch)
    for k, (_, _, w, answer) in enumerate(cases):
        z, nu, lam, value = jax.tree.map(lambda leaf, k=k: leaf[k], tangents)
        close(z.x, answer.gradients.q)
        close(value, np.vdot(w, answer.x))
        slopes = programs.multipliers(SHAPES[name], SimpleNamespace(z=z, nu=nu, lam=lam))
        jax.tree.map(lambda found, planted: close(found, -planted), slopes, answer.gradients.offsets)


@pytest.mark.parametrize("name", ["second_order", "shared_only"])
def test_gradients_of_the_value_and_the_multipliers_on_a_mesh(name):
    @jax.jit
    @jax.jacrev
    def jacobians(varied, program):
        solution = dd.solve(CONIC_SOAK.problem(name, program, varied), mesh=line(2))
        z = solution.z
        multipliers = jax.tree.leaves((z.eq, z.ineq, z.lower, z.upper, solution.nu, solution.lam))
        return solution.value, sum(jnp.sum(y**2) / 2 for y in multipliers)

    for program, _, w, answer in regular(name):
        of_value, of_squares = jacobians(CONIC_SOAK.varied(program), program)
        close(of_value.q, answer.x)
        jax.tree.map(lambda slope, y: close(slope, -y), of_value.offsets, answer.multipliers)
        along_w = -sum(np.vdot(y, answer.gradients.offsets[group]) for group, y in answer.multipliers.items())
        close(np.vdot(of_squares.q, w), along_w)


@pytest.mark.parametrize("name", ["exponential", "shared_qp"])
def test_rough_x_is_polished(name):
    for planted in regular(name):
        rough = planted.answer.x * (1 + 1e-6 * np.cos(SHAPES[name].columns))
        assert_planted(name, planted, *from_x_alone(name, planted.program, planted.w, rough))


@pytest.mark.parametrize("name", ["exponential", "shared_qp"])
def test_wrong_x_is_refused(name):
    program, _, w, answer = regular(name)[0]
    solution, gradients = from_x_alone(name, program, w, answer.x + 0.05)
    assert solution.status == dd.Status.not_a_solution
    np.testing.assert_array_equal(gradients.q, 0)


@pytest.mark.parametrize("name", ["mixed", "shared_qp"])
def test_a_near_start_saves_steps_and_a_far_one_does_no_harm(name):
    start = blank(name)
    for planted in regular(name):
        program, _, w, _ = planted
        far = flexible(name, program, w, start, 0.0)
        nearby = flexible(name, program._replace(q=program.q + 1e-4 * w), w, far[0], 0.0)[0]
        near = flexible(name, program, w, nearby, 0.0)
        assert_planted(name, planted, *far)
        assert_planted(name, planted, *near)
        assert near[0].stats.steps < min(5, far[0].stats.steps)
        start = near[0]


@pytest.mark.parametrize("mu", [1.0, 1e-2])
@pytest.mark.parametrize("name", ["mixed", "shared_qp"])
def test_smoothing_solves_the_barrier_problem(name, mu):
    shape = SHAPES[name]
    program, _, w, _ = regular(name)[0]
    # A shared entry has only the tightest of its bounds, which the formula below does not know.
    bounds = {side: np.where(shape.mask[:, None], np.inf, program.offsets[side]) for side in BOUNDS}
    program = program._replace(offsets=program.offsets | bounds)
    start = blank(name)
    solution, gradients = flexible(name, program, w, start, mu)

    x = np.asarray(solution.x)
    multipliers = programs.multipliers(shape, solution)
    value, forces, _ = answers.expand(program, x)
    for group, (cone, _) in shape.groups.items():
        terms = np.einsum("Ncsn,Nn->Ncs", program.matrices[group], x)
        s = program.offsets[group] + (terms.sum(axis=0) if group in COUPLING else terms)
        forces -= (program.matrices[group] * multipliers[group][..., None]).sum(axis=(1, 2))
        finite = np.isfinite(s).all(axis=-1)
        if cone.kind == "zero":
            close(s, 0)
        else:
            heights, slopes = jax.jit(jax.vmap(jax.value_and_grad(functools.partial(barrier, cone))))(s[finite])
            close(multipliers[group][finite], -mu * slopes)
            value += mu * heights.sum()
    close(np.bincount(shape.columns.ravel(), forces.ravel()), 0)
    close(solution.value, value)

    ahead, behind = (
        flexible(name, program._replace(q=program.q + step * w), w, start, mu)[0].x for step in (STEP, -STEP)
    )
    close(gradients.q, (ahead - behind) / (2 * STEP), 1e-6)
