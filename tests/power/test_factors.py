"""Emission factors, from CSV files as people save them."""

import pytest
from numpy.testing import assert_allclose

from didiff import power
from tests.power.cases import CASE

PLAIN = "carrier,t_per_mwh\ncoal,1.125\nng,0.4\n"


@pytest.fixture
def factors_from(tmp_path):
    (tmp_path / "triangle.m").write_text(CASE)

    def factors(content):
        path = tmp_path / "factors.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return power.read(tmp_path / "triangle.m").with_factors(path).segments.co2[0]

    return factors


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.upper(),
        "carrier;t_per_mwh\ncoal;1,125\nng;0,4\n",
        'carrier,t_per_mwh\ncoal,"1,125"\nng,"0,4"\n',
        "sep=;\ncarrier;t_per_mwh\ncoal;1.125\nng;0.4\n",
        "Factors for 2030,,\n\n Carrier , t per MWh ,\n,,\n coal , 1.125 ,\n\nng,4e-1,\n,,\n",
        "Factors, as of 2030\ncarrier,t_per_mwh\ncoal,1.125\nng,0.4\n",
        'source,kg CO2/MWh,Fuel\nEIA,"1,125.0",coal\nEIA,400,ng\n',
        "name,gCO2/kWh\ngen1,1125\nng,400\n",
        "generator,carrier,factor\n,coal,1.125\n,ng,0.9\ngen2,,0.4\n",
    ],
)
def test_every_spelling_gives_the_same_factors(factors_from, content):
    assert_allclose(factors_from(content), [1.125, 0.4, 0.4])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("coal,1\nng,0.4\n", "needs a header"),
        ("carrier,t_per_mwh\ncoal,1,125\n", "line 2: 3 cells"),
        ("carrier,t_per_mwh\ncoal,high\n", "line 2, column 't_per_mwh': 'high' is not a number"),
        ("carrier,t_per_mwh\ncoal,\n", "a number is missing"),
        ("carrier,t_per_mwh\ncoal,980\n", "980 t/MWh, which no generator has"),
        ('carrier,kg_per_mwh\ncoal,"1,125"\n', "decimal mark or a thousands separator"),
        ("carrier,lb_per_mmbtu\ncoal,210\n", "cannot convert"),
        ("carrier,t_per_mwh\ncoal,1\nCoal,0.9\n", "two emission factors"),
        ("carrier,t_per_mwh\nlignite,1\n", "Its carriers are 'coal', 'ng'"),
        ("carrier,t_per_mwh\nBraunkohle ä,1\n".encode("cp1252"), "line 2: the text is not UTF-8"),
        (b"PK\x03\x04", "Save it as CSV"),
    ],
)
def test_an_unusable_file_names_its_fault(factors_from, content, cause):
    with pytest.raises(ValueError, match=cause):
        factors_from(content)


def test_gaps_and_strays_are_reported(factors_from):
    with pytest.warns(power.NetworkWarning) as caught:
        assert_allclose(factors_from("carrier,t_per_mwh\ncoal,1\ngas,0.4\n"), [1, 0, 0])
    assert "'gas' match no generator" in str(caught[0].message)
    assert "No emission factor is given for 'ng'" in str(caught[1].message)
