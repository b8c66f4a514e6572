"""Emission factors, from CSV files as people save them."""

import pytest
from numpy.testing import assert_allclose

from didiff import power
from tests.power.cases import CASE, everything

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
        "carrier,kt_per_gwh\ncoal,1.125\nng,0.4\n",
        "carrier,Carbon intensity 2030 [tCO2e/MWh_el]\ncoal,1.125\nng,0.4\n",
        "carrier,factor\n,kg/MWh\ncoal,1125\nng,400\n",
        "carrier,t_per_mwh\n-,[t/MWh]\ncoal,1.125\nng,0.4\n",
        "carrier,t_per_mwh\n,-\ncoal,1.125\nng,0.4\n",
        "carrier,value,unit\ncoal,1.125,t/MWh\nng,400,g CO2 per kWh\n",
        "carrier;kg_per_mwh\ncoal;1125\nng;400\n",
        "carrier;t_per_mwh\ncoal;1.125\nng;4e-1\n",
        "carrier;kg_per_mwh\ncoal;1\N{NO-BREAK SPACE}125\nng;400\n",
        'carrier,kg_per_mwh,efficiency\ncoal,"1,125",0.3\nng,400,0.5\n',
        "carrier,kg_per_mwh,year\ncoal,1125,2020\nng,400,\n",
        "carrier,kg_per_mwh,units built\ncoal,1125,12\nng,400,7\n",
        "carrier,kg_per_mwh,note\ncoal,1125,2019 survey\nng,400,50% efficient\n",
        "source,carrier,t_per_mwh\nSource: EIA,coal,1.125\nSource: EIA,ng,0.4\n",
        "generator,carrier,t_per_mwh\n,coal,1.125\n,ng,0.9\ngen2,,0.4\n",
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
        ("carrier,kg_per_therm\ncoal,5.3\n", "'therm' is not understood"),
        ("carrier,t_per_mwh_fuel\ncoal,0.34\n", "'fuel' is not understood"),
        ("carrier,kg NOx/MWh\ncoal,1.2\n", "'nox' is not understood"),
        ("carrier,t carbon per MWh\ncoal,0.27\n", "'carbon' is not understood"),
        ("carrier,kg per 100 kWh\ncoal,98\n", "'100' is not understood"),
        ("carrier,mwh_per_t\ncoal,1.02\n", "not a mass per energy"),
        ("carrier,value,unit\ncoal,0.09,t/GJ\n", "'gj' is not understood"),
        ("carrier,t_per_mwh\n,lb/kWh\ncoal,2.2\n", "two units"),
        ("carrier,t_per_mwh\ncoal,1\nCoal,0.9\n", "two emission factors"),
        ("carrier,t_per_mwh\nlignite,1\n", "Its carriers are 'coal', 'ng'"),
        ("carrier,t_per_mwh\nBraunkohle ä,1\n".encode("cp1252"), "line 2: the text is not UTF-8"),
        ("carrier;kg_per_mwh\ncoal;1.050\nng;370\n", "line 2.*decimal mark or a thousands separator"),
        ("carrier;kg_per_mwh\nng;370\ncoal;1,050\n", "line 3.*decimal mark or a thousands separator"),
        ("carrier,g_per_kwh\ncoal,1.050\nng,370\n", "line 2.*decimal mark or a thousands separator"),
        ("carrier\tlb_per_mwh\tversion\ncoal\t2.210\t1.5\n", "line 2.*decimal mark or a thousands separator"),
        ("carrier,t_per_mwh,note\ncoal,0,98\nng,0.37,\n", "line 2.*'0,98' could be one number"),
        ("carrier,t_per_mwh,note\nng,0.37,\ncoal,1,1 (EIA)\n", "line 3.*could be one number"),
        ("carrier,t_per_mwh,note\nng,0.37,\ncoal,1,1(EIA)\n", "line 3.*could be one number"),
        ("carrier,t_per_mwh,note\nng,0.37,\ncoal,1,1t/MWh\n", "line 3.*could be one number"),
        ("carrier,t_per_mwh,year\ncoal,1,15\nng,0,37\n", "line 2.*could be one number"),
        ("carrier,t_per_mwh,year\ncoal,1,05\nng,0.37,2020\n", "line 2.*could be one number"),
        ("carrier,t_per_mwh,year\ncoal,1,15\nng,0.37,2020\n", "line 2.*could be one number"),
        ("carrier,t_per_mwh,size,note\ncoal,1,15,600\nng,0.37,400\n", "line 2.*could be one number"),
        ("carrier,kg_per_mwh,size\ncoal,1,250\nng,370,400\n", "line 2.*could be one number"),
        ("carrier,efficiency,t_per_mwh,note\ncoal,0,4,0.98\n", "line 2.*could be one number"),
        ("carrier,t_per_mwh\n", "has a header, but no factors"),
        ("carrier,t_per_mwh\ncoal,1\nAll values are rounded\n", "line 3.*If this row is a note"),
        ("generator,t_per_mwh\ngen3,0.4\n", r"'gen3' \(line 2\) are for units that are out of service"),
        (b"PK\x03\x04", "Save it as CSV"),
    ],
)
def test_an_unusable_file_names_its_fault(factors_from, content, cause):
    with pytest.raises(ValueError, match=cause):
        factors_from(content)


