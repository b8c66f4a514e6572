"""`sensitivity`, its guarantees and `diagnose`, against the paper's formulas in NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import didiff as dd
from problems.qp import workloads
from tests.schur import paper


def solution_at(z, nu=(), lam=(), x=None):
    """A solution that is known on paper, which saves compiling a solver."""
    return dd.Solution(x, z, np.array(nu, float), np.array(lam, float), None, True, dd.Status.solved, None)


@pytest.fixture(scope="module")
def chain():
    """The paper's 50-block chain."""
    data = workloads.chain(50)
    solution = dd.solve(workloads.problem(data))
    return data, solution, dd.sensitivity(workloads.problem(data), solution)


@pytest.fixture(scope="module")
def planted():
    """Blocks on a chain with two shared inequalities, one of them slack, built around a known solution."""
    data, rng = workloads.chain(6, n=6), np.random.default_rng(1)
    x, eq, nu = rng.standard_normal((6, 6)), rng.standard_normal((6, 2)), rng.standard_normal(5)
    mu, lam, F = np.tile([0.7, 0.0], (6, 1)), np.array([1.3, 0.0]), rng.standard_normal((6, 2, 6))
    forces = ("A", eq), ("G", mu), ("H", np.append(nu, 0)[data["eq_rows"]])
    q = -workloads.apply(data["P"], x) - sum(workloads.apply(data[key].mT, y) for key, y in forces) - F.mT @ lam
    data |= dict(q=q, b=workloads.apply(data["A"], x), h=workloads.apply(data["G"], x) + (mu == 0), F=F)
    data |= dict(d=workloads.row_totals(workloads.apply(data["H"], x), data["eq_rows"]))
    data |= dict(e=workloads.apply(F, x).sum(0) + 2 * (lam == 0))
    return data, solution_at(dd.Local(x, eq, mu, 0 * x, 0 * x), nu, lam, x)


def test_objects_are_the_papers(planted):
    data, solution = planted
    in_q, in_y, terms, dC, q = paper.qp_objects(data, solution)
    found = dd.sensitivity(workloads.problem(data), solution)
    rows = np.column_stack([data["eq_rows"], np.tile([5, 6], (6, 1))])
    assert_allclose(found.local_jacobians.p["q"], in_q, atol=1e-10)
    assert_allclose(found.local_jacobians.lam, in_y[:, :, 5:], atol=1e-10)
    assert_allclose(found.local_jacobians.nu[2], in_y[2][:, [1, 2]], atol=1e-10)
    assert_allclose(found.coupling_terms()[2], terms[2][np.ix_(rows[2], rows[2])], atol=1e-10)
    assert_allclose(found.coupling_matrix(), dC, atol=1e-10)
    assert_allclose(found.coupling_jacobian()["q"].reshape(7, -1), np.linalg.solve(dC, q), atol=1e-9)

    dq, de = np.random.default_rng(2).standard_normal((6, 6)), np.array([0.5, 1.0])
    parts = found.split(lambda t: workloads.problem(data | t), dict(q=data["q"], e=data["e"]), dict(q=dq, e=de))
    dy = np.linalg.solve(dC, q @ dq.ravel() - np.r_[np.zeros(5), solution.lam * de])
    assert_allclose(np.r_[parts.nu, parts.lam], dy, atol=1e-9)
    assert_allclose(parts.local, workloads.apply(in_q, dq), atol=1e-10)
    assert_allclose(parts.coupling, in_y @ dy, atol=1e-9)

    Gamma, S, _ = paper.scheme(dC, rows.tolist(), 0)
    assert_allclose(found.convergence(0).contraction, np.abs(Gamma @ S).sum(1).max())
    with pytest.raises(ValueError, match="must be the problem that `sensitivity` was given"):
        found.split(lambda q: workloads.problem(data | dict(q=q)), dq, dq)


