"""Refuses a matrix that is too large, before it is allocated."""

from jglmm.core.runtime import memory
from jglmm.errors import InputError

WORKING_COPIES = 4


def check_size(rows: int, columns: int, what: str, cure: str, blocks: int = 1) -> None:
    """Raises unless a few copies of the matrix and of `blocks` of its cross-products fit in memory."""
    needed = 8 * WORKING_COPIES * columns * (rows + blocks * min(rows, columns))
    if needed > (limit := memory.host_limit()):
        raise InputError(
            f"{what} would have {rows:,} rows and {columns:,} columns, and need about "
            f"{needed / 2**30:,.1f} GB of the {limit / 2**30:,.1f} GB of memory here. {cure}"
        )
