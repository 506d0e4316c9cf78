"""The kind of device that a plan or a program is made for.

It is a setting, read while a program is traced, so only one form of a loop is ever traced. JAX keys its
caches on it. Every form is right on every device: the target decides only speed and memory.
"""

import contextlib
from typing import Any, NamedTuple

import jax

from jglmm.core.runtime import memory

_chosen = jax.make_user_context(None)


class Target(NamedTuple):
    """A platform as JAX names it, and the bytes of one device."""

    platform: str
    memory: int

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"


def of(device: Any) -> Target:
    """The target that one of this process's devices is."""
    return Target(device.platform, memory.device_limit(device))


def current() -> Target:
    """The target in force, which is JAX's default device unless `using` says otherwise."""
    if _chosen.value is not None:
        return _chosen.value
    default = jax.default_device.value
    return of(default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0])


def using(target: Target | None) -> contextlib.AbstractContextManager[Any]:
    """Plan and trace for `target`, in this thread and block. None changes nothing."""
    return contextlib.nullcontext() if target is None or target == current() else _chosen(target)


def holding(arrays: list[Any]) -> Target | None:
    """Where these arguments make a program run, if that is not on the current target's platform."""
    for array in arrays:
        if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.committed:
            device: Any = next(iter(array.sharding.addressable_devices))
            return None if device.platform == current().platform else of(device)
    return None
