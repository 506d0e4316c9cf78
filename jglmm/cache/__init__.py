"""Keeping compiled programs between processes."""

import os
import time
from pathlib import Path

from jglmm.errors import InputError

# The package imports this module before those that hold its mathematics.
_IMPORTED = time.time()


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes neither trace nor compile. Returns the folder.

    path: the folder; by default `jglmm` in the user's cache folder.

    This also turns on JAX's persistent cache, for the whole process. The files are code that will be run, so
    the folder must be yours and writable by nobody else, and must hold only files that you trust.
    It may be deleted at any time.
    """
    from jglmm.cache import files, jax_cache, store
    from jglmm.core.runtime import programs

    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = (base / "jglmm" if path is None else Path(path)).expanduser().resolve()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the cache folder {folder}: {error.strerror}. Give another path."
        ) from None
    if not files.is_private(folder.stat()):
        raise InputError(
            f"Other users can write to {folder}, and whoever writes to the cache can run code as you. "
            "Give a folder of your own, or run `chmod go-w` on it."
        )
    jax_cache.enable(folder)
    programs.keep_in(store.Store(folder, _IMPORTED).fetch)
    return folder
