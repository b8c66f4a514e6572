"""Where the figures stand in the manual.

A figure is a generator in `speed/` or `accuracy/`. Each dict that it yields is a row of its table, which stands between
`<!-- speed.blocks.workloads -->` and `<!-- end -->`. A `Phrase` stands after `<!-- speed.blocks.workloads:name -->`.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PLACE = re.compile(r"<!-- (?P<figure>\w+\.[\w.]+)(?::(?P<phrase>\w+))? -->(?P<text>.*?)<!-- end -->", re.DOTALL)


class Phrase(NamedTuple):
    name: str
    text: str


Row = dict[str, Any]
Figure = Iterator[Row | Phrase]


def number(value: float) -> str:
    """Two significant digits, or all of the integer part."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def span(values: Iterable[float]) -> str:
    values = list(values)
    return f"{number(min(values))} to {number(max(values))}"


def line(cells: Iterable[Any]) -> str:
    """Floats are written as `number` does."""
    return f"| {' | '.join(number(cell) if isinstance(cell, float) else str(cell) for cell in cells)} |"


def table(rows: list[Row]) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    body = (line(row.get(column, "") for column in columns) for row in rows)
    return "\n".join([line(columns), "|---" * len(columns) + "|", *body])


def figures() -> list[str]:
    """All that the manual has a place for."""
    places = (place for page in PAGES for place in PLACE.finditer(page.read_text(encoding="utf-8")))
    return list(dict.fromkeys(place["figure"] for place in places))


def filled(page: str, figure: str, items: list[Row | Phrase]) -> str:
    """A page's text, with what a figure has yielded in that figure's places."""
    texts = dict(item for item in items if isinstance(item, Phrase))
    texts[None] = f"\n\n{table([item for item in items if isinstance(item, dict)])}\n\n"

    def fill(place: re.Match) -> str:
        if place["figure"] != figure:
            return place[0]
        return page[place.start() : place.start("text")] + texts[place["phrase"]] + "<!-- end -->"

    return PLACE.sub(fill, page)


def write(figure: str, items: list[Row | Phrase]) -> None:
    for page in PAGES:
        before = page.read_text(encoding="utf-8")
        if (after := filled(before, figure, items)) != before:
            page.write_text(after, encoding="utf-8")
