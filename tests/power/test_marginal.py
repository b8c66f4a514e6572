"""Derivatives, against hand calculations and finite differences."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from didiff import power
from tests.power.cases import CASE, quietly, two_hours, with_more_demand


@pytest.fixture(scope="module")
def grid():
    return power.synthetic(buses=12, hours=24, seed=1).with_storage(0.1, count=2)


def test_a_battery_carries_the_night_rate_into_the_day():
    network = power.read(two_hours())
    assert_allclose(power.marginal_emissions(network), [[1.0], [1 / 0.81]], atol=1e-7)
    assert_allclose(power.emissions_response(network, "2030-01-01 01:00", "town"), [1 / 0.81, 0.0], atol=1e-7)
    assert_allclose(power.static_marginal_emissions(network), [[1.0], [0.4]], atol=1e-7)


def test_congestion_makes_a_rate_negative(tmp_path):
    (tmp_path / "triangle.m").write_text(CASE)
    network = power.read(tmp_path / "triangle.m")
    with pytest.raises(ValueError, match=r"--factors.*'coal', 'ng'"):
        power.marginal_emissions(network)
    rates = power.marginal_emissions(network.with_factors({"coal": 1.0, "ng": 0.4}))
    assert_allclose(rates, [[1.0, 0.4, 2 * 0.4 - 1.0]], atol=1e-7)


def compare_with_differences(network, samples, step=1e-2):
    result = power.dispatch(network)
    rates, compared = power.marginal_emissions(network, limits=result.limits), 0
    for hour, bus in np.random.default_rng(0).integers(network.demand.shape, size=(samples, 2)):
        up, down = (
            (power.dispatch(with_more_demand(network, hour, bus, d), limits=result.limits).emissions - result.emissions)
            / (d * network.weights[hour])
            for d in (step, -step)
        )
        if abs(up - down) < 1e-5:
            compared += 1
            assert_allclose(rates[hour, bus], up, atol=1e-4)
    assert compared >= samples / 2


def test_rates_match_finite_differences(grid):
    compare_with_differences(grid, samples=10)


def test_rts_gmlc_rates_match_finite_differences(data_dir):
    network = quietly(power.read, data_dir / "rts-gmlc").select("2020-04-10", 24).with_storage(0.1)
    compare_with_differences(network, samples=4)


def test_a_window_as_long_as_the_horizon_is_exact(grid):
    assert_allclose(power.marginal_emissions(grid, omega=24), power.marginal_emissions(grid), atol=1e-6)


def test_capacity_gradients_match_finite_differences(grid):
    def cost(scales):
        resized = grid.with_capacities(
            generators=scales[0] * grid.generators.capacity,
            lines=scales[1] * grid.lines.capacity,
            storage_power=scales[2] * grid.storage.power,
            storage_energy=scales[3] * grid.storage.energy,
        )
        return power.dispatch(resized).cost

    scales = np.array([1.0, 0.7, 0.3, 0.3])
    differences = [(cost(scales + step) - cost(scales - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert np.abs(differences).min() > 1
    assert_allclose(jax.jit(jax.grad(cost))(scales), differences, rtol=1e-4)


def test_a_limit_left_out_under_jit_is_never_broken_in_silence(grid):
    limits = power.dispatch(grid).limits
    assert len(limits.lines) < len(grid.lines.names)
    gradient = jax.jit(jax.grad(lambda c: power.dispatch(grid.with_capacities(lines=c), limits=limits).emissions))
    assert np.isfinite(gradient(grid.lines.capacity)).all()
    left_out = ~np.isin(np.arange(len(grid.lines.names)), limits.lines)
    with pytest.raises(Exception, match="not among `limits`"):
        jax.block_until_ready(gradient(np.where(left_out, 1.0, grid.lines.capacity)))


def test_bad_arguments_are_named(grid):
    with pytest.raises(ValueError, match="omega must be a whole number"):
        power.marginal_emissions(grid, omega=-1)
    with pytest.raises(ValueError, match="no bus 'S99'"):
        power.emissions_response(grid, 0, "S99")
    with pytest.raises(TypeError, match=r"power\.read"):
        power.marginal_emissions(two_hours())
