"""The linear solve behind every derivative judges its result by the true operator, whatever the factors give."""

import jax
import jax.numpy as jnp
import numpy as np

from didiff._problem.graph import Graph
from didiff._schur.coupling.dense import Dense
from didiff._schur.elimination import CouplingRows, eliminate
from didiff._schur.refine import AbstractSystem


class Diagonal(AbstractSystem):
    entries: jax.Array
    factored: jax.Array

    def apply(self, u, transpose):
        return self.entries * u

    def approximate(self, rhs, transpose):
        return rhs / self.factored

    def scales(self):
        return jnp.ones(4), jnp.ones(4)


@jax.jit
def solved(entries, factored, size=1.0):
    uncoupled = eliminate(Graph(0, 0, (), ()), (), CouplingRows(jnp.zeros(0), jnp.zeros(0)), Dense())
    return Diagonal(uncoupled, entries, factored).solve(jnp.full(4, size), False)


def test_what_a_singular_matrix_cannot_meet_is_left_out():
    entries = np.array([1.0, 2, 4, 0])
    u, ok = solved(entries, entries + 1e-8)
    assert ok
    np.testing.assert_allclose(u[:3], [1, 0.5, 0.25], rtol=1e-12)


def test_what_only_the_factors_cannot_meet_is_a_failure():
    _, ok = solved(np.array([1.0, 2, 4, 1]), np.array([1.0, 2, 4, np.inf]))
    assert not ok


def test_a_right_hand_side_near_overflow_is_not_lost():
    entries = np.array([1.0, 2, 4, 8])
    u, ok = solved(entries, entries, 1.7e308)
    assert ok
    np.testing.assert_allclose(u, 1.7e308 / entries, rtol=1e-12)
