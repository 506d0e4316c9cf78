"""Keeping compiled programs between processes."""

import os
import stat
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jglmm.errors import InputError


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes skip compilation. Returns the folder.

    The default is `jglmm` in the user's cache folder. This turns on JAX's persistent cache, for the
    whole process. The files are machine code that will be run, so the folder must be yours and
    writable by nobody else. It may be deleted at any time.
    """
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = (base / "jglmm" if path is None else Path(path)).expanduser().resolve()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the cache folder {folder}: {error.strerror}. Give another path."
        ) from None
    status = folder.stat()
    if hasattr(os, "getuid") and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        raise InputError(
            f"Other users can write to {folder}, and whoever writes to the cache can run code as you. "
            "Give a folder of your own, or run `chmod go-w` on it."
        )
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # JAX decides once whether it has a cache, at the first compilation.
    compilation_cache.reset_cache()
    return folder
