"""Names for programs that are the same in every process, found without tracing.

A name must cover all that a program depends on. So only values that are known to be fully described are
admitted: plain data, and the package's own functions and classes, for which its source stands.
"""

import dataclasses
import enum
import functools
import hashlib
import operator
import os
import platform
import re
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

_PACKAGE = Path(__file__).parent.parent
_PROCESSOR = re.compile(r"^(?:vendor_id|cpu family|model|model name|flags|Features|CPU \w+)\s*:.*", re.M)
# Of JAX's settings, only those for its caches and its messages are left out of a name.
_HARMLESS = re.compile(r"compilation_cache|persistent_cache|_log_|logging|explain|traceback")


class UnnamableError(Exception):
    """A value that may mean something else in another process, as a user's function may."""


def _own(definition: Any) -> str:
    """The full name of a function or class that the package defines, outside any function."""
    module, name = str(definition.__module__), definition.__qualname__
    try:
        if module.startswith("jglmm.") and operator.attrgetter(name)(sys.modules[module]) is definition:
            return f"{module}.{name}"
    except (AttributeError, KeyError):
        pass
    raise UnnamableError(name)


def _parts(value: Any) -> tuple[str, list[Any]]:
    """What kind of value this is, and the values that it is made of."""
    kind = type(value)
    if kind in (tuple, list):
        return kind.__name__, list(value)
    if kind is dict:
        return "dict", list(value.items())
    if kind in (set, frozenset):
        return kind.__name__, sorted(map(describe, value))
    if kind is functools.partial:
        return "partial", [value.func, value.args, value.keywords]
    if callable(value) and hasattr(value, "__qualname__"):
        return value.__name__ if value in (tuple, list, dict, type(None)) else _own(value), []
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufcU":
        return kind.__name__, [value.dtype.str, value.shape, value.tobytes()]
    if kind is jax.tree_util.PyTreeDef:
        return "tree", [value.node_data(), *value.children()]
    if isinstance(value, jax.Device):
        client = value.client
        return "device", [value.platform, value.id, value.device_kind, client.platform_version]
    if kind is Mesh and value.size == 1:
        return "mesh", [value.axis_names, repr(value.axis_types), *value.devices.flat]
    if kind is SingleDeviceSharding:
        return "placed", [*value.device_set, value.memory_kind]
    if kind is NamedSharding and type(value.spec) is PartitionSpec:
        return "sharded", [value.mesh, repr(value.spec), value.memory_kind]
    if isinstance(value, enum.Enum):
        return _own(kind), [value.name]
    if dataclasses.is_dataclass(value):
        return _own(kind), [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, tuple):
        return _own(kind), list(value)
    raise UnnamableError(kind.__qualname__)


def describe(value: Any) -> str:
    """Text that differs between values that differ, and holds no address or hash."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return ascii(value)
    kind, parts = _parts(value)
    return f"{kind}({','.join(map(describe, parts))})"


class Source:
    """The package's code, as this process has imported it or will."""

    def __init__(self, imported: float) -> None:
        self._imported, self._paths = imported, sorted(_PACKAGE.rglob("*.py"))

    @functools.cached_property
    def _digest(self) -> str:
        contents = [(path.relative_to(_PACKAGE).as_posix(), path.read_bytes()) for path in self._paths]
        return hashlib.sha256(b"".join(b"%a %d %b" % (n, len(c), c) for n, c in contents)).hexdigest()

    def digest(self) -> str:
        """Files that were edited or upgraded since the import no longer say what this process runs."""
        try:
            digest, statuses = self._digest, [path.stat() for path in self._paths]
        except OSError as error:
            raise UnnamableError("source") from error
        changes, now = [moment for one in statuses for moment in (one.st_mtime, one.st_ctime)], time.time()
        if not changes or any(self._imported <= moment <= now for moment in changes):
            raise UnnamableError("source")
        return digest


@functools.cache
def _machine() -> list[Any]:
    """XLA uses every instruction that the processor has. Where they are not listed, the host is named."""
    try:
        processor = sorted(set(_PROCESSOR.findall(Path("/proc/cpuinfo").read_text(errors="replace"))))
    except OSError:
        processor = []
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [sys.platform, platform.machine(), processor or [platform.node(), platform.processor()], cores]


def _surroundings() -> list[Any]:
    versions = [sys.version, *(module.__version__ for module in (jax, jaxlib, np, scipy))]
    settings = sorted((k, repr(v)) for k, v in jax.config.values.items() if not _HARMLESS.search(k))
    flags = [os.environ.get(name, "").split() for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return [versions, _machine(), settings, flags]


def name(source: Source, arguments: tuple[Any, ...], *rest: Any) -> str:
    """The name of the program for arguments of these kinds that `rest` describes, under JAX's settings."""
    leaves, tree = jax.tree.flatten(arguments)
    kinds = [(one.shape, str(one.dtype), one.weak_type) for one in map(jax.typeof, leaves)]
    text = describe([rest, tree, kinds, _surroundings()]) + source.digest()
    return hashlib.sha256(text.encode()).hexdigest()
