"""A folder of executables, each of which is loaded without tracing its function."""

import contextlib
import functools
import pickle
import uuid
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import get_default_device

from jglmm.cache import files, jax_cache, keys
from jglmm.core.runtime import steps, targets
from jglmm.core.runtime.compilation import Compiled


@functools.cache
def _link_lapack(platform: str) -> None:
    """JAX finds LAPACK's routines when it first lowers a call of one. Until then, such a call crashes."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=(platform,))


def _load(content: bytes, arguments: tuple[Any, ...]) -> tuple[steps.Plan | None, jax.stages.Compiled]:
    plan, executable, results, platform, number = pickle.loads(zlib.decompress(content))
    devices = [device for device in jax.local_devices(backend=platform) if device.id == number]
    _link_lapack(platform)
    given = jax.tree.structure((plan.first(arguments) if plan else arguments, {}))
    return plan, serialize_executable.deserialize_and_load(executable, given, results, platform, devices)


def _dump(plan: steps.Plan | None, compiled: Any) -> bytes:
    executable, _, results = serialize_executable.serialize(compiled)
    (device,) = compiled.runtime_executable().local_devices()
    return zlib.compress(pickle.dumps((plan, executable, results, device.platform, device.id)), 1)


class Store:
    """The executables in `folder`, for the source as it was at the time `imported`."""

    def __init__(self, folder: Path, imported: float) -> None:
        self._folder, self._source = folder, keys.Source(imported)

    def fetch(
        self, program: steps.Stepped, arguments: tuple[Any, ...], placement: Hashable
    ) -> Callable[..., Any] | None:
        """The executable, loaded or else compiled and stored; None if it cannot be kept here."""
        if jax.process_count() > 1:
            return None
        whole, where = program.whole, (placement, get_default_device(), targets.current())
        try:
            name = keys.name(self._source, arguments, whole.function, whole.options, where)
            path = self._folder / f"{name}.jglmm"
            if content := files.read(path):
                with contextlib.suppress(Exception):
                    return program.join(*_load(content, arguments))
            traced = program.trace(*arguments)
            # The structure of the results is stored too, so it may hold no closure.
            keys.describe(jax.tree.structure(traced.out_info))
        except keys.UnnamableError:
            return None
        # A program with effects calls back into this process.
        if traced.jaxpr.effects or not files.is_writable(self._folder):
            return None
        plan, compiled = program.divide(traced)
        return program.join(plan, self._build(plan, compiled, arguments, path))

    def _build(
        self, plan: steps.Plan | None, compiled: Compiled, arguments: tuple[Any, ...], path: Path
    ) -> jax.stages.Compiled:
        # An executable that JAX has loaded is serialised without its kernels, and then fails when it is run.
        # Under a new name the function is never found in JAX's cache.
        name = f"jglmm_{uuid.uuid4().hex}"
        executable = compiled.named(name).executable(*(plan.first(arguments) if plan else arguments))
        jax_cache.discard(self._folder, name)
        with contextlib.suppress(Exception):
            files.write(path, _dump(plan, executable))
        return executable
