"""MATPOWER cases: what is taken from a file, and what is said about the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from didiff import power
from tests.power.cases import CASE, SMALL_CASE, assert_same, least_cost

pytestmark = pytest.mark.filterwarnings("error::didiff.power.NetworkWarning")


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
    assert_allclose(network.links.min_pu * network.links.capacity, (-20 + 2) / 0.97)  # -20 at the `to` end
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


@pytest.mark.parametrize(
    ("code", "demand"),
    [
        ("mpc.bus(mpc.bus(:,1) == 3, 3) = 225;", [0, 0, 225]),
        ("define_constants; mpc.bus(end, PD) = mpc.bus(end, PD) * 1.5", [0, 0, 225]),
        ("[~, ~, ~, ~, ~, ~, P] = idx_bus;\nmpc.bus(:, [P, P+1]) = mpc.bus(:, [P 4]) / 1e3;", [0, 0, 0.15]),
        ("mpc.bus(1:end-1, 3) = [1 -2]';", [1, -2, 150]),
        ("mpc.bus(:, 3) = [1 - 2; 1-2; 135/sqrt(9)];", [-1, -1, 45]),
        ("mpc.bus(:, 3) = [-2^2, 2^-1, 2^3^2];", [-4, 0.5, 64]),
        ("mpc.bus(:, 3) = 6./[1; 2; 3] .* 1d1 / 2 / 5;", [6, 3, 2]),
        ("on = 0;\nif on\n  for k = find(x), mpc = f(mpc); end\nelse\n  mpc.bus(1, 3) = 7;\nend", [7, 0, 150]),
        ("return\nmpc.bus(:, 3) = 0;", [0, 0, 150]),
        ("%{\n%{\n%}\nmpc.bus(:, 3) = 0;\n%}\nname = '100% it''s; [';\nmpc.bus(2, 3) = 1;\nend", [0, 1, 150]),
    ],
)
def test_code_after_the_tables_is_applied(read_case, code, demand):
    assert_allclose(read_case(SMALL_CASE + code).demand, [demand])


def test_the_last_assignment_holds(read_case):
    radial = read_case(SMALL_CASE + "mpc.branch = mpc.branch(1:2, :);")
    assert least_cost(radial) == pytest.approx(150 * 10)
    assert_allclose(read_case(SMALL_CASE + "mpc.baseMVA = 50/3;").lines.reactance[0], 0.1 / (50 / 3))
    assert_same(read_case(SMALL_CASE.replace("mpc", "grid")), read_case(SMALL_CASE))


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("mpc = scale_load(1.5, mpc);", "line 22: .*'scale_load' is not a known function"),
        ("system('touch ran');", "not an assignment"),
        ("for k = 1:3, mpc.bus(k, 3) = 0; end", "loops"),
        ("mpc.branch(3, :) = [];", "size"),
        ("mpc.bus(4, 3) = 10;", "not a whole number from 1 to 3"),
        ("mpc.bus(2) = 10;", "is unexpected"),
        ("mpc.bus(:, 3) += 10;", "not an assignment"),
        ("mpc.bus(:, 3) = mpc.bus(:, 1:3) * [1; 1; 1];", "between matrices"),
        ("mpc.bus(3, 3) = sqrt(-1);", "row 3 of mpc.bus has NaN in column 3"),
        ("mpc.bus(3, 2) = 7;", "type other than 1 to 4"),
        ("mpc.genfuel = {'coal'};", "2 generators, but mpc.genfuel"),
        ("mpc.version = '1';", "version 2"),
    ],
)
def test_other_code_is_refused(read_case, code, cause):
    with pytest.raises(ValueError, match=cause):
        read_case(SMALL_CASE + code)


@pytest.mark.parametrize(
    ("code", "notice"),
    [
        ("mpc.load3p = [1 4 1 1275 1800 2375 0.85 0.9 0.95];", r"mpc.load3p \(three-phase data\) is not modelled"),
        ("mpc.if.lims = [1 -10 10];", r"mpc.if \(interface limits\)"),
        ("mpc.novelty = 3;", "mpc.novelty is not modelled"),
    ],
)
def test_other_tables_are_named(read_case, code, notice):
    with pytest.warns(power.NetworkWarning, match=notice):
        read_case(SMALL_CASE + code)


def test_two_reference_buses_keep_their_angles(read_case):
    """The costs are PYPOWER's."""
    assert least_cost(read_case(SMALL_CASE)) == pytest.approx(3479.74, abs=0.01)
    with pytest.warns(power.NetworkWarning, match="'1', '2' are reference buses of one island"):
        network = read_case(SMALL_CASE + "mpc.bus(2, 2) = 3;")
    assert power.dispatch(network).cost == pytest.approx(5286.67, abs=0.01)
    apart = read_case(SMALL_CASE + "mpc.bus(2, 2) = 3; mpc.branch = mpc.branch(2, :);")
    assert apart.lines.names == ("branch1",)


def test_a_dc_line_run_backwards_is_limited_where_it_draws(read_case):
    dcline = "mpc.dcline = [3 1 1 0 0 0 0 1 1 -100 100 0 0 0 0 0 0.05];"
    network = read_case(SMALL_CASE + "mpc.branch = mpc.branch(2, :);" + dcline)
    assert least_cost(network) == pytest.approx(100 * 10 + (150 - 100 / 0.95) * 50)


@pytest.mark.parametrize(("name", "load"), [("case33bw", 3.715), ("case141", 11.945)])
def test_feeders_that_convert_their_units(data_dir, name, load):
    assert power.read(data_dir / "matpower" / f"{name}.m").demand.sum() == pytest.approx(load, abs=5e-4)
