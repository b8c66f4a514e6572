"""The tables and names in a MATPOWER case file."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from didiff.power._messages import warn
from didiff.power._readers.matlab import case_fields

_READ = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "gen_name", "genfuel"}
_LABELS = {"areas", "bus_name", "branch_name", "gentype", "name", "casename"}
_RESULTS = {"success", "et", "f", "iterations"}  # of an earlier run, in a solved case
_MEANINGS = {
    "dclinecost": "costs of DC lines",
    "reserves": "reserve requirements",
    "if": "interface limits",
    "softlims": "soft limits",
    "busdc": "a DC grid",
    "dcbus": "a DC grid",
    "A": "user constraints",
    "N": "user costs",
    **dict.fromkeys(["bus3p", "buslink", "line3p", "xfmr3p", "shunt3p", "load3p", "gen3p", "lc"], "three-phase data"),
}


class Case:
    def __init__(self, path: Path) -> None:
        self.path = path
        data = path.read_bytes()
        # Only comments and names can be outside ASCII, and old cases have them in any code page.
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
        self._text = re.sub(r"\r*\n|\r", "\n", text)
        self._fields = case_fields(self._text, path)
        version = np.ravel(np.array(self._fields.get("version", "2"), object)).tolist()
        if version not in (["2"], [2]):
            raise ValueError(f"{path} is not a MATPOWER case of version 2: it sets mpc.version to {version}.")

    def has(self, field: str) -> bool:
        return len(self._fields.get(field, ())) > 0

    def report_unread(self) -> None:
        """Name every field that is neither read nor known to leave the dispatch alone."""
        fields = dict.fromkeys(name.partition(".")[0] for name in self._fields if self.has(name))
        for field in fields:
            if field not in _READ | _LABELS | _RESULTS:
                meaning = f" ({_MEANINGS[field]})" if field in _MEANINGS else ""
                warn(f"{self.path.name}: mpc.{field}{meaning} is not modelled.")

    def base_mva(self) -> float:
        base = self._fields.get("baseMVA")
        if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < np.inf:
            raise ValueError(f"{self.path}: mpc.baseMVA must be set to a positive number.")
        return base.item()

    def matrix(self, field: str, needed: Sequence[int], optional: Sequence[int] = ()) -> np.ndarray:
        """A table in which the `needed` columns hold numbers. The `optional` ones are zero if it lacks them."""
        matrix = self._fields.get(field)
        if not isinstance(matrix, np.ndarray):
            raise ValueError(f"{self.path}: mpc.{field} is missing, or is not a matrix of numbers.")
        if len(matrix) and matrix.shape[1] <= max(needed):
            raise ValueError(
                f"{self.path}: mpc.{field} has {matrix.shape[1]} columns, and needs at least {max(needed) + 1}."
            )
        used = [*needed, *optional]
        matrix = np.pad(matrix.astype(float), ((0, 0), (0, max(0, max(used) + 1 - matrix.shape[1]))))
        for column in used:
            self.refuse(field, np.isnan(matrix[:, column]), f"has NaN in column {column + 1}")
        return matrix

    def refuse(self, field: str, rows: np.ndarray, problem: str) -> None:
        if rows.any():
            raise ValueError(f"{self.path}: row {rows.argmax() + 1} of mpc.{field} {problem}.")

    def generator_names(self, count: int) -> list[str]:
        names = [row[0] for row in self._labels("gen_name", count)]
        if len(set(names)) == count:
            return names
        if names:
            warn(f"{self.path.name}: mpc.gen_name repeats names, so the generators are called gen1, gen2, ...")
        return [f"gen{number + 1}" for number in range(count)]

    def fuels(self, count: int) -> list[str]:
        """From mpc.genfuel, the last column of mpc.gen_name, or the comment that pglib puts after each generator."""
        if self.has("genfuel"):
            return [row[0] for row in self._labels("genfuel", count)]
        in_names = [row[-1] for row in self._labels("gen_name", count) if len(row) > 1]
        return next((fuels for fuels in (in_names, self._fuel_comments()) if len(fuels) == count), [""] * count)

    def _fuel_comments(self) -> list[str]:
        """None unless mpc.gen is set once: otherwise its rows may have moved away from their comments."""
        blocks = re.findall(r"(?ms)^\s*\w+\.gen\s*=\s*(.*?)(?:\]|\Z)", self._text)
        return re.findall(r"(?m)^[^%\n]*;[ \t]*%[ \t]*(\w+)[ \t]*$", blocks[0]) if len(blocks) == 1 else []

    def _labels(self, field: str, count: int) -> list[list[str]]:
        """A cell array with a row for each generator, or no rows if the case lacks it."""
        if not self.has(field):
            return []
        cells = self._fields[field]
        if not isinstance(cells, list):
            raise ValueError(f"{self.path}: mpc.{field} must be a cell array of text.")
        rows = [[cell.strip() for cell in row if isinstance(cell, str)] for row in cells]
        if len(rows) == 1 and len(rows[0]) == count:
            rows = [[cell] for cell in rows[0]]
        if len(rows) != count or not all(rows):
            raise ValueError(f"{self.path} has {count} generators, but mpc.{field} does not name one in each row.")
        return rows
