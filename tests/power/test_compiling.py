"""One compilation in a run."""

import dataclasses
import logging

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from didiff import power
from didiff.power import _grid, _limits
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
