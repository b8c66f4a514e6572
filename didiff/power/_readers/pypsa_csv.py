"""A PyPSA folder of CSV files, rewritten as PyPSA itself would have saved it.

PyPSA takes a column `P_nom` for a custom one, any text for True, and the rows of a series by their position.
"""

import contextlib
import csv
import re
import shutil
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from didiff.power._csv import Table, folded, read_table
from didiff.power._messages import listing, warn
from didiff.power._readers.pypsa_unmodelled import meant

_LOCAL_DATE = re.compile(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}\b")
_RATIO = re.compile(r"(efficiency\d*|_pu|tap_ratio|standing_loss)$")
_TIME_TYPES: dict[str, dict[str, type]] = {
    "snapshots": dict.fromkeys(["snapshot", "period", "timestep"], str)
    | dict.fromkeys(["objective", "stores", "generators", "weightings"], float),
    "investment_periods": dict.fromkeys(["objective", "years"], float),
}
_COPIED = ("network", "scenarios")
_Label = tuple[object, ...]


def write_plain(folder: Path, scratch: Path, empty_network: Any) -> None:
    types = {component.list_name: dict(component.defaults["typ"]) for component in empty_network.components.values()}
    types |= _TIME_TYPES
    defaults = {component.list_name: component.defaults["default"] for component in empty_network.components.values()}
    files = {path.stem.lower(): path for path in sorted(folder.iterdir()) if path.suffix.lower() == ".csv"}
    snapshots = read_table(files["snapshots"], types["snapshots"]) if "snapshots" in files else None
    if snapshots is not None:
        _check_snapshots(snapshots)
    labels = _snapshot_labels(snapshots)
    for stem, path in files.items():
        kind, _, attribute = stem.partition("-")
        target = scratch / f"{stem}.csv"
        if kind in _COPIED or (kind in types and attribute.endswith("-pw")):
            shutil.copyfile(path, target)
        elif kind not in types:
            _report_stray(path, types)
        elif kind == "shapes" or (kind == "investment_periods" and not path.read_bytes().strip()):
            continue  # geometry has no part in the dispatch
        elif not attribute:
            _write(target, _static_rows(read_table(path, types[kind]), types[kind], defaults.get(kind, {})))
        elif kind not in files:
            raise ValueError(f"{path} has series of {kind}, but there is no {kind}.csv beside it.")
        else:
            _write(target, _series_rows(read_table(path, ["snapshot"]), attribute, labels))


def _check_snapshots(table: Table) -> None:
    if unknown := [title for title in table.header[1:] if folded(title) not in _TIME_TYPES["snapshots"]]:
        warn(f"{table.path.name}: the columns {listing(unknown)} are neither times nor weightings, and are not read.")
    for column in (table.column(title) for title in ("snapshot", "timestep") if table.has(title)):
        for row, cells in enumerate(table.rows):
            if re.fullmatch(r"\d{5}[.,]\d*[1-9]\d*", cells[column]):
                raise ValueError(
                    f"{table.where(row, column)}: {cells[column]!r} looks like a spreadsheet's count of days. Write "
                    "YYYY-MM-DD hh:mm."
                )


def _report_stray(path: Path, kinds: Iterable[str]) -> None:
    """Other files are the user's own business, unless they look like a table of the network."""
    stem = path.stem.lower()
    if kind := meant(stem.partition("-")[0], kinds) or next((kind for kind in kinds if stem.startswith(kind)), None):
        warn(f"{path.name} is not read. PyPSA's files are named {kind}.csv and {kind}-ATTRIBUTE.csv.")


def _static_rows(table: Table, types: dict[str, type], defaults: Any) -> list[list[str]]:
    known = {folded(title): title for title in types}
    header = [known.get(folded(title), title) for title in table.header]
    _refuse_repeats(table, header)
    is_snapshots = table.path.stem.lower() == "snapshots"
    if not is_snapshots and "name" in header[1:] and header[0] in types:
        order = sorted(range(len(header)), key=lambda column: header[column] != "name")  # PyPSA needs the names first
    else:
        order = list(range(len(header)))
    # PyPSA gives an empty cell its attribute's default, but takes one among True and False for False.
    blanks = [str(defaults[title]) if types.get(title) is bool else "" for title in header]
    rows = [[header[column] for column in order]]
    for row in range(len(table.rows)):
        if not table.rows[row][order[0]]:
            raise ValueError(f"{table.where(row, order[0])}: the name is missing.")
        cells = [_cell(table, row, column, title, types.get(title, str)) for column, title in enumerate(header)]
        rows.append([cells[column] or blanks[column] for column in order])
    for title, *cells in zip(*rows, strict=True):
        default = defaults.get(title, np.nan)
        if types.get(title) is float and "nan" in cells and not np.isnan(default):
            line = table.lines[cells.index("nan")]
            warn(f"{table.path.name}, line {line}: {title} is not available, and is taken as {default:g}.")
    if is_snapshots and header[0] in types:  # PyPSA takes the first column for an index, and would lose its meaning
        rows = [[str(position - 1) if position else "", *cells] for position, cells in enumerate(rows)]
    return rows


