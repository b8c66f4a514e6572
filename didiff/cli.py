"""The `didiff` command."""

import argparse
import contextlib
import gc
import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, TextIO

import jax
import numpy as np

from didiff import power
from didiff._programs.folder import default_folder

_log = logging.getLogger("didiff")
_SYNTHETIC_HOURS, _SYNTHETIC_STORAGE = 120, 0.1
_TERMINAL_TICK = 0.5  # seconds between updates of the clock on a terminal
_LOG_TICK = 4.0  # and between lines where the output is kept
_OBJECTS_BETWEEN_COLLECTIONS = 500_000  # some tens of MB


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 1 if it failed. Bad usage exits with 2."""
    arguments = _parser().parse_args(argv)
    try:
        with (
            _progress(quiet=arguments.quiet) as console,
            _warnings_shown(console) as shown,
            _xla_silenced(),
            _rare_garbage_collection(),
        ):
            report = _report(arguments)
            summary = report.summary()
            _log.info("Writing to %s", arguments.out)
            files = report.write(arguments.out, shown)
    except (ValueError, OSError, ImportError, RuntimeError, MemoryError) as error:
        _write(sys.stderr, f"didiff: error: {str(error) or type(error).__name__}\n")
        return 1
    except KeyboardInterrupt:
        _write(sys.stderr, "didiff: interrupted\n")
        return 130
    text = f"{summary}\n\nWritten to {arguments.out}: {', '.join(file.name for file in files)}"
    encoding = sys.stdout.encoding or "utf-8"  # a console may lack the letters of a bus's name
    _write(sys.stdout, text.encode(encoding, "replace").decode(encoding) + "\n")
    if argv is None:  # the process ends here, and need not search all its objects for cycles first
        gc.freeze()
    return 0


def _write(stream: TextIO, text: str) -> None:
    """A reader that has left, as `head` does, ends only the printing. The files are still wanted."""
    try:
        print(text, end="", file=stream, flush=True)
    except BrokenPipeError:
        # Python flushes the stream again as it exits, and would report the same error then.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _report(arguments: argparse.Namespace) -> power.Report:
    if arguments.guess is not None and arguments.omega is None:
        raise ValueError("--guess is the start of the approximation that --omega asks for. Give --omega too.")
    power.Report.check_folder(arguments.out)
    network = _network(arguments)
    _log.info("Dispatching %r", network)
    cache = default_folder() if arguments.cache else None
    added: dict[str, float] = {}
    for bus, megawatts in arguments.add:
        added[bus] = added.get(bus, 0.0) + megawatts
    guess: Literal["zero", "prices"] = arguments.guess or "zero"
    return power.Report(network, arguments.omega, guess=guess, static=arguments.static, cache=cache, add=added)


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
        description="Dispatch a power network, and write its marginal emissions and mix as tables and figures.",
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
    add(
        "--add",
        type=_addition,
        action="append",
        default=[],
        metavar="BUS=MW",
        help="dispatch again with this much more demand in each snapshot, and compare with what the rates predict; "
        "may be negative, and may be repeated",
    )
    add("--factors", type=Path, metavar="CSV", help="emission factors: columns carrier (or generator) and t_per_mwh")
    add("--period", type=int, metavar="YEAR", help="investment period of a PyPSA network (default: the first)")
    method = command.add_mutually_exclusive_group().add_argument
    method("--omega", type=_whole, help="approximate, looking this many snapshots each way (default: exact)")
    method("--static", action="store_true", help="approximate, with storage held at its schedule and no ramp limits")
    add("--guess", choices=["zero", "prices"], help="with --omega, where its one round starts (default: zero)")
    add("--out", type=Path, default=Path("emissions"), metavar="FOLDER", help="where to write (default: %(default)s)")
    add("--no-cache", dest="cache", action="store_false", help="do not keep or reuse compiled programs")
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


def _addition(text: str) -> tuple[str, float]:
    bus, _, amount = text.rpartition("=")  # a name may hold the sign too
    with contextlib.suppress(ValueError):
        megawatts = float(amount.strip().removesuffix("MW"))
        if bus.strip() and np.isfinite(megawatts):
            return bus.strip(), megawatts
    raise argparse.ArgumentTypeError(f"expected a bus and its MW, such as 101=100 or 101=-2.5, but got {text!r}")


class _Console(logging.Handler):
    """Prints the package's log and its warnings, and shows the seconds pass while a step lasts."""

    def __init__(self) -> None:
        super().__init__()
        self._start = self._last_printed = time.monotonic()
        self._step = "Starting"
        self._terminal = sys.stderr.isatty()
        self._clock = ""  # on a terminal, the unfinished last line
        self._printing = threading.RLock()

    def emit(self, record: logging.LogRecord) -> None:
        with self._printing:
            self._step = record.getMessage()
            self.say(f"{self._elapsed()} {self._step}")

    def say(self, line: str) -> None:
        with self._printing:
            self._show_clock("")
            _write(sys.stderr, f"{line}\n")
            self._last_printed = time.monotonic()

    def tick_until(self, done: threading.Event) -> None:
        while not done.wait(min(_TERMINAL_TICK, _LOG_TICK)):
            with self._printing:
                if self._terminal:
                    self._show_clock(f"{self._elapsed()} ...")
                elif time.monotonic() - self._last_printed >= _LOG_TICK:
                    self.say(f"{self._elapsed()} ... still {self._step.split()[0].rstrip(',:').lower()}")
        with self._printing:
            self._show_clock("")

    def _show_clock(self, clock: str) -> None:
        if clock or self._clock:
            _write(sys.stderr, f"\r{' ' * len(self._clock)}\r{clock}")
        self._clock = clock

    def _elapsed(self) -> str:
        return f"[{time.monotonic() - self._start:5.1f} s]"


