"""The RTS-GMLC folder."""

import csv
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from didiff import power

pytestmark = pytest.mark.filterwarnings("ignore:RTS-GMLC. commitment")


@pytest.fixture
def read_changed(data_dir, tmp_path):
    """Reads the first day of the data, with each cell of some columns of one file changed."""

    def read(file, prefix, change):
        for source in (data_dir / "rts-gmlc").rglob("*.csv"):
            with source.open(encoding="utf-8-sig", newline="") as lines:
                header, *rows = itertools.islice(csv.reader(lines), 25 if "DAY_AHEAD" in source.name else None)
            if source.name == file:
                chosen = [title.startswith(prefix) for title in header]
                rows = [
                    [change(c) if on and c != "NA" else c for c, on in zip(row, chosen, strict=True)] for row in rows
                ]
            target = tmp_path / source.relative_to(data_dir / "rts-gmlc")
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("w", encoding="utf-8", newline="") as lines:
                csv.writer(lines).writerows([header, *rows])
        return power.read(tmp_path)

    return read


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


@pytest.mark.parametrize(
    ("columns", "factor", "cause"),
    [
        ("HR_", 1e-3, "line 2, column 'HR_avg_0': 13.114 is not plausible. Heat rates must be in BTU/kWh"),
        ("Output_pct", 100, "fractions of PMax MW"),
        ("Emissions CO2", 4.5e-4, "pounds per MMBTU"),
        ("Storage Roundtrip", 0.01, "percent"),
    ],
)
def test_other_units_are_refused(read_changed, columns, factor, cause):
    with pytest.raises(ValueError, match=cause):
        read_changed("gen.csv", columns, lambda cell: factor * float(cell))


@pytest.mark.parametrize(
    ("file", "columns", "change", "notice"),
    [
        ("storage.csv", "Max Volume", lambda cell: 1000 * float(cell), "'313_STORAGE_1' are read as GWh"),
        ("DAY_AHEAD_wind.csv", "309", lambda cell: float(cell) / 150, "'309_WIND_1' are read as MW"),
        ("timeseries_pointers.csv", "Parameter", lambda cell: cell.replace("Natural_", ""), "the series 'inflow of"),
    ],
)
def test_doubtful_data_are_named(read_changed, file, columns, change, notice):
    with pytest.warns(power.NetworkWarning, match=notice):
        read_changed(file, columns, change)
