"""The readers: what they take from a file, and what they say about the rest."""

import csv
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from didiff import power
from tests.power.cases import CASE, everything, quietly, two_hours


def assert_same(first, second):
    assert (first.buses, first.times, first.generators.names) == (second.buses, second.times, second.generators.names)
    assert_allclose(first.lines.reactance, second.lines.reactance)
    assert first.storage.cyclic == second.storage.cyclic
    for left, right in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_allclose(left, right)


@pytest.fixture
def read_case(tmp_path):
    def read(text):
        (tmp_path / "case.m").write_text(text)
        return power.read(tmp_path / "case.m")

    return read


def test_matpower_conventions(read_case):
    network = read_case(CASE + "mpc.dcline = [10 30 1 0 0 0 0 1 1 -20 50 0 0 0 0 2 0.03];")
    assert network.buses == ("10", "20", "30")
    assert network.generators.carriers == ("coal", "ng")
    assert_allclose(network.demand, [[0, 0, 115 + 5 + 2]])
    assert_allclose(network.lines.reactance, 0.001)
    assert_allclose(network.lines.capacity, [np.inf, np.inf, 60])
    assert_allclose(network.lines.max_flow, [np.inf, np.inf, 1000 * np.pi / 6])
    assert_allclose(network.links.min_pu * network.links.capacity, -20)
    assert_allclose(network.links.efficiency, 0.97)


