"""The command, from its arguments to its files."""

import csv
import os
import re
import sys
import time
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from didiff import cli, power
from didiff.cli import main
from tests.helpers import python
from tests.power.cases import CASE, two_hours

pytestmark = pytest.mark.xdist_group("power")

SAVED = Path(__file__).parent / "saved"  # by version 0.1.0


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    """In place of the user's cache folder."""
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("DIDIFF_CACHE", str(folder))
    return folder


@pytest.fixture
def command(tmp_path):
    two_hours().export_to_netcdf(tmp_path / "n.nc")
    return ["emissions", str(tmp_path / "n.nc"), "--no-cache", "--out", str(tmp_path / "out")]


def test_tables_picture_and_summary(command, tmp_path, capsys, cache):
    assert main(command) == 0
    night, day = table(tmp_path / "out/marginal_emissions.csv")
    assert list(day) == ["time", "bus", "marginal_emissions_t_per_mwh", "price_per_mwh", "demand_mw", "shed_mw"]
    assert list(day.values())[:3] == ["2030-01-01 01:00:00", "town", "1.234568"]
    assert_allclose(float(night["price_per_mwh"]), 20, atol=0.01)
    assert [row["emissions_t"] for row in table(tmp_path / "out/snapshots.csv")] == ["62.345679", "100.000000"]
    assert (tmp_path / "out/marginal_emissions.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert "162.3 t CO2" in printed.out
    assert "Dispatching" in printed.err
    assert not contents(cache)

    assert (tmp_path / "out/over_time.png").read_bytes().startswith(b"\x89PNG")
    mix = table(tmp_path / "out/marginal_mix.csv")[1]
    assert (mix["coal_mwh_per_mwh"], mix["gas_mwh_per_mwh"]) == ("1.234568", "0.000000")
    night, day = table(tmp_path / "out/dispatch.csv")
    assert (night["generation_coal_mw"], night["storage_charge_mw"]) == ("62.345679", "12.345679")
    assert (night["storage_level_mwh"], day["storage_discharge_mw"]) == ("11.111111", "10.000000")
    for row in (
        r"Prices +20\.0\d* to 24\.(69|70)",
        r"Cleanest hours +2030-01-01 00:00:00 \(1\.000\)",
        r"Dirtiest hours +2030-01-01 01:00:00 \(1\.235\)",
        r"Congested lines +none",
    ):
        assert re.search(row, printed.out)


def test_the_released_tables_keep_their_form(command, tmp_path):
    assert main(command) == 0
    for name in ("marginal_emissions.csv", "snapshots.csv"):
        for old, new in zip(table(SAVED / name), table(tmp_path / "out" / name), strict=True):
            assert list(new) == list(old)
            assert float(new.pop("price_per_mwh", 0)) == pytest.approx(float(old.pop("price_per_mwh", 0)), abs=0.01)
            assert new == old


def test_curtailment_is_what_wind_could_have_given(tmp_path):
    n = two_hours()
    n.generators.loc["gas plant", ["carrier", "marginal_cost"]] = "wind", 0.0
    n.add("Carrier", "wind")
    power.Report(power.read(n)).write(tmp_path)
    night, day = table(tmp_path / "dispatch.csv")
    assert_allclose([float(row["curtailment_wind_mw"]) for row in (night, day)], [50 - 10 / 0.81, 0], atol=1e-5)
    assert "curtailment_coal_mw" not in night


def test_a_long_step_shows_the_time_pass(command, monkeypatch, capsys):
    def read_until_progress_shows(*_, **__):
        for _ in range(3000):
            if re.search(r"\[ *[\d.]+ s\] \.\.\. still reading", capsys.readouterr().err):
                raise ValueError("progress was shown")
            time.sleep(0.01)
        raise ValueError("nothing was shown")

    monkeypatch.setattr(cli, "_LOG_TICK", 0.05)
    monkeypatch.setattr(power, "read", read_until_progress_shows)
    assert main(command) == 1
    assert "progress was shown" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["stdout", "stderr"])
def test_a_pipe_without_a_reader_does_not_stop_the_run(command, tmp_path, monkeypatch, name):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:  # closing flushes, as Python's exit does
        patch.setattr(sys, name, pipe)
        assert main(command) == 0
    assert "162.3 t CO2" in (tmp_path / "out/summary.txt").read_text()


