"""Derivatives, against hand calculations and finite differences."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from didiff import power
from didiff.power import _marginal
from didiff.power._costs import with_own_prices
from tests.power.cases import CASE, everything, quietly, two_hours, with_more_demand

pytestmark = pytest.mark.xdist_group("power")


@pytest.fixture(scope="module")
def grid():
    return power.synthetic(buses=12, hours=12, seed=1).with_storage(0.1, count=2)


def test_a_battery_carries_the_night_rate_into_the_day():
    network = power.read(two_hours())
    assert_allclose(power.marginal_emissions(network), [[1.0], [1 / 0.81]], atol=1e-7)
    assert_allclose(power.emissions_response(network, "2030-01-01 01:00", "town"), [1 / 0.81, 0.0], atol=1e-7)
    assert_allclose(power.static_marginal_emissions(network), [[1.0], [0.4]], atol=1e-7)


def test_the_mix_of_a_battery_by_hand(monkeypatch):
    monkeypatch.setattr(_marginal, "_BATCH_VARIABLES", 30)  # two passes at a time, as for a long horizon
    mix = power.marginal_mix(power.read(two_hours()))
    assert list(mix) == ["coal", "gas"]
    assert_allclose(mix["coal"], [[1.0], [1 / 0.81]], atol=1e-7)
    assert_allclose(mix["gas"], 0.0, atol=1e-7)


@pytest.mark.parametrize("currency", [1e-5, 1e4])
@pytest.mark.parametrize("build", [two_hours, everything])
def test_the_currency_changes_no_dispatch_and_no_rate(build, currency):
    n = build()
    plain = power.read(n)
    for component in n.components.values():
        for attribute in {"marginal_cost", "marginal_cost_storage"} & set(component.static):
            component.static[attribute] *= currency
            component.dynamic[attribute] *= currency
    scaled = power.read(n)
    assert_allclose(power.dispatch(scaled).generation, power.dispatch(plain).generation, atol=1e-5)
    assert_allclose(power.marginal_emissions(scaled)[:, :4], power.marginal_emissions(plain)[:, :4], atol=1e-6)


@pytest.mark.parametrize(("demand", "sides"), [(100.0, [1.0, 0.4]), (200.0, [0.4, 0.0]), (0.0, [1.0])])
def test_at_a_kink_the_rate_is_that_of_one_side_or_is_warned_about(demand, sides, recwarn):
    n = two_hours()
    n.storage_units["p_nom"], n.loads_t.p_set["homes"] = 0.0, [50.0, demand]
    rate = power.marginal_emissions(power.read(n))[1, 0]
    warned = any("kink in 1 of 2 snapshots ('2030-01-01 01:00:00')" in str(one.message) for one in recwarn)
    assert warned or np.isclose(rate, sides).any()


def test_costs_in_cents_keep_their_merit_order():
    n = two_hours()
    n.generators["marginal_cost"], n.loads_t.p_set["homes"] = [0.030, 0.035], 80.0
    network = power.read(n)
    assert_allclose(power.dispatch(network).emissions, 160)
    assert_allclose(power.marginal_emissions(network), 1.0)


@pytest.mark.slow
def test_the_mix_on_rts_gmlc_matches_finite_differences_and_explains_the_rates(data_dir):
    network = quietly(power.read, data_dir / "rts-gmlc").select("2020-01-04 12:00", 10).with_storage(0.1, count=3)
    factors = dict.fromkeys(network.generators.carriers, 0.0) | {"Coal": 1.0, "NG": 0.4, "Oil": 0.8}
    network = network.with_factors(factors)
    base, mix, rates = power.dispatch(network), power.marginal_mix(network), power.marginal_emissions(network)
    assert_allclose(sum(factors[carrier] * share for carrier, share in mix.items()), rates, atol=1e-8)
    assert np.ptp(rates, axis=1).max() > 0.1  # a line is congested

    for currency in (1e-5, 1e4):  # many of its units tie
        costs = dataclasses.replace(network.segments, cost=currency * network.segments.cost)
        fees = dataclasses.replace(network.storage, discharge_cost=currency * network.storage.discharge_cost)
        scaled = with_own_prices(dataclasses.replace(network, segments=costs, storage=fees))
        assert_allclose(power.dispatch(scaled).generation, base.generation, atol=1e-4)
        assert_allclose(power.marginal_emissions(scaled), rates, atol=1e-6)

    step, compared = 1e-2, 0
    of_carrier = np.equal.outer(list(mix), network.generators.carriers)
    widest = np.ptp(rates, axis=1).argmax()
    for hour, bus in [(0, 5), (4, 30), (7, 60), (widest, rates[widest].argmax()), (widest, 10)]:
        more, less = (power.dispatch(with_more_demand(network, hour, bus, d)).generation for d in (step, -step))
        up, down = (of_carrier @ change.sum(axis=0) / step for change in np.diff([less, base.generation, more], axis=0))
        if np.abs(up - down).max() < 1e-4:
            compared += 1
            assert_allclose([share[hour, bus] for share in mix.values()], up, atol=1e-4)
    assert compared >= 4


@pytest.mark.slow
def test_rates_with_every_feature_match_finite_differences():
    network, step, compared = power.read(everything()), 1e-2, 0
    base = power.dispatch(network)
    rates = power.marginal_emissions(network)
    for hour, bus in np.ndindex(len(network.times), 4):
        up, down = (
            (power.dispatch(with_more_demand(network, hour, bus, d)).emissions - base.emissions)
            / (d * network.weights[hour])
            for d in (step, -step)
        )
        if abs(up - down) < 1e-5:
            compared += 1
            assert_allclose(rates[hour, bus], up, atol=1e-5)
    assert compared >= 24

    network.demand[:] *= 0.9  # the dispatch that rates start from is now out of date
    changed = power.marginal_emissions(network)
    assert np.abs(changed - rates).max() > 0.01
    fresh = dataclasses.replace(network)
    assert_allclose(changed[:, :4], power.marginal_emissions(fresh, init=power.dispatch(fresh))[:, :4], atol=1e-6)


def test_the_guess_by_prices_sees_beyond_a_short_window():
    n = two_hours()
    n.set_snapshots(range(8))
    n.loads_t.p_set["homes"] = [50.0, 100, 100, 100, 100, 100, 100, 110]
    n.generators_t.p_max_pu["coal plant"] = [1, 0.99, 0.99, 0.99, 0.99, 0.99, 0.99, 1]
    network = power.read(n)
    exact = np.array([[1.0]] + [[1 / 0.81]] * 7)  # all later demand is met by charging at night
    assert np.abs(power.marginal_emissions(network, omega=1) - exact).max() > 0.5
    assert_allclose(power.marginal_emissions(network, omega=1, guess="prices"), exact, atol=1e-6)


@pytest.mark.slow
def test_capacity_gradients_match_finite_differences_and_no_limit_is_broken_in_silence(grid):
    def cost(scales, lines, init=None):
        resized = grid.with_capacities(
            generators=scales[0] * grid.generators.capacity,
            lines=scales[1] * lines,
            storage_power=scales[2] * grid.storage.power,
            storage_energy=scales[3] * grid.storage.energy,
        )
        return power.dispatch(resized, init=init)

    scales, lines = np.array([1.0, 0.7, 0.3, 0.1]), grid.lines.capacity
    differences = [(cost(scales + d, lines).cost - cost(scales - d, lines).cost) / 2e-6 for d in 1e-6 * np.eye(4)]
    assert np.abs(differences).min() > 1
    base = cost(scales, lines)
    gradient = jax.jit(jax.grad(lambda scales, lines: cost(scales, lines, base).cost))
    assert_allclose(gradient(scales, lines), differences, rtol=1e-4)

    flow = np.abs(base.line_flow).max(axis=0)
    slackest = np.arange(len(lines)) == np.argmin(flow / lines)
    narrowed = np.where(slackest, flow / 2, lines)
    with pytest.raises(Exception, match="that `init` did not need"):
        jax.block_until_ready(gradient(scales, narrowed))
    assert (np.abs(cost(scales, narrowed).line_flow) <= 0.7 * narrowed + 1e-6).all()


def test_bad_arguments_are_named(grid, tmp_path):
    (tmp_path / "triangle.m").write_text(CASE)
    with pytest.raises(ValueError, match=r"--factors.*'coal', 'ng'"):
        power.marginal_emissions(power.read(tmp_path / "triangle.m"))
    with pytest.raises(ValueError, match="omega must be a whole number"):
        power.marginal_emissions(grid, omega=-1)
    with pytest.raises(ValueError, match='guess must be "zero" or "prices"'):
        power.marginal_emissions(grid, omega=1, guess="best")
    with pytest.raises(ValueError, match="no bus 'S99'"):
        power.emissions_response(grid, 0, "S99")
    with pytest.raises(TypeError, match=r"power\.read"):
        power.marginal_emissions(two_hours())
    with pytest.raises(TypeError, match="init must be the result"):
        power.dispatch(grid, init=grid)
