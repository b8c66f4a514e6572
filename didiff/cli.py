"""The `didiff` command."""

import argparse
import contextlib
import logging
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from didiff import power
from didiff.power._marginal import dispatch_with_rates, require_factors, static_rates
from didiff.power._report import FILES, Report, check_destination

_log = logging.getLogger("didiff.power")
_SYNTHETIC_HOURS, _SYNTHETIC_STORAGE = 120, 0.1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 1 if it failed. Bad usage exits with 2."""
    arguments = _parser().parse_args(argv)
    try:
        with _progress(quiet=arguments.quiet), _warnings_shown() as shown:
            report = _emissions(arguments, shown)
            _log.info("Writing to %s", arguments.out)
            report.write(arguments.out)
    except (ValueError, OSError, ImportError, RuntimeError, MemoryError) as error:
        print(f"didiff: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("didiff: interrupted", file=sys.stderr)
        return 130
    print(f"{report.summary()}\n{'Written':<15}{arguments.out}: {', '.join(FILES)}")
    return 0


def _emissions(arguments: argparse.Namespace, shown: list[str]) -> Report:
    if arguments.guess is not None and arguments.omega is None:
        raise ValueError("--guess is the start of the approximation that --omega asks for. Give --omega too.")
    check_destination(arguments.out)
    network = _network(arguments)
    require_factors(network)
    _log.info("Dispatching %r", network)
    if arguments.static:
        result = power.dispatch(network)
        return Report(network, result, np.asarray(static_rates(network, result)), "static approximation", shown)
    solved = dispatch_with_rates(network, arguments.omega, arguments.guess or "zero")
    method = "exact" if arguments.omega is None else f"one round of Overlap, omega = {arguments.omega}"
    if arguments.guess == "prices":
        method += ", from a guess by prices"
    return Report(network, solved.result, solved.derivative, method, shown)


def _network(arguments: argparse.Namespace) -> power.Network:
    hours, storage = arguments.hours, arguments.storage
    if arguments.path is None:
        if arguments.period is not None:
            raise ValueError("--period needs a PyPSA network: the synthetic grid has no investment periods.")
        _log.info("No network given: using a synthetic grid")
        network = power.synthetic(hours=8760)
        hours, storage = hours or _SYNTHETIC_HOURS, _SYNTHETIC_STORAGE if storage is None else storage
    else:
        _log.info("Reading %s", arguments.path)
        network = power.read(arguments.path, period=arguments.period)
    if arguments.factors is not None:
        network = network.with_factors(arguments.factors)
    return network.select(arguments.start, hours).with_storage(storage or 0.0)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="didiff", description="Differentiate constraint-coupled convex problems.")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "emissions",
        help="marginal emissions of a power network, for every bus and hour",
        description="Dispatch a power network, and write its marginal emissions as tables and a heat map.",
    )
    add = command.add_argument
    add(
        "path",
        nargs="?",
        type=Path,
        metavar="PATH",
        help="a PyPSA network (.nc or CSV folder), a MATPOWER case (.m) or the RTS-GMLC folder "
        "(default: a synthetic 50-bus grid)",
    )
    add(
        "--start", type=_start, default=0, help="first snapshot: a position counted from 0, or a timestamp (default: 0)"
    )
    add("--hours", type=_positive, help=f"number of snapshots (default: all; synthetic grid: {_SYNTHETIC_HOURS})")
    add(
        "--storage",
        type=_fraction,
        metavar="FRACTION",
        help="add batteries that hold this share of the mean daily load, as 0.1 or 10%% "
        f"(default: none; synthetic grid: {_SYNTHETIC_STORAGE})",
    )
    add("--factors", type=Path, metavar="CSV", help="emission factors: columns carrier (or generator) and t_per_mwh")
    add("--period", type=int, metavar="YEAR", help="investment period of a PyPSA network (default: the first)")
    method = command.add_mutually_exclusive_group().add_argument
    method("--omega", type=_whole, help="approximate, looking this many snapshots each way (default: exact)")
    method("--static", action="store_true", help="approximate, with storage held at its schedule and no ramp limits")
    add("--guess", choices=["zero", "prices"], help="with --omega, where its one round starts (default: zero)")
    add("--out", type=Path, default=Path("emissions"), metavar="FOLDER", help="where to write (default: %(default)s)")
    add("--quiet", action="store_true", help="show no progress")
    return parser


def _start(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _whole(text: str, least: int = 0) -> int:
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"expected a whole number, {least} or more, but got {text!r}")
    return int(text)


def _positive(text: str) -> int:
    return _whole(text, least=1)


def _fraction(text: str) -> float:
    with contextlib.suppress(ValueError):
        value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        if 0 <= value < np.inf:
            return value
    raise argparse.ArgumentTypeError(f"expected a share of the daily load, such as 0.1 or 10%, but got {text!r}")


@contextlib.contextmanager
def _progress(*, quiet: bool) -> Iterator[None]:
    """Print the package's log, with the seconds since the start."""
    start, level, propagate = time.monotonic(), _log.level, _log.propagate

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            print(f"[{time.monotonic() - start:5.1f} s] {record.getMessage()}", file=sys.stderr, flush=True)

    printer = Printer()
    _log.addHandler(printer)
    _log.setLevel(logging.WARNING if quiet else logging.INFO)
    _log.propagate = False
    try:
        yield
    finally:
        _log.removeHandler(printer)
        _log.setLevel(level)
        _log.propagate = propagate


@contextlib.contextmanager
def _warnings_shown() -> Iterator[list[str]]:
    """Print each warning once, without the source line that Python would add, and keep those about the network."""
    shown: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if str(message) not in shown:
            print(f"didiff: warning: {message}", file=sys.stderr, flush=True)
            if issubclass(category, power.NetworkWarning):
                shown.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", power.NetworkWarning)
        warnings.showwarning = show
        yield shown


if __name__ == "__main__":
    sys.exit(main())
