"""The public data sets, which are not part of the repository."""

import csv
import os
from pathlib import Path


def folder() -> Path:
    """The one that `DIDIFF_DATA` names."""
    path = os.environ.get("DIDIFF_DATA")
    if not path or not Path(path).is_dir():
        raise FileNotFoundError("needs public data: set DIDIFF_DATA to the folder that holds it")
    return Path(path).resolve()


def catalogue(collection: Path) -> dict[str, dict[str, str]]:
    """The lines of a collection's `optima.csv`, by the problem's name."""
    with open(collection / "optima.csv", newline="") as file:
        return {line["name"]: line for line in csv.DictReader(file)}
