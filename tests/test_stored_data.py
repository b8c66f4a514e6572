"""Files that an earlier release saved load whole, with every leaf in its place, and can be used."""

import functools
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import didiff as dd
from didiff.cvxpy import load_solution
from tests import stored
from tests.helpers import close
from tests.trio import KINDS

# The solution of `stored.problem`.
USE = np.array([4 / 3, 8 / 3, 3])
SPARE = np.array([0.1, 0.7, 0.7])
COST = 1 / 3 + 1 + 0.495


def load(name, template):
    """Equinox checks each leaf's shape and dtype against the template, but not that the file ends with the last."""
    with (Path(stored.__file__).parent / f"{name}.eqx").open("rb") as file:
        loaded = eqx.tree_deserialise_leaves(file, template)
        assert file.read() == b""
    return loaded


@functools.cache
def template(kind):
    return jax.eval_shape(lambda: dd.solve(stored.problem(kind), throw=False))


def variables(kind, x):
    """x, or multipliers that are shaped like it, by name."""
    return dict(zip(["use", "spare", "copy"], x.T, strict=True)) if kind == "qp" else x


def test_model_loads_whole():
    assert eqx.tree_equal(load("model", stored.Model(scale=2.0)), stored.Model(scale=1.0), typematch=True)


def test_loaded_model_solves():
    x = load("model", stored.Model(scale=2.0))(2.0) - 10
    prices = stored.WEIGHTS * (stored.TARGETS - x) - 0.1 / (3 - x)  # with the barrier of the bound at 3
    close(x.sum(), 7)
    close(prices, np.full(3, prices[0]))


@pytest.mark.parametrize("kind", KINDS)
def test_solution_loads_whole(kind):
    solution = load(kind, template(kind))
    for x in solution.x, solution.z if kind == "kkt" else solution.z.x:
        close(variables(kind, x)["use"], USE)
        close(variables(kind, x)["spare"], SPARE)
    close(solution.nu, [2 / 3])
    close(solution.lam, [0.3])
    constant = stored.WEIGHTS @ stored.TARGETS**2 / 2 + 1.5  # which a QP leaves out
    close(solution.value, COST - constant if kind == "qp" else COST)
    assert solution.ok and solution.status.name == "solved"
    assert solution.stats.certified and solution.stats.steps > 0
    assert max(solution.stats.primal_residual, solution.stats.dual_residual) < 1e-9 < solution.stats.margin


@pytest.mark.parametrize("kind", ["qp", "convex"])
def test_local_multipliers_keep_their_places(kind):
    z = load(kind, template(kind)).z
    close(z.eq.ravel() if kind == "qp" else z.eq["tie"], [-0.6, 0, 0])
    close(z.ineq.ravel(), [0.6, 0, 0])
    close(variables(kind, z.lower)["use"], [0, 0, 0])
    close(variables(kind, z.upper)["use"], [0, 0, 4 / 3])


@pytest.mark.parametrize("kind", KINDS)
def test_loaded_solution_serves_as_init(kind):
    earlier = load(kind, template(kind))
    solution = dd.solve(stored.problem(kind, total=7.3), init=earlier)
    close(variables(kind, solution.x)["use"], USE + np.array([0.2, 0.1, 0]))
    assert solution.stats.steps < earlier.stats.steps  # which were those of a cold start


def test_failed_solution_keeps_its_cause():
    solution = load("infeasible", template("qp"))
    assert not solution.ok
    assert solution.status == dd.Status.infeasible


def test_statuses_keep_their_codes():
    statuses = load("statuses", [template("qp").status] * len(stored.STATUSES))
    assert tuple(status.name for status in statuses) == stored.STATUSES


def test_solution_of_a_cvxpy_model_loads_whole_although_its_blocks_have_changed(tmp_path):
    path = Path(stored.__file__).parent / "cvxpy.eqx"
    solution = load_solution(path)
    assert solution.status.name == "solved" and solution.stats.certified
    close(solution.value, (np.linalg.norm(stored.TARGETS) - 1) ** 2 + 2000)
    assert [z.lower.shape for z in solution.z] == [x.shape for x in solution.x] and len(solution.x) == 2
    eqx.tree_serialise_leaves(tmp_path / "again.eqx", solution)
    assert (tmp_path / "again.eqx").read_bytes() == path.read_bytes()


def test_other_files_are_not_taken_for_a_solution():
    with pytest.raises(ValueError, match="does not hold one `Solution`"):
        load_solution(Path(stored.__file__).parent / "model.eqx")
