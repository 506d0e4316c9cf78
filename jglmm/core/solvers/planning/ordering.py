"""The order of factors and rows, and the sizes that they are padded to."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jglmm.core.solvers.known import Known

Index = NDArray[np.signedinteger[Any]]

# A parent with at most this many effects costs nothing in a complement that is there anyway.
_SMALL_PARENT = 32


class Grouping(NamedTuple):
    """A factor: each row's level, the number of levels, and the number of effects a level.

    known: the covariance among the levels. series: if the level changes within a series of correlated
    rows, the row before each; rows beyond its end stand alone. Either keeps the factor out of the chain.
    """

    codes: Index
    levels: int
    width: int
    known: Known | None = None
    series: Index | None = None

    @property
    def tied(self) -> bool:
        """Whether its levels are tied to each other."""
        return self.known is not None or self.series is not None


def bucket(size: int, floor: int, fine: bool = False) -> int:
    """Round a size up: to a power of two while the waste is cheap, then by at most 1/16 (fine: 1/32)."""
    power = 1 << max(size - 1, floor - 1).bit_length()
    if size <= (32 if fine else 1024):
        return power
    step = max(8, power // (64 if fine else 32))
    return size + -size % step


def extend(index: Index, size: int, fill: int = 0) -> Index:
    """Pad an index array to `size`."""
    return np.concatenate([index, np.full(size - len(index), fill, np.int32)])


def distinct(keys: NDArray[np.int64], limit: int) -> tuple[NDArray[np.int64], Index]:
    """The sorted distinct values of keys below `limit`, and each key's position among them."""
    if limit > 8 * len(keys):
        values, position = np.unique(keys, return_inverse=True)
        return values, position.astype(np.int32)
    seen = np.zeros(limit, bool)
    seen[keys] = True
    return np.flatnonzero(seen), (np.cumsum(seen, dtype=np.int32) - 1)[keys]


def parent_of(child: Grouping, other: Grouping) -> Index | None:
    """The level of `other` that holds each level of `child`, if there is just one."""
    parent = np.zeros(child.levels, np.int32)
    for rows in (slice(2000), slice(None)):
        parent[child.codes[rows]] = other.codes[rows]
        if not np.array_equal(parent[child.codes[rows]], other.codes[rows]):
            return None
    return parent


def choose_chain(groupings: Sequence[Grouping], keep_crossed: bool = False) -> tuple[list[int], list[Index]]:
    """The sequence of nested factors with the most effects, and each one's map to the next.

    With `keep_crossed`, the last factor of a wholly nested design is left to the complement.
    """
    free = [index for index, g in enumerate(groupings) if not g.tied]
    order = sorted(free, key=lambda index: -groupings[index].levels)
    effects = [grouping.levels * grouping.width for grouping in groupings]

    @functools.cache
    def best_from(position: int) -> tuple[list[int], list[Index]]:
        options: list[tuple[list[int], list[Index]]] = [([order[position]], [])]
        for later in range(position + 1, len(order)):
            parent = parent_of(groupings[order[position]], groupings[order[later]])
            if parent is not None:
                chain, parents = best_from(later)
                options.append(([order[position], *chain], [parent, *parents]))
        return max(options, key=size)

    def size(option: tuple[list[int], list[Index]]) -> int:
        return sum(effects[index] for index in option[0])

    chain, parents = max(map(best_from, range(len(order))), key=size, default=([], []))
    if keep_crossed and len(chain) == len(groupings) > 1:
        return chain[:-1], parents[:-1]
    while 1 < len(chain) < len(groupings) and effects[chain[-1]] <= _SMALL_PARENT:
        chain, parents = chain[:-1], parents[:-1]
    return chain, parents


def tile_rows(
    grouping: Grouping, tiled: bool, pad: Callable[[int], int], shards: int
) -> tuple[int, Index | None, NDArray[np.float64]]:
    """The tile size, the row that each working row copies, and whether it counts.

    Each shard takes the rows of an equal run of levels. Padding copies a row of the same level, so it
    is always a valid observation.
    """
    rows = len(grouping.codes)
    mean = rows / grouping.levels
    tile = 1 if not tiled or rows <= 1024 or mean < 6 else 4 if mean < 20 else 8
    if tile == shards == 1:
        real = np.ones(pad(rows))
        real[rows:] = 0
        return 1, None, real
    # Building a compressed matrix is a counting sort, several times faster than argsort.
    entries = (np.ones(rows, bool), grouping.codes, np.arange(rows + 1, dtype=np.int32))
    by_level = sparse.csr_array(entries, shape=(rows, grouping.levels)).tocsc()
    starts, ends = by_level.indptr[:-1], by_level.indptr[1:]
    tiles = -(-(ends - starts) // tile)
    level = np.repeat(np.arange(grouping.levels), tiles)
    first = starts[level] + tile * (np.arange(len(level)) - (np.cumsum(tiles) - tiles)[level])

    bounds = np.searchsorted(level, -(-grouping.levels // shards) * np.arange(shards + 1))[:, None, None]
    wanted = bounds[:-1] + np.arange(pad(int(np.diff(bounds, axis=0).max())))
    taken = np.minimum(wanted, bounds[1:] - 1)
    end = ends[level[taken]].astype(np.int32)
    position = (
        np.where(wanted == taken, first[taken], end).astype(np.int32)
        + np.arange(tile, dtype=np.int32)[:, None]
    )
    source = by_level.indices[np.minimum(position, end - 1).ravel()].astype(np.int32, copy=False)
    return tile, source, (position < end).ravel().astype(float)
