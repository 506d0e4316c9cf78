"""Running a long program in steps of a few seconds. XLA cannot cancel a call, so that is how Ctrl-C stops it.

The clock decides only where the program pauses, which changes no result.
"""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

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


class Plan(NamedTuple):
    """How to call the step of a long function, as data that can be stored. `results` is their structure."""

    outline: resumable.Outline
    results: Any

    def first(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """The arguments of the first step, for these of the function."""
        leaves, saved = jax.tree.leaves(arguments), [np.zeros(*kind) for kind in self.outline.saved]
        return *jax.device_put((saved, leaves), _home(leaves)), np.int64(0), np.int64(1)


def _home(leaves: list[Any]) -> Any:
    """Where arrays must lie from step to step, or the program would be compiled again."""
    home = next((leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed), None)
    if isinstance(home, jax.sharding.NamedSharding):
        return jax.sharding.NamedSharding(home.mesh, jax.sharding.PartitionSpec())
    return home


class _Steps:
    """One compiled program that is called until it has ended. It remembers how many turns make a step, so a
    later run that is short is a single call."""

    def __init__(self, plan: Plan, step: Callable[..., Any], wait: Callable[[Any], Any]) -> None:
        self._plan, self._step, self._wait, self._turns = plan, step, wait, np.int64(1)

    def __call__(self, *arguments: Any) -> Any:
        (outline, results), (saved, leaves, place, _) = self._plan, self._plan.first(arguments)
        while True:
            turns, began = self._turns, time.perf_counter()
            saved, *ended = self._step(saved, leaves, np.int64(place), turns)
            place, left = self._wait(ended)
            self._turns = np.int64(max(_SECONDS * (turns - left) / (time.perf_counter() - began), 1))
            if place == outline.end:
                return jax.tree.unflatten(results, saved[len(saved) - results.num_leaves :])
            if watcher := _watcher.get():
                begun = [numbers for first, numbers in outline.shown if place >= first]
                watcher([{label: np.array(saved[at]) for label, at in own.items()} for own in begun])
            saved = jax.device_put(saved, _home(leaves))


class Stepped:
    """A compiled function that runs in steps if it may take long. `wait` brings results to the host."""

    def __init__(self, whole: Compiled, wait: Callable[[Any], Any]) -> None:
        self.whole, self._wait, self.trace = whole, wait, whole.trace
        self._chosen: Callable[..., Any] | None = None

    def divide(self, traced: Any) -> tuple[Plan | None, Compiled]:
        """A long function's plan and step; or None and the whole function."""
        if resumable.most_work(traced.jaxpr) <= _LONG:
            return None, self.whole
        program = resumable.Resumable(traced.jaxpr)
        # NumPy cannot make a blank for one of JAX's own types, such as a random key.
        if not all(isinstance(dtype, np.dtype) for _, dtype in program.outline.saved):
            return None, self.whole
        plan = Plan(program.outline, jax.tree.structure(traced.out_info))
        return plan, self.whole.alike(program.step, donated=(0,))

    def join(self, plan: Plan | None, compiled: Callable[..., Any]) -> Callable[..., Any]:
        """The function, from the parts that `divide` gave."""
        return compiled if plan is None else _Steps(plan, compiled, self._wait)

    def __call__(self, *arguments: Any) -> Any:
        # Processes that share a program would have to agree on every pause.
        arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
        if any(array.sharding.num_devices > 1 for array in arrays):
            return self.whole(*arguments)
        if self._chosen is None:
            self._chosen = self.join(*self.divide(self.trace(*arguments)))
        return self._chosen(*arguments)
