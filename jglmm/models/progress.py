"""The progress bar of long work."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

import jax
import numpy as np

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
def stopwatch(progress: bool | None, label: str) -> Iterator[None]:
    """Show the time that a block has taken: a single fit is one program, and cannot report its steps."""
    if not _shown(progress):
        yield
        return
    done = threading.Event()

    def tick() -> None:
        if not progress and done.wait(_LONG_FIT):
            return
        from tqdm import tqdm

        with tqdm(desc=label, bar_format="{desc}: {elapsed}", leave=bool(progress)) as bar:
            while not done.wait(0.5):
                bar.refresh()

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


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
