"""Files that are read whole and unaltered, or not at all. A failure to read or write is never an error."""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

_CHECKSUM = hashlib.sha256().digest_size


def is_private(status: os.stat_result) -> bool:
    """Whether a file or folder is this user's, and nobody else may write to it."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


def is_writable(folder: Path) -> bool:
    """Whether files can be added to the folder, which is made anew if it was deleted."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return is_private(folder.stat()) and os.access(folder, os.W_OK)
    except OSError:
        return False


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name, so that one entry cannot stand for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


def read(path: Path) -> bytes | None:
    """What `write` put there; None if it is missing or damaged, or if another user could have changed it."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if is_private(os.fstat(file.fileno())):
            checksum, content = file.read(_CHECKSUM), file.read()
            if checksum == _checksum(path, content):
                return content
    return None


def write(path: Path, content: bytes) -> None:
    """Replace the file in one step."""
    with contextlib.suppress(OSError):
        descriptor, temporary = tempfile.mkstemp(suffix=".part", dir=path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(path, content) + content)
            Path(temporary).replace(path)
        finally:
            Path(temporary).unlink(missing_ok=True)
