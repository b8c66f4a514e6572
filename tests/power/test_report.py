"""What a report says beyond the rates: added demand, trials, shadow prices, totals and a bounded mix."""

import dataclasses
import logging
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from didiff import power
from didiff.power import _groups, _redispatch, _summary
from problems.power.networks import cost_by_pypsa
from tests.power.cases import everything, quietly, small_grid, two_hours

pytestmark = [pytest.mark.xdist_group("power"), pytest.mark.filterwarnings("ignore::didiff.power.NetworkWarning")]


def written(report, folder):
    """The report's tables by name."""
    files = [file for file in report.write(folder) if file.suffix == ".csv"]
    return {file.stem: pd.read_csv(file, dtype={"bus": str, "name": str}) for file in files}


def with_demand(network, demand):
    return dataclasses.replace(network, demand=np.array(demand, float))


@pytest.fixture(scope="module")
def network():
    n = everything()
    n.links.loc["in", "p_nom"] = 18.0  # so that links are congested as well as lines
    return quietly(power.read, n)


@pytest.fixture(scope="module")
def tables(network, tmp_path_factory):
    return written(quietly(power.Report, network), tmp_path_factory.mktemp("report"))


@pytest.mark.parametrize("added", [{"4": 40.0}, {"2": -15.0, "3": 5.0}])
@pytest.mark.slow
def test_added_demand_agrees_with_a_second_solve_by_pypsa(added):
    def cost_and_emissions(n):
        cost = cost_by_pypsa(n)
        factors = n.generators.carrier.map(n.carriers.co2_emissions) / n.get_switchable_as_dense(
            "Generator", "efficiency"
        )
        return np.array([cost, n.snapshot_weightings.objective @ (factors * n.generators_t.p).sum(axis=1)])

    changed = everything()
    changed.add("Load", [f"new {bus}" for bus in added], bus=list(added), p_set=list(added.values()))
    report = power.Report(power.read(everything()), add=added)
    expected = cost_and_emissions(changed) - cost_and_emissions(everything())
    assert_allclose([report.added.cost, report.added.emissions], expected, rtol=1e-3)


def test_added_demand_is_set_beside_the_prediction_and_leaves_the_tables(tmp_path):
    network = power.read(two_hours())
    report = power.Report(network, add={"town": 20})
    # By day the battery gives 24.3 MW at most, for 30 of coal, and gas the other 5.7.
    emissions = (100 + 100 + 0.4 * 5.7) - (50 + 10 / 0.81 + 100)
    assert_allclose([report.added.emissions, report.added.predicted_emissions], [emissions, 20 + 20 / 0.81])
    assert "Emissions change by +39.9 t CO2, and the rates predict +44.7" in report.summary()
    plain = written(power.Report(network), tmp_path)
    assert all(table.equals(plain[name]) for name, table in written(report, tmp_path).items())


def test_added_demand_that_is_shed_or_cannot_be_taken_is_named():
    network = power.read(two_hours())
    with pytest.warns(power.NetworkWarning, match="With the added demand, 160 MWh more is shed"):
        assert "Shed demand changes by +160 MWh" in power.Report(network, add={"town": 200}).summary()
    with pytest.raises(RuntimeError, match=r"With the demand added at 'town'.*infeasible"):
        power.Report(network, add={"town": -500})


@pytest.mark.parametrize(
    ("added", "error", "cause"),
    [
        ({"Towns": 1}, ValueError, "no bus 'Towns'.*Did you mean 'town'"),
        ({"xyz": 1}, ValueError, "The buses are 'town'"),
        ({0: 1}, TypeError, "name of a bus as a string"),
        ({"town": np.nan}, ValueError, "finite number of MW"),
    ],
)
def test_an_addition_that_makes_no_sense_is_refused(added, error, cause):
    with pytest.raises(error, match=cause):
        power.Report(power.read(two_hours()), add=added)