def _cell(table: Table, row: int, column: int, attribute: str, kind: type) -> str:
    cell = table.rows[row][column]
    if not cell:
        return cell
    if kind is bool:
        return str(table.flag(row, column))
    if kind in (float, int):
        return repr(table.number(row, column, blank=float("nan"), ratio=bool(_RATIO.search(attribute))))
    return cell


def _series_rows(table: Table, attribute: str, labels: list[list[_Label]]) -> list[list[str]]:
    """The rows in the order of the snapshots, matched by any of the ways in which `labels` names these."""
    _refuse_repeats(table, table.header)
    width = 2 if list(map(folded, table.header[:2])) == ["period", "timestep"] else 1
    given = [_label(table, row, range(width)) for row in range(len(table.rows))]
    row_of = {label: row for row, label in enumerate(given)}
    # Where whole numbers could be either, PyPSA's own files have positions under an empty title.
    candidates = labels[::-1] if table.header[0] else labels
    wanted = next((some for some in candidates if some == given), None)
    if wanted is not None and len(row_of) < len(given):  # times that repeat in each period, in their order
        order = list(range(len(given)))
    else:
        wanted = max(candidates, key=lambda some: len(row_of.keys() & set(some)))
        _refuse_mismatch(table, given, wanted)
        order = [row_of[label] for label in wanted]
    columns = range(width, len(table.header))
    rows = [[str(row), *(_cell(table, row, column, attribute, float) for column in columns)] for row in order]
    return [["", *table.header[width:]], *rows]


def _snapshot_labels(snapshots: Table | None) -> list[list[_Label]]:
    """The snapshots by the first column, by position and by time."""
    if snapshots is None:
        return [[(0.0,)], [("now",)]]
    rows = range(len(snapshots.rows))
    ways = [[_label(snapshots, row, [0]) for row in rows]]
    if not all(isinstance(label[0], float) for label in ways[0]) or snapshots.header[0]:
        ways.append([(float(row),) for row in rows])
    for titles in (["snapshot"], ["timestep"], ["period", "timestep"]):
        if all(map(snapshots.has, titles)):
            columns = [snapshots.column(title) for title in titles]
            ways.append([_label(snapshots, row, columns) for row in rows])
    return ways


def _label(table: Table, row: int, columns: Iterable[int]) -> _Label:
    return tuple(_moment(table, row, column) for column in columns)


def _moment(table: Table, row: int, column: int) -> object:
    """A cell as a number, a time or text, so that two spellings of one label are equal."""
    cell = table.rows[row][column]
    if _LOCAL_DATE.match(cell):
        raise ValueError(
            f"{table.where(row, column)}: day and month in {cell!r} could be either way. Write YYYY-MM-DD."
        )
    with contextlib.suppress(ValueError):
        return float(cell)
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(re.sub(r"(?<=[ T])(?=\d:)", "0", cell.replace("/", "-")))
    return cell


def _refuse_mismatch(table: Table, given: list[_Label], wanted: list[_Label]) -> None:
    remaining = set(wanted)
    for row, label in enumerate(given):
        if label not in remaining:
            problem = "comes twice" if label in wanted else "is not in snapshots.csv"
            raise ValueError(f"{table.path}, line {table.lines[row]}: the snapshot {table.rows[row][0]!r} {problem}.")
        remaining.remove(label)
    if len(given) != len(wanted):
        missing = listing(" ".join(map(str, label)).removesuffix(".0") for label in wanted if label in remaining)
        raise ValueError(f"{table.path} has {len(given)} rows for {len(wanted)} snapshots. It lacks {missing}.")


def _refuse_repeats(table: Table, header: list[str]) -> None:
    if len(set(header)) < len(header) and (repeated := [name for name in header if name and header.count(name) > 1]):
        raise ValueError(f"{table.path} has more than one column {listing(repeated)}.")


def _write(path: Path, rows: list[list[str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
