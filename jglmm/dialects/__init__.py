"""Answers the words of R's packages and of statsmodels with ours. Nothing is read until a call has failed."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from jglmm.errors import InputError

Value = TypeVar("Value")
Kind = TypeVar("Kind", bound=type)
Arguments = ParamSpec("Arguments")


def _translating(function: Callable[Arguments, Value], name: str, like: Any) -> Callable[Arguments, Value]:
    """`like` is the function whose signature lists the keywords."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        try:
            return function(*arguments, **options)
        except (TypeError, InputError) as error:
            from jglmm.dialects.advice import improved

            if (better := improved(error, name, inspect.signature(like), arguments, options)) is error:
                raise
            raise better from None

    return call


def entry_point(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Marks a public function, whose errors then give our spelling of a foreign keyword or value."""
    return _translating(function, function.__name__, function)


def _lacking(result: Any, name: str) -> Any:
    if not name.startswith("_") and not hasattr(type(result), name):
        from jglmm.dialects.advice import member_advice

        if advice := member_advice(name, result):
            raise AttributeError(f"{type(result).__name__!r} object has no attribute {name!r}. {advice}")
    return object.__getattribute__(result, name)


def result_type(kind: Kind) -> Kind:
    """Marks a public class: its methods are entry points, and a foreign attribute gets our name for it."""
    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            passes_on = inspect.unwrap(member).__code__.co_flags & inspect.CO_VARKEYWORDS
            like = getattr(kind.__base__, name, member) if passes_on else member
            setattr(kind, name, _translating(member, f"{kind.__name__}.{name}", like))
    kind.__getattr__ = _lacking  # type: ignore[attr-defined]
    return kind