def test_the_summary_says_where_a_rate_does_not_hold_and_which_units_move():
    # The battery can give 0.3 MW more, from coal. The other 0.7 MW come from gas.
    summary = power.Report(with_demand(power.read(two_hours()), [[50], [124]])).summary()
    caused = 0.3 / 0.81 + 0.7 * 0.4
    assert f"1.235 t/MWh at bus town, 2030-01-01 01:00:00. It does not hold: 1 MW more causes {caused:.3f}" in summary
    assert "1.000 t/MWh at bus town, 2030-01-01 00:00:00. It holds" in summary
    assert "+1.235 MWh from coal plant (coal, bus town), in other hours" in summary
    assert "storage gives +1.000 MWh: battery" in summary
    assert "gas plant" not in summary


def test_trials_that_start_from_the_first_solution_find_the_same(network, monkeypatch):
    cold = power.Report(network, add={"4": 10}).summary()
    monkeypatch.setattr(_redispatch, "_WARM_WORK", 0)
    assert power.Report(network, add={"4": 10}).summary() == cold


def test_ties_are_called_ties():
    rates = np.array([0.5, 0.0, 1e-9, 0.9, 0.0, 0.0, 0.7, 0.7])
    assert _summary._ranking("hours", "abcdefgh", rates, "") == {
        "Cleanest hours": "4 tie at 0.000: b, c, e and 1 more",
        "Dirtiest hours": "d (0.900)\n2 tie at 0.700: g, h",
    }


def test_energy_balances_in_each_snapshot_and_in_storage(tables, network):
    t = tables["dispatch"]
    supply = t.filter(like="generation_").sum(axis=1) + t.storage_discharge_mw - t.storage_charge_mw + t.shed_mw
    assert_allclose(supply - t.link_losses_mw, t.demand_mw, rtol=1e-6)
    gain = t.storage_charge_mw + t.storage_inflow_mw - t.storage_discharge_mw - t.storage_spill_mw - t.storage_losses_mw
    change = t.storage_level_mwh - t.storage_start_level_mwh
    assert_allclose(change, t.storage_duration_h * gain, atol=1e-5)
    assert_allclose(t.storage_start_level_mwh[1:], t.storage_level_mwh[:-1])
    assert_allclose(t.storage_inflow_mw, network.storage.inflow.sum(axis=1), atol=1e-6)
    assert min(t.storage_spill_mw.max(), t.storage_losses_mw.max()) > 0.1


def test_shadow_prices_are_differences_of_the_cost(tables, network):
    flows = tables["flows"]
    assert list(flows) == ["time", "kind", "name", "flow_mw", "limit_mw", "shadow_price_per_mwh"]
    assert set(flows[flows.shadow_price_per_mwh > 1].kind) == {"line", "link"}
    congestion = tables["congestion"].query("kind != 'ramp'")
    assert len(flows) == len(congestion) * len(network.times)
    assert (flows.flow_mw.abs() <= flows.limit_mw + 1e-5).all()

    for (kind, name), rows in flows.groupby(["kind", "name"]):
        table = getattr(network, f"{kind}s")
        unit = np.array(table.names) == name
        step = 1e-5 * table.capacity * unit
        wider, narrower = (
            power.Report(network.with_capacities(**{f"{kind}s": table.capacity + change})).dispatch.cost
            for change in (step, -step)
        )
        # Each limit is a multiple of the capacity, and so changes by the same share.
        predicted = network.weights @ (rows.shadow_price_per_mwh * rows.limit_mw)
        error = 0.02 * network.weights @ rows.limit_mw  # prices are off by about the regularization
        assert_allclose((narrower - wider) / 2e-5, predicted, atol=error, err_msg=name)


