"""A function compiled by XLA, with the options that suit this engine."""

import os
from collections.abc import Callable
from typing import Any

import jax

# The CPU backend hands reductions to a library that first stores their whole input, which makes the
# short sums of this engine many times slower than XLA's own loops.
_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA's older code generator compiles in about half the time. Its scatters are slower, which outweighs
# that once an array has more than SMALL entries.
_SMALL_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
SMALL = 3_000_000
_unknown_options: set[str] = set()


class Compiled:
    """A function that is compiled at its first call. `small` says that it runs on a CPU, on small arrays."""

    def __init__(self, function: Callable[..., Any], small: bool, donated: tuple[int, ...] = ()) -> None:
        self._small, self._donated = small, donated
        self.function, self.options = function, _OPTIONS | _SMALL_OPTIONS if small else _OPTIONS
        self._current = self._jit()

    def _jit(self) -> tuple[dict[str, Any], Any]:
        # What the user has set for XLA stands.
        flags = os.environ.get("XLA_FLAGS", "")
        options = {k: v for k, v in self.options.items() if k not in _unknown_options and k not in flags}
        return options, jax.jit(self.function, compiler_options=options or None, donate_argnums=self._donated)

    def alike(self, function: Callable[..., Any], donated: tuple[int, ...]) -> "Compiled":
        """Another function with the same options, which may overwrite the arguments that are `donated`."""
        return Compiled(function, self._small, donated)

    def _attempt(self, use: Callable[[Any], Any]) -> Any:
        options, jitted = self._current
        try:
            return use(jitted)
        except jax.errors.JaxRuntimeError as error:
            # The options only tune, so a release of XLA that lacks one does without it.
            if not (lacking := [name for name in options if name in str(error)]):
                raise
        _unknown_options.update(lacking)
        self._current = self._jit()
        return self._attempt(use)

    def named(self, name: str) -> "Compiled":
        """The same function under another name, which is a new one to JAX's caches."""

        def function(*arguments: Any) -> Any:
            return self.function(*arguments)

        function.__name__ = name
        return self.alike(function, self._donated)

    def trace(self, *arguments: Any) -> Any:
        """The traced function, which a later call does not trace again."""
        return self._current[1].trace(*arguments)

    def executable(self, *arguments: Any) -> jax.stages.Compiled:
        """The function compiled for arguments of just these kinds, on just these devices."""
        return self._attempt(lambda jitted: jitted.lower(*arguments).compile())

    def __call__(self, *arguments: Any) -> Any:
        return self._attempt(lambda jitted: jitted(*arguments))


def compiler_options() -> dict[str, Any]:
    """For `jax.jit(function, compiler_options=...)` around these functions: what `jglmm.fit` gives XLA.

    On a CPU they shorten the time to compile. They suit arrays of up to a few million entries, and may
    slow the rest of a large program. Options that the installed JAX lacks are left out.
    """
    probe = Compiled(lambda: 0, jax.default_backend() == "cpu")
    probe.executable()
    return probe._current[0]
