"""Selecting hours, adding storage, and refusing nonsense."""

import dataclasses
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from didiff import power
from tests.helpers import python
from tests.power.cases import assert_same, everything, two_hours


def test_select_cuts_every_series():
    whole = power.read(everything())
    part = whole.select("2030-06-01T02:00", hours=3)
    assert part.times == whole.times[2:5]
    for field in (lambda n: n.demand, lambda n: n.durations, lambda n: n.storage.inflow, lambda n: n.segments.co2):
        assert_array_equal(field(part), field(whole)[2:5])
    assert_array_equal(part.lines.max_pu, whole.lines.max_pu)


@pytest.mark.parametrize(
    ("start", "hours", "cause"),
    [(0, 3, "between 1 and 2"), (0, 0, "between 1 and 2"), (-1, 1, "from 0 to 1"), ("2031-01-01", 1, "They run from")],
)
def test_select_refuses_hours_that_are_not_there(start, hours, cause):
    with pytest.raises(ValueError, match=cause):
        power.read(two_hours()).select(start, hours)


def test_storage_goes_to_the_sunniest_and_windiest_buses():
    network = power.synthetic(hours=48)
    generators, storage = network.generators, network.with_storage(0.1).storage
    output = np.zeros((48, 50))
    for unit, (carrier, bus) in enumerate(zip(generators.carriers, generators.bus, strict=True)):
        if carrier in ("wind", "solar"):
            output[:, bus] += generators.capacity[unit] * generators.max_pu[:, unit]
    assert set(storage.bus) == set(np.argsort(output.max(axis=0))[-10:])
    assert_allclose(storage.energy.sum(), 0.1 * network.demand.sum() / 2)
    assert_allclose(storage.energy / storage.power, 4)
    assert_allclose([storage.charge_efficiency, storage.discharge_efficiency], 0.95)
    assert all(storage.cyclic)


def test_storage_adds_to_what_is_there():
    network = power.read(everything())
    twice = network.with_storage(0.1, count=2).with_storage(0.2, count=2).storage
    assert len(set(twice.names)) == 3 + 2 + 2
    assert_array_equal(twice.inflow[:, :3], network.storage.inflow)
    assert network.with_storage(0) is network
    with pytest.raises(ValueError, match="fraction of the daily load"):
        network.with_storage(-0.1)


def test_the_synthetic_grid_is_seeded_and_labelled():
    short, long = power.synthetic(hours=5), power.synthetic(hours=50).select(0, 5)
    jax.tree.map(assert_array_equal, short, long)
    assert "synthetic" in short.name
    assert not np.allclose(short.demand, power.synthetic(hours=5, seed=1).demand)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"demand": np.array([[1.0], [np.nan]])}, "'town', first at 2030-01-01 01:00:00"),
        ({"demand": np.ones((1, 2))}, r"demand must have shape \(2, 1\)"),
        ({"weights": np.array([1.0, 0.0])}, "weights must be positive"),
        ({"regularization": -1.0}, "regularization must be positive"),
    ],
)
def test_nonsense_is_refused_by_name(change, cause):
    with pytest.raises(ValueError, match=cause):
        power.dispatch(dataclasses.replace(power.read(two_hours()), **change))


def test_bad_capacities_are_refused():
    network = power.read(two_hours())
    with pytest.raises(ValueError, match=r"generators must have shape \(2,\)"):
        network.with_capacities(generators=np.ones(3))
    with pytest.raises(ValueError, match="capacity is negative for the generators 'gas plant'"):
        power.dispatch(network.with_capacities(generators=np.array([1.0, -1.0])))


def test_networks_saved_by_the_first_release_open():
    saved, today = Path(__file__).parent / "saved", power.read(two_hours())
    expected = dataclasses.replace(today, regularization=0.02, shed_cost=np.array([5000.0]))
    unpickled = pickle.loads((saved / "two_hours.pickle").read_bytes())
    for network in (eqx.tree_deserialise_leaves(saved / "two_hours.eqx", today), unpickled):
        assert_same(network, expected)
        assert_allclose(power.marginal_emissions(network), [[1.0], [1 / 0.81]], atol=1e-7)

    synthetic = power.synthetic(4, 3).with_storage(0.1, count=1)
    blank = jax.tree.map(lambda leaf: np.zeros_like(leaf) if np.ndim(leaf) else 0.0, synthetic)
    assert_same(eqx.tree_deserialise_leaves(saved / "synthetic.eqx", blank), synthetic)


def test_extras_are_loaded_only_when_needed():
    program = "import sys, didiff.cli; print({'pandas', 'matplotlib', 'pypsa'} & set(sys.modules))"
    assert python("-c", program).stdout.strip() == "set()"
