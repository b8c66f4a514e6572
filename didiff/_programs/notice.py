"""Say why the first long wait of a process is long."""

import contextlib
import logging
import threading
from collections.abc import Iterator

LONG_WAIT = 3.0  # seconds

_log = logging.getLogger("didiff.programs")
_said = threading.Event()


@contextlib.contextmanager
def explained_wait(*, is_kept: bool) -> Iterator[None]:
    """Around a compilation. The warning comes while the user is still waiting."""
    timer = threading.Timer(LONG_WAIT, _say, [is_kept])
    timer.daemon = True
    with contextlib.suppress(RuntimeError):  # where no thread can be started
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _say(is_kept: bool) -> None:
    if not _said.is_set():
        _said.set()
        reused = "Later calls and later runs reuse it" if is_kept else "Later calls reuse it"
        _log.warning("didiff is compiling a program for problems of this shape. %s.", reused)
