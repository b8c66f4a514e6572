"""Open PyPSA's files with PyPSA."""

import contextlib
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from didiff.power._messages import import_extra, warn
from didiff.power._readers.pypsa_csv import write_plain


def open_pypsa(path: Path) -> Any:
    pypsa = import_extra("pypsa", "Reading a PyPSA network")
    with tempfile.TemporaryDirectory() as scratch, quiet_pypsa() as complaints:
        network = pypsa.Network()
        if path.is_dir():
            write_plain(path, Path(scratch), network)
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
