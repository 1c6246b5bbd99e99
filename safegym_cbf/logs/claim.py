"""Opening a log so that it has one writer, among all processes."""

import itertools
import sys
from contextlib import suppress
from pathlib import Path
from typing import TextIO

if sys.platform == "win32":
    import msvcrt
    import os

    # Windows keeps readers from a locked byte, so the lock is on one far beyond the rows.
    _LOCKED_BYTE = 2**40
    _BUSY = PermissionError

    def _lock(file: TextIO, is_held: bool) -> None:
        os.lseek(file.fileno(), _LOCKED_BYTE, os.SEEK_SET)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if is_held else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    _BUSY = BlockingIOError

    def _lock(file: TextIO, is_held: bool) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if is_held else fcntl.LOCK_UN)


def _is_taken(file: TextIO) -> bool:
    try:
        _lock(file, True)
    except OSError as error:  # some network disks have no locks at all
        return isinstance(error, _BUSY)
    return False


def claim(path: Path, expendable: int | None) -> TextIO | None:
    """Open and empty `path`, unless it has a writer, or holds more than `expendable` bytes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    file = path.open("a", encoding="utf-8", errors="backslashreplace", newline="", buffering=1)
    if not path.is_file():  # a pipe or a device holds nothing to lose
        return file
    if _is_taken(file) or (expendable is not None and path.stat().st_size > expendable):
        file.close()
        return None
    file.truncate(0)
    return file


def claim_beside(path: Path) -> TextIO:
    """Open the first of NAME-2.csv, NAME-3.csv, … that is unused."""
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(file for name in names if not name.exists() and (file := claim(name, 0)))


def release(file: TextIO) -> None:
    """Close a file. It is unlocked first, since a forked process may still have it open."""
    with suppress(OSError):
        _lock(file, False)
    file.close()