def test_matlab_syntax_makes_no_difference(read_case):
    text = CASE.replace("1 200 0;\n    20 0 0", "1 200 0; 20, 0, ... more\n 0").replace("% isolated", "% old: [1 2];")
    assert_same(read_case(text + "%{\nmpc.bus(:, 3) = 0;\n%}\n"), read_case(CASE))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CASE + "mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3;", "MATLAB code"),
        (CASE.replace("mpc.gencost", "costs"), "no mpc.gencost"),
        (CASE.replace("2 0 0 3 0.01", "2 0 0 4 1 0.01"), "degree above 2"),
        (CASE.replace("20 0 0 0 0 1 100", "21 0 0 0 0 1 100"), "attached to '21'"),
        (CASE.replace("20 2   0", "10 2   0"), "'10' are listed more than once"),
        (CASE.replace("115 0 5", "115 5"), "row 3 of mpc.bus has 12 columns"),
        (CASE.replace("115", "Pd"), "'Pd' in place of a number"),
        (CASE.replace("200 10;", "5 10;"), "Minimum output exceeds the maximum for 'gen2'"),
        (CASE[: CASE.index("10 30 0")], "mpc.branch is missing, cut short"),
        ("disp('hello')", "not a MATPOWER case"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_a_bad_case_names_its_fault(read_case, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_case(text)


def test_a_concave_curve_is_convexified_with_a_warning(read_case):
    with pytest.warns(power.NetworkWarning, match="'gen2' is not convex"):
        network = read_case(CASE.replace("50 1700", "50 5000"))
    assert_allclose(network.segments.cost[0, 1:], 7200 / 190)


def test_pypsa_files_read_like_the_object(tmp_path):
    n = everything()
    n.export_to_netcdf(tmp_path / "n.nc")
    n.export_to_csv_folder(tmp_path / "n")
    expected = power.read(n)
    assert not n.lines.x_pu.any()  # the user's object is left alone
    assert_same(power.read(tmp_path / "n.nc"), expected)
    assert_same(power.read(tmp_path / "n"), expected)

    for name in ("generators.csv", "loads-p_set.csv"):  # as a German spreadsheet saves them
        header, *rows = csv.reader((tmp_path / "n" / name).read_text().splitlines())
        header = header if "-" in name else [title.upper() for title in header]
        lines = ["A title", *(";".join(row).replace(".", ",") for row in (header, [], *rows))]
        (tmp_path / "n" / name).write_text("\r\n".join(lines), encoding="utf-16")
    assert_same(power.read(tmp_path / "n"), expected)


@pytest.mark.parametrize(
    ("kind", "attributes", "notice"),
    [
        ("Generator", {"bus": "town", "committable": True}, "unit commitment.*'extra'"),
        ("Generator", {"bus": "town", "p_nom_extendable": True}, "'extra' are extendable.*not been optimised"),
        ("Generator", {"bus": "town", "e_sum_max": 10.0}, "e_sum_max.*'extra'"),
        ("StorageUnit", {"bus": "town", "spill_cost": 1.0}, "spill_cost.*'extra'"),
        ("GlobalConstraint", {"sense": "<=", "constant": 50}, "'extra'.*co2_emissions <= 50"),
    ],
)
def test_what_is_not_modelled_is_named(kind, attributes, notice):
    n = two_hours()
    n.add(kind, "extra", **attributes, **({"carrier": "gas"} if kind == "Generator" else {}))
    with pytest.warns(power.NetworkWarning, match=notice):
        power.read(n)


def test_a_link_with_three_buses_is_refused():
    n = two_hours()
    n.add("Bus", ["gas", "heat"])
    n.add("Link", "chp", bus0="gas", bus1="town", bus2="heat")
    with pytest.raises(ValueError, match=r"more than two buses.*'chp'"):
        power.read(n)


def test_a_solved_multi_period_network(tmp_path):
    n = two_hours()
    n.add("Generator", "wind", bus="town", carrier="gas", p_nom_extendable=True, p_nom_opt=40.0, build_year=2040)
    n.add("Generator", "shed", bus="town", carrier="load", p_nom=1e9, sign=1e-3, marginal_cost=100)
    n.generators.loc["coal plant", ["build_year", "lifetime"]] = 2000, 35
    n.storage_units["cyclic_state_of_charge_per_period"] = True
    n.investment_periods = [2030, 2040]
    n.export_to_netcdf(tmp_path / "n.nc")
    with pytest.warns(power.NetworkWarning, match="only 2030 is read"):
        assert power.read(tmp_path / "n.nc").generators.names == ("coal plant", "gas plant")
    later = power.read(tmp_path / "n.nc", period=2040)
    assert later.generators.names == ("gas plant", "wind")
    assert (later.times, later.storage.cyclic) == (("2030-01-01 00:00:00", "2030-01-01 01:00:00"), (True,))
    assert_allclose(later.generators.capacity, [100, 40])
    assert_allclose(later.shed_cost, 100_000)
    with pytest.raises(ValueError, match="no investment period 2050"):
        power.read(n, period=2050)


def test_unreadable_paths(tmp_path, monkeypatch):
    (tmp_path / "n.nc").write_text("not netCDF")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        power.read(tmp_path / "missing.nc")
    with pytest.raises(ValueError, match=r"Did you mean .*n\.nc"):
        power.read(tmp_path)
    with pytest.raises(ValueError, match="PyPSA could not read"):
        power.read(tmp_path / "n.nc")
    monkeypatch.setitem(sys.modules, "pypsa", None)
    with pytest.raises(ImportError, match=r"didiff\[power\]"):
        power.read(tmp_path / "n.nc")


@pytest.mark.parametrize("name", ["ac-dc-meshed", "storage-hvdc", "scigrid-de"])
def test_pypsa_examples_read_alike_from_both_formats(data_dir, name):
    folder = data_dir / "pypsa-examples" / name
    assert_same(quietly(power.read, folder / name), quietly(power.read, folder / f"{name}.nc"))


def test_rts_gmlc_agrees_with_its_matpower_case(data_dir):
    with pytest.warns(power.NetworkWarning, match="commitment"):
        network = power.read(data_dir / "rts-gmlc")
    case = power.read(data_dir / "rts-gmlc/RTS_Data/FormattedData/MATPOWER/RTS_GMLC.m")
    assert (network.buses, network.demand.shape, network.times[-1]) == (case.buses, (8784, 73), "2020-12-31 23:00:00")
    assert_allclose(network.lines.reactance, case.lines.reactance)
    assert_allclose(network.demand[0, :24] / network.demand[0, :24].sum(), case.demand[0, :24] / 2850)
    assert (network.generators.max_pu <= 1.001).all()

    def cost_at_full_output(network, name):
        unit, segments = network.generators.names.index(name), network.segments
        shares = np.clip(segments.end_pu, 0, 1) - np.clip(segments.start_pu, 0, 1)
        variable = (shares * segments.cost[0])[np.equal(segments.generator, unit)].sum()
        return network.generators.fixed_cost[unit] + network.generators.capacity[unit] * variable

    for name in ("101_CT_1", "101_STEAM_3", "107_CC_1", "123_STEAM_3"):
        assert_allclose(cost_at_full_output(network, name), cost_at_full_output(case, name), rtol=1e-5)
