"""Files that only save time. Each carries a checksum, so a damaged one counts as missing."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.files import cache_directory, replacing


def digest(text: str) -> str:
    """A hash that is short enough for a file's name."""
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()[:24]


def _sealed(key: str, content: bytes) -> bytes:
    """The checksum covers the key too, so that one entry cannot pass for another.

    The frame is a JSON list, so that JSON content makes a JSON file.
    """
    checksum = hashlib.sha256(digest(key).encode() + content).hexdigest()
    return b'["%b",%b]' % (checksum.encode(), content)


def load(path: Path, key: str) -> bytes | None:
    """What was saved at `path` under `key`, if it is there and whole."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored.partition(b",")[2][:-1]
    return content if stored == _sealed(key, content) else None


def save(path: Path, key: str, content: bytes) -> None:
    """Replace the file at `path`. `key` says all that the content depends on."""
    with replacing(path) as scratch:
        scratch.write_bytes(_sealed(key, content))


def load_any(paths: Sequence[Path], key: str) -> bytes | None:
    """The first whole copy among `paths`."""
    return next((found for path in paths if (found := load(path, key)) is not None), None)


def save_anywhere(paths: Sequence[Path], key: str, content: bytes) -> None:
    """Save at the first of `paths` that can be written, if there is one."""
    for path in paths:
        with suppress(OSError, InvalidInputError):
            return save(path, key, content)
    return None


def user_folders() -> list[Path]:
    """The user's cache folder, or nothing for a user with no home."""
    try:
        return [cache_directory()]
    except RuntimeError:
        return []
