"""Arithmetic as plain data, which JAX and NumPy both evaluate.

Equal formulas give equal expressions, and so share a compiled program. A file holds one as nested lists.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jglmm.core.families.shapes import namespace
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError

Tree = tuple[Any, ...]
"""("number", value), ("input", position), ("call", name, keywords, *arguments) or (operation, *arguments)."""

# Beyond this, the fourth power of an exponential overflows, and with it a fourth derivative.
_VAST = 1e60
_UNARY = (
    *("negative", "log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "abs"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arctanh"),
)
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "logical_and", "logical_or")
_BINARY = ("add", "subtract", "multiply", "divide", "power", "minimum", "maximum", *_COMPARISONS)
_SPECIAL: dict[str, Any] = {
    "expit": (jax.nn.sigmoid, special.expit),
    "logit": (jax.scipy.special.logit, special.logit),
    "where": (lambda test, yes, no: jnp.where(test != 0, yes, no), np.where),
}
ARITY = dict.fromkeys((*_UNARY, "expit", "logit"), 1) | dict.fromkeys(_BINARY, 2) | {"where": 3}
_EXPONENTIALS = ("exp", "exp2", "expm1", "sinh", "cosh", "power")
_ROOTS = ("sqrt", "cbrt", "power")
_GUARDED = {"multiply", "divide", "log", "log2", "log10", "log1p", "logit", *_EXPONENTIALS, *_ROOTS}


def _traced(operation: str, *arguments: Any) -> Array:
    """Where an operation meets infinity, or a root meets zero, its value stands and has no derivatives.

    A curve such as `1 / (1 + (half / dose)^h)` is flat at a dose of zero, and the chain rule would give NaN.
    """
    function = _SPECIAL[operation][0] if operation in _SPECIAL else getattr(jnp, operation)
    if operation not in _GUARDED:
        return jnp.asarray(function(*arguments), float)
    value = function(*lax.stop_gradient(arguments))
    smooth = jnp.abs(value) < (_VAST if operation in _EXPONENTIALS else jnp.inf)
    if operation in ("divide", *_EXPONENTIALS):
        for argument in arguments:
            smooth &= jnp.isfinite(argument)
    if operation in _ROOTS:
        smooth &= arguments[0] != 0
    return jnp.where(smooth, function(*(jnp.where(smooth, each, 0.5) for each in arguments)), value)


def _on_host(operation: str, *arguments: Any) -> np.ndarray:
    function = _SPECIAL[operation][1] if operation in _SPECIAL else getattr(np, operation)
    with np.errstate(all="ignore"):
        return np.asarray(function(*arguments), float)


def is_traced(*values: Any) -> bool:
    """Whether any of these belongs to JAX."""
    return any(isinstance(value, jax.Array) for value in values)


def _called(function: Callable[..., Any], keywords: tuple[str, ...], name: str, *arguments: Array) -> Array:
    split, shape = len(arguments) - len(keywords), jnp.broadcast_shapes(*map(jnp.shape, arguments))
    try:
        value = function(*arguments[:split], **dict(zip(keywords, arguments[split:], strict=True)))
    except Exception as error:
        raise InputError(
            f"Your function {name}() failed with {type(error).__name__}: {str(error).splitlines()[:1]}. It "
            "is given parameters to differentiate, so write it with jax.numpy, and jnp.where for a choice."
        ) from error
    if jnp.shape(value) not in (shape, ()) or (shape and not jnp.shape(value) and is_traced(value)):
        raise InputError(f"Your function {name}() must return one value a row, not {jnp.shape(value)}.")
    return jnp.broadcast_to(value, shape).astype(float)


def call(function: Callable[..., Any], name: str, *arguments: Any, keywords: tuple[str, ...] = ()) -> Any:
    """A user's elementwise JAX function, whose last arguments may have `keywords`. It is given arrays of one
    dimension, and NumPy's give NumPy's."""
    xp = namespace(*arguments)
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    flat = [xp.broadcast_to(xp.asarray(each, float), shape).ravel() for each in arguments]
    if xp is jnp:
        return _called(function, keywords, name, *flat).reshape(shape)
    return run(_called, *flat, fixed=(function, keywords, name)).reshape(shape)


@dataclass(frozen=True)
class Expression:
    """A tree, and the user's functions that it calls, by name."""

    tree: Tree
    functions: tuple[tuple[str, Callable[..., Any]], ...] = ()

    def __call__(self, inputs: Sequence[Any]) -> Any:
        """The value for inputs that broadcast together: traced if any of them is, and otherwise NumPy's."""
        operate = _traced if is_traced(*inputs) else _on_host

        @functools.cache
        def value(tree: Tree) -> Any:
            kind, *rest = tree
            if kind in ("number", "input"):
                return rest[0] if kind == "number" else inputs[rest[0]]
            if kind == "call":
                name, keywords, *arguments = rest
                return call(self._function(name), name, *map(value, arguments), keywords=keywords)
            if kind == "power" and rest[1][0] == "number" and rest[1][1] in range(1, 9):
                return value(rest[0]) ** int(rest[1][1])
            return operate(kind, *map(value, rest))

        return namespace(*inputs).broadcast_to(value(self.tree), np.broadcast_shapes(*map(np.shape, inputs)))

    @property
    def called(self) -> tuple[str, ...]:
        """The names of the user's functions that it needs."""

        def names(tree: Tree) -> set[str]:
            if tree[0] in ("number", "input"):
                return set()
            own, arguments = ({tree[1]}, tree[3:]) if tree[0] == "call" else (set(), tree[1:])
            return own.union(*map(names, arguments))

        return tuple(sorted(names(self.tree)))

    def _function(self, name: str) -> Callable[..., Any]:
        if name not in (known := dict(self.functions)):
            raise InputError(f"The formula calls your own {name!r}. Pass env= when loading the fit.")
        return known[name]
