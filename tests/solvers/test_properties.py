"""Properties of random problems. The numbers, active sets and units vary freely; shapes and graphs are few,
because each new one compiles."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import didiff as dd
from problems.qp import oracle, random_problems, workloads
from problems.qp.random_problems import SHAPES
from tests.helpers import close

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
# With curvature everywhere, x is unique; with independent rows, so are the derivatives.
regular_kinds = st.sampled_from(["plain", "infinite_bounds"])


@functools.cache
def compiled(shape, coupling, mode):
    def run(arrays, direction):
        def x(arrays):
            problem = workloads.problem(arrays | SHAPES[shape].graph())
            solution = dd.solve(problem, dd.InteriorPoint(coupling=getattr(dd, coupling)()), mode=mode)
            return solution.x, solution

        if mode == "forward":
            return jax.jvp(x, (arrays,), (direction,), has_aux=True)[:0:-1]
        _, pull_back, solution = jax.vjp(x, arrays, has_aux=True)
        return solution, pull_back(direction)[0]

    return jax.jit(run)


def solve(shape, data, direction, coupling="Dense", mode="reverse"):
    """The solution, with the gradients of direction.x or, in forward mode, the tangent of x."""
    return jax.device_get(compiled(shape, coupling, mode)(workloads.split(data)[0], direction))


def draw(shape, seed, kind):
    rng = np.random.default_rng(seed)
    data = random_problems.generate(rng, SHAPES[shape], kind)
    return rng, data, rng.standard_normal(data["q"].shape)


@pytest.mark.parametrize("shape", ["dense", "chain"])
@seeded
@given(seed=seeds, kind=st.sampled_from(random_problems.SOLVABLE))
@pytest.mark.slow
def test_kkt_conditions_hold(shape, seed, kind):
    _, data, w = draw(shape, seed, kind)
    solution = solve(shape, data, w)[0]
    qp, z, x = workloads.centralise(data), solution.z, solution.x.ravel()
    of_eq, of_ineq = np.r_[z.eq.ravel(), solution.nu], np.r_[z.ineq.ravel(), solution.lam]
    close(qp.P @ x + qp.q + qp.A.T @ of_eq + qp.G.T @ of_ineq + (z.upper - z.lower).ravel(), 0, 1e-6)
    close(qp.A @ x, qp.b, 1e-7)
    slacks = np.r_[qp.h - qp.G @ x, x - qp.lower, qp.upper - x]
    close(np.minimum(slacks, np.r_[of_ineq, z.lower.ravel(), z.upper.ravel()]), 0, 1e-6)
    close(solution.value, oracle.objective(data, solution.x), 1e-7)


@seeded
@given(seed=seeds, kind=st.sampled_from(["plain", "infinite_bounds", "rank_deficient", "linear"]))
@pytest.mark.slow
def test_forward_and_reverse_mode_are_adjoint(seed, kind):
    rng, data, w = draw("chain", seed, kind)
    tangents = {key: rng.standard_normal(value.shape) for key, value in workloads.split(data)[0].items()}
    gradients, moved = solve("chain", data, w)[1], solve("chain", data, tangents, "Banded", "forward")[1]
    close(np.vdot(w, moved), sum(np.vdot(gradients[key], tangents[key]) for key in tangents), 1e-6)


@seeded
@given(seed=seeds, kind=regular_kinds, order=st.permutations(range(SHAPES["dense"].count)))
@pytest.mark.slow
def test_permuting_blocks_permutes_the_result(seed, kind, order):
    def permute(arrays):
        return {key: value if key in ("d", "e") else value[order] for key, value in arrays.items()}

    _, data, w = draw("dense", seed, kind)
    (solution, gradients), (permuted, its_gradients) = solve("dense", data, w), solve("dense", permute(data), w[order])
    close(permuted.x, solution.x[order])
    jax.tree.map(functools.partial(close, tol=1e-7), its_gradients, permute(gradients))


@seeded
@given(seed=seeds, kind=regular_kinds, decades=st.floats(0, 4))
@pytest.mark.slow
def test_units_do_not_matter(seed, kind, decades):
    rng, data, w = draw("dense", seed, kind)
    units = random_problems.random_units(rng, data, decades)
    solution, gradients = solve("dense", data, w)
    scaled, its_gradients = solve("dense", random_problems.rescale(data, units), w * units["x"])
    close(scaled.x * units["x"], solution.x, 1e-7)
    close(its_gradients["q"] * units["x"] * units["objective"], gradients["q"], 1e-6)


@seeded
@given(seed=seeds, kind=regular_kinds)
@pytest.mark.slow
def test_coupling_solvers_agree(seed, kind):
    _, data, w = draw("chain", seed, kind)
    (dense, its_gradients), (banded, gradients) = (solve("chain", data, w, name) for name in ("Dense", "Banded"))
    close(banded.x, dense.x)
    jax.tree.map(functools.partial(close, tol=1e-7), gradients, its_gradients)
