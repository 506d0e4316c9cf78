"""JAX's own cache, which is keyed by the lowered program. It serves `jglmm.core` and users' functions.

JAX does not write an entry in one step, never replaces one, and does not make its folder twice.
"""

import contextlib
import functools
import hashlib
import importlib
import json
import math
import re
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jglmm.cache import files

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
# A record of the entries that were found whole, so that each is read only once.
_CHECKED = "jglmm-checked"
_folder: Path | None = None


def _is_whole(content: bytes) -> bool:
    codecs = ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD) else ("zlib",)
    for name in codecs:
        try:
            return bool(importlib.import_module(name).decompress(content))
        except ImportError:
            continue
        except Exception:
            return False
    # An installation with another codec wrote it, and this one will not read it.
    return True


def _verified(path: Path, known: dict[str, Any] | None) -> dict[str, Any] | None:
    """What to record of an entry that is whole. Not every codec has a checksum, so the record has one."""
    status = path.stat()
    stamp = [status.st_size, status.st_mtime_ns]
    if known and known["stamp"] == stamp:
        return known
    content = path.read_bytes()
    checksum = hashlib.sha256(content).hexdigest()
    whole = known["checksum"] == checksum if known else _is_whole(content)
    return {"stamp": stamp, "checksum": checksum} if whole else None


def _remove_damaged(folder: Path) -> None:
    before, records = json.loads(files.read(folder / _CHECKED) or "{}"), {}
    for path in folder.glob("*-cache"):
        if _ENTRY.fullmatch(path.name):
            with contextlib.suppress(OSError):
                if record := _verified(path, before.get(path.name)):
                    records[path.name] = record
                else:
                    path.unlink()
    if records != before:
        files.write(folder / _CHECKED, json.dumps(records).encode())


def _before_writing(event: str, **_: Any) -> None:
    if _folder and event == "/jax/compilation_cache/cache_misses":
        files.is_writable(_folder)


@functools.cache
def _listen() -> None:
    jax.monitoring.register_event_listener(_before_writing)


def enable(folder: Path) -> None:
    """Have JAX keep every program of this process in the folder, or only read it if it is read-only."""
    global _folder
    _folder, writable = folder, files.is_writable(folder)
    if writable:
        _remove_damaged(folder)
    _listen()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0 if writable else math.inf)
    # JAX decides once whether it has a cache, at the first compilation.
    compilation_cache.reset_cache()


def discard(folder: Path, name: str) -> None:
    """Remove JAX's copy of the function of this name."""
    with contextlib.suppress(OSError):
        for path in folder.glob(f"jit_{name}-*"):
            path.unlink()
