"""The progress bar of long work."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jglmm.errors import InputError

# Unless a bar is asked for, it appears only after this many seconds.
_PATIENCE = 2.0


@contextlib.contextmanager
def progress_bar(progress: bool | None, total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each number of finished replicates.

    With `progress=None` the bar is shown on long work in a terminal or notebook, by the first process.
    """
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched and jax.process_index() == 0 if progress is None else progress):
        yield lambda _: None
        return
    from tqdm import tqdm

    delay = 0.0 if progress else _PATIENCE
    with tqdm(total=total, desc=label, unit=" replicates", delay=delay, leave=bool(progress)) as bar:
        yield bar.update
