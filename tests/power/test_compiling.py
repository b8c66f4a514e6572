"""One compilation in a run, and none in the next."""

import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from numpy.testing import assert_allclose

from didiff import power
from didiff.power import _ahead, _grid, _limits
from tests.power.cases import least_cost


def test_limits_that_are_added_on_the_way_compile_nothing(monkeypatch, caplog):
    network = power.synthetic(buses=30, hours=1)
    linear = dataclasses.replace(network.segments, quadratic_cost=0 * network.segments.quadratic_cost)
    network = dataclasses.replace(network, segments=linear).with_capacities(lines=0.38 * network.lines.capacity)

    def blind(network, grid):  # so that every limit that binds has to be found by solving
        return _limits.Room(np.ones(len(network.lines.names)), np.ones(len(network.generators.names)))

    monkeypatch.setattr(_limits, "_expected_room", blind)
    with jax.log_compiles(), caplog.at_level(logging.INFO, "didiff.power"):
        result = power.dispatch(network)
        power.marginal_mix(network)
    assert caplog.text.count("Solving again") >= 2
    assert caplog.text.count("Compiling jit(solve") == 1
    assert_allclose(result.cost, least_cost(network), rtol=1e-6)


def test_the_places_for_limits_are_chosen_before_compiling():
    """Dearer and dearer units, each behind a thin line, of which the merit order overloads only the first."""
    star = power.synthetic(buses=60, hours=1)
    count = len(star.generators.names)
    spokes = dataclasses.replace(
        star.lines,
        names=tuple(map(str, range(count))),
        source=tuple(range(1, count + 1)),
        target=(0,) * count,
        reactance=(1e-3,) * count,
        shift=(0.0,) * count,
        capacity=np.ones(count),
        max_pu=np.ones((1, count)),
        min_flow=np.full(count, -np.inf),
        max_flow=np.full(count, np.inf),
    )
    units = dataclasses.replace(star.generators, bus=spokes.source, max_pu=np.ones((1, count)))
    costs = dataclasses.replace(star.segments, cost=np.arange(1.0, count + 1)[None])
    demand = 25.5 * np.eye(1, count + 1)
    buses = tuple(map(str, range(count + 1)))
    star = dataclasses.replace(star, buses=buses, demand=demand, generators=units, segments=costs, lines=spokes)
    expected = _limits.expected_limits(star, _grid.grid_of(star), _limits.possible_limits(star))
    assert set(range(25)) < set(expected.lines) < set(range(count))


@pytest.mark.parametrize(("hours", "places"), [(1, 224), (100, 288)])
def test_many_limits_get_few_spare_places_if_every_snapshot_was_sampled(monkeypatch, hours, places):
    network = power.synthetic(buses=200, hours=hours)
    binding = np.arange(len(network.lines.names)) < 190
    room = _limits.Room(np.where(binding, 0.0, 1.0), np.ones(len(network.generators.names)))
    monkeypatch.setattr(_limits, "_expected_room", lambda *_: room)
    expected = _limits.expected_limits(network, _grid.grid_of(network), _limits.possible_limits(network))
    assert expected.lines == tuple(range(places))


@pytest.fixture
def kept(tmp_path):
    """A new run of a kept program on each call, which gives its result and whether it had to be traced."""
    traces = []

    def scaled_factor(matrix, scale):
        traces.append(scale)
        return scale * jnp.linalg.cholesky(matrix)

    def run(matrix, scale, folder=tmp_path):
        traces.clear()
        _ahead._recent.clear()
        return _ahead.AheadOfTime(scaled_factor, folder)(matrix, scale).sum().item(), bool(traces)

    return run


def test_a_kept_program_serves_only_the_same_structure_and_source(kept, monkeypatch):
    assert kept(4 * np.eye(2), 1) == (4, True)
    assert kept(9 * np.eye(2), 1) == (6, False)
    assert kept(9 * np.eye(2), 2) == (12, True)
    assert kept(9 * np.eye(3), 1) == (9, True)
    monkeypatch.setattr(_ahead, "_source", lambda: b"another release")
    assert kept(9 * np.eye(2), 1) == (6, True)


def test_a_damaged_full_or_unwritable_cache_costs_only_time(kept, tmp_path, monkeypatch):
    kept(np.eye(2), 1)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-10])
    assert kept(np.eye(2), 1) == (2, True)
    assert kept(np.eye(2), 1) == (2, False)
    assert kept(np.eye(2), 1, folder=entry / "not a folder") == (2, True)
    monkeypatch.setattr(_ahead, "_MOST_BYTES", 1.5 * entry.stat().st_size)
    assert kept(np.eye(2), 2) == (4, True)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_program_is_kept_whole_beside_a_cache_of_jax(kept, tmp_path):
    settings = {"jax_compilation_cache_dir": str(tmp_path / "jax"), "jax_persistent_cache_min_compile_time_secs": 0}
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        kept(np.eye(2), 1, folder=tmp_path / "first")
        kept(np.eye(2), 1, folder=tmp_path / "second")  # which JAX's cache could have served
        assert kept(np.eye(2), 1, folder=tmp_path / "second") == (2, False)
        assert not list(tmp_path.glob("jax/jit_flat*"))
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
