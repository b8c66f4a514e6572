"""What is traced and compiled, and how often."""

import gc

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


def held() -> np.ndarray:
    gc.collect()
    return np.array([len(jax.live_arrays()), len(gc.get_objects())])


@pytest.mark.parametrize("kind", trio.KINDS)
def test_eager_calls_reuse_one_program_and_hold_no_memory(kind, events):
    def call(d):
        trio.close(np.ravel(dd.solve(trio.plain(kind, d)).x), trio.X + (d - 7) * trio.SHARES)

    call(7.0)
    assert events
    events.clear()
    before = held()
    totals = np.linspace(5, 9, 2000).tolist()
    for d in totals:
        call(d)
        assert not events
    assert np.all(held() - before < len(totals) / 4)


@pytest.mark.parametrize("name", ["allocation", "chain"])
def test_program_does_not_grow_with_the_number_of_blocks(name):
    def operations(count):
        arrays, graph = workloads.split(workloads.WORKLOADS[name](count))
        gradient = jax.grad(lambda arrays: jnp.sum(dd.solve(workloads.problem(arrays | graph)).x ** 2))
        return jax.jit(gradient).lower(arrays).as_text().count("stablehlo.")

    assert operations(10_000) <= 1.25 * operations(1000)


class Settings:
    weight = 1.0


def test_a_change_deep_in_what_a_function_sees_is_noticed():
    nested, array = {"cost": {"shift": 0.0}}, np.zeros(2)

    def cost(x, p):
        return Settings.weight * x**2 / 2 - x * (p + nested["cost"]["shift"] + array[0])

    def solution():
        return dd.solve(dd.Problem(dd.ConvexBlocks(cost, 0.0, np.ones(1)))).x

    trio.close(solution(), [1])
    nested["cost"]["shift"] = 1.0
    trio.close(solution(), [2])
    array[0] = 2.0
    trio.close(solution(), [4])
    Settings.weight = 2.0
    trio.close(solution(), [2])


def test_a_new_closure_with_a_library_rule_is_not_compiled_again(events):
    def solution(scale):
        blocks = dd.ConvexBlocks(lambda x, p: scale * xlogy(x, x) - p * x, 1.0, np.ones(1), lower=0.0)
        return dd.solve(dd.Problem(blocks)).x

    first, second = jnp.array(1.0), jnp.array(0.5)
    trio.close(solution(first), [1])
    events.clear()
    trio.close(solution(second), [np.e])
    assert not [event for event in events if "backend_compile" in event]
