"""The progress bar of long work."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jglmm.core.likelihoods.maximum import Solution
from jglmm.core.runtime.steps import watching
from jglmm.errors import InputError

# Unless a bar is asked for, it appears only after this many seconds.
_PATIENCE = 2.0
# A single fit waits longer, or every first call would show its compilation.
_LONG_FIT = 10.0


def _shown(progress: bool | None) -> bool:
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched and jax.process_index() == 0 if progress is None else bool(progress)


@contextlib.contextmanager
def progress_bar(progress: bool | None, total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each number of finished replicates.

    With `progress=None` the bar is shown on long work in a terminal or notebook, by the first process.
    """
    if not _shown(progress):
        yield lambda _: None
        return
    from tqdm import tqdm

    delay = 0.0 if progress else _PATIENCE
    with tqdm(total=total, desc=label, unit=" replicates", delay=delay, leave=bool(progress)) as bar:
        yield bar.update


@contextlib.contextmanager
def stopwatch(progress: bool | None, label: str) -> Iterator[Callable[[str], object]]:
    """Show the time that a block has taken. Gives a function to call with a remark to put beside it."""
    if not _shown(progress):
        yield lambda _: None
        return
    done, remarks = threading.Event(), [""]

    def tick() -> None:
        if not progress and done.wait(_LONG_FIT):
            return
        from tqdm import tqdm

        with tqdm(desc=label, bar_format="{desc}: {elapsed}{postfix}", leave=bool(progress)) as bar:
            while not done.wait(0.5):
                bar.set_postfix_str(remarks[-1])
            bar.set_postfix_str(remarks[-1], refresh=False)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield remarks.append
    finally:
        done.set()
        thread.join()


def _standing(iterations: Any, loglik: Any) -> str:
    return f"iteration {iterations}" + (f", log-likelihood {loglik:.3f}" if np.isfinite(loglik) else "")


def _at_pause(loops: list[dict[str, Any]]) -> str:
    """A search counts -1 iterations until it has been evaluated at its start."""
    searches = [loop for loop in loops if loop.get("iterations", -1) >= 0]
    if not searches:
        return ""
    total, loglik = sum(loop["iterations"] for loop in searches), -searches[-1].get("objective", np.nan)
    return _standing(total, loglik) + ", standard errors" * ("directions" in loops[-1])


@contextlib.contextmanager
def fit_status(progress: bool | None) -> Iterator[Callable[[Solution], object]]:
    """A stopwatch that shows where a fit stands at each pause. Gives a function to call with its solution."""
    with stopwatch(progress, "Fitting") as remark, watching(lambda loops: remark(_at_pause(loops))):
        yield lambda solution: remark(_standing(solution.iterations, solution.loglik))


@contextlib.contextmanager
def counter(progress: bool | None, label: str, unit: str) -> Iterator[Callable[[int, str], object]]:
    """For a fit of unknown length: gives a function to call with each amount of work, and a remark."""
    if not _shown(progress):
        yield lambda amount, remark: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, unit=f" {unit}", delay=0.0 if progress else _LONG_FIT, leave=bool(progress)) as bar:

        def advance(amount: int, remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update(amount)

        yield advance
