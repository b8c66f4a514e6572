"""Second and third derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import pytest

import didiff as dd
from tests import trio
from tests.helpers import close


@pytest.mark.parametrize("kind", trio.KINDS)
@pytest.mark.slow
def test_three_orders_of_reverse_mode(kind):
    """With first weight w, x_1 = 2 - 2 / (1 + w). With total d, the value is (d - 9)^2 / 4 and a constant."""

    def along(t, of_weight):
        # One program serves both functions: `of_weight` picks the input that t moves, and the output.
        w = jnp.asarray(trio.WEIGHTS).at[0].add(of_weight * t)
        solution = dd.solve(trio.plain(kind, 7 + (1 - of_weight) * t, w=w))
        return of_weight * solution.x.ravel()[0] + (1 - of_weight) * solution.value, ()

    def differentiate(function):
        def derivative(t, of_weight):
            highest, lower = jax.grad(function, has_aux=True)(t, of_weight)
            return highest, (*lower, highest)

        return derivative

    orders = jax.jit(differentiate(differentiate(differentiate(along))))
    close(orders(0.0, 1.0)[1], [1 / 2, -1 / 2, 3 / 4])
    close(orders(0.0, 0.0)[1], [-1, 1 / 2, 0])
