"""CSV files as people and spreadsheets save them. Every CSV that the package reads passes through here."""

import codecs
import contextlib
import csv
import dataclasses
import functools
import io
import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from didiff.power._messages import listing

_BLANK = {"", "na", "n/a", "nan"}
# With the words that spreadsheets in other languages save.
_TRUE = {"true", "1", "1.0", "1,0", "yes", "on", "wahr", "vrai", "verdadero", "vero", "waar"}
_FALSE = {"false", "0", "0.0", "0,0", "no", "off", "falsch", "faux", "falso", "onwaar"}
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_COMMA_NUMBER = re.compile(rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[.\s']\d{{3}})+),\d+{_EXPONENT}")
_POINT_NUMBER = re.compile(rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[,\s']\d{{3}})+)\.\d+{_EXPONENT}")
_SPACED_WHOLE = re.compile(r"[+-]?[1-9]\d{0,2}(?:[\s']\d{3})+")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 and 1.234 alone do not show the decimal mark
_NOTE = re.compile(r"[*#(\s]*(data )?(sources?|notes?|references?|comments?|remarks?|quellen?|fuente|fonte)\s*:", re.I)


@dataclasses.dataclass
class Table:
    """Trimmed cells, in rows of equal length, without blank rows or a title."""

    path: Path
    delimiter: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # where each row stands in the file
    notes: dict[int, str] = dataclasses.field(default_factory=dict)  # by line, the rows of text that were set aside

    def has(self, name: str) -> bool:
        return folded(name) in map(folded, self.header)

    def column(self, name: str) -> int:
        found = [i for i, title in enumerate(self.header) if folded(title) == folded(name)]
        if len(found) != 1:
            problem = "more than one column" if found else "no column"
            raise ValueError(f"{self.path} has {problem} {name!r}. Its header reads {listing(self.header, 10)}.")
        return found[0]

    def text(self, name: str) -> list[str]:
        column = self.column(name)
        return [row[column] for row in self.rows]

    def numbers(self, name: str, *, blank: float | None = None) -> np.ndarray:
        """A column of numbers. Empty cells are refused unless `blank` stands in for them."""
        column = self.column(name)
        if self._decimal_mark == ".":  # a year of series has a million cells, nearly always plain
            with contextlib.suppress(ValueError):
                values = np.fromiter(map(float, map(operator.itemgetter(column), self.rows)), float)
                if not np.isnan(values).any():
                    return values
        return np.array([self.number(row, column, blank=blank) for row in range(len(self.rows))])

    def number(self, row: int, column: int, *, blank: float | None = None, ratio: bool = False) -> float:
        """A `ratio`, such as an efficiency, never runs to thousands."""
        cell = self.rows[row][column]
        if cell.lower() in _BLANK:
            if blank is None:
                raise ValueError(f"{self.where(row, column)}: a number is missing.")
            return blank
        plain = self.plain(row, column, ratio=ratio)
        try:
            return float(plain)
        except ValueError:
            raise ValueError(f"{self.where(row, column)}: {cell!r} is not a number.") from None

    def flag(self, row: int, column: int) -> bool:
        cell = self.rows[row][column]
        if cell.casefold() not in _TRUE | _FALSE:
            raise ValueError(f"{self.where(row, column)}: {cell!r} is neither True nor False.")
        return cell.casefold() in _TRUE

    def plain(self, row: int, column: int, *, ratio: bool = False) -> str:
        """The cell with a decimal point and no thousands separators if it is a number, and otherwise as it is."""
        cell = self.rows[row][column]
        if _EITHER.fullmatch(cell):
            # Semicolons come from the countries that write 1.050 for a thousand and fifty.
            may_be_thousands = self.delimiter == ";" and not ratio
            if cell[-4] == (self._decimal_mark or ("" if may_be_thousands else ".")):
                return cell.replace(",", ".")
            if self._has_quoted_thousands(cell):
                return cell.replace(",", "")
            raise self.doubtful_mark(row, column)
        if _COMMA_NUMBER.fullmatch(cell):
            return re.sub(r"[.\s']", "", cell).replace(",", ".")
        if _POINT_NUMBER.fullmatch(cell) or _SPACED_WHOLE.fullmatch(cell):
            return re.sub(r"[,\s']", "", cell)
        return cell

    def mark_in_doubt(self, row: int, column: int) -> bool:
        """Whether the cell is like 1.050 or 1,050, and no other number of its column shows the decimal mark."""
        cell = self.rows[row][column]
        if not _EITHER.fullmatch(cell) or self._has_quoted_thousands(cell):
            return False
        return not _first_decimal_mark(cells[column] for cells in self.rows)

    def doubtful_mark(self, row: int, column: int) -> ValueError:
        """The error for a cell like 1.050 or 1,050, with a plain spelling of either meaning."""
        cell = self.rows[row][column]
        return ValueError(
            f"{self.where(row, column)}: {cell!r} could have a decimal mark or a thousands separator. "
            f"Write {re.sub('[.,]', '', cell)}, or {cell}0 if it is a decimal mark."
        )

    def where(self, row: int, column: int) -> str:
        return f"{self.path}, line {self.lines[row]}, column {self.header[column]!r}"

    def _has_quoted_thousands(self, cell: str) -> bool:
        """Whether a cell like 1,050 or 1.050 is a spreadsheet's "1,050" among commas and decimal points."""
        return cell[-4] == self.delimiter == "," and self._decimal_mark == "."

    @functools.cached_property
    def _decimal_mark(self) -> str:
        """The mark in the first number that leaves no doubt, or what the delimiter suggests, or none."""
        if mark := _first_decimal_mark(cell for row in self.rows for cell in row):
            return mark
        return "," if self.delimiter == ";" and not any("." in cell for row in self.rows for cell in row) else ""


def read_table(path: Path, titles: Iterable[str] = (), *, notes: bool = False) -> Table:
    """`titles` are some that the header is likely to have. They tell it from lines of text above it.

    With `notes`, rows such as `Source: ...` are set aside, however many cells their commas make.
    """
    text = read_text(path)
    declared = re.match(r'"?sep=(.)"?[^\n]*', text)  # Excel's way to name the delimiter
    text = text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else max(";\t,|", key=lambda candidate: _fit(text, candidate))
    try:
        records = _records(text, delimiter)
    except csv.Error as error:
        raise ValueError(f"{path} is not valid CSV ({error}). Check its quotation marks.") from None
    if not records:
        raise ValueError(f"{path} is empty.")
    known = set(map(folded, titles))
    likeness = [(len(cells) > 1, not known.isdisjoint(map(folded, cells))) for _, cells in records[:10]]
    start = likeness.index(max(likeness))
    (_, header), *body = records[start:]
    aside = {line: delimiter.join(cells) for line, cells in body if notes and _is_note(cells, header)}
    body = [(line, cells) for line, cells in body if line not in aside]
    for line, cells in body:
        if len(cells) > len(header):
            raise ValueError(
                f"{path}, line {line}: {len(cells)} cells under a header of {len(header)} ({listing(header)}). "
                f"A cell that holds {delimiter!r} needs quotation marks."
            )
        cells.extend([""] * (len(header) - len(cells)))
    return Table(path, delimiter, header, [cells for _, cells in body], [line for line, _ in body], aside)


def read_text(path: Path) -> str:
    """The file's text, in the encoding that it marks or else in UTF-8, with plain line ends."""
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive. Save it as CSV.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r+\n|\r", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: the text is not UTF-8 or UTF-16. Save it as 'CSV UTF-8'.") from None


@functools.lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """A name without the differences that typing makes: letter case, spaces or underscores, forms of accents."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def _first_decimal_mark(cells: Iterable[str]) -> str:
    """That of the first number that leaves no doubt, or none."""
    for cell in (cell for cell in cells if not _EITHER.fullmatch(cell)):
        if _POINT_NUMBER.fullmatch(cell):
            return "."
        if _COMMA_NUMBER.fullmatch(cell):
            return ","
    return ""


def _is_note(cells: list[str], header: list[str]) -> bool:
    if len(cells) == 1:
        return bool(_NOTE.match(cells[0])) or cells[0].startswith(("# ", "* "))
    first_column_holds_notes = _NOTE.match(f"{header[0]}:")
    return bool(_NOTE.match(cells[0])) and not first_column_holds_notes


def _records(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    records = []
    for raw in reader:
        cells = list(map(str.strip, raw))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            records.append((reader.line_num, cells))
    if records and text.count('"') % 2 and "\n" in records[-1][1][-1]:
        raise csv.Error("a quoted cell never ends")
    return records


def _fit(text: str, delimiter: str) -> int:
    """How many of the first lines `delimiter` cuts into the same number of cells, if that is more than one."""
    lines = [line for line in text.split("\n", 200)[:200] if line.strip()]
    try:
        widths = Counter(len(cells) for cells in csv.reader(lines, delimiter=delimiter) if len(cells) > 1)
    except csv.Error:
        return 0
    return max(widths.values(), default=0)
