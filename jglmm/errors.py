"""The exceptions and warnings of the package."""

import inspect
import warnings
from collections.abc import Collection


class InputError(ValueError):
    """A formula, table or option that cannot be used. The message names the cause and the cure.

    It is a `ValueError`, and for an unknown keyword a `TypeError` too.
    """


class OutOfMemoryError(InputError, MemoryError):
    """An allocation failed, on the host or on a device."""


class UnknownOptionError(InputError, TypeError):
    """A keyword that the function does not take."""


class JglmmWarning(UserWarning):
    """The base of every warning that jglmm gives, and a `UserWarning`."""


class ConvergenceWarning(JglmmWarning):
    """The optimiser stopped short of a maximum, or the likelihood has none."""


class DataWarning(JglmmWarning):
    """The data can be fitted, but probably not in the way that was meant."""


def warn(message: str, category: type[JglmmWarning]) -> None:
    """Give a warning at the line that called the package, however deep inside it arises."""
    frame, depth, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("jglmm."):
            outermost = depth
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=outermost + 1)


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    """Refuse an option that is not one of these names."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")
