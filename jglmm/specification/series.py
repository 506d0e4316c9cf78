"""`correlation=`: the series that the rows form, from text such as "ar1(time | g)"."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from jglmm.core.arrangement import Structure
from jglmm.core.covariances.correlation import Correlation, Kind
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.language.syntax import Node, parse_sides
from jglmm.formula.tables.levels import find_levels, interact
from jglmm.formula.tables.table import as_numbers, first_row

_FORMS = "Write 'ar1(time | group)' or 'cs(group)', with names of columns; a group may be an interaction a:b."


def _names(node: Node) -> list[str]:
    """The columns of a group."""
    parts = node.args if node.kind == "chain" and set(node.value) <= {":", "/"} else [node]
    if any(part.kind != "name" for part in parts):
        raise InputError(f"'{node.text}' in correlation= is not a column. {_FORMS}")
    return [part.value for part in parts]


def parse_correlation(text: Any) -> tuple[str | None, list[str]]:
    """The column of times, or None for compound symmetry; and the columns that tell the series apart."""
    if not isinstance(text, str):
        raise InputError(f"correlation must be text, not {text!r}. {_FORMS}")
    left, call = parse_sides(text if "~" in text else f"~ {text}")
    if (
        left is not None
        or not (call.calls("ar1") or call.calls("cs"))
        or len(call.args) != 1
        or call.keywords
    ):
        raise InputError(f"The correlation {text!r} is not known. {_FORMS}")
    (inner,) = call.args
    barred = inner.kind == "chain" and tuple(inner.value) == ("|",)
    first, group = (inner.args[0], _names(inner.args[1])) if barred else (inner, [])
    if call.calls("cs"):
        if barred and first.text != "1":
            raise InputError(f"Compound symmetry has no time. {_FORMS}")
        return None, group or _names(first)
    if first.kind != "name":
        raise InputError(f"'{first.text}' in correlation= is not a column. {_FORMS}")
    return first.value, group


@dataclass(frozen=True, eq=False)
class Series:
    """Each row's series and time. `link`, `kind` and `step` are those of the engine's `Correlation`."""

    text: str
    codes: np.ndarray
    time: np.ndarray
    link: np.ndarray
    kind: Kind
    step: float

    @property
    def longest(self) -> int:
        return int(np.bincount(self.codes).max())

    def within(self, codes: np.ndarray) -> bool:
        """Whether each series keeps one level of a factor."""
        return bool((codes == codes[self.link]).all())

    def rho(self, kappa: Any) -> Any:
        """The correlation, for AR(1) at a lag of 1, from the unconstrained parameter."""
        if self.kind == "cs":
            return 1 - self.longest / (np.exp(kappa) + self.longest - 1)
        return np.tanh(kappa) if self.kind == "ar1" else expit(kappa) ** (1 / self.step)

    def slope(self, kappa: float) -> float:
        """The derivative of `rho`."""
        rho = self.rho(kappa)
        if self.kind == "cs":
            return (1 - rho) * (1 + (self.longest - 1) * rho) / self.longest
        return 1 - rho**2 if self.kind == "ar1" else rho * expit(-kappa) / self.step

    def kappa(self, rho: float) -> float:
        """The inverse of `rho`."""
        least = {"cs": -1 / (self.longest - 1), "ar1": -1.0, "continuous": -1e-300}[self.kind]
        if not least < rho < 1:
            raise InputError(
                f"The correlation of {self.text} must lie between {least:.3f} and 1, not at {rho!r}."
            )
        if self.kind == "cs":
            return math.log1p(self.longest * rho / (1 - rho))
        return math.atanh(rho) if self.kind == "ar1" else float(logit(max(rho**self.step, 1e-300)))

    def arranged(self, structure: Structure, crossed: bool) -> Correlation:
        """For the engine, in working order. Padding rows are series of their own."""
        link, place = np.arange(len(structure.real), dtype=np.int32), structure.positions()
        link[place] = place[self.link]
        # Depths are rounded up, so that similar data share a program.
        depth = 4 * math.ceil(math.log2(self.longest) / 4)
        crossed &= structure.layout.complement is not None
        sizes = np.float64(self.longest), np.float64(self.step)
        return Correlation(link, structure.arrange(self.time / self.step), *sizes, self.kind, depth, crossed)


def _times(frame: Frame, name: str) -> np.ndarray:
    column = frame.source_columns[name]
    values = None if column.dtype.kind in "mMb" else as_numbers(column)
    if values is None or not np.isfinite(values).all():
        raise InputError(
            f"The time {name} in correlation= must hold finite numbers, and has the type {column.dtype}. "
            "Convert it, such as to days since the start; the lag is the difference in time."
        )
    return values.astype(float) - values.min()


def _parametrisation(lags: np.ndarray) -> tuple[Kind, float]:
    """The kind and the step of an AR(1). A negative correlation needs whole lags, and some that are 1."""
    whole = np.rint(lags)
    if np.allclose(lags, whole, rtol=0, atol=1e-9) and whole.min() == 1 and np.median(whole) <= 10:
        return "ar1", 1.0
    return "continuous", float(np.median(lags))


def read_series(text: str, frame: Frame, saved: tuple[Kind, float] | None = None) -> Series:
    """The series on the rows of a frame that kept the columns of `parse_correlation`.

    saved: the kind and the step that a saved fit's numbers are in.
    """
    name, columns = parse_correlation(text)
    parts = [find_levels(frame.source_columns[column], column) for column in columns]
    codes = interact(parts, tuple(columns)).codes if parts else np.zeros(len(frame.index), np.int32)
    if np.bincount(codes).max() < 2:
        raise InputError(
            f"Every series of {text} has a single row, which shows no correlation. Group more coarsely."
        )
    if name is None:
        first = np.unique(codes, return_index=True)[1]
        return Series(text, codes, np.zeros(len(codes)), first[codes], "cs", 1.0)
    time = _times(frame, name)
    order, link = np.lexsort((time, codes)), np.arange(len(codes))
    same = codes[order[1:]] == codes[order[:-1]]
    link[order[1:][same]] = order[:-1][same]
    follows = link != np.arange(len(link))
    if (tied := follows & (time == time[link])).any():
        raise InputError(
            f"The time {name} repeats within a series of {text}, first in {first_row(frame.index, tied)}, so "
            "two residuals would be equal. Name finer groups, as in ar1(time | a:b), or average the repeats."
        )
    kind, step = saved or _parametrisation((time - time[link])[follows])
    if kind == "ar1":
        starts = np.zeros(codes.max() + 1)
        starts[codes[~follows]] = time[~follows]
        time = np.rint(time - starts[codes])
    return Series(text, codes, time, link, kind, step)
