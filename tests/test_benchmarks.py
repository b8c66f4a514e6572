"""The manual's places for figures, and the code that fills them."""

import re

import pytest

from benchmarks import manual


@pytest.mark.parametrize("figure", manual.figures())
def test_each_place_has_a_runner(figure):
    *module, function = figure.split(".")
    source = manual.ROOT.joinpath("benchmarks", *module).with_suffix(".py").read_text(encoding="utf-8")
    assert f"\ndef {function}() -> Figure:" in source  # It is not imported, since it needs the rivals.


def test_a_figure_fills_its_own_places_and_no_others():
    page = (
        "A <!-- speed.a.b:mean -->1<!-- end -->, <!-- speed.a.c:mean -->2<!-- end -->\n<!-- speed.a.b -->x<!-- end -->"
    )
    items = [{"name": "one", "ms": 1234.5}, manual.Phrase("mean", "3"), {"name": "two", "ratio": 0.5}]
    table = "\n\n| name | ms | ratio |\n|---|---|---|\n| one | 1,234 |  |\n| two |  | 0.50 |\n\n"
    assert manual.filled(page, "speed.a.b", items) == page.replace(">1<", ">3<").replace(">x<", f">{table}<")


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_no_place_is_empty_and_no_figure_is_of_an_earlier_commit(page):
    text = page.read_text(encoding="utf-8")
    assert all(place["text"].strip() for place in manual.PLACE.finditer(text))
    assert not re.search(r"\b(?=[a-f]*\d)(?=\d*[a-f])[0-9a-f]{7}\b", text)
