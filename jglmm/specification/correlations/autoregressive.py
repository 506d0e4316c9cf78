"""`correlation="ar1(time | group)"`: a correlation that falls with the lag."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded, solve_banded
from scipy.special import expit, logit

from jglmm.core.arrangement import RandomFactor, Structure
from jglmm.core.covariances.residuals.autoregressive import Autoregressive, Kind
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.language.syntax import Node
from jglmm.formula.tables.table import first_row
from jglmm.specification.correlations import base, time_grid
from jglmm.specification.correlations.quotients import Quotient, SparseCorrelation

# A correlation is weak if it is below this, and also within so many standard errors of zero.
_WEAK, _ERRORS = 0.3, 2.58
# Below this correlation at the shortest lag the likelihood is flat, and a search would end at once.
_FLAT = 3e-4
# Times that differ by this share of the median lag differ by rounding alone.
_TIED = 1e-10
# The highest correlation at the median lag, beside a term with a level for each row.
_HIGHEST = 1 - 1e-6
_IMAGINARY_STEP = 1e-20j


def _times(codes: np.ndarray, time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An AR(1) correlation and its derivative, times the last axis. The derivative is a complex step."""
    order = np.lexsort((time, codes))
    lags, same = np.diff(time[order]), np.diff(codes[order]) == 0
    usual = np.median(lags[same]) if same.any() else 1.0
    carries, total = same * np.exp((_IMAGINARY_STEP - 0.6) * np.abs(lags) / usual), -values.astype(complex)
    for way in (1, -1):
        sums, carry, reach = values[:, order[::way]].astype(complex), carries[::way], 1
        while carry.any():
            sums[:, reach:] += carry * sums[:, :-reach]
            carry, reach = carry[reach:] * carry[:-reach], 2 * reach
        total[:, order[::way]] += sums
    return total.real, total.imag / _IMAGINARY_STEP.imag