@pytest.mark.parametrize(
    ("content", "notice", "coal"),
    [
        (PLAIN + "Total,15.25\n", "line 4: the row 'Total' sums up others, and is skipped", 1.125),
        (PLAIN + "Source: EIA\n", "line 4: 'Source: EIA' is a note", 1.125),
        (PLAIN + "Source: EIA, table 3, 2020\n", "line 4: 'Source: EIA.*' is a note", 1.125),
        ("name,t_per_mwh\ncoal,1\nng,0.4\ngen3,0.5\n", r"'gen3' \(line 4\) are for units that are out of service", 1),
        (PLAIN.replace("1.125", "0.34"), r"'coal' \(line 2\) is 0.34 t/MWh, but coal plants emit", 0.34),
        ("name,t_per_mwh\ncoal,1\ngen2,4\n", r"'gen2' \(line 3\) is 4 t/MWh, but gas plants emit", 1),
        (PLAIN.replace("t_per_mwh", "factor"), "'factor' names no unit", 1.125),
        (PLAIN.replace("t_per_mwh", "tons/MWh"), "not as short tons", 1.125),
        (PLAIN.replace("t_per_mwh", "kg_per_mwh").replace("1.125", "1.2"), "is only 0.0012 t/MWh", 0.0012),
    ],
)
def test_what_is_doubtful_is_named(factors_from, content, notice, coal):
    with pytest.warns(power.NetworkWarning, match=notice):
        assert_allclose(factors_from(content)[0], coal)


@pytest.mark.filterwarnings("error::didiff.power.NetworkWarning")
def test_a_whole_factor_may_stand_beside_a_column_of_numbers(factors_from):
    assert_allclose(factors_from("carrier,t_per_mwh,size\ncoal,1,600\nng,0.4,250\n"), [1, 0.4, 0.4])


def test_an_inactive_unit_of_pypsa_is_out_of_service():
    with pytest.warns(power.NetworkWarning, match="'retired' are for units that are out of service"):
        power.read(everything()).with_factors({"retired": 1.0, "coal": 0.9})


def test_gaps_and_strays_are_reported(factors_from):
    with pytest.warns(power.NetworkWarning) as caught:
        assert_allclose(factors_from("carrier,t_per_mwh\ncoal,1\ngas,0.4\n"), [1, 0, 0])
    assert "'gas' match no generator" in str(caught[0].message)
    assert "No emission factor is given for 'ng'" in str(caught[1].message)
