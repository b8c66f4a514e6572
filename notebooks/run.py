"""Run the notebooks from top to bottom, and fail if any cell does."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).resolve().parent


def run(path: Path, refresh: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=1200, record_timing=False, coalesce_streams=True)
    with tempfile.TemporaryDirectory() as sockets:
        client.km = client.create_kernel_manager()
        if os.name == "posix":  # local sockets, so that the kernel opens no port
            client.km.transport, client.km.ip = "ipc", f"{sockets}/kernel"
        client.execute(cwd=FOLDER)
    if refresh:
        nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the notebooks whose names start with one of these")
    parser.add_argument("--refresh", action="store_true", help="write the new outputs into the notebooks")
    arguments = parser.parse_args()
    paths = sorted({path for name in arguments.names or [""] for path in FOLDER.glob(f"{name}*.ipynb")})
    if not paths:
        parser.error(f"no notebook's name starts with any of {arguments.names}")
    failed = []
    for path in paths:
        start = time.perf_counter()
        try:
            run(path, arguments.refresh)
        except CellExecutionError as error:
            print(error, file=sys.stderr)
            failed.append(path.name)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
