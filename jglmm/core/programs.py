"""Running compiled programs from the host: in 64 bits, and with a bound on how many are kept."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

# The CPU backend hands reductions to a library that first stores their whole input, which makes the
# short sums of this engine many times slower than XLA's own loops.
_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
_KEPT = 48


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """JAX as the engine needs it, whatever the caller has set; for this thread and block only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


@functools.lru_cache(maxsize=_KEPT)
def _program(function: Callable[..., Any], fixed: tuple[Hashable, ...], signature: Hashable) -> Any:
    """JAX keeps a program while its function lives, so each signature gets a function of its own."""
    return jax.jit(functools.partial(function, *fixed), compiler_options=_OPTIONS or None)


def launch(function: Callable[..., Any], *arguments: Any, fixed: tuple[Hashable, ...] = ()) -> Any:
    """Start `function(*fixed, *arguments)`, compiled, and return its results as JAX arrays."""
    leaves, tree = jax.tree.flatten(arguments)
    signature = (tree, tuple(np.shape(leaf) for leaf in leaves))
    with engine_settings():
        try:
            return _program(function, fixed, signature)(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if not any(name in str(error) for name in _OPTIONS):
                raise
            # This release of XLA does not know the option; it only tunes.
            _OPTIONS.clear()
            _program.cache_clear()
            return _program(function, fixed, signature)(*arguments)


def run(function: Callable[..., Any], *arguments: Any, fixed: tuple[Hashable, ...] = ()) -> Any:
    """`launch`, then wait for the results as NumPy arrays."""
    return jax.tree.map(np.asarray, launch(function, *arguments, fixed=fixed))
