"""The keywords that the entry points share. Each hands on its own arguments whole, as `locals()`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from jglmm.core.estimators.interface import whole_number
from jglmm.formula.language.structures import OPTIONS, shielded
from jglmm.specification.options import is_linearised

Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")

_OF_ROWS = ("formula", "data", "weights", "offset", "missing", "env")
_OF_MODEL = (
    *_OF_ROWS,
    "family",
    "link",
    "dispersion",
    "zero_inflation",
    "parameters",
    "correlation",
    "covariance",
    "solver",
)
_OF_SAMPLER = ("chains", "draws", "proposal", "m_step")
_OF_METHOD = ("method", "reml", "nodes", "max_iter", "tol", "optimizer", *_OF_SAMPLER)

OF_ONE_METHOD = ("nodes", "optimizer", *_OF_SAMPLER)
DEFAULTS: Mapping[str, Any] = {
    **dict.fromkeys((*_OF_MODEL, *_OF_METHOD, "start", "devices", "progress")),
    "family": "gaussian",
    "method": "auto",
    "solver": "auto",
    "missing": "drop",
    "seed": 0,
}
"""All arguments of `fit`."""


def shield(given: Any, env: Any) -> Any:
    """A formula, or each in a list or dict of them."""
    if isinstance(given, Mapping):
        return {name: shielded(text, env) for name, text in given.items()}
    return (
        [shielded(text, env) for text in given] if isinstance(given, list | tuple) else shielded(given, env)
    )


def env_first(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """For an entry point that takes a formula first: a function in `env` hides a structure of its name."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Value:
        if isinstance(env := options.get("env"), Mapping) and OPTIONS.keys() & env.keys():
            arguments = (*(shield(first, env) for first in arguments[:1]), *arguments[1:])
            for name in options.keys() & {"formula", "dispersion", "zero_inflation", "parameters"}:
                options[name] = shield(options[name], env)
        return function(*arguments, **options)

    return call


def for_model(arguments: Mapping[str, Any], **replaced: Any) -> dict[str, Any]:
    """The keywords of `build_models`, with some of them replaced."""
    given = {name: arguments[name] for name in _OF_MODEL if name in arguments}
    seed = whole_number(arguments.get("seed", 0), "seed", 0)
    return given | {"seed": seed, "linearised": is_linearised(arguments.get("method"))} | replaced


def for_method(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `read_settings`."""
    return {name: arguments[name] for name in _OF_METHOD}