@dataclass(frozen=True, eq=False)
class Times(base.Series):
    """`link` is the row before, and `scheme` the kind of the engine's `Autoregressive`.

    time: in steps.
    lag: the time to which a reported correlation refers. `reporting` settles it, given the estimate.
    """

    time: np.ndarray
    scheme: Kind
    step: float
    lag: float | None = None

    @classmethod
    def read(cls, text: str, call: Node, frame: Frame, saved: dict[str, Any] | None = None) -> "Times":
        name, columns = cls.columns(call)
        assert name is not None
        codes = base.series_codes(text, frame, columns)
        time = time_grid.read_times(frame.source_columns[name], name, codes)
        order, link = np.lexsort((time, codes)), np.arange(len(codes))
        same = codes[order[1:]] == codes[order[:-1]]
        link[order[1:][same]] = order[:-1][same]
        follows = link != np.arange(len(link))
        lags = time - time[link]
        if (tied := follows & (lags <= (0 if saved else _TIED * np.median(lags[follows])))).any():
            raise InputError(
                f"The time {name} repeats within a series of {text}, first in "
                f"{first_row(frame.index, tied)}, so two residuals would be equal. Name finer groups, as in "
                "ar1(time | a:b), or average the repeats."
            )
        kind, step = (saved["kind"], saved["step"]) if saved else time_grid.parametrisation(lags[follows])
        steps = time / step
        if kind == "ar1":
            # Each series may have a grid of its own, and roundings must not add up along it.
            steps[order] = np.cumsum(np.rint(lags / step)[order])
        return cls(
            text,
            codes,
            link,
            steps,
            "ar1" if kind == "ar1" else "continuous",
            step,
            (saved and saved["lag"]) or None,
        )

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"step": self.step, "lag": self.lag}

    @property
    def kind(self) -> str:
        return self.scheme

    def on(self, frame: Frame, keep: np.ndarray) -> "Times":
        return self.read(self.text, base.parse_call(self.text), frame, self.saved())

    def extended(self, added: int) -> Self:
        link = np.append(self.link, len(self.link) + np.arange(added))
        return replace(self, link=link, time=np.pad(self.time, (0, added)))

    def in_sparse_form(self, kappa: np.ndarray) -> SparseCorrelation:
        rows = np.arange(len(self.link))
        rho = (self.link != rows) * self._at_step(kappa[0]) ** (self.time - self.time[self.link])
        innovations = sparse.eye_array(len(rows)) - sparse.csr_array(
            (rho, (rows, self.link)), [len(rows)] * 2
        )
        # Beside a nugget ρ may reach ±1. An innovation far below the nugget adds nothing but rounding errors.
        variances = np.maximum(1 - rho**2, 1e-15 + 1e-8 * self.nugget(kappa))
        precision = innovations.T @ sparse.diags_array(1 / variances) @ innovations
        return SparseCorrelation(Quotient.of_inverse(precision))

    def times(self, rows: Any, values: np.ndarray) -> tuple[np.ndarray, Iterable[np.ndarray]]:
        product, slope = _times(self.codes[rows], self.time[rows], values)
        return product, [slope]

    def nugget(self, kappa: np.ndarray) -> float:
        """The share of the variance that is independent noise."""
        return 0.0

    def decorrelate(self, kappa: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each row's innovation, given the earlier times. Rows less what they carry over from the row before
        have the same innovations, and a tridiagonal covariance."""
        order, nugget = np.lexsort((self.time, self.codes)), self.nugget(kappa)
        lags = (self.time - self.time[self.link])[order]
        carry = np.where(lags > 0, self._at_step(kappa[0]) ** lags, 0.0)
        bands = [1 - (1 - 2 * nugget) * carry**2, -nugget * np.roll(carry, -1)]
        root, found = cholesky_banded(np.array(bands), lower=True), np.empty(len(values))
        found[order] = solve_banded((1, 0), root, values[order] - carry * values[self.link[order]])
        return found

    @property
    def identity(self) -> list[np.ndarray]:
        return [self.codes, self.time, np.array([self.step])]

    @cached_property
    def _steps(self) -> np.ndarray:
        """The lags between neighbouring rows."""
        return (self.time - self.time[self.link])[self.link != np.arange(len(self.link))]

    def _at_step(self, kappa: Any) -> Any:
        return np.tanh(kappa) if self.kind == "ar1" else expit(kappa)

    def _lag_for(self, kappas: np.ndarray) -> float:
        """1, unless an estimate has no value there, or is so weak that a root of it would mislead."""
        if not len(kappas):
            return 1.0
        rho, pairs = self._at_step(kappas), len(self._steps)
        usual = self.step * (time_grid.usual_steps(self._steps) if self.kind == "ar1" else 1.0)
        weak = (np.abs(rho).min() ** (2 * self._steps)).sum() < min(_ERRORS**2, _WEAK**2 * pairs)
        if weak and (usual > 1 or rho.min() < 0):
            return usual
        at_one = np.abs(rho) ** (1 / self.step)
        return self.step if rho.min() < 0 or not 1e-300 < at_one.min() < 1 - 1e-10 else 1.0

    def reporting(self, kappas: np.ndarray) -> Self:
        """With one lag for all these estimates."""
        own = np.ravel(kappas[..., 0])
        return self if self.lag is not None else replace(self, lag=self._lag_for(own[np.isfinite(own)]))

    def numbered(self) -> Self:
        """The same AR(1) series, with each row one step after the last."""
        visits = np.argsort(np.lexsort((self.time, self.codes))).astype(float)
        return replace(self, time=visits, scheme="ar1", step=1.0, lag=None)

    @property
    def reported_lag(self) -> float:
        return self.lag_of(1)

    def _has_sign(self, lag: float) -> bool:
        return self.kind == "ar1" and abs(lag / self.step % 2 - 1) < 1e-6

    def lag_of(self, rho: float) -> float:
        """The lag to which a given correlation refers."""
        lag = self.lag or 1.0
        return lag if rho >= 0 or (self.lag and self._has_sign(lag)) else self.step

    def rho(self, kappa: Any, lag: float | None = None) -> Any:
        """The correlation, from the unconstrained parameter. Off the grid a negative one counts as zero."""
        lag, rho = lag or self.lag_of(1), self._at_step(kappa)
        return np.maximum(np.sign(rho), -1 * self._has_sign(lag)) * np.abs(rho) ** (lag / self.step)

    def values(self, kappa: np.ndarray) -> np.ndarray:
        return self.rho(kappa)

    def slopes(self, kappa: np.ndarray) -> np.ndarray:
        rho, power = self.rho(kappa), self.lag_of(1) / self.step
        if self.kind == "continuous":
            return power * rho * expit(-kappa)
        return power * np.abs(np.tanh(kappa)) ** (power - 1) * (1 - np.tanh(kappa) ** 2)

    def kappa(self, value: Any) -> np.ndarray:
        rho, least = base.one_number(value), -1.0 if self.kind == "ar1" else -1e-300
        if not least < rho < 1:
            why = " Its times lie on no common grid." * (self.kind == "continuous" and rho < 0)
            raise InputError(
                f"The correlation of {self.text} must lie between {least:.3f} and 1, not at {rho!r}.{why}"
            )
        size = min(abs(rho) ** (self.step / self.lag_of(rho)), 1 - 1e-16)
        return np.array(
            [math.copysign(math.atanh(size), rho) if self.kind == "ar1" else logit(max(size, 1e-300))]
        )

    def is_flat(self, kappa: np.ndarray) -> bool:
        power = self._steps.min() if self.kind == "ar1" else 1
        return (self.kind == "continuous" or power > 1) and abs(self._at_step(kappa[0])) ** power < _FLAT

    def describe(self, kappa: np.ndarray) -> list[str]:
        line = (
            f"Residual correlation, {self.text}: {self.rho(kappa[0]):.4g} at a lag of {self.reported_lag:.6g}"
        )
        if self.reported_lag == 1 != self.step:
            line += f" ({self.rho(kappa[0], self.step):.4g} at {self.step:.6g})"
        bound = "It cannot be negative, since the times lie on no grid. To allow that, number the visits."
        return [line, bound] if self.kind == "continuous" and self.is_flat(kappa) else [line]

    def arranged(self, structure: Structure, crossed: bool) -> Autoregressive:
        # Depths are rounded up, so that similar data share a program.
        depth = 4 * math.ceil(math.log2(self.longest) / 4)
        crossed &= structure.layout.complement is not None
        powers = self.step / np.array([self.lag_of(1), self.lag_of(-1)])
        sizes = np.float64(self.longest), self._steps.min(), np.median(self._steps), powers
        link, time = self.working_link(structure), structure.arrange(self.time)
        ceiling = None
        if any(factor.levels == len(self.codes) for factor in structure.factors):
            ceiling = (np.arctanh if self.kind == "ar1" else logit)(_HIGHEST ** (1 / np.median(self._steps)))
        return Autoregressive(link, time, *sizes, ceiling, self.scheme, depth, crossed)

    def start_from(self, other: base.Series, kappa: np.ndarray) -> float | None:
        if not isinstance(other, Times):
            return None
        rho = float(other.rho(kappa[0], other.step))
        size = min(abs(rho) ** (self.lag_of(rho) / other.step), 1 - 1e-15)
        return size if rho >= 0 else -size * (self.kind == "ar1")

    @property
    def meaning(self) -> Hashable:
        return self.kind, self.kind == "ar1" and self.step

    def in_batch(self, common: base.Series) -> Self:
        if self.kind != "continuous" or not isinstance(common, Times):
            return self
        return replace(self, time=self.time * (self.step / common.step), step=common.step)

    def converted(self, other: base.Series, kappa: np.ndarray) -> np.ndarray | None:
        return (
            kappa if isinstance(other, Times) and (self.kind, self.step) == (other.kind, other.step) else None
        )

    def loses_meaning(self, factors: list[RandomFactor]) -> bool:
        return any(factor.levels == len(self.codes) and not factor.known for factor in factors)

    def edges(self, smaller: base.Series | None) -> list[int] | None:
        if smaller is None:
            return [1] * (self.kind == "continuous")
        same = isinstance(smaller, Times) and np.array_equal(smaller.time, self.time)
        return super().edges(smaller) if same else None
