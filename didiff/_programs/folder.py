"""The folder of kept programs. Its files get run, so only those that nobody else could have written are read."""

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

MOST_BYTES = 500 * 10**6
_SUFFIX = ".program"
_UNFINISHED = ".unfinished"
_ABANDONED = 3600  # seconds, after which the process that was writing a file must have died


class Entry(NamedTuple):
    """One file: a program's key, its batch size, and the effort that it was compiled with."""

    name: str
    size: int
    effort: int

    @property
    def file(self) -> str:
        return f"{self.name}-{self.size}-{self.effort}{_SUFFIX}"


def default_folder() -> Path | None:
    """`DIDIFF_CACHE`, or else the platform's place for a user's caches. None if programs are not to be kept."""
    chosen = os.environ.get("DIDIFF_CACHE")
    if chosen == "":
        return None
    try:
        return (_user_cache() if chosen is None else Path(chosen)).expanduser()
    except RuntimeError:  # There is no home folder.
        return None


def entries(folder: Path | None, name: str) -> list[Entry]:
    """The builds of one program."""
    try:
        files = [] if folder is None else os.listdir(folder)
    except OSError:
        return []
    matches = (re.fullmatch(rf"{name}-(\d+)-(\d){_SUFFIX}", file) for file in files if file.startswith(name))
    return [Entry(name, int(match[1]), int(match[2])) for match in matches if match]


def read(folder: Path | None, entry: Entry) -> bytes:
    """What `write` was given. Raises `OSError` if the file is missing, damaged or not to be trusted."""
    path = _trusted(folder) / entry.file
    with path.open("rb") as file:
        _check_private(path, os.fstat(file.fileno()))
        checksum, _, content = file.read().partition(b"\n")
    if checksum != _checksum(entry, content):
        raise OSError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        os.utime(path)  # The longest unused are the first to go.
    return content


def write(folder: Path | None, entry: Entry, content: bytes) -> None:
    """No other process ever sees half a file. Raises `OSError` if the folder cannot take it."""
    if folder is not None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder = _trusted(folder)
    descriptor, scratch = tempfile.mkstemp(_UNFINISHED, entry.name, folder)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(_checksum(entry, content) + b"\n" + content)
        os.replace(scratch, folder / entry.file)
    finally:
        Path(scratch).unlink(missing_ok=True)
    _prune(folder)


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or "~/AppData/Local", "didiff", "Cache")
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME", "").strip() or usual, "didiff")


def _trusted(folder: Path | None) -> Path:
    if folder is None:
        raise FileNotFoundError("there is no folder for programs")
    _check_private(folder, folder.stat())
    return folder


def _check_private(path: Path, status: os.stat_result) -> None:
    if sys.platform == "win32":  # where these fields say nothing about access
        return
    if status.st_uid not in (os.geteuid(), 0) or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(f"others can write to {path}")


def _checksum(entry: Entry, content: bytes) -> bytes:
    """It covers the name, so that a file under the name of another is damaged too."""
    return hashlib.sha256(entry.file.encode() + content).hexdigest().encode()


def _prune(folder: Path) -> None:
    """The user may have named a folder that holds other files too, so only those with a key for a name are touched."""
    files = []
    for path in folder.iterdir():
        if re.fullmatch(rf"[0-9a-f]{{64}}.*({_SUFFIX}|{_UNFINISHED})", path.name):
            with contextlib.suppress(OSError):  # Another process may have removed it.
                files.append((path.stat(), path))
    room = MOST_BYTES
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        room -= status.st_size
        abandoned = path.suffix == _UNFINISHED and time.time() - status.st_mtime > _ABANDONED
        if room < 0 or abandoned:
            with contextlib.suppress(OSError):
                path.unlink()
