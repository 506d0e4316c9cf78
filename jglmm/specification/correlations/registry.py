"""The kinds of `correlation=`, by the name of their call."""

from typing import Any

from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.language.syntax import Node
from jglmm.specification.correlations.autoregressive import Times
from jglmm.specification.correlations.base import FORMS, Series, parse_call
from jglmm.specification.correlations.exchangeable import Groups
from jglmm.specification.correlations.known import Matrix
from jglmm.specification.correlations.matrices import is_matrix
from jglmm.specification.correlations.nugget import NoisyTimes, has_nugget
from jglmm.specification.correlations.unstructured import Visits

KINDS: dict[str, type[Series]] = {"ar1": Times, "cs": Groups, "us": Visits}


def _kind(text: Any) -> tuple[type[Series], Node]:
    call = parse_call(text)
    if call.calls("ar1") and len(call.args) == 1 and call.keywords:
        return (NoisyTimes if has_nugget(call) else Times), call
    for name, kind in KINDS.items():
        if call.calls(name) and len(call.args) == 1 and not call.keywords:
            return kind, call
    raise InputError(f"The correlation {text!r} is not known. {FORMS}")


def parse_correlation(text: Any) -> tuple[str | None, list[str]]:
    """The column of times or visits, if there is one; and the columns that tell the series apart."""
    if is_matrix(text):
        return None, []
    kind, call = _kind(text)
    return kind.columns(call)


def read_series(text: Any, frame: Frame, saved: dict[str, Any] | None = None) -> Series:
    """The series on the rows of a frame that kept the columns of `parse_correlation`; see `Series.read`."""
    if is_matrix(text):
        return Matrix.given(text, frame)
    kind, call = _kind(text)
    return kind.read(text, call, frame, saved)
