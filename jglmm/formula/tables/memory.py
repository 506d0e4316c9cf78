"""Refuses a matrix that is too large, before it is allocated."""

import contextlib
import os
from functools import cache
from pathlib import Path

from jglmm.errors import InputError

WORKING_COPIES = 4
_ASSUMED_BYTES = 16 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_bytes() -> int:
    """The machine's memory, or the container's if that is less."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def check_size(rows: int, columns: int, what: str, cure: str, blocks: int = 1) -> None:
    """Raises unless a few copies of the matrix and of `blocks` of its cross-products fit in memory."""
    needed = 8 * WORKING_COPIES * columns * (rows + blocks * min(rows, columns))
    if needed > memory_bytes():
        raise InputError(
            f"{what} would have {rows:,} rows and {columns:,} columns, and need about "
            f"{needed / 2**30:,.1f} GB of the {memory_bytes() / 2**30:,.1f} GB of memory here. {cure}"
        )
