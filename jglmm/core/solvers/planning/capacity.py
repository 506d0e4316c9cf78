"""Sizes that are fixed in advance, so that designs with other codes have layouts of one shape."""

import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

from jglmm.core.solvers.planning import costs
from jglmm.core.solvers.planning.ordering import Grouping, Index, parent_of
from jglmm.errors import InputError

# Designs share a capacity with those up to so many times their size, or that of a small one.
_MOST_WASTE, _SMALL = 4, 256
# Beyond these seconds for an evaluation, a program for each design may cost less than a dense complement.
_MOST_DENSE = 0.1


class Capacity(NamedTuple):
    """Room for so many rows, and so many levels of each factor.

    chain: the positions of factors that are each nested in the next, and so are eliminated without fill.
        By default it is only the factor with room for the most effects, which assumes nothing of the codes.
    """

    rows: int
    levels: tuple[int, ...]
    chain: tuple[int, ...] | None = None

    def chain_of(self, groupings: Sequence[Grouping], rows: int) -> tuple[tuple[int, ...], list[Index]]:
        """The chain and each factor's map to the next, for a design that must fit in."""
        if rows > self.rows:
            raise InputError(f"The design has {rows:,} rows, and room for {self.rows:,}. Raise the capacity.")
        for grouping, room in zip(groupings, self.levels, strict=True):
            if grouping.levels > room:
                raise InputError(
                    f"A factor has {grouping.levels:,} levels, and room for {room:,}. Raise the capacity."
                )
        chain = self.chain
        if chain is None:
            free = [index for index, grouping in enumerate(groupings) if not grouping.tied]
            chain = tuple(sorted(free, key=lambda index: -self.levels[index] * groupings[index].width)[:1])
        parents = []
        for child, other in itertools.pairwise(chain):
            if (parent := parent_of(groupings[child], groupings[other])) is None:
                raise InputError(
                    f"The factor at position {child} is not nested in the one at position {other}. Give each "
                    "of its groups a code of its own, or treat the two as crossed."
                )
            parents.append(parent)
        return chain, parents


class Outline(NamedTuple):
    """What a capacity must allow for. `nested` has the pairs of a factor and one that it is nested in."""

    rows: int
    levels: tuple[int, ...]
    widths: tuple[int, ...]
    tied: frozenset[int]
    nested: frozenset[tuple[int, int]]

    @property
    def size(self) -> int:
        return self.rows + sum(map(operator.mul, self.levels, self.widths))


def outline(groupings: Sequence[Grouping], rows: int) -> Outline:
    tied = frozenset(index for index, grouping in enumerate(groupings) if grouping.tied)
    pairs = itertools.permutations(range(len(groupings)), 2)
    nested = frozenset((a, b) for a, b in pairs if parent_of(groupings[a], groupings[b]) is not None)
    return Outline(rows, tuple(g.levels for g in groupings), tuple(g.width for g in groupings), tied, nested)


def _room(size: int, least: int) -> int:
    """A size rounded up in eight steps to each doubling."""
    step = max(1 << max(size - 1, 1).bit_length() >> 4, least)
    return size + -size % step


def _capacity(outlines: Sequence[Outline]) -> Capacity | None:
    """Room for any of the designs, with the best chain that they all have; None if the rest is too large."""
    levels = tuple(_room(max(own), 4) for own in zip(*(own.levels for own in outlines), strict=True))
    effects = list(map(operator.mul, levels, outlines[0].widths))
    tied = frozenset[int]().union(*(own.tied for own in outlines))
    nested = frozenset.intersection(*(own.nested for own in outlines))

    def size(chain: tuple[int, ...]) -> int:
        return sum(effects[index] for index in chain)

    # The best chain that ends with each factor. A factor comes after all that are nested in it.
    chains: list[tuple[int, ...]] = []
    for index in sorted(set(range(len(levels))) - tied, key=lambda index: -outlines[0].levels[index]):
        chains.append((*max((c for c in chains if (c[-1], index) in nested), key=size, default=()), index))
    chain = max(chains, key=size, default=())
    rest = sum(effects) - size(chain)
    if costs.dense(rest).time + costs.dense_border(size(chain), rest).time > _MOST_DENSE:
        return None
    return Capacity(_room(max(own.rows for own in outlines), 32), levels, chain)


def shared_capacities(outlines: Sequence[Outline]) -> list[Capacity | None]:
    """A capacity for each of many designs of one formula, of which there are only a few different ones.

    It is None for a design whose crossed factors are too large for a dense complement to be worth sharing.
    """
    found: list[Capacity | None] = [None] * len(outlines)
    left = sorted(range(len(outlines)), key=lambda index: -outlines[index].size)
    while left:
        largest = outlines[left[0]].size
        count = sum(_MOST_WASTE * max(outlines[index].size, _SMALL) >= largest for index in left)
        capacity = _capacity([outlines[index] for index in left[:count]])
        for index in left[:count]:
            found[index] = capacity
        left = left[count:]
    return found