@contextlib.contextmanager
def _progress(*, quiet: bool) -> Iterator[_Console]:
    console, done = _Console(), threading.Event()
    with contextlib.ExitStack() as stack:
        stack.callback(_log.setLevel, _log.level)
        stack.callback(setattr, _log, "propagate", _log.propagate)
        stack.callback(_log.removeHandler, console)
        # The progress lines already explain a long compilation.
        console.addFilter(lambda record: record.name != "didiff.programs" or record.levelno < logging.WARNING)
        _log.addHandler(console)
        _log.setLevel(logging.WARNING if quiet else logging.INFO)
        _log.propagate = False
        if not quiet:
            clock = threading.Thread(target=console.tick_until, args=[done], daemon=True)
            clock.start()
            stack.callback(clock.join)
            stack.callback(done.set)
        yield console


@contextlib.contextmanager
def _warnings_shown(console: _Console) -> Iterator[list[str]]:
    """Print each warning once, without the source line that Python would add, and keep those about the network."""
    shown: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if str(message) not in shown:
            console.say(f"didiff: warning: {message}")
            if issubclass(category, power.NetworkWarning):
                shown.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", power.NetworkWarning)
        warnings.showwarning = show
        yield shown


@contextlib.contextmanager
def _xla_silenced() -> Iterator[None]:
    """XLA logs what a user cannot act on. Its failures arrive as exceptions."""
    level = jax.config.values["jax_logging_level"]
    if level not in (None, "NOTSET"):  # the user has asked for a log
        yield
        return
    jax.config.update("jax_logging_level", "CRITICAL")
    try:
        yield
    finally:
        jax.config.update("jax_logging_level", "WARNING")  # XLA's default, to which "NOTSET" does not return
        jax.config.update("jax_logging_level", level)


@contextlib.contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Reading and tracing make millions of objects that stay, and Python would search them for cycles over and over."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


if __name__ == "__main__":
    sys.exit(main())
