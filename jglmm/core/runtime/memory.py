"""How much memory the host and a device have, and the error for running out of it."""

import contextlib
import ctypes
import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import jax

from jglmm.errors import InputError, OutOfMemoryError

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
# The status is lost where one program waits for another that failed.
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|out of memory", re.IGNORECASE)


def _machine() -> Iterator[int]:
    if sys.platform == "win32":
        # MEMORYSTATUSEX: its own length, and then the physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            yield status[1]
    else:
        with contextlib.suppress(ValueError, OSError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _control_groups() -> Iterator[int]:
    """The limits of this process's cgroup and of those above it, as a container or a scheduler sets them."""
    groups = {}
    for _, controllers, path in (line.split(":", 2) for line in _lines(_PROCESS / "cgroup")):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, source = line.partition(" - ")
        if (kind := source.partition(" ")[0]) in groups:
            root, folder = (field.replace(r"\040", " ") for field in mount.split()[3:5])
            own = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
            for group in (own, *own.parents):
                yield from map(int, filter(str.isdigit, _lines(Path(folder, group, _LIMIT_FILES[kind]))))


def _address_space() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        yield from (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))


@cache
def _installed() -> tuple[int, ...]:
    return (*_machine(), *_control_groups())


def host_limit() -> int:
    """The least of the machine's memory, the cgroup's limit and the limit on the address space."""
    return min((size for size in (*_installed(), *_address_space()) if size > 0), default=sys.maxsize)


def device_limit(device: Any) -> int:
    """What JAX may allocate on a device. A CPU, and a device that does not tell, have the host's memory."""
    statistics = None
    if device.platform != "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            statistics = device.memory_stats()
    return (statistics or {}).get("bytes_limit") or host_limit()


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn a failed allocation, by XLA or on the host, into an error that names the cures."""
    try:
        yield
    except InputError:
        raise
    except (MemoryError, RuntimeError, ValueError) as error:
        if not isinstance(error, MemoryError) and not _EXHAUSTED.search(str(error)):
            raise
        size = re.search(r"allocat\w+ ([\d.]+ ?(bytes|[KMGTPE]?i?B))", str(error))
        raise OutOfMemoryError(
            f"The memory ran out{f' on a request for {size[1]}' if size else ''}. Free what else holds it, "
            "or use fewer rows, terms, nodes or draws. Large crossed factors need least with "
            "solver='iterative'. On a GPU, devices=jax.devices('cpu')[0] uses the host's memory instead."
        ) from error
