"""What is traced and compiled, and how often."""

import gc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

import didiff as dd
from benchmarks import workloads
from tests import trio


@pytest.fixture
def events():
    """A list that grows whenever JAX traces, lowers or compiles a jitted function."""
    seen = []

    def listen(event, *_, **__):
        if event.startswith("/jax/core/compile/"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def compilations(events):
    return [event for event in events if "backend_compile" in event]


def held() -> np.ndarray:
    gc.collect()
    return np.array([len(jax.live_arrays()), len(gc.get_objects())])


@pytest.mark.parametrize("kind", ["qp", "kkt"])
def test_eager_calls_reuse_one_program_and_hold_no_memory(kind, events):
    def call(d):
        trio.close(np.ravel(dd.solve(trio.plain(kind, d)).x), trio.X + (d - 7) * trio.SHARES)

    call(7.0)
    events.clear()
    before = held()
    totals = np.linspace(5, 9, 200).tolist()
    for d in totals:
        call(d)
    assert not compilations(events)
    assert np.all(held() - before < len(totals) / 4)


@pytest.mark.parametrize("name", ["allocation", "chain"])
def test_program_does_not_grow_with_the_number_of_blocks(name):
    def operations(count):
        arrays, graph = workloads.split(workloads.WORKLOADS[name](count))
        gradient = jax.grad(lambda arrays: jnp.sum(dd.solve(workloads.problem(arrays | graph)).x ** 2))
        return jax.jit(gradient).lower(arrays).as_text().count("stablehlo.")

    assert operations(10_000) <= 1.25 * operations(1000)


def test_a_new_module_with_loops_and_rules_is_not_compiled_again(events):
    class Entropy(eqx.Module):
        scale: jax.Array

        def __call__(self, x, p):
            return jax.lax.fori_loop(0, 1, lambda _, total: total + self.scale * xlogy(x, x), -p * x)

    def solution(module):
        return dd.solve(dd.Problem(dd.ConvexBlocks(module, 1.0, np.ones(1), lower=0.0))).x

    first, second = Entropy(jnp.array(1.0)), Entropy(jnp.array(0.5))
    trio.close(solution(first), [1])
    events.clear()
    trio.close(solution(second), [np.e])
    assert not compilations(events)