def test_a_congested_triangle_by_hand_and_again_from_the_cache(tmp_path, monkeypatch, cache):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.m").write_text(CASE)
    (tmp_path / "factors.csv").write_text("carrier,t_per_mwh\ncoal,1\nng,0.4\n")
    script = 'import sys, didiff.cli; sys.exit(didiff.cli.main(["emissions", "case.m", "--factors", "factors.csv"]))'

    def progress_of_a_new_process():
        lines = python("-c", script).stderr
        assert all(re.match(r"\[ *[\d.]+ s\] ", line) for line in lines.splitlines())  # and nothing from XLA
        return lines

    assert progress_of_a_new_process().count("Compiling") == 1
    rows = table(tmp_path / "emissions/marginal_emissions.csv")
    assert_allclose([float(row["marginal_emissions_t_per_mwh"]) for row in rows], [1.0, 0.4, 2 * 0.4 - 1.0])
    assert_allclose([float(row["price_per_mwh"]) for row in rows], [11.2, 40, 2 * 40 - 11.2], atol=0.01)
    cost = (0.01 * 60**2 + 10 * 60 + 100) + (1700 + 40 * 10)
    summary = (tmp_path / "emissions/summary.txt").read_text()
    assert f"{cost:,.2f}" in summary
    assert "branch3, between 10 and 30, in 1 snapshot" in summary
    assert [row["name"] for row in table(tmp_path / "emissions/congestion.csv")] == ["branch3"]

    (tmp_path / "factors.csv").write_text("carrier,t_per_mwh\ncoal,0.9\nng,0.5\n")
    assert "Compiling" not in progress_of_a_new_process()
    rows = table(tmp_path / "emissions/marginal_emissions.csv")
    assert_allclose([float(row["marginal_emissions_t_per_mwh"]) for row in rows], [0.9, 0.5, 2 * 0.5 - 0.9])


def test_without_a_path_the_grid_is_labelled_synthetic(tmp_path):
    assert main(["emissions", "--start", "2030-01-02", "--hours", "3", "--storage", "5%", "--out", str(tmp_path)]) == 0
    rows = table(tmp_path / "marginal_emissions.csv")
    assert (len(rows), rows[0]["time"]) == (3 * 50, "2030-01-02 00:00:00")
    assert "synthetic" in (tmp_path / "summary.txt").read_text()


def test_a_name_like_a_formula_stays_text(command, tmp_path):
    n = two_hours()
    n.rename_component_names("Bus", town="=1+$^$")
    n.export_to_netcdf(tmp_path / "n.nc")
    assert main(command) == 0
    assert table(tmp_path / "out/marginal_emissions.csv")[0]["bus"] == "'=1+$^$"


def test_a_failed_run_leaves_earlier_output_whole(command, tmp_path, monkeypatch, capsys):
    assert main(command) == 0
    (tmp_path / "out/notes.txt").write_text("mine")
    (tmp_path / "factors.csv").write_text("carrier,t_per_mwh\ncoal,0.5\n")
    before, replace = contents(tmp_path / "out"), os.replace

    def locked(source, target):
        if source == tmp_path / "out/summary.txt":
            raise PermissionError("summary.txt is in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    assert main([*command, "--factors", str(tmp_path / "factors.csv")]) == 1
    assert "summary.txt is in use" in capsys.readouterr().err
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["case.m"], "--factors FILE"),
        (["missing.nc"], "missing.nc does not exist"),
        (["case.m", "--hours", "24"], "the network has 1"),
        (["--start", "yesterday"], "No snapshot is at 'yesterday'"),
        (["--add", "s12=100"], "Did you mean 'S12'"),
        (["--guess", "prices"], "Give --omega too"),
        (["--out", "case.m/results"], "is a file"),
    ],
)
def test_errors_are_one_line_and_write_nothing(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.m").write_text(CASE)
    assert main(["emissions", "--quiet", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert list(contents(tmp_path)) == ["case.m"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["--storage", "-1"],
        ["--hours", "0"],
        ["--omega", "2.5"],
        ["--add", "town"],
        ["--add", "town=1,000"],
        ["--add", "=5"],
    ],
)
def test_bad_options_name_themselves(arguments, capsys):
    with pytest.raises(SystemExit):
        main(["emissions", *arguments])
    assert f"argument {arguments[0]}: expected" in capsys.readouterr().err


def test_additions_at_one_bus_are_summed(command, capsys):
    assert main([*command, "--add", "town=5", "--add", "town=-7.5"]) == 0
    summary = capsys.readouterr().out
    assert "-2.5 MW at town, in each snapshot" in summary
    assert f"Emissions change by {-2.5 - 2.5 / 0.81:.1f} t CO2" in summary
