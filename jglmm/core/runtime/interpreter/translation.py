"""From a jaxpr to blocks of NumPy steps.

Calls are inlined, and equal operations on equal values become one. What no output needs is never
translated, and what depends on no argument is computed once.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from jglmm.core.runtime.interpreter import algebra, control, elementwise, shapes  # noqa: F401  (their rules)
from jglmm.core.runtime.interpreter.graph import Block, Meter, Node, Step
from jglmm.core.runtime.interpreter.indexed import INDEXED, windows_of
from jglmm.core.runtime.interpreter.rules import step_of

# Primitives that wrap a jaxpr, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "checkpoint": "jaxpr", "custom_vmap_call": "call"}
_CALLS |= dict.fromkeys(["closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr")
_UNCHANGED = frozenset({"stop_gradient", "copy", "optimization_barrier"})
# These change nothing if the result has the shape and the type of the first operand.
_IDLE = frozenset({"convert_element_type", "squeeze", "slice", "tile"})
# How often a loop is expected to turn.
_TURNS = 3


class _Translator:
    """Makes the nodes of one program. `depth` counts the blocks around the equation at hand, and `floor`
    is the depth of the innermost branch, out of which no work may move."""

    def __init__(self) -> None:
        self.meter, self.depth, self.floor, self.size = Node(1), 1, 1, 0
        self._made: dict[Hashable, Node] = {}

    def node(self, key: Hashable, inputs: Sequence[Node], make: Callable[[], Step]) -> Node:
        depth = max([source.depth for source in inputs], default=0)
        made = Node(depth and max(depth, self.floor), inputs, make)
        found = self._made.setdefault((key, *inputs), made)
        # It may have been met first in a deeper branch.
        found.depth = min(found.depth, made.depth)
        return found

    def literal(self, value: Any, described: Any) -> Node:
        array = np.asarray(value, described.dtype)
        if array.ndim:
            return Node(0, value=array)
        return self._made.setdefault((array.dtype, array.tobytes()), Node(0, value=array[()]))

    def parts(self, node: Node, count: int) -> list[Node]:
        return [
            self.node(at, [node], functools.partial(Step, operator.itemgetter(at), 0.0))
            for at in range(count)
        ]

    def inline(self, closed: Any, arguments: Sequence[Node]) -> list[Node]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = {
            name: self.literal(value, name.aval)
            for name, value in zip(jaxpr.constvars, constants, strict=True)
        }
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atoms: Any) -> list[Node]:
            return [self.literal(a.val, a.aval) if isinstance(a, Literal) else known[a] for a in atoms]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self.apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def apply(self, equation: Any, inputs: list[Node]) -> list[Node]:
        name, parameters = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.inline(parameters[_CALLS[name]], inputs)
        if name in _COMPOUND:
            return _COMPOUND[name](self, equation, inputs)
        if name in _UNCHANGED:
            return inputs
        if name in _IDLE:
            before, after = equation.invars[0].aval, equation.outvars[0].aval
            if before.shape == after.shape and before.dtype == after.dtype:
                return inputs
        if name in INDEXED:
            windows = windows_of(equation)
            inputs[1] = self.node(windows, inputs[1:2], windows.step)
        node = self.node((name, *parameters.values()), inputs, functools.partial(step_of, equation))
        return self.parts(node, len(equation.outvars)) if equation.primitive.multiple_results else [node]

    def block(self, closed: Any, given: Sequence[Node], count: int = 0, is_branch: bool = False) -> Block:
        """A block for a jaxpr whose first arguments are `given`, and which has `count` more."""
        outer, self.depth = (self.depth, self.floor), self.depth + 1
        self.floor = self.depth if is_branch else self.floor
        parameters = [Node(self.depth) for _ in range(count)]
        block = Block(self.depth, parameters, self.inline(closed, [*given, *parameters]))
        (self.depth, self.floor), self.size = outer, self.size + block.size
        return block

    def nested(self, equation: Any, step: Step, operands: Sequence[Node], *blocks: Block) -> list[Node]:
        inputs = [self.meter, *operands, *(node for block in blocks for node in block.free)]
        return self.parts(self.node(step, inputs, lambda: step), len(equation.outvars))

    def branch(self, equation: Any, inputs: list[Node]) -> list[Node]:
        (index, *operands), branches = inputs, equation.params["branches"]
        if not index.depth:
            return self.inline(branches[max(0, min(int(index.constant()), len(branches) - 1))], operands)
        blocks = [self.block(own, operands, is_branch=True) for own in branches]
        return self.nested(equation, control.branch(blocks), [index], *blocks)

    def repeat(self, equation: Any, inputs: list[Node]) -> list[Node]:
        own = equation.params
        middle, end = own["cond_nconsts"], own["cond_nconsts"] + own["body_nconsts"]
        test = self.block(own["cond_jaxpr"], inputs[:middle], carried := len(inputs) - end)
        body = self.block(own["body_jaxpr"], inputs[middle:end], carried)
        loop = control.repeat_each if own["cond_jaxpr"].out_avals[0].shape else control.repeat
        return self.nested(equation, loop(test, body, carried, _TURNS), inputs[end:], test, body)

    def scan(self, equation: Any, inputs: list[Node]) -> list[Node]:
        own = equation.params
        if "ft_in" in own:
            fixed, carried, _ = map(len, own["ft_in"].unpack())
        else:
            # As JAX 0.10 has them.
            fixed, carried = own["num_consts"], own["num_carry"]
        body = self.block(own["jaxpr"], inputs[:fixed], len(inputs) - fixed)
        stacked = [atom.aval for atom in equation.outvars[carried:]]
        order = range(own["length"])[:: -1 if own["reverse"] else 1]
        step = control.scan(body, carried, len(inputs) - fixed - carried, stacked, order)
        return self.nested(equation, step, inputs[fixed:], body)

    def solve(self, equation: Any, inputs: list[Node]) -> list[Node]:
        counts = equation.params["const_lengths"]
        start = counts.matvec + counts.vecmat
        operands = inputs[start : start + counts.solve] + inputs[sum(counts) :]
        return self.inline(equation.params["jaxprs"].solve, operands)

    def platform(self, equation: Any, _: list[Node]) -> list[Node]:
        fits = [names is None or "cpu" in names for names in equation.params["platforms"]]
        return [self.literal(fits.index(True), equation.outvars[0].aval)]


_COMPOUND = {
    "cond": _Translator.branch,
    "while": _Translator.repeat,
    "scan": _Translator.scan,
    "custom_linear_solve": _Translator.solve,
    "platform_index": _Translator.platform,
}


class Interpreted:
    """A closed jaxpr as a function of NumPy arrays. Anything in it that has no rule raises an exception.

    size: its number of steps, which the time to compile it would follow.
    expected_work: of one run, if every loop turns a few times.
    """

    @np.errstate(all="ignore")
    def __init__(self, closed: Any) -> None:
        if closed.effects:
            raise NotImplementedError(closed.effects)
        translator = _Translator()
        self._types = [own.dtype for own in closed.in_avals]
        parameters = [Node(1) for _ in self._types]
        self._block = Block(1, [translator.meter, *parameters], translator.inline(closed, parameters))
        self.size, self.expected_work = translator.size + self._block.size, self._block.least_work

    @np.errstate(all="ignore")
    def __call__(self, meter: Meter, arguments: Sequence[Any]) -> list[np.ndarray]:
        arrays = [np.asarray(value, dtype)[()] for value, dtype in zip(arguments, self._types, strict=True)]
        # A result may be a view of an argument or of a constant.
        return [np.array(result) for result in self._block(meter, meter, *arrays)]
