"""From a file, a folder or a PyPSA object to a `Network`."""

import os
from pathlib import Path
from typing import Any

from didiff.power._costs import with_own_prices
from didiff.power._network import Network
from didiff.power._readers.matpower import read_matpower
from didiff.power._readers.pypsa_files import open_pypsa
from didiff.power._readers.pypsa_network import from_pypsa
from didiff.power._readers.rts_gmlc import find_source_data, read_rts_gmlc

_FORMATS = "a PyPSA network (.nc, .h5, or a folder with buses.csv), a MATPOWER case (.m), or the RTS-GMLC folder"


def read(source: Any, *, period: int | None = None) -> Network:
    """Read a PyPSA network (a file, a CSV folder or a `pypsa.Network`), a MATPOWER case, or the RTS-GMLC folder.

    `period` picks one investment period of a PyPSA network that has several. Whatever would change the dispatch and is
    not modelled gets a `NetworkWarning` or an error that names it.
    """
    if isinstance(source, str | os.PathLike):
        return _read_path(Path(source).expanduser(), period)
    if any(base.__module__.partition(".")[0] == "pypsa" and base.__name__ == "Network" for base in type(source).mro()):
        return from_pypsa(source, source.name or "PyPSA network", period)
    raise TypeError(f"read takes a path or a pypsa.Network; got {type(source).__name__}.")


def _read_path(path: Path, period: int | None) -> Network:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Give {_FORMATS}.")
    if path.is_dir() and (path / "buses.csv").is_file():
        return from_pypsa(open_pypsa(path), path.resolve().name, period)
    if path.is_file() and path.suffix.lower() in (".nc", ".h5"):
        return from_pypsa(open_pypsa(path), path.stem, period)
    if period is not None:
        raise ValueError(f"Only PyPSA networks have investment periods, and {path} is not one.")
    if path.is_file() and path.suffix.lower() == ".m":
        return with_own_prices(read_matpower(path))
    if path.is_dir() and (folder := find_source_data(path)):
        return with_own_prices(read_rts_gmlc(folder))
    inside = sorted([*path.glob("*.nc"), *path.glob("*.m")]) if path.is_dir() else []
    raise ValueError(f"{path} is not {_FORMATS}." + (f" Did you mean {inside[0]}?" if inside else ""))
