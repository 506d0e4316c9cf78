"""Sizes that are fixed in advance, so that designs with other codes have layouts of one shape."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from jglmm.core.solvers.planning.ordering import Grouping, Index, parent_of
from jglmm.errors import InputError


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
