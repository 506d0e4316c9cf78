"""Running a long program in steps of a few seconds. XLA cannot cancel a call, so that is how Ctrl-C stops it.

The clock decides only where the program pauses, which changes no result.
"""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jglmm.core.runtime import resumable
from jglmm.core.runtime.compilation import Compiled

# Each call maps its working memory afresh, so shorter steps would slow a fit down.
_SECONDS = 2.0
# A program whose loops cannot compute more numbers than this, a few seconds' work, is one plain call.
_LONG = 1e10

Watcher = Callable[[list[dict[str, Any]]], object]
_watcher: contextvars.ContextVar[Watcher | None] = contextvars.ContextVar("watcher", default=None)


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """In this thread and block, call `watcher` at each pause with the numbers that the loops so far show.
    An exception that it raises abandons the program."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def is_long(traced: Any) -> bool:
    """Whether a traced function is one that runs in steps."""
    return resumable.most_work(traced.jaxpr) > _LONG


class _Steps:
    """One compiled program that is called until it has ended. It remembers how many turns make a step, so a
    later run that is short is a single call."""

    def __init__(self, traced: Any, whole: Compiled, wait: Callable[[Any], Any]) -> None:
        program, self._tree = resumable.Resumable(traced.jaxpr), jax.tree.structure(traced.out_info)
        self._outline, self._step, self._wait = program.outline, whole.alike(program.step, donated=(0,)), wait
        self._turns = np.int64(1)

    def __call__(self, *arguments: Any) -> Any:
        (kinds, shown, end), leaves = self._outline, jax.tree.leaves(arguments)
        # Arrays that move from call to call must lie as they did, or the program is compiled again.
        home = next(
            (leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed), None
        )
        if isinstance(home, jax.sharding.NamedSharding):
            home = jax.sharding.NamedSharding(home.mesh, jax.sharding.PartitionSpec())
        leaves, saved, place = jax.device_put(leaves, home), [np.zeros(*kind) for kind in kinds], 0
        while True:
            turns, began = self._turns, time.perf_counter()
            saved, *ended = self._step(jax.device_put(saved, home), leaves, np.int64(place), turns)
            place, left = self._wait(ended)
            self._turns = np.int64(max(_SECONDS * (turns - left) / (time.perf_counter() - began), 1))
            if place == end:
                return jax.tree.unflatten(self._tree, saved[len(saved) - self._tree.num_leaves :])
            if watcher := _watcher.get():
                begun = [numbers for first, numbers in shown if place >= first]
                watcher([{label: np.array(saved[at]) for label, at in own.items()} for own in begun])


class Stepped:
    """A compiled function that runs in steps if it may take long. `wait` brings results to the host."""

    def __init__(self, whole: Compiled, wait: Callable[[Any], Any]) -> None:
        self.whole, self._wait, self.trace = whole, wait, whole.trace
        self._chosen: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        # Processes that share a program would have to agree on every pause.
        if any(
            isinstance(own, jax.Array) and own.sharding.num_devices > 1 for own in jax.tree.leaves(arguments)
        ):
            return self.whole(*arguments)
        if self._chosen is None:
            traced = self.trace(*arguments)
            self._chosen = _Steps(traced, self.whole, self._wait) if is_long(traced) else self.whole
        return self._chosen(*arguments)
