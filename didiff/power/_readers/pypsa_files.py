"""Open PyPSA's files with PyPSA."""

import contextlib
import csv
import logging
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from didiff.power._csv import Table, folded, read_table
from didiff.power._messages import import_extra, listing, warn

_NAME_COLUMN = re.compile(r"bus\d*|carrier|type|name|snapshot|timestep")
_LOCAL_DATE = re.compile(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}\b")


def open_pypsa(path: Path) -> Any:
    pypsa = import_extra("pypsa", "Reading a PyPSA network")
    with tempfile.TemporaryDirectory() as scratch, quiet_pypsa() as complaints:
        network = pypsa.Network()
        if path.is_dir():
            _write_plain(path, Path(scratch), network)
        try:
            if path.is_dir():
                network.import_from_csv_folder(scratch)
            elif path.suffix.lower() == ".nc":
                network.import_from_netcdf(path)
            else:
                network.import_from_hdf5(path)
        except Exception as error:  # whichever of its back ends PyPSA was in
            raise ValueError(f"PyPSA could not read {path}: {str(error).strip().partition(chr(10))[0]}") from error
    for complaint in complaints:
        if "version" not in complaint:
            warn(f"PyPSA, reading {path.name}: {' '.join(complaint.split())}")
    return network


@contextlib.contextmanager
def quiet_pypsa() -> Iterator[list[str]]:
    """Collect what PyPSA logs as warnings, drop its chatter, and keep it from asking the internet for a new version."""
    pypsa, logger = import_extra("pypsa", "Reading a PyPSA network"), logging.getLogger("pypsa")
    complaints: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            complaints.append(record.getMessage())

    with contextlib.ExitStack() as stack:
        stack.enter_context(pypsa.option_context("general.allow_network_requests", False))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        # Without a handler on the root logger, PyPSA would install one for the whole program.
        for owner, handler in ((logger, Collector(logging.WARNING)), (logging.root, logging.NullHandler())):
            owner.addHandler(handler)
            stack.callback(owner.removeHandler, handler)
        stack.callback(setattr, logger, "propagate", logger.propagate)
        logger.propagate = False
        yield complaints


def _write_plain(folder: Path, scratch: Path, empty_network: Any) -> None:
    """Copy the tables as PyPSA writes them. It would take a column `P_nom` or `bus;p_nom` for a custom one."""
    attributes = {
        component.list_name: list(component.defaults.index) for component in empty_network.components.values()
    }
    attributes["snapshots"] = ["snapshot", "period", "timestep", "objective", "stores", "generators", "weightings"]
    for path in folder.iterdir():
        name = path.name.lower()
        kind, _, attribute = name.removesuffix(".csv").partition("-")
        if not name.endswith(".csv") or kind not in {*attributes, "network", "investment_periods", "scenarios"}:
            continue
        if kind == "shapes":  # geometry has no part in the dispatch
            continue
        if attribute.endswith("-pw") or kind in ("network", "scenarios"):
            shutil.copyfile(path, scratch / name)
            continue
        if kind == "investment_periods" and not path.read_bytes().strip():
            continue
        table = read_table(path, ["snapshot"] if attribute else attributes.get(kind, []))
        known = {} if attribute else {folded(title): title for title in attributes.get(kind, [])}
        header = [known.get(folded(title), title) for title in table.header]
        if repeated := [title for title in set(header) if title and header.count(title) > 1]:
            raise ValueError(f"{path} has more than one column {listing(repeated)}.")
        names = {0} if attribute else {0, *(i for i, title in enumerate(header) if _NAME_COLUMN.fullmatch(title))}
        numbers = set(range(1, len(header))) if attribute else _numeric(empty_network, kind, header)
        with (scratch / name).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(header)
            for row in range(len(table.rows)):
                writer.writerow(_cell(table, row, i, i in names, i in numbers) for i in range(len(header)))


def _numeric(empty_network: Any, kind: str, header: list[str]) -> set[int]:
    if kind in ("snapshots", "investment_periods"):
        return {i for i, title in enumerate(header) if title in ("objective", "stores", "generators", "years")}
    types = empty_network.components[kind].defaults["typ"]
    return {i for i, title in enumerate(header) if types.get(title) is float}


def _cell(table: Table, row: int, column: int, is_name: bool, is_number: bool) -> str:
    cell = table.rows[row][column]
    if is_name and table.path.stem.lower() == "snapshots" and _LOCAL_DATE.match(cell):
        raise ValueError(
            f"{table.where(row, column)}: day and month in {cell!r} could be either way. Write YYYY-MM-DD."
        )
    return repr(table.number(row, column, blank=float("nan"))) if is_number and cell else cell
