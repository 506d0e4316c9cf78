"""Running programs from the host: in 64 bits, and with a bound on how many are kept."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jglmm.core.runtime import forks, memory, targets
from jglmm.core.runtime.compilation import SMALL, Compiled
from jglmm.core.runtime.steps import Stepped
from jglmm.core.runtime.tiers import Fetch, Program

_KEPT = 48
_fetch: Fetch | None = None


def keep_in(store: Fetch | None) -> None:
    """Take executables from this store from now on."""
    global _fetch
    _fetch = store
    _program.cache_clear()


def _without_mesh() -> Any:
    """A context in which the caller's `jax.set_mesh` is lifted."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    try:
        return jax.set_mesh(None)
    except ValueError:
        # Inside vmap or shard_map only the mesh's shape can be lifted.
        return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """JAX as the engine needs it, whatever the caller has set or is tracing; for this thread and block only.

    The caller's default device stands.
    """
    forks.check()
    with (
        jax.core.eval_context(),
        _without_mesh(),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.default_matmul_precision(None),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.debug_key_reuse(False),
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


@functools.lru_cache(maxsize=_KEPT)
def _program(
    function: Callable[..., Any],
    fixed: tuple[Hashable, ...],
    signature: Hashable,
    target: targets.Target,
    largest: int,
) -> Program:
    """JAX keeps a program while its function lives, so each signature gets a function of its own."""
    whole = Compiled(functools.partial(function, *fixed), largest <= SMALL and target.is_cpu)
    return Program(Stepped(whole, wait), largest, target.is_cpu, _fetch)


def launch(function: Callable[..., Any], *arguments: Any, fixed: tuple[Hashable, ...] = ()) -> Any:
    """Start `function(*fixed, *arguments)`. Its results are JAX's arrays or NumPy's."""
    leaves, tree = jax.tree.flatten(arguments)
    signature: Any = (tree, tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves))
    with engine_settings(), targets.using(targets.holding(leaves)), memory.explained():
        largest = max(map(np.size, leaves), default=0)
        return _program(function, fixed, signature, targets.current(), largest)(arguments, leaves)


def _outlive(arrays: list[Any]) -> None:
    while not all(array.is_ready() for array in arrays):
        time.sleep(0.2)


@memory.explained()
def wait(results: Any) -> Any:
    """The results of `launch` as NumPy arrays. Ctrl-C ends the wait at once."""
    arrays = jax.tree.leaves(results)
    try:
        # Unlike a conversion to NumPy, this listens for signals.
        jax.block_until_ready(arrays)
    except KeyboardInterrupt:
        # XLA cannot cancel a program, and an interpreter that frees its results waits for it before it exits.
        threading.Thread(target=_outlive, args=(arrays,), daemon=True).start()
        raise
    with jax.transfer_guard_device_to_host("allow"):
        return jax.tree.map(np.asarray, results)


def run(function: Callable[..., Any], *arguments: Any, fixed: tuple[Hashable, ...] = ()) -> Any:
    """`launch`, and `wait`."""
    return wait(launch(function, *arguments, fixed=fixed))
