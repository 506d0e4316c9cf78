"""Operations on NumPy arrays, the blocks in which they run, and a count of their work.

Work is in rough seconds, and follows from sizes alone: the same call takes the same path on any machine.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

Function = Callable[..., Any]
# What one call of NumPy costs, and each entry that it passes over.
CALL, ENTRY = 1.5e-6, 1e-9
_serials = itertools.count()


class OverrunError(Exception):
    """The work that a `Meter` allowed has been done, and the program has not ended."""


class Meter:
    """The work that one run has done."""

    def __init__(self, allowed: float) -> None:
        self.allowed, self.spent = allowed, 0.0

    def charge(self, work: float) -> None:
        self.spent += work
        if self.spent > self.allowed:
            raise OverrunError


class Step(NamedTuple):
    """How a value follows from its inputs. `nested` is the least work of the blocks that this runs."""

    function: Function
    work: float = CALL
    nested: float = 0.0


class Node:
    """A value: a parameter of a block, a constant, or the result of a step on other values.

    `depth` is that of the outermost block that can compute it, and 0 for a constant. So a loop computes
    nothing that its surroundings could. The step is made only if the value is needed.
    """

    __slots__ = ("depth", "inputs", "make", "serial", "value")

    def __init__(
        self, depth: int, inputs: Sequence["Node"] = (), make: Any = None, value: Any = None
    ) -> None:
        self.depth, self.inputs, self.make, self.value = depth, inputs, make, value
        self.serial = next(_serials)

    def constant(self) -> Any:
        """The value of a node of depth 0."""
        if self.value is None:
            self.value = self.make().function(*(node.constant() for node in self.inputs))
        return self.value


def _needed(depth: int, outputs: Sequence[Node]) -> list[Node]:
    """The nodes on which the outputs depend, up to those that lie outside this depth, in order."""
    found, waiting = set(outputs), list(outputs)
    while waiting:
        if (node := waiting.pop()).depth >= depth:
            for source in node.inputs:
                if source not in found:
                    found.add(source)
                    waiting.append(source)
    return sorted(found, key=operator.attrgetter("serial"))


class Block:
    """Straight-line code from parameters to outputs. It is called with the parameters' values and then
    with those of `free`, the nodes that it takes from the blocks around it."""

    def __init__(self, depth: int, parameters: Sequence[Node], outputs: Sequence[Node]) -> None:
        needed = _needed(depth, outputs)
        self.free = [node for node in needed if 0 < node.depth < depth]
        constants = [node for node in needed if not node.depth]
        computed = [node for node in needed if node.depth >= depth and node.make]
        slots = {node: slot for slot, node in enumerate([*parameters, *self.free, *constants])}
        given = len(slots)
        last_use: dict[Node, Any] = {source: node for node in computed for source in node.inputs}
        last_use.update(dict.fromkeys([*outputs, *slots]))

        # A value's slot is used again after its last reader, which frees its memory.
        vacant: list[int] = []
        self._code: list[tuple[Function, int, int, Any, int]] = []
        fresh, self.work, nested = itertools.count(given), CALL, 0.0
        for node in computed:
            step, sources = node.make(), [slots[source] for source in node.inputs]
            vacant += {slots[source] for source in node.inputs if last_use[source] is node}
            slots[node] = vacant.pop() if vacant else next(fresh)
            count = len(sources)
            first, second = sources + [0] * (2 - count) if count in (1, 2) else (sources, 0)
            self._code.append((step.function, slots[node], count, first, second))
            self.work += step.work
            nested += step.nested
        self.least_work, self.size = self.work + nested, len(computed)
        self._rest = [node.constant() for node in constants] + [None] * (next(fresh) - given)
        self._outputs = [slots[node] for node in outputs]

    def __call__(self, meter: Meter, *arguments: Any) -> list[Any]:
        meter.charge(self.work)
        values = [*arguments, *self._rest]
        for function, slot, count, first, second in self._code:
            if count == 2:
                values[slot] = function(values[first], values[second])
            elif count == 1:
                values[slot] = function(values[first])
            else:
                values[slot] = function(*[values[source] for source in first])
        return [values[slot] for slot in self._outputs]


def entries(*shaped: Any) -> int:
    """The size of the largest of some arrays, or of their descriptions."""
    return max((math.prod(array.shape) for array in shaped), default=0)
