"""What is traced and compiled, and how often."""

import gc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

import didiff as dd
from didiff._problem.lowering import lower
from problems.qp import workloads
from tests import trio
from tests.helpers import close


@pytest.fixture
def events():
    """A list that grows whenever XLA compiles."""
    seen = []

    def listen(event, *_, **__):
        if "backend_compile" in event:
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def held() -> np.ndarray:
    gc.collect()
    return np.array([len(jax.live_arrays()), len(gc.get_objects())])


class Entropy(eqx.Module):
    """With a loop and a custom rule, which are new objects in every trace."""

    scale: jax.Array

    def __call__(self, x, p):
        return jax.lax.fori_loop(0, 1, lambda _, total: total + self.scale * xlogy(x, x), -p * x)


@pytest.mark.slow
def test_eager_calls_reuse_one_program_and_hold_no_memory(events):
    def call(scale):
        blocks = dd.ConvexBlocks(Entropy(jnp.array(scale)), 1.0, np.ones(1), lower=0.0)
        close(dd.solve(dd.Problem(blocks)).x, [np.exp(1 / scale - 1)])

    call(1.0)
    call(1.5)
    assert events
    events.clear()
    before, scales = held(), np.linspace(0.5, 2, 40).tolist()
    for scale in scales:
        call(scale)
    assert not events
    assert np.all(held() - before < len(scales))


@pytest.mark.parametrize("kind", trio.KINDS)
def test_other_data_leave_the_static_part_alone(kind):
    """That part is what `jit` looks a compilation up by."""
    one, other = (jax.tree.structure(lower(trio.plain(kind, d, a=d * trio.TARGETS))) for d in (7.0, 8.0))
    assert one == other


# In the lowered solve and gradient, with a little to spare. The time to trace and compile follows their number.
# Tau's column, the centrality correctors and fitting the scales to the point take about 500 of them, and the
# projection on a certificate, without which large infeasible programs go unnamed, about 300. Another 600 let values
# share their kernels (`together`), and up to 500 write the products of small blocks as sums, which halves the number of
# dots to compile. A kernel costs far more to compile than an operation does.
MOST_OPERATIONS = dict(allocation=7900, chain=9600)


@pytest.mark.parametrize("name", MOST_OPERATIONS)
def test_program_is_small_and_does_not_grow_with_the_number_of_blocks(name):
    def operations(count):
        arrays, graph = workloads.split(workloads.WORKLOADS[name](count))
        gradient = jax.grad(lambda arrays: jnp.sum(dd.solve(workloads.problem(arrays | graph)).x ** 2))
        return jax.jit(gradient).lower(arrays).as_text().count("stablehlo.")

    assert operations(10_000) <= min(1.25 * operations(1000), MOST_OPERATIONS[name])
