"""What the pictures show, read from the figures before they are saved."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from didiff import power
from didiff.power._figures import canvas, draw_panels, draw_rates
from tests.power.cases import two_hours

pytestmark = pytest.mark.filterwarnings("ignore::didiff.power.NetworkWarning")


@pytest.fixture
def axes_of(monkeypatch):
    def axes(draw, findings):
        figures = []
        monkeypatch.setattr(canvas, "save", lambda figure, _: figures.append(figure))
        draw(findings, None)
        return figures[0].axes

    return axes


def with_rates(rates):
    """Findings that hold only what the picture of the rates needs."""
    findings = power.Report(power.read(two_hours()))._findings
    hours, buses = rates.shape
    names = {"times": tuple(map(str, range(hours))), "buses": tuple(f"bus {bus}" for bus in range(buses))}
    findings.congestion()  # kept from the true network
    object.__setattr__(findings, "network", dataclasses.replace(findings.network, **names))
    object.__setattr__(findings, "rates", rates)
    return findings


def test_the_heat_map_names_its_cut_and_gives_negative_rates_their_own_colours(axes_of):
    rates = np.linspace(0, 1, 1000).reshape(10, 100)
    rates[3, :3] = -0.002, -7.0, 268.0
    axes = axes_of(draw_rates, with_rates(rates))[0]
    assert "1 below, down to -7.00" in axes.get_title("left")
    assert "up to 268.00" in axes.get_title("left")
    red, green, blue, _ = np.moveaxis(axes.images[0].to_rgba(rates), -1, 0)
    assert ((blue > green) & (green > red + 0.1) == (rates < 0)).all()


def test_a_single_snapshot_is_drawn_by_bus(axes_of):
    axes = axes_of(draw_rates, with_rates(np.array([[1.0, -0.2, 0.4]])))[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["bus 1", "bus 2", "bus 0"]
    assert not axes.get_title("left")
    axes = axes_of(draw_rates, with_rates(np.append(np.linspace(0, 1, 500), 268.0)[None]))[0]
    assert axes.get_ylim()[1] < 2
    assert "Cut off at the triangles, for 1 bus" in axes.get_title("left")
    assert "268.00" in axes.get_title("left")


def test_inflow_and_what_no_generator_serves_have_their_layers(axes_of):
    n = two_hours()
    n.storage_units.loc["battery", ["inflow", "p_nom"]] = 1000.0, 80.0
    findings = power.Report(power.read(n))._findings
    _, mix, dispatch, _ = axes_of(draw_panels, findings)

    def heights(axes, label):
        (band,) = (band for band in axes.collections if band.get_label().startswith(label))
        return band.get_paths()[0].vertices[:, 1]

    # By night the inflow that would be spilled serves one more MWh. By day it gives 80 MW, and coal the other 30.
    assert_allclose(np.ptp(heights(mix, "no generator")), 1, atol=1e-6)
    assert_allclose(heights(dispatch, "storage, from inflow").max(), 110, atol=1e-4)
