"""PyPSA networks: what is taken from them, and what is said about the rest."""

import csv
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from didiff import power
from problems.power.networks import cost_by_pypsa
from tests.power.cases import assert_same, everything, least_cost, quietly, small_grid, two_hours

pytestmark = [pytest.mark.xdist_group("power"), pytest.mark.filterwarnings("error::didiff.power.NetworkWarning")]


@pytest.fixture(scope="module")
def saved_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    two_hours().export_to_csv_folder(folder)
    return {path.name: path.read_text() for path in folder.glob("*.csv")}


@pytest.fixture
def read_folder(saved_folder, tmp_path):
    """Reads the folder of `two_hours` with one file put in or replaced."""

    def read(name, text):
        for file, content in (saved_folder | {name: text}).items():
            (tmp_path / file).write_text(content)
        return power.read(tmp_path)

    return read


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
        ("StorageUnit", {"bus": "town", "p_set": [1.0, np.nan]}, "p_set.*'extra'"),
        ("Generator", {"bus": "town", "p_max_puu": 0.5}, "no attribute 'p_max_puu'.*Did you mean 'p_max_pu'"),
        ("Line", {"bus0": "town", "bus1": "town", "x": 1, "v_ang_min": -5}, "v_ang_min.*'extra'"),
        ("Link", {"bus0": "town", "bus1": "town", "p_min_pu": -1, "ramp_limit_up": 1}, "ramp_limit_up.*'extra'"),
        ("ShuntImpedance", {"bus": "town", "g": 0.1}, "shunt impedances 'extra'"),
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


def test_an_attribute_of_a_later_pypsa_is_named(monkeypatch):
    n = two_hours()
    n.generators["novelty"] = [0.0, 3.0]
    defaults = type(n.components["generators"]).defaults.fget

    def with_novelty(component):
        table = defaults(component).copy()
        if component.list_name == "generators":
            table.loc["novelty"] = table.loc["p_nom"]
        return table

    monkeypatch.setattr(type(n.components["generators"]), "defaults", property(with_novelty))
    with pytest.warns(power.NetworkWarning, match="novelty, for the generators 'gas plant'"):
        power.read(n)


def test_shedding_stays_the_last_resort_behind_a_dear_link():
    n = small_grid("ab", load=50)
    n.remove("Generator", "gas")
    n.add("Link", "cable", bus0="a", bus1="b", p_nom=100, marginal_cost=15_000)
    network = power.read(n)
    assert least_cost(network) == pytest.approx(1_501_000)
    assert (network.shed_cost > 15_010).all()


def test_capacities_built_from_nothing_or_added_after_solving():
    n = small_grid("ab", load=50)
    n.add("Transformer", "new", bus0="a", bus1="b", x=0.1, s_nom_extendable=True, capital_cost=1)
    cost_by_pypsa(n)
    assert least_cost(power.read(n)) == pytest.approx(1000)

    n.add("Generator", "later", bus="b", carrier="gas", p_nom=60, p_nom_min=60, p_nom_extendable=True)
    n.add("Generator", "latest", bus="b", carrier="gas", p_nom=30, p_nom_extendable=True)
    with pytest.warns(power.NetworkWarning, match="'later', 'latest' are extendable.*not been optimised"):
        assert_allclose(power.read(n).generators.capacity, [100, 100, 60, 30])


def test_storage_that_links_periods_goes_on_from_its_saved_level():
    n = small_grid("a", load=150)
    n.add("StorageUnit", "battery", bus="a", p_nom=50, state_of_charge_initial=50)
    n.investment_periods = [2030, 2040]

    def initial(period):
        with pytest.warns(power.NetworkWarning, match="'battery' carry between investment periods"):
            return power.read(n, period=period).storage.initial.item()

    assert (initial(2030), initial(2040)) == (50, 0)
    n.storage_units_t.state_of_charge["battery"] = [35.0, 20.0, 10.0, 0.0]
    assert initial(2040) == 20
    n.storage_units["state_of_charge_initial_per_period"] = True
    assert power.read(n, period=2040).storage.initial == 50


