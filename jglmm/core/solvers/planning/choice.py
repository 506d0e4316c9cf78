"""Which solver a crossed design gets: the cheapest exact one, unless that is out of reach."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jglmm.core.runtime import memory, targets
from jglmm.core.solvers.known import LevelPrior
from jglmm.core.solvers.planning import complements, costs, graph
from jglmm.core.solvers.planning.crossing import Crossing, Pad
from jglmm.core.solvers.planning.ordering import Grouping
from jglmm.errors import InputError

# An exact answer is worth this many times the cost of a stochastic one, and any cost below these seconds.
_EXACT_PREMIUM, _ALWAYS_EXACT = 10.0, 2.0
# The share of the memory that an exact solver may plan to take, where the iterative one could serve instead.
_SHARE = 0.5
# A stage leaves the chain if its levels have this many times the neighbours of those that they meet, or if it
# has this many times the pairs of the first stage.
_MOST_NEIGHBOURS, _MOST_PAIRS = 8, 2.0


def _refuse(columns: int, limit: float, tied: bool) -> InputError:
    cure = (
        "With covariance= or correlation= there is no other solver: use fewer levels, or more memory."
        if tied
        else "Use solver='auto' or solver='iterative'."
    )
    return InputError(
        f"The {columns:,} crossed or related effects are too closely connected for an exact solver, which "
        f"would need more than the {limit / 1e9:,.1f} GB of memory here, or a matrix of over "
        f"{costs.MOST_ENTRIES / 1e9:g} billion entries. {cure}"
    )


def _sparse_length(crossing: Crossing) -> int:
    """How much of the chain to keep before a sparse complement. A level of the chain ties all that it meets
    together, so it is better left to the ordering if those have far fewer neighbours: herds among animals."""
    if not crossing.chain:
        return 0
    sizes = sum(np.bincount(part.level, minlength=crossing.chain[0].levels) for part in crossing.cells[0])
    pairs = [
        (np.asarray(sizes)[part.level], np.bincount(part.other)[part.other]) for part in crossing.cells[0]
    ]
    if sum(own @ (own > _MOST_NEIGHBOURS * theirs) - 0.5 * own.sum() for own, theirs in pairs) > 0:
        return 0
    dear = (index for index, count in enumerate(crossing.pairs) if count > _MOST_PAIRS * crossing.pairs[0])
    return next(dear, len(crossing.chain))


@memory.explained()
def choose(
    cut_at: Callable[[int], tuple[Crossing, Sequence[Grouping]]],
    lengths: range,
    solver: str,
    seed: int,
    pad: Pad,
) -> tuple[int, complements.Built]:
    """The length of the chain, its stages and the complement.

    cut_at: for any of the chain's possible `lengths`, the crossing and the factors of its rest.
    solver: the user's, or "dense".
    """
    crossing, groupings = cut_at(length := lengths.stop - 1)
    if solver == "iterative":
        return length, complements.iterative(crossing, pad, seed)
    if any(isinstance(grouping.known, LevelPrior) and grouping.known.dense for grouping in groupings):
        solver = "dense"
    tied, most = any(grouping.tied for grouping in groupings), costs.Cost(math.inf, targets.current().memory)
    if may_iterate := solver == "auto" and not tied:
        most = costs.Cost(
            max(_ALWAYS_EXACT, _EXACT_PREMIUM * costs.iterative(crossing.entries)), _SHARE * most.memory
        )
    dense = costs.dense(crossing.columns).plus(crossing.border_costs(False)[1])
    if dense_fits := solver != "sparse" and dense.within(most):
        most = most._replace(time=dense.time)

    small = costs.dense(crossing.columns).time < 4 * costs.PHASE
    if solver != "dense" and not (dense_fits and small):
        short = max(_sparse_length(crossing), min(lengths.start, length))
        found = graph.analyse(
            *((crossing, groupings) if short == length else cut_at(short)), most, solver == "sparse"
        )
        if found is not None and found.cost.within(most):
            return short, found.build(pad)
    if dense_fits:
        return length, complements.dense(crossing, pad)
    if may_iterate:
        return length, complements.iterative(crossing, pad, seed)
    raise _refuse(crossing.columns, most.memory, tied)
