"""Steps that run blocks: branches and loops.

Each is called with the meter, its own operands, and then the free values of its blocks.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jglmm.core.runtime.interpreter.graph import CALL, Block, Meter, Step


def branch(blocks: Sequence[Block]) -> Step:
    """Run the block that an index names."""
    ends = list(itertools.pairwise([0, *itertools.accumulate(len(block.free) for block in blocks)]))

    def run(meter: Meter, index: Any, *free: Any) -> list[Any]:
        chosen = max(0, min(int(index), len(blocks) - 1))
        return blocks[chosen](meter, *free[slice(*ends[chosen])])

    return Step(run, nested=min(block.least_work for block in blocks))


def repeat(test: Block, body: Block, carried: int, turns: int) -> Step:
    """Run the body while the test holds, which is expected to be `turns` times."""

    def run(meter: Meter, *values: Any) -> Sequence[Any]:
        state: Sequence[Any] = values[:carried]
        of_test, of_body = values[carried : carried + len(test.free)], values[carried + len(test.free) :]
        while test(meter, *state, *of_test)[0]:
            state = body(meter, *state, *of_body)
        return state

    return Step(run, nested=turns * body.least_work)


def repeat_each(test: Block, body: Block, carried: int, turns: int) -> Step:
    """`repeat` under `vmap`: the test answers for each member, and one that has ended stays as it is."""

    def run(meter: Meter, *values: Any) -> Sequence[Any]:
        state: Sequence[Any] = values[:carried]
        of_test, of_body = values[carried : carried + len(test.free)], values[carried + len(test.free) :]
        while (going := test(meter, *state, *of_test)[0]).any():
            moved = zip(body(meter, *state, *of_body), state, strict=True)
            state = [np.where(going.T, new.T, old.T).T for new, old in moved]
        return state

    return Step(run, nested=turns * body.least_work)


def scan(body: Block, carried: int, scanned: int, stacked: Sequence[Any], order: range) -> Step:
    """Run the body along the first axis of some operands, and stack what it does not carry."""

    def run(meter: Meter, *values: Any) -> list[Any]:
        state, rest = values[:carried], values[carried:]
        sources, free = rest[:scanned], rest[scanned:]
        stacks = [np.empty(own.shape, own.dtype) for own in stacked]
        for index in order:
            results = body(meter, *state, *[source[index] for source in sources], *free)
            state = tuple(results[:carried])
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[index] = result
        return [*state, *stacks]

    return Step(run, CALL * (1 + len(order)), len(order) * body.least_work)
