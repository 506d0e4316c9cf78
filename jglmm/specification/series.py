"""`correlation=`: the series that the rows form, from text such as "ar1(time | g)"."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from jglmm.core.arrangement import Structure
from jglmm.core.covariances.correlation import Correlation, Kind
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.language.syntax import Node, parse_sides
from jglmm.formula.tables.levels import find_levels, interact
from jglmm.formula.tables.table import first_row
from jglmm.specification import time_grid

_FORMS = "Write 'ar1(time | group)' or 'cs(group)', with names of columns; a group may be an interaction a:b."
# A correlation is weak if it is below this, and also within so many standard errors of zero.
_WEAK, _ERRORS = 0.3, 2.58
# Below this correlation at the shortest lag the likelihood is flat, and a search would end at once.
_FLAT = 3e-4
# Times that differ by this share of the median lag differ by rounding alone.
_TIED = 1e-10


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
    """Each row's series and time. `link` and `kind` are those of the engine's `Correlation`.

    time: in steps.
    lag: the time to which a reported AR(1) correlation refers. `reporting` settles it, given the estimate.
    """

    text: str
    codes: np.ndarray
    time: np.ndarray
    link: np.ndarray
    kind: Kind
    step: float
    lag: float | None = None

    @property
    def longest(self) -> int:
        return int(np.bincount(self.codes).max())

    def within(self, codes: np.ndarray) -> bool:
        """Whether each series keeps one level of a factor."""
        return bool((codes == codes[self.link]).all())

    @cached_property
    def _steps(self) -> np.ndarray:
        """The lags between neighbouring rows."""
        return (self.time - self.time[self.link])[self.link != np.arange(len(self.link))]

    def _at_step(self, kappa: Any) -> Any:
        return np.tanh(kappa) if self.kind == "ar1" else expit(kappa)

    def _lag_for(self, kappas: np.ndarray) -> float:
        """1, unless an estimate has no value there, or is so weak that a root of it would mislead."""
        if self.kind == "cs" or not len(kappas):
            return 1.0
        rho, pairs = self._at_step(kappas), len(self._steps)
        usual = self.step * (time_grid.usual_steps(self._steps) if self.kind == "ar1" else 1.0)
        weak = (np.abs(rho).min() ** (2 * self._steps)).sum() < min(_ERRORS**2, _WEAK**2 * pairs)
        if weak and (usual > 1 or rho.min() < 0):
            return usual
        at_one = np.abs(rho) ** (1 / self.step)
        return self.step if rho.min() < 0 or not 1e-300 < at_one.min() < 1 - 1e-10 else 1.0

    def reporting(self, kappas: np.ndarray) -> "Series":
        """With one lag for all these estimates."""
        return replace(self, lag=self._lag_for(kappas[np.isfinite(kappas)]))

    def numbered(self) -> "Series":
        """The same AR(1) series, with each row one step after the last."""
        visits = np.argsort(np.lexsort((self.time, self.codes))).astype(float)
        return Series(self.text, self.codes, visits, self.link, "ar1", 1.0)

    @property
    def reported_lag(self) -> float:
        return math.nan if self.kind == "cs" else self.lag_of(1)

    def _has_sign(self, lag: float) -> bool:
        return self.kind == "ar1" and abs(lag / self.step % 2 - 1) < 1e-6

    def lag_of(self, rho: float) -> float:
        """The lag to which a given correlation refers."""
        lag = self.lag or 1.0
        return lag if rho >= 0 or (self.lag and self._has_sign(lag)) else self.step

    def rho(self, kappa: Any, lag: float | None = None) -> Any:
        """The correlation, from the unconstrained parameter. Off the grid a negative one counts as zero."""
        if self.kind == "cs":
            return 1 - self.longest / (np.exp(kappa) + self.longest - 1)
        lag, rho = lag or self.lag_of(1), self._at_step(kappa)
        return np.maximum(np.sign(rho), -1 * self._has_sign(lag)) * np.abs(rho) ** (lag / self.step)

    def slope(self, kappa: float) -> float:
        """The derivative of `rho`."""
        rho, power = self.rho(kappa), self.lag_of(1) / self.step
        if self.kind == "cs":
            return (1 - rho) * (1 + (self.longest - 1) * rho) / self.longest
        if self.kind == "continuous":
            return power * rho * expit(-kappa)
        return power * np.abs(np.tanh(kappa)) ** (power - 1) * (1 - np.tanh(kappa) ** 2)

    def kappa(self, rho: float) -> float:
        """The parameter for a given correlation."""
        least = {"cs": -1 / (self.longest - 1), "ar1": -1.0, "continuous": -1e-300}[self.kind]
        if not least < rho < 1:
            why = " Its times lie on no common grid." * (self.kind == "continuous" and rho < 0)
            raise InputError(
                f"The correlation of {self.text} must lie between {least:.3f} and 1, not at {rho!r}.{why}"
            )
        if self.kind == "cs":
            return math.log1p(self.longest * rho / (1 - rho))
        size = min(abs(rho) ** (self.step / self.lag_of(rho)), 1 - 1e-16)
        return math.copysign(math.atanh(size), rho) if self.kind == "ar1" else float(logit(max(size, 1e-300)))

    def is_flat(self, kappa: float) -> bool:
        """Whether a search cannot start here."""
        power = self._steps.min() if self.kind == "ar1" else 1
        return (self.kind == "continuous" or power > 1) and abs(self._at_step(kappa)) ** power < _FLAT

    def arranged(self, structure: Structure, crossed: bool) -> Correlation:
        """For the engine, in working order. Padding rows are series of their own."""
        link, place = np.arange(len(structure.real), dtype=np.int32), structure.positions()
        link[place] = place[self.link]
        # Depths are rounded up, so that similar data share a program.
        depth = 4 * math.ceil(math.log2(self.longest) / 4)
        crossed &= structure.layout.complement is not None
        powers = self.step / np.array([self.lag_of(1), self.lag_of(-1)])
        sizes = np.float64(self.longest), self._steps.min(), np.median(self._steps), powers
        return Correlation(link, structure.arrange(self.time), *sizes, self.kind, depth, crossed)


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
    time = time_grid.read_times(frame.source_columns[name], name, codes)
    order, link = np.lexsort((time, codes)), np.arange(len(codes))
    same = codes[order[1:]] == codes[order[:-1]]
    link[order[1:][same]] = order[:-1][same]
    follows = link != np.arange(len(link))
    lags = time - time[link]
    if (tied := follows & (lags <= (0 if saved else _TIED * np.median(lags[follows])))).any():
        raise InputError(
            f"The time {name} repeats within a series of {text}, first in {first_row(frame.index, tied)}, so "
            "two residuals would be equal. Name finer groups, as in ar1(time | a:b), or average the repeats."
        )
    kind, step = saved or time_grid.parametrisation(lags[follows])
    if kind != "ar1":
        return Series(text, codes, time / step, link, kind, step)
    # Each series may have a grid of its own, and roundings must not add up along it.
    steps = np.empty(len(time))
    steps[order] = np.cumsum(np.rint(lags / step)[order])
    return Series(text, codes, steps, link, kind, step)
