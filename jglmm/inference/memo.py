"""Results that are computed once for a fit."""

import functools
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from jglmm.models.result import Fit

Result = TypeVar("Result")


def once_a_fit(function: Callable[["Fit"], Result]) -> Callable[["Fit"], Result]:
    """Keep the result while the fit lives; it is neither pickled nor saved with it."""
    known: weakref.WeakKeyDictionary[Fit, Result] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(fit: "Fit") -> Result:
        if fit not in known:
            known[fit] = function(fit)
        return known[fit]

    return remembered
