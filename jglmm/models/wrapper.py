"""A result is a thin wrapper around a plain record, and all work is done on the record."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast

from jglmm.inference.fitted import Described

Record = TypeVar("Record")
Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")


class Result(Generic[Record]):
    """The base of what users get back."""

    def __init__(self, record: Record) -> None:
        self._record = record


def record_of(value: Any) -> Any:
    """The record of a result that a user hands in; anything else as it is."""
    return value._record if isinstance(value, Result) else value


def as_method(
    function: Callable[Concatenate[Any, Arguments], Value],
) -> Callable[Concatenate[Any, Arguments], Value]:
    """A function of the record as a method of the result, with its signature and docstring."""

    @functools.wraps(function)
    def method(result: Result[Any], /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        return function(result._record, *arguments, **options)

    return method


def as_property(member: Callable[[Any], Value], doc: str | None = None) -> Value:
    """A property or a function of the record as a property of the result, by default with its docstring."""
    getter = getattr(member, "fget", member)
    return cast(Value, property(lambda result: getter(result._record), doc=doc or member.__doc__))


class ModelResult(Result[Record]):
    """The members of any result whose record is `Described`."""

    formula = as_property(Described.formula)
    family = as_property(Described.family)
    link = as_property(Described.link)
    nobs = as_property(Described.nobs)
    aic = as_property(Described.aic)
    bic = as_property(Described.bic)
