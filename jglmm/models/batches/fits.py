"""`Fits`, the result of fitting one model to many responses."""

import enum
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.estimators.methods import Method
from jglmm.core.runtime.batching import Outcome
from jglmm.errors import ConvergenceWarning
from jglmm.formula.tables.table import listing
from jglmm.inference.diagnosis.linearised import outside_range
from jglmm.inference.estimates import covariances
from jglmm.inference.testing import criteria
from jglmm.specification.model import Model
from jglmm.specification.stacked import StackedModel


class Status(enum.IntEnum):
    """How a replicate ended. Only the first two have estimates."""

    CONVERGED = 0
    SEPARATED = 1
    NOT_CONVERGED = 2
    CONSTANT = 3
    INVALID = 4
    TOO_FEW_ROWS = 5


_CAUSES = {
    Status.SEPARATED: "separation, so some coefficients have no finite estimate",
    Status.NOT_CONVERGED: "no convergence; raise max_iter, or simplify the model",
    Status.CONSTANT: "a constant response",
    Status.INVALID: "a value that is not finite or that the family does not admit",
    Status.TOO_FEW_ROWS: "too few rows or levels left without the missing values",
}


class Fits:
    """One model fitted to many responses. Every member is a fresh copy with the replicates along its
    first axis. A replicate that is not `converged` has NaN for all its estimates."""

    def __init__(
        self, model: Model, method: Method, labels: pd.Index, outcome: Outcome, status: np.ndarray,
        nobs: np.ndarray,
    ) -> None:  # fmt: skip
        self._model, self._method, self._labels = model, method, labels
        self._outcome, self._status, self._nobs = outcome, status, nobs

    def __len__(self) -> int:
        return len(self._labels)

    def __repr__(self) -> str:
        counts = {**self.status.value_counts(sort=False), "singular": self._outcome.singular.sum()}
        states = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        model = self._model
        return (
            f"<Fits {model.frame.coding.formula!r}, {model.distribution.name}, {len(self):,} replicates: "
            f"{states}>"
        )

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._labels.copy(), name=name, copy=True)

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._labels.copy(), list(self._model.frame.columns), copy=True)

    @property
    def coef(self) -> pd.DataFrame:
        """The fixed effects, a row a replicate; NaN for a column that its rows do not identify."""
        return self._table(self._outcome.beta)

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors of `coef`."""
        return self._table(np.sqrt(np.diagonal(self._outcome.vcov, 0, 1, 2)))

    @property
    def vcov(self) -> np.ndarray:
        """The covariances of `coef`, as (replicates, columns, columns)."""
        return self._outcome.vcov.copy()

    @property
    def varcorr(self) -> dict[str, np.ndarray]:
        """For each factor, (replicates, k, k): the covariances of the effects that `effects` names."""
        return covariances(self._model, self._outcome.root)

    @property
    def effects(self) -> dict[str, list[str]]:
        """For each factor, the names of the rows and columns of `varcorr`."""
        return {factor: list(names) for factor, names in self._model.effect_names.items()}

    @property
    def dispersion(self) -> Any:
        """As `Fit.dispersion`, with a column a response if there are several. Under a dispersion formula
        it is the geometric mean over the rows."""
        model = self._model
        if not isinstance(model, StackedModel):
            return self._series(self._outcome.dispersion, "dispersion")
        own, columns = model.log_dispersion, {}
        for name, at in zip(model.names, model.row_spans, strict=True):
            logs = 0.0 if own is None else own.known[at].mean() + self._outcome.delta @ own.X[at].mean(axis=0)
            columns[name] = np.where(self._outcome.converged, np.exp(logs), np.nan)
        return pd.DataFrame(columns, self._labels.copy())

    @property
    def sigma(self) -> Any:
        """The root of `dispersion` for a Gaussian response; NaN for other families."""
        gaussian = [1.0 if part.distribution.name == "gaussian" else np.nan for part in self._model.parts]
        sigma = self.dispersion**0.5
        return sigma * gaussian if len(gaussian) > 1 else (sigma * gaussian[0]).rename("sigma")

    @property
    def dispersion_coef(self) -> pd.DataFrame:
        """As `Fit.dispersion_coef`, a row a replicate."""
        names = self._model.dispersion_names
        return pd.DataFrame(self._outcome.delta[:, : len(names)], self._labels.copy(), names, copy=True)

    @property
    def correlation(self) -> pd.Series:
        """As `Fit.correlation`."""
        series = self._model.series
        return self._series(
            np.nan if series is None else series.rho(self._outcome.delta[:, -1]), "correlation"
        )

    @property
    def loglik(self) -> pd.Series:
        """The maximised log-likelihoods with all constants; the restricted ones for REML fits."""
        return self._series(self._outcome.loglik, "loglik")

    @property
    def nobs(self) -> pd.Series:
        """The number of rows that each replicate has a value for."""
        return self._series(self._nobs, "nobs")

    @property
    def converged(self) -> pd.Series:
        """Whether the Newton decrement reached its goal. As for a `Fit`, it also does under separation."""
        return self._series(self._outcome.converged, "converged")

    @property
    def singular(self) -> pd.Series:
        """Whether a covariance is on its boundary."""
        return self._series(self._outcome.singular, "singular")

    @property
    def status(self) -> pd.Series:
        """One of: converged, separated, not converged, constant, invalid, too few rows."""
        names = pd.Index([status.name.lower().replace("_", " ") for status in Status])
        return self._series(pd.Categorical.from_codes(self._status, names), "status")

    criterion = criteria.criterion_of_replicates


def warn_of_failures(fits: Fits, consequence: str = "`status` says which") -> None:
    """One warning for the whole batch, addressed to whoever called the caller."""
    messages, outcome = [], fits._outcome
    if failed := np.count_nonzero(fits._status):
        causes = [
            f"{len(labels):,} with {cause} ({listing(labels, 3)})"
            for status, cause in _CAUSES.items()
            if len(labels := fits._labels[fits._status == status])
        ]
        messages.append(f"{failed:,} of {len(fits):,} replicates failed; {consequence}. {'. '.join(causes)}.")
    if fits._method.name == "gar" and (far := outside_range(fits._model, outcome.beta, outcome.root)).any():
        messages.append(
            f"In {far.sum():,} of {len(fits):,} replicates ({listing(fits._labels[far], 3)}) the effects' "
            "variance is outside the range of validity of method='gar', so their estimates may be far off. "
            "Use method='pql', or 'laplace' if the family has a likelihood."
        )
    if messages:
        warnings.warn(" ".join(messages), ConvergenceWarning, stacklevel=3)
