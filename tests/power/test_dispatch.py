"""The dispatch, against PyPSA with HiGHS, published costs and hand calculations."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from didiff import power
from problems.power.networks import cost_by_pypsa
from tests.power.cases import everything, quietly, small_grid, two_hours, with_more_demand

pytestmark = pytest.mark.xdist_group("power")


def test_every_feature_agrees_with_pypsa():
    n = everything()
    network = power.read(n)
    result = power.dispatch(dataclasses.replace(network, regularization=1e-3))
    cost_by_pypsa(n)
    names = list(network.generators.names)
    output = n.generators_t.p[names] * n.generators.sign[names]
    assert_allclose(result.cost, n.objective, rtol=1e-7)
    assert_allclose(result.generation, output, atol=1e-3)
    assert_allclose(result.line_flow, np.hstack([n.lines_t.p0, n.transformers_t.p0]), atol=1e-3)
    assert_allclose(result.storage_level[:, 0], n.storage_units_t.state_of_charge["battery"], atol=1e-3)
    assert_allclose(result.prices[:, :4], n.buses_t.marginal_price[["1", "2", "3", "4"]], atol=0.02)
    fuel = n.generators_t.p / n.get_switchable_as_dense("Generator", "efficiency")
    tonnes = fuel[names] @ n.generators.carrier[names].map(n.carriers.co2_emissions)
    assert_allclose(result.snapshot_emissions, tonnes * n.snapshot_weightings.generators, rtol=1e-5)
    assert_allclose(result.prices[:, network.buses.index("empty")], 10_000)
    assert power.read(n).generators.names == network.generators.names  # a solved network holds its model


def test_shedding_is_priced_and_reported():
    network = with_more_demand(power.read(two_hours()), 1, 0, 200.0)
    with pytest.warns(power.NetworkWarning, match="85.7 MWh of demand is shed.*'town'"):
        result = power.dispatch(network)
    assert_allclose(result.shed[:, 0], [0, 310 - 200 - 30 * 0.81], atol=1e-6)
    assert_allclose(result.cost, 180 * 20 + 100 * 60 + 85.7 * 10_000)
    assert_allclose(result.prices[1], 10_000)


def test_a_shedding_unit_serves_other_buses():
    n = small_grid("ab", load=250)
    n.add("Line", "line", bus0="a", bus1="b", x=0.1, s_nom=500)
    n.add("Generator", "shedding", bus="a", carrier="load", p_nom=1000, marginal_cost=1000)
    with pytest.warns(power.NetworkWarning, match="100 MWh of demand is shed"):
        result = power.dispatch(power.read(n))
    assert_allclose(result.cost, 112_000)
    assert_allclose(result.prices, 1000, atol=0.01)


def test_burning_energy_is_named():
    n = two_hours()
    n.generators.loc["coal plant", ["marginal_cost", "p_nom"]] = -20, 500
    n.storage_units["max_hours"] = 0.1
    with pytest.warns(power.NetworkWarning, match="'battery' charge and discharge at once, in 2 of 2 snapshots"):
        assert_allclose(power.dispatch(power.read(n)).cost, cost_by_pypsa(n))


def test_a_regularization_that_a_program_sets_keeps_its_meaning():
    n = two_hours()
    n.storage_units["p_nom"] = 0.0
    with pytest.warns(power.NetworkWarning, match="'coal plant', 'gas plant' differ by less than the `regularization`"):
        result = power.dispatch(dataclasses.replace(power.read(n), regularization=100.0))
    assert_allclose(result.generation[0], [45, 5], atol=1e-6)  # 20 + 45 = 60 + 5: both rise by 100 over 100 MW


def test_a_forced_surplus_is_named():
    n = two_hours()
    n.generators.loc["coal plant", "p_min_pu"] = 0.95
    with pytest.raises(RuntimeError, match=r"2030-01-01 00:00:00, minimum outputs exceed .* by 15 MW"):
        power.dispatch(power.read(n))


def test_float64_without_touching_the_setting():
    network = power.read(two_hours())
    with jax.enable_x64(False):
        result = power.dispatch(network)
        assert not jax.config.jax_enable_x64
        with pytest.raises(ValueError, match="x64"):
            jax.jit(lambda: power.dispatch(network).cost)()
    assert result.prices.dtype == np.float64
    assert_allclose(result.cost, 20 * (150 + 10 / 0.81), rtol=1e-9)


@pytest.mark.parametrize(
    ("path", "cost"),
    [
        ("pglib-opf/pglib_opf_case118_ieee.m", 93_132.68),
        ("rts-gmlc/RTS_Data/FormattedData/MATPOWER/RTS_GMLC.m", 225_806.07),
    ],
)
def test_published_costs(data_dir, path, cost):
    network = quietly(power.read, data_dir / path)
    result = power.dispatch(network)
    assert_allclose(result.cost, cost, rtol=1e-4)
    assert (np.abs(result.line_flow) <= network.lines.capacity * (1 + 1e-6)).all()