def test_families_of_different_kinds_and_a_shared_parameter():
    """Each of four blocks costs w (x - a)^2 / 2 with w = 2, and they add up to 6. So nu = 2 and x = a - 1."""
    a = np.array([[1.0, 2.0], [3.0, 4.0]])

    def build(w):
        convex = dd.ConvexBlocks(lambda x, a: w * (x - a) ** 2 / 2, 0.0, a[0], lower=-5.0, coupling_eq=lambda x, a: x)
        roots = dd.KKTBlocks(
            lambda z, a, nu, lam: (w * (z[0] - a) + nu[0], z[1] - z[0] ** 2),
            (0.0, 0.0),
            a[1],
            primal=lambda z: z[0],
            coupling_eq=lambda z, a: z[0],
        )
        return dd.Problem(dict(convex=convex, roots=roots), eq_rhs=6.0)

    x, none = a - 1, np.zeros((2, 0))
    solution = solution_at(dict(convex=dd.Local(x[0], none, none, 0 * x[0], 0 * x[0]), roots=(x[1], x[1] ** 2)), [2])
    found = dd.sensitivity(build(2.0), solution)
    parts = found.split(build, 2.0, 1.0)
    assert_allclose(found.coupling_matrix(), [[2]])
    assert_allclose(parts.nu, [1])
    for name in "convex", "roots":
        assert_allclose(found.local_jacobians[name].p, np.ones((2, 1)))
        assert_allclose(found.local_jacobians[name].nu, np.full((2, 1, 1), -0.5))
        assert_allclose(found.coupling_jacobian()[name], [[0.5, 0.5]])
        assert_allclose([parts.local[name], parts.coupling[name]], [[0.5, 0.5], [-0.5, -0.5]])
    assert found.bandwidth == 0
    assert found.convergence(0).history(1).nodes.shape == (2, 4)
    assert dd.diagnose(build(2.0), solution).ok


def test_error_on_the_papers_chain_falls_linearly_and_faster_with_omega(chain):
    data, solution, found = chain
    dC, touched = paper.qp_objects(data, solution)[3], data["eq_rows"].tolist()
    q = np.random.default_rng(0).standard_normal(49)
    exact, after_three = np.linalg.solve(dC, q), []
    for omega in range(6):
        rounds = found.convergence(omega)
        history, (Gamma, S, U) = rounds.history(8, q), paper.scheme(dC, touched, omega)
        errors = np.abs(paper.rounds(dC, q, touched, omega, 8) - exact).max(1) / np.abs(exact).max()
        assert_allclose(history.total[1:], errors, atol=1e-13)
        assert_allclose(history.nodes[1, 1], np.abs((U @ q)[1:3] - exact[:2]).max() / np.abs(exact).max(), atol=1e-13)
        assert_allclose(rounds.contraction, np.abs(Gamma @ S).sum(1).max())
        assert_allclose(rounds.alpha, paper.alpha(dC, touched, omega))
        assert rounds.contraction < min(1, rounds.alpha)
        assert np.all(history.total[1:] <= rounds.contraction * history.total[:-1])
        after_three.append(history.total[3])
    assert np.all(np.diff(after_three) < 0)
    assert found.bandwidth == 2


def test_the_chosen_omega_gives_the_wanted_accuracy_through_solve(chain):
    data, solution, found = chain
    omega, dq = found.choose_omega(1e-4, steps=2), np.random.default_rng(0).standard_normal(data["q"].shape)
    assert found.convergence(omega - 1).contraction ** 2 > 1e-4

    def nu(q):
        return dd.solve(workloads.problem(data | dict(q=q)), coupling=dd.Overlap(omega, steps=2), mode="forward").nu

    def both(q):
        push = jax.linearize(nu, q)[1]
        return push(dq), jax.linear_transpose(push, q)(jnp.ones(49))[0]

    forward, backward = jax.jit(both)(data["q"])
    *_, dC, q = paper.qp_objects(data, solution)
    approximate, exact = (
        paper.rounds(dC, q, data["eq_rows"].tolist(), omega, 2)[-1],
        np.linalg.solve(dC, q @ dq.ravel()),
    )
    assert_allclose(forward, approximate @ dq.ravel(), atol=1e-7)
    assert_allclose(backward.ravel(), approximate.sum(0), atol=1e-7)
    assert_allclose(forward.sum(), np.sum(backward * dq), rtol=1e-12)
    assert 1e-7 < np.abs(forward - exact).max() <= 1e-4 * np.abs(exact).max()


