"""Rough costs of the solvers, in seconds for one evaluation on two cores. Only their ratios matter.

They depend on sizes alone and never on a clock, so a design gets the same solver at every call.
"""

from typing import Any, NamedTuple

import numpy as np

from jglmm.core.solvers.frontal import MOST_IN_PANELS

FLOP, DENSE_ENTRY, PAIR, SPARSE_ENTRY, CELL = 2.5e-11, 5e-9, 2e-8, 4e-9, 3e-8
# One step of a loop over fronts, and what one more such loop costs to compile, shared among the evaluations.
STEP, PHASE = 3e-5, 4e-3
# The host's time for an entry of a graph, and for a round of its elimination; a fit pays them once.
GRAPH_ENTRY, ROUND, EVALUATIONS = 1e-8, 1e-3, 8
_CG_STEPS = 20
# Indices have 32 bits, and must also reach the padding.
MOST_ENTRIES = 2e9


class Cost(NamedTuple):
    """Seconds and bytes."""

    time: float
    memory: float

    def plus(self, other: "Cost") -> "Cost":
        return Cost(self.time + other.time, self.memory + other.memory)

    def within(self, most: "Cost") -> bool:
        return self.time <= most.time and self.memory <= most.memory


def stored(entries: Any, each: float) -> Any:
    """The bytes that go with an array's entries; infinite if its indices would overflow."""
    return np.where(entries <= MOST_ENTRIES, each * entries, np.inf)


def dense(columns: Any) -> Cost:
    """To factor and invert a dense matrix."""
    return Cost((2 * FLOP * columns + 3 * DENSE_ENTRY) * columns**2.0, stored(columns**2.0, 64))


def dense_border(effects: int, columns: int) -> Cost:
    """To eliminate a factor's effects against all columns of the complement."""
    grid = effects * columns
    return Cost(grid * (4 * FLOP * columns + DENSE_ENTRY), stored(grid, 48))


def most_dense(most: Cost) -> float:
    """The columns of the largest dense matrix within a cost."""
    return min((most.time / (2 * FLOP)) ** (1 / 3), min(most.memory / 64, MOST_ENTRIES) ** 0.5)


def front(pivots: Any, neighbours: Any) -> Any:
    """The time to factor and invert one front."""
    size = pivots + neighbours + 0.0
    of_pivots = 5e-10 * pivots**2.0 * np.minimum(pivots, MOST_IN_PANELS)
    return 2e-8 + 4e-9 * (size**2 + neighbours**2.0) + 1.5e-10 * pivots * size**2 + of_pivots


def probe_count(entries: int) -> int:
    """More probes where they are cheap, since a small design averages over fewer levels."""
    return 16 if entries > 200_000 else 32 if entries > 50_000 else 128


def iterative(entries: int) -> float:
    """The time of conjugate gradients on borders with so many entries."""
    return _CG_STEPS * (probe_count(entries) + 8) * entries * SPARSE_ENTRY