def test_parallel_lines_at_their_limits_share_one_shadow_price(tmp_path):
    n = small_grid("ab", load=90.0)
    n.add("Line", ["one", "two"], bus0=["a", "b"], bus1=["b", "a"], x=[1.0, 2.0], s_nom=[40, 20])
    report = power.Report(power.read(n))
    assert "not unique for 'one', 'two'" in report.summary()
    flows = written(report, tmp_path)["flows"]
    assert_allclose(flows.flow_mw, [40, -20, 40, -20], atol=1e-5)
    assert_allclose(flows.limit_mw, [40, 20, 40, 20])
    assert_allclose(flows.shadow_price_per_mwh, 50 - 10, atol=0.01)

    n.lines.loc["two", "s_nom"] = 25.0
    assert "not unique" not in power.Report(power.read(n)).summary()


def test_the_demand_of_the_summary_is_that_of_the_tables(network):
    demand = np.array(network.demand)
    demand[:, 0] = -10.0
    summary = power.Report(with_demand(network, demand)).summary()
    assert re.search(rf"Demand +{network.weights @ demand.sum(axis=1):,.0f} MWh.*negative loads", summary)


def test_the_mix_of_the_summary_adds_up_where_one_hour_saves_losses_and_another_adds_them():
    report = power.Report(power.read(two_hours()))
    findings = dataclasses.replace(report._findings, mix={"coal": np.array([[0.81], [1.0 / 0.81]])})
    share = (50 * 0.81 + 110 / 0.81) / 160
    assert _summary._mix(findings) == f"coal {share:.3f}; {share - 1:.3f} of the sum covers losses (MWh per MWh)"
    findings = dataclasses.replace(findings, mix={"coal": np.array([[1.2], [0.5]])})
    assert _summary._mix(findings) == "coal 0.719; no generator 0.281 (MWh per MWh)"


def test_beyond_a_bound_the_mix_keeps_the_units_that_move(tmp_path):
    n, count = small_grid("a", load=0.0), 60
    n.remove("Generator", ["coal", "gas"])
    n.loads_t.p_set["town"] = [445.0, 555.0]
    n.add("Generator", [f"unit {i}" for i in range(count)], bus="a", p_nom=10, marginal_cost=np.arange(count) + 10.0)
    network = power.read(n).with_factors({f"unit {i}": i / 100 for i in range(count)})
    report = power.Report(network)
    assert len(report.mix) == _groups.MOST_COLUMNS
    assert_allclose([report.mix["unit 44"], report.mix["unit 55"]], [[[1], [0]], [[0], [1]]], atol=1e-7)
    assert_allclose(report.mix["all others"], 0, atol=1e-7)
    assert_allclose(report.rates, [[0.44], [0.55]])
    assert "the other 21 are grouped as 'all others'" in report.summary()
    assert written(report, tmp_path)["dispatch"].filter(like="generation_").shape == (2, count)


def test_trials_skip_the_reverse_passes_of_the_same_program(caplog):
    report = power.Report(power.read(two_hours()))
    with caplog.at_level(logging.INFO, "didiff.power"):
        trial = report._trials._with_more(np.ones((2, 1)))
    assert "Compiling" not in caplog.text
    assert np.isnan(trial.derivative).all()
    assert_allclose(trial.result.emissions - report.dispatch.emissions, report.rates.sum())


def test_batteries_in_another_order_share_a_program_and_keep_their_order(caplog):
    n = small_grid("ab", load=0.0)
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="h"))
    n.add("Line", "line", bus0="a", bus1="b", x=1.0, s_nom=500)
    n.loads_t.p_set["town"] = [20.0, 30.0, 20.0, 90.0]
    n.add("Load", "works", bus="a", p_set=[20.0, 90.0, 20.0, 30.0])
    first, second = (power.read(n).select(start, 2).with_storage(0.05) for start in (0, 2))
    assert (first.storage.bus, second.storage.bus) == ((0, 1), (1, 0))
    second = second.with_capacities(storage_power=np.array([3.0, 5.0]))
    with caplog.at_level(logging.INFO, "didiff"):
        summary, report = power.Report(first).summary(), power.Report(second)
    assert caplog.text.count("Compiling, once") == 1
    assert_allclose(report.dispatch.storage_output[0], [-3, -5], atol=1e-6)
    assert re.search("Added batteries +12 MW and 48 MWh at each of the buses a, b", summary)