def test_a_regular_problem_meets_every_assumption(chain):
    report = dd.diagnose(workloads.problem(chain[0]), chain[1])
    rho = 49 / (50 * 12)
    assert report.ok
    assert_allclose([report.rho, report.eta], [rho, (rho**3 + 1 / 50**2) / (1 + rho) ** 3])
    assert str(report).count("holds") == 4


def scalars(P, x, nu, lam, lower=(-9, -9, -9), G=(0, 0, 0), h=(1, 1, 1), H=((1, 0),) * 3, slack=1.0):
    """Three scalar blocks with two coupling equalities and one inequality, optimal at this point."""
    P, x, lower, G, h, H = (np.array(value, float).reshape(3, -1) for value in (P, x, lower, G, h, H))
    F, q = np.array([[0.0], [1.0], [2.0]]), -P * x - H @ np.array(nu, float)[:, None]
    blocks = dd.QPBlocks(dd.Diagonal(P), q - lam * F, G=G[..., None], h=h, lower=lower, H=H[..., None], F=F[..., None])
    problem = dd.Problem(blocks, eq_rhs=H.T @ x[:, 0], ineq_rhs=np.sum(F * x) + slack)
    return problem, solution_at(dd.Local(x, np.zeros((3, 0)), 0 * x, 0 * x, 0 * x), nu, [lam])


INDEPENDENT = ((1, 0), (1, 1), (1, 0))


def test_the_papers_counter_example_has_no_local_jacobian():
    case = scalars([1, 0, 1], [1, 2, 3], [1, 1], 0, H=INDEPENDENT)
    report = dd.diagnose(*case)
    assert report.first_order and report.independence and report.strict_complementarity and not report.ok
    assert_array_equal(report.second_order.blocks, [1])
    with pytest.raises(ValueError, match=r"local Jacobian does not exist .* block 1"):
        dd.sensitivity(*case)


def test_dependent_rows_are_named():
    case = scalars([1, 1, 1], [1, 2, 3], [1, 1], 1, H=((1, 0.3),) * 3, slack=0)
    report = dd.diagnose(*case)
    assert report.independence.eq_rows.tolist() == [0, 1] and not report.independence.ineq_rows.size
    assert "fails in coupling equalities [0 1]" in str(report)
    with pytest.raises(ValueError, match="coupling matrix is singular"):
        dd.sensitivity(*case).coupling_jacobian()


def test_kinks_and_dependent_local_constraints_are_named():
    case = scalars([1, 1, 1], [1, 2, 3], [1, 1], 0, (-9, -9, 3), (0, 0, -2), (1, 1, -6), INDEPENDENT, slack=0)
    report = dd.diagnose(*case)
    assert report.strict_complementarity.blocks.tolist() == report.independence.blocks.tolist() == [2]
    assert report.strict_complementarity.ineq_rows.tolist() == [0]


def test_a_point_that_is_no_solution_is_named_and_refused():
    problem, solution = scalars([1, 1, 1], [1, 2, 3], [1, 1], 0, H=INDEPENDENT)
    wrong = dataclasses.replace(solution, nu=np.array([1.0, 1.1]))
    assert dd.diagnose(problem, wrong).first_order.blocks.tolist() == [1]
    with pytest.raises(ValueError, match="does not meet the optimality conditions"):
        dd.sensitivity(problem, wrong)
    with pytest.raises(TypeError, match="needs concrete values"):
        jax.jit(dd.diagnose)(problem, solution)
