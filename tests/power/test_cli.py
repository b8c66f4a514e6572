"""The command, from its arguments to its files."""

import csv
import os

import pytest
from numpy.testing import assert_allclose

from didiff.cli import main
from tests.power.cases import CASE, two_hours


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def command(tmp_path):
    two_hours().export_to_netcdf(tmp_path / "n.nc")
    return ["emissions", str(tmp_path / "n.nc"), "--out", str(tmp_path / "out")]


def test_tables_picture_and_summary(command, tmp_path, capsys):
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


def test_a_congested_triangle_by_hand(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.m").write_text(CASE)
    (tmp_path / "factors.csv").write_text("carrier,t_per_mwh\ncoal,1\nng,0.4\n")
    assert main(["emissions", "case.m", "--factors", "factors.csv"]) == 0
    rows = table(tmp_path / "emissions/marginal_emissions.csv")
    assert_allclose([float(row["marginal_emissions_t_per_mwh"]) for row in rows], [1.0, 0.4, 2 * 0.4 - 1.0])
    assert_allclose([float(row["price_per_mwh"]) for row in rows], [11.2, 40, 2 * 40 - 11.2], atol=0.01)
    cost = (0.01 * 60**2 + 10 * 60 + 100) + (1700 + 40 * 10)
    assert f"{cost:,.2f}" in (tmp_path / "emissions/summary.txt").read_text()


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


@pytest.mark.parametrize("arguments", [["--storage", "-1"], ["--hours", "0"], ["--omega", "2.5"]])
def test_bad_options_name_themselves(arguments, capsys):
    with pytest.raises(SystemExit):
        main(["emissions", *arguments])
    assert f"argument {arguments[0]}: expected" in capsys.readouterr().err
