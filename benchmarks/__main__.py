"""Measure the manual's figures, each in a new process, and write them into its pages."""

import argparse
import os
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor, as_completed

from benchmarks import manual
from benchmarks.measuring import measure
from benchmarks.race import in_new_process


def run(figures: list[str], workers: int, write: bool) -> list[str]:
    """Returns those that failed. Their places keep what they had."""
    failed = []
    with ThreadPoolExecutor(workers) as pool:
        started = {pool.submit(in_new_process, measure, figure): figure for figure in figures}
        for done in as_completed(started):
            if error := done.exception():
                traceback.print_exception(error)
                failed.append(started[done])
            elif write:
                manual.write(started[done], done.result())
    return failed


def main() -> None:
    known = manual.figures()
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__, epilog=f"figures: {', '.join(known)}")
    parser.add_argument("names", nargs="*", help="only the figures whose names start with one of these")
    parser.add_argument("--print", action="store_true", help="leave the manual's tables as they are")
    options = parser.parse_args()
    if unknown := [name for name in options.names if not any(figure.startswith(name) for figure in known)]:
        parser.error(f"no figure's name starts with {unknown[0]!r}: --help lists them")
    chosen = [figure for figure in known if figure.startswith(tuple(options.names or [""]))]
    failed = []
    for folder, workers in ("speed", 1), ("accuracy", os.cpu_count() or 1):
        failed += run([figure for figure in chosen if figure.startswith(folder)], workers, write=not options.print)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