@pytest.mark.parametrize("carriers", [["AC", "low voltage", "AC"], ["DC", "AC", "AC"]])
def test_the_island_decides_between_reactance_and_resistance(carriers):
    n = small_grid("abc", load=90)
    n.buses["carrier"] = carriers
    n.add("Line", list("123"), bus0=list("aba"), bus1=list("bcc"), x=0.1, r=[0.01, 0.01, 0.03], s_nom=[100, 100, 40])
    assert least_cost(power.read(n)) == pytest.approx(4200 if carriers[0] == "AC" else cost_by_pypsa(n))


def test_a_point_among_semicolons_is_a_decimal_mark_where_it_cannot_mean_thousands(read_folder):
    ratio = read_folder("generators.csv", "name;bus;p_nom;p_max_pu\nunit;town;100;1.050\n")
    assert_allclose(ratio.generators.max_pu, 1.05)
    beside_a_decimal = read_folder("generators.csv", "name;bus;p_nom;marginal_cost\nunit;town;1.050;20.5\n")
    assert_allclose(beside_a_decimal.generators.capacity, 1.05)
    series = read_folder("generators-p_max_pu.csv", ";gas plant\n0;1.050\n1;1\n")
    assert_allclose(series.generators.max_pu[:, series.generators.names.index("gas plant")], [1.05, 1])


def test_booleans_in_a_folder(read_folder):
    flags = ["no", "FALSCH", "", "False", "True", "1"]
    rows = "".join(f"unit{number},town,{flag}\n" for number, flag in enumerate(flags))
    assert read_folder("generators.csv", f"name,bus,active\n{rows}").generators.names == ("unit2", "unit4", "unit5")
    with pytest.raises(ValueError, match="line 2, column 'active': 'maybe' is neither True nor False"):
        read_folder("generators.csv", "name,bus,active\nunit,town,maybe\n")


@pytest.mark.parametrize(
    "series",
    [",homes\n1,110\n0,50\n", "snapshot,homes\n2030-01-01T01:00,110\n2030-01-01 00:00:00,50\n"],
)
def test_series_are_matched_by_label(read_folder, series):
    assert_allclose(read_folder("loads-p_set.csv", series).demand, [[50], [110]])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("loads-p_set.csv", ",homes\n2030-01-01 01:00,50\n2030-01-01 02:00,110\n", "line 3: .*not in snapshots.csv"),
        ("loads-p_set.csv", ",homes\n0,50\n0,110\n", "line 3: the snapshot '0' comes twice"),
        ("loads-p_set.csv", ",homes\n0,50\n", "1 rows for 2 snapshots. It lacks '1'"),
        ("snapshots.csv", ",snapshot\n0,47484\n1,47484.041667\n", "line 3.*count of days"),
        ("generators.csv", "name,bus\n,town\n", "line 2, column 'name': the name is missing"),
        ("generators.csv", "name;bus;p_nom\nunit;town;1.050\n", "line 2, column 'p_nom'.*Write 1050, or 1.0500"),
        ("stores-e_set.csv", ",tank\n0,1\n1,1\n", "no stores.csv"),
        ("generators.csv", "name,bus\ntwin,town\ntwin,town\n", "'twin' are listed more than once"),
    ],
)
def test_a_bad_folder_names_its_fault(read_folder, name, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_folder(name, text)


@pytest.mark.parametrize(
    ("name", "notice"),
    [("generator-p_max_pu.csv", "generator-p_max_pu.csv is not read"), ("generators-p_nom.csv", "cannot vary in time")],
)
def test_series_that_pypsa_would_skip_are_named(read_folder, name, notice):
    with pytest.warns(power.NetworkWarning, match=notice):
        assert_allclose(read_folder(name, ",gas plant\n0,1\n1,0.5\n").generators.capacity, 100)


@pytest.mark.parametrize(
    ("name", "text", "notice"),
    [
        ("snapshots.csv", ",snapshot,objective,generators\n0,1,3,3\n1,2,3,3\n", "'stores' are not given"),
        ("snapshots.csv", ",snapshot,weight\n0,1,3\n1,2,3\n", "'weight' are neither times nor weightings"),
        ("generators.csv", "name,bus,p_nom\nunit,town,N/A\n", "line 2: p_nom is not available, and is taken as 0"),
    ],
)
def test_defaults_that_stand_in_for_data_are_named(read_folder, name, text, notice):
    with pytest.warns(power.NetworkWarning, match=notice):
        read_folder(name, text)
