"""Checks on a command line."""

import argparse
from collections.abc import Collection


def check_names(parser: argparse.ArgumentParser, given: Collection[str], known: Collection[str]) -> None:
    if unknown := sorted(set(given) - set(known)):
        parser.error(f"{', '.join(unknown)}: not among {', '.join(known)}")
