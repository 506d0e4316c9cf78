"""`Posterior`, the result of `jglmm.bayes`."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.bayesian.approximation import Approximation
from jglmm.core.bayesian.importance import Sampled
from jglmm.dialects import result_type
from jglmm.errors import ConvergenceWarning, InputError, warn
from jglmm.inference.intervals.requests import check_level
from jglmm.inference.prediction.forecasts import undetermined_rows
from jglmm.models.bayesian import evidence
from jglmm.models.bayesian.integration import Setting, doubts
from jglmm.models.bayesian.likelihood import whitened
from jglmm.models.bayesian.summary import summarise
from jglmm.report.page import Summary


def _distinct(rows: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The different predictors, and where each of the given ones is among them."""
    table, place = np.unique(np.column_stack([rows, shifts]), axis=0, return_inverse=True)
    return table[:, :-1], table[:, -1], place.ravel()


def _tails(level: float) -> np.ndarray:
    check_level(level)
    return np.array([1 - level, 1 + level]) / 2


def _warn(messages: list[str]) -> None:
    for message in messages:
        warn(message, ConvergenceWarning)


@result_type
class Posterior:
    """A posterior, as `jglmm.bayes` returns it. Tables are fresh copies; aliased columns are NaN.

    formula: the model's formula.
    family, link, prior, method: its name, as it was used.
    nobs: the number of rows used.
    """

    def __init__(self, setting: Setting, found: Approximation) -> None:
        frame, target, prior, method = setting
        self._setting, self._frame, self._target, self._found = setting, frame, target, found
        self.formula, self.prior, self.method = frame.coding.formula, prior.kind, method.name
        self.family, self.link = target.distribution.name, target.distribution.link
        self.nobs, self._mean_at = len(frame.index), target.distribution.transform.host_mean
        self._own_rows = target.X.T[: self.nobs], target.offset[: self.nobs]
        # Row j times the target's x is coefficient j.
        self._columns = np.zeros((len(frame.columns), target.size))
        self._columns[~frame.aliased, int(target.free) :] = frame.basis

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<Posterior {self.formula!r}, {self.family}, {self.prior} prior, {self.method}{state}>"

    def _by_column(self, values: Any, names: list[str]) -> pd.DataFrame:
        values = np.where(self._frame.aliased[:, None], np.nan, np.reshape(values, (-1, len(names))))
        return pd.DataFrame(values, list(self._frame.columns), names)

    @property
    def mean(self) -> pd.Series:
        """The posterior means of the coefficients."""
        return self._by_column(self._columns @ self._found.mean, ["mean"])["mean"]

    @property
    def cov(self) -> pd.DataFrame:
        """The posterior covariance of the coefficients."""
        matrix, names = self._columns @ self._found.cov @ self._columns.T, list(self._frame.columns)
        aliased = self._frame.aliased
        return pd.DataFrame(
            np.where(aliased | aliased[:, None], np.nan, (matrix + matrix.T) / 2), names, names
        )

    @property
    def sd(self) -> pd.Series:
        """The posterior SDs of the coefficients."""
        return pd.Series(np.sqrt(np.diag(self.cov)), list(self._frame.columns), name="sd")

    @cached_property
    def _dispersion(self) -> tuple[float, float]:
        target = self._target
        if not target.free:
            return float(target.held), 0.0
        mean, variance = self._found.moments("log", np.eye(1, target.size), np.zeros(1))[:, 0]
        return float(target.distribution.least_dispersion + mean), float(np.sqrt(variance))

    @property
    def dispersion(self) -> float:
        """The posterior mean of what `Fit.dispersion` is; the value itself where it is held."""
        return self._dispersion[0]

    @property
    def dispersion_sd(self) -> float:
        """The posterior SD of the dispersion; zero where it is held."""
        return self._dispersion[1]

    def _moments(self, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        rows, shifts, place = _distinct(rows, shifts)
        mean, variance = self._found.moments(self.link, rows, shifts)[:, place]
        return np.column_stack([mean, np.sqrt(variance)])

    def _limits(self, rows: np.ndarray, shifts: np.ndarray, level: float) -> np.ndarray:
        rows, shifts, place = _distinct(rows, shifts)
        eta = shifts[:, None] + self._found.quantiles(rows, _tails(level))
        return np.sort(self._mean_at(eta), axis=1)[place]

    @cached_property
    def _fitted(self) -> np.ndarray:
        return self._moments(*self._own_rows)

    @property
    def fitted(self) -> pd.Series:
        """The posterior mean of each row's mean response; of its probability for a binomial model."""
        return pd.Series(self._fitted[:, 0], self._frame.index.copy(), name="fitted", copy=True)

    @property
    def fitted_sd(self) -> pd.Series:
        """The posterior SD of each row's mean response."""
        return pd.Series(self._fitted[:, 1], self._frame.index.copy(), name="fitted_sd", copy=True)

    def interval(self, level: float = 0.95, *, of: str = "coef") -> pd.DataFrame:
        """Equal-tailed credible intervals with probability `level`, as `lower` and `upper`.

        of: "coef" for the coefficients, followed by a free dispersion; "fitted" for each row's mean.
        """
        names, target = ["lower", "upper"], self._target
        if not isinstance(of, str) or of not in ("coef", "fitted"):
            raise InputError(f"of must be 'coef' or 'fitted', not {of!r}.")
        if of == "fitted":
            return pd.DataFrame(self._limits(*self._own_rows, level), self._frame.index.copy(), names)
        table = self._by_column(self._found.quantiles(self._columns, _tails(level)), names)
        if not target.free:
            return table
        excess = np.exp(self._found.quantiles(np.eye(1, target.size), _tails(level)))
        return pd.concat(
            [table, pd.DataFrame(target.distribution.least_dispersion + excess, ["dispersion"], names)]
        )

    def predict(self, data: Any = None, *, level: float = 0.95, offset: Any = None) -> pd.DataFrame:
        """The posterior of the mean response at new or fitted rows: `mean`, `sd`, `lower` and `upper`.

        level: the probability of the credible interval.
        data: the new rows; by default those of the fit.
        offset: an array, if the model's was given as one. A row with a missing predictor gets NaN.
        One that depends on an aliased column gets only a `mean`, and gives a `DataWarning`.
        """
        if data is None:
            if offset is not None:
                raise InputError("offset= belongs to new rows. Pass data too, or leave it out.")
            limits = self.interval(level, of="fitted")
            return limits.assign(mean=self.fitted, sd=self.fitted_sd).iloc[:, [2, 3, 0, 1]]
        new = self._frame.coding.encode(data, factors=(), offset=offset)
        rows = whitened(self._frame, new.X[new.complete], self._target.free)
        shifts = np.zeros(len(rows)) if new.offset is None else new.offset[new.complete]
        table = np.full((len(new.index), 4), np.nan)
        table[new.complete] = np.hstack([self._moments(rows, shifts), self._limits(rows, shifts, level)])
        table[undetermined_rows(self._frame, new), 1:] = np.nan
        return pd.DataFrame(table, new.index, ["mean", "sd", "lower", "upper"])

    @cached_property
    def _pseudo_bayes(self) -> np.ndarray:
        centre = self._columns @ self._found.mean
        # The expansion of the logarithm means nothing once exp(β) varies by more than its own size.
        narrow = self.sd.to_numpy() < 1
        mean, variance = self._found.moments("log", self._columns[narrow], -centre[narrow])
        loss = np.where(variance < mean**2, variance / mean**2, np.nan)
        table = np.full((len(centre), 2), np.nan)
        table[narrow] = np.column_stack([centre[narrow] + np.log(mean) - loss / 2, loss])
        return table

    @property
    def pseudo_bayes(self) -> pd.DataFrame:
        """Each coefficient from the moments of u = exp(β): `loss` is Var u / (E u)², and `estimate` is
        log E u - loss / 2. Both are NaN where the loss would exceed 1."""
        return self._by_column(self._pseudo_bayes, ["estimate", "loss"])

    @property
    def pseudo_fitted(self) -> pd.Series:
        """Each row's mean response at the pseudo-Bayes estimates."""
        kept = ~self._frame.aliased
        eta = self._own_rows[1] + self._frame.X[:, kept] @ self._pseudo_bayes[kept, 0]
        return pd.Series(self._mean_at(eta), self._frame.index.copy(), name="pseudo_fitted")

    @cached_property
    def _evidence(self) -> tuple[float, list[str]]:
        return evidence.log_evidence(self._setting, self._found)

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(y), with all constants. It needs a proper prior."""
        evidence.check_evidence(self._setting, "marginal likelihood")
        _warn(self._evidence[1])
        return self._evidence[0]

    def bayes_factor(self, term: str | list[str]) -> float:
        """The natural log of p(y | this model) / p(y | the term's coefficients are zero).

        A positive value speaks **for** the term. `term` names a term or a coefficient, or lists several.
        The smaller model has this prior, conditioned on those zeros. It needs a proper prior.
        """
        evidence.check_evidence(self._setting, "Bayes factor")
        without, messages = evidence.log_evidence_without(self._setting, term)
        _warn(list(dict.fromkeys(self._evidence[1] + messages)))
        return self._evidence[0] - without

    @property
    def converged(self) -> bool:
        """Whether the method's own check of its accuracy passed."""
        return not doubts(self._found, "the posterior")

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The method's measures of its accuracy, the left-out parts, and the warnings."""
        frame, notes = self._frame, copy.deepcopy(self._found.diagnostics)
        if isinstance(self._found, Sampled):
            notes["mean_error"] = self._by_column(self._found.errors(self._columns), ["error"])["error"]
        return notes | {
            "aliased": [name for name, aliased in zip(frame.columns, frame.aliased, strict=True) if aliased],
            "missing_rows": frame.n_missing,
            "zero_weight_rows": frame.n_zero_weight,
            "messages": doubts(self._found, "the posterior"),
        }

    def summary(self, level: float = 0.95) -> Summary:
        """The posterior as a page of text, with intervals at `level`; a notebook shows it as HTML."""
        marginal = None if self.prior == "flat" else self.log_marginal_likelihood
        table, extra = self.interval(level), int(self._target.free)
        table["mean"] = [*self.mean, *[self.dispersion] * extra]
        table["sd"] = [*self.sd, *[self.dispersion_sd] * extra]
        return summarise(self._setting, self.diagnostics, marginal, table, level)
