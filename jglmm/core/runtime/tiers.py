"""When a program is interpreted, and when it is compiled.

Interpreting pays until it has cost about what compiling would. The choice follows from sizes and from
the calls so far, never from a clock, and nothing is compiled in the background.
"""

import collections
import contextlib
import os
import zlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jglmm.core.runtime.compilation import SMALL
from jglmm.core.runtime.interpreter import Interpreted, Meter
from jglmm.core.runtime.steps import Stepped

SWITCH = "JGLMM_INTERPRET"
# Rough seconds to compile any program, and each of its steps; twice that if an array is not SMALL.
_START, _STEP = 0.1, 2e-3
# On a CPU, a program with a larger array than this is not even translated.
_LARGE = 10_000_000
# A call that repeats an earlier one is a sign of many more. A program is compiled once its repeats have
# run this many steps, which for all but the shortest is at the first repeat.
_REPEATED_STEPS = 300

# A store of executables: it gives the one for a function, its arguments and their placement, or None.
Fetch = Callable[[Stepped, tuple[Any, ...], Hashable], Callable[..., Any] | None]


def _on_host(leaf: Any) -> bool:
    """Whether an argument is free to be read by NumPy, and was not placed on a device on purpose."""
    return not isinstance(leaf, jax.Array) or not (isinstance(leaf, jax.core.Tracer) or leaf.committed)


def _placement(leaves: list[Any]) -> Hashable:
    """What, besides shapes and types, an executable is made for."""
    arrays = [(at, leaf) for at, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    placed = tuple((at, leaf.sharding) for at, leaf in arrays if leaf.committed)
    return jax.default_device.value, placed, tuple(at for at, leaf in arrays if leaf.weak_type)


class Program:
    """A function for arguments of one shape, in whichever tier gives the result sooner.

    One that a store can keep is always compiled, since later processes then need not even trace it.
    `largest` is the number of entries in the largest argument.
    """

    def __init__(self, compiled: Stepped, largest: int, on_cpu: bool, fetch: Fetch | None) -> None:
        self._compiled, self._fetch, self._small = compiled, fetch, largest <= SMALL
        self._may_interpret = largest <= _LARGE if on_cpu else self._small
        self._fetched: dict[Hashable, Callable[..., Any] | None] = {}
        self._translated: tuple[Interpreted, Any] | None = None
        self._spent, self._latest = 0.0, 0.0
        self._calls: collections.Counter[int] = collections.Counter()

    def __call__(self, arguments: tuple[Any, ...], leaves: list[Any]) -> Any:
        if self._fetch:
            if (placement := _placement(leaves)) not in self._fetched:
                self._fetched[placement] = self._fetch(self._compiled, arguments, placement)
            if executable := self._fetched[placement]:
                return executable(*arguments)
        if self._may_interpret and os.environ.get(SWITCH) != "0" and all(map(_on_host, leaves)):
            traced: Any = None if (translated := self._translated) else self._compiled.trace(*arguments)
            # Whatever the interpreter lacks, and a run that overruns, is left to the compiler.
            with contextlib.suppress(Exception):
                translated = translated or (Interpreted(traced.jaxpr), jax.tree.structure(traced.out_info))
                interpreted, tree = self._translated = translated
                if meter := self._allowance(interpreted, leaves):
                    results = interpreted(meter, leaves)
                    self._spent, self._latest = self._spent + meter.spent, meter.spent
                    return tree.unflatten(results)
            self._may_interpret, self._translated = False, None
        return self._compiled(*arguments)

    def _allowance(self, interpreted: Interpreted, leaves: list[Any]) -> Meter | None:
        """The work that this call may do in the interpreter; None if the time has come to compile."""
        digest = hash(tuple(zlib.crc32(np.asarray(leaf).tobytes()) for leaf in leaves))
        self._calls[digest] += 1
        left = (_START + _STEP * interpreted.size) * (1 if self._small else 2) - self._spent
        repeated = (self._calls[digest] - 1) * interpreted.size >= _REPEATED_STEPS
        return None if repeated or 2 * (self._latest or interpreted.expected_work) > left else Meter(left)
