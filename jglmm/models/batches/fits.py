"""`Fits`, the result of fitting one model to many responses."""

import functools
import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import LINEARISED
from jglmm.dialects import result_type
from jglmm.errors import ConvergenceWarning, warn
from jglmm.formula.tables.table import listing
from jglmm.inference import wide
from jglmm.inference.diagnosis import identification
from jglmm.inference.diagnosis.linearised import outside_range
from jglmm.inference.replicates import Replicates, Status
from jglmm.inference.testing import criteria
from jglmm.inference.uncertainty.thresholds import threshold_names, threshold_values
from jglmm.models.batches.gaps import undetermined_by_gaps
from jglmm.models.batches.many_responses import Responses
from jglmm.models.batches.rotated import RotatedDesign
from jglmm.models.batches.single import position_of, single_fit
from jglmm.models.batches.testing import WaldTests
from jglmm.models.wrapper import Result, as_method
from jglmm.specification.places import ranges_of
from jglmm.specification.stacked import StackedModel

_CAUSES = {
    Status.SEPARATED: "separation, so some coefficients have no finite estimate",
    Status.NOT_CONVERGED: "no convergence; raise max_iter, or simplify the model",
    Status.CONSTANT: "a constant response",
    Status.INVALID: "a value that is not finite, or that the family, a term or a weight does not admit",
    Status.TOO_FEW_ROWS: "too few rows or levels left without the missing values",
    Status.REFUSED: "a table that jglmm.fit refuses",
    Status.OTHER_COLUMNS: "levels or times whose estimates do not compare with the others'; use jglmm.fit",
    Status.ALIASED: "a varying column that is constant, or that the other columns determine",
}


@result_type
class Fits(Result[Replicates]):
    """One model fitted to many responses, as `fit_many` and `Fit.bootstrap` return it.

    Every member is a fresh copy with the replicates along its first axis. `len(fits)` counts them, and
    `fits[key]` is one of them as a whole `Fit`, by label or position. A replicate that is not `converged` has
    NaN for all its estimates.
    """

    def __len__(self) -> int:
        return len(self._record.labels)

    def _fit(self, position: int) -> Any:
        fit = single_fit(self._record, position)
        for message in fit.messages:
            warn(message, ConvergenceWarning)
        # A `Fit` has a bootstrap, so its module imports this one, and is looked up late.
        return importlib.import_module("jglmm.models.multivariate").make_fit(fit)

    def __getitem__(self, key: Any) -> Any:
        """One replicate as a whole `Fit`, with the batch's estimates; an error if it has none.

        key: a label, or a position, which may be negative. If the labels are whole numbers other than 0, 1,
            2 and so on, a number is a label.
        """
        return self._fit(position_of(self._record, key))

    def __iter__(self) -> Iterator[Any]:
        return map(self._fit, range(len(self)))

    def __reversed__(self) -> Iterator[Any]:
        return map(self._fit, reversed(range(len(self))))

    def __repr__(self) -> str:
        counts = {**self.status.value_counts(sort=False), "singular": self._record.outcome.singular.sum()}
        states = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        model = self._record.model
        return f"<Fits {model.formula!r}, {model.distribution.name}, {len(self):,} replicates: {states}>"

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self._record.outcome.vcov, 0, 1, 2))

    def _shown(self, values: np.ndarray) -> pd.DataFrame:
        model = self._record.model
        return self._record.table(values, model.frame.columns).take(model.shown_columns, axis=1)

    def _of_zeros(self, values: np.ndarray) -> pd.DataFrame:
        model = self._record.model
        if (zero := model.predictors.get("zero")) is None or not zero.separate:
            return self._record.table(values[:, :0], [])
        return self._record.table(values[:, model.column_spans["zero"]], zero.frame.columns)

    @property
    def coef(self) -> pd.DataFrame:
        """As `Fit.coef`, a row a replicate; NaN for a column that its rows do not identify."""
        return self._shown(self._record.outcome.beta)

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors of `coef`."""
        return self._shown(self._errors)

    @property
    def vcov(self) -> np.ndarray:
        """The covariances of `coef`, as (replicates, columns, columns)."""
        at = self._record.model.shown_columns
        return self._record.outcome.vcov[:, at[:, None], at]

    @property
    def zero_coef(self) -> pd.DataFrame:
        """As `Fit.zero_coef`, a row a replicate. Where there are no excess zeros it runs far below zero."""
        return self._of_zeros(self._record.outcome.beta)

    @property
    def zero_se(self) -> pd.DataFrame:
        """The standard errors of `zero_coef`."""
        return self._of_zeros(self._errors)

    @property
    def family_parameters(self) -> pd.DataFrame:
        """As `Fit.family_parameters`, a row a replicate."""
        model, delta = self._record.model, self._record.outcome.delta
        values = {} if model.has_thresholds else model.family_given({}, delta.T).shape_values()
        return pd.DataFrame(values, self._record.labels.copy(), dtype=float)

    @property
    def thresholds(self) -> pd.DataFrame:
        """As `Fit.thresholds`, a row a replicate."""
        fits, model = self._record, self._record.model
        values = threshold_values(model, fits.outcome.beta, fits.outcome.delta)
        return fits.table(values, threshold_names(model))

    @property
    def varcorr(self) -> dict[str, np.ndarray]:
        """The variance components: `{grouping factor: array (replicates, k, k)}`, labelled by `effects`."""
        return wide.matrices(self._record.model, self._record.outcome.root, self._record.outcome.delta)

    @property
    def effects(self) -> dict[str, list[str]]:
        """For each factor, the names of the rows and columns of `varcorr`."""
        return wide.effect_names(self._record.model)

    @property
    def dispersion(self) -> Any:
        """As `Fit.dispersion`, with a column a response if there are several. Under a dispersion formula
        it is the geometric mean over the rows."""
        model, outcome = self._record.model, self._record.outcome
        if not isinstance(model, StackedModel):
            return self._record.series(outcome.dispersion, "dispersion")
        own, columns = model.log_dispersion, {}
        for name, at in zip(model.names, model.row_spans, strict=True):
            logs = 0.0 if own is None else own.known[at].mean() + outcome.delta @ own.X[at].mean(axis=0)
            columns[name] = np.where(outcome.converged, np.exp(logs), np.nan)
        return pd.DataFrame(columns, self._record.labels.copy())

    @property
    def sigma(self) -> Any:
        """The root of `dispersion` for a Gaussian response; NaN for other families."""
        gaussian = [1.0 if part.distribution.has_sigma else np.nan for part in self._record.model.parts]
        sigma = self.dispersion**0.5
        return sigma * gaussian if len(gaussian) > 1 else (sigma * gaussian[0]).rename("sigma")

    @property
    def dispersion_coef(self) -> pd.DataFrame:
        """As `Fit.dispersion_coef`, a row a replicate."""
        names = self._record.model.dispersion_names
        return self._record.table(self._record.outcome.delta[:, : len(names)], names)

    @property
    def correlation(self) -> Any:
        """As `Fit.correlation`; with a column a parameter if the correlation has several."""
        fits, series = self._record, self._record.model.series
        if series is None or not series.count:
            return fits.series(np.nan, "correlation")
        values = series.values(fits.outcome.delta[:, fits.model.kappa_span])
        if series.labels == ["correlation"]:
            return fits.series(values[:, 0], "correlation")
        return pd.DataFrame(values, fits.labels.copy(), series.labels)

    @property
    def ranges(self) -> pd.DataFrame:
        """As `Fit.ranges`, a row a replicate."""
        fits = self._record
        found = ranges_of(fits.model, fits.outcome.root, fits.outcome.delta)
        return fits.table(np.reshape([*found.values()], (len(found), len(self))).T, [*found])

    @property
    def correlation_lag(self) -> pd.Series:
        """As `Fit.correlation_lag`. All replicates have the same, so their correlations can be compared."""
        series = self._record.model.series
        return self._record.series(np.nan if series is None else series.reported_lag, "correlation_lag")

    @property
    def loglik(self) -> pd.Series:
        """The maximised log-likelihoods with all constants; the restricted ones for REML fits."""
        return self._record.series(self._record.outcome.loglik, "loglik")

    @property
    def nobs(self) -> pd.Series:
        """The number of rows that each replicate has a value for."""
        return self._record.series(self._record.nobs, "nobs")

    @property
    def converged(self) -> pd.Series:
        """Whether the Newton decrement reached its goal. As for a `Fit`, it also does under separation."""
        return self._record.series(self._record.outcome.converged, "converged")

    @property
    def singular(self) -> pd.Series:
        """Whether each fit is singular, as `Fit.singular` says."""
        return self._record.series(self._record.outcome.singular, "singular")

    @property
    def status(self) -> pd.Series:
        """How each replicate ended. Only the first two kinds have estimates.

        values:
            "converged": also when the fit is singular.
            "separated": some coefficients have no finite estimate, and are those of the last step.
            "not converged": `max_iter` was reached, or no step improved the likelihood.
            "constant": the response does not vary.
            "invalid": a value is infinite or outside its domain, or a weight is negative.
            "too few rows": the missing values leave too few rows or levels.
            "aliased": a varying column is constant, or the other columns determine it.
            "refused": `jglmm.fit` refuses this one of a list of tables, and the warning says why.
            "other columns": this table's estimates do not compare with the others', as with a stray level.
        """
        names = pd.Index([status.name.lower().replace("_", " ") for status in Status])
        return self._record.series(pd.Categorical.from_codes(self._record.status, names), "status")

    criterion = as_method(criteria.criterion_of_replicates)

    @functools.cached_property
    def _tests(self) -> WaldTests:
        return WaldTests(self._record)

    def coef_table(
        self, ddf: str = "satterthwaite", *, adjust: str = "none", progress: bool | None = None
    ) -> pd.DataFrame:
        """`Fit.coef_table` for every replicate, indexed by the replicate and the coefficient.

        adjust: "fdr" (Benjamini and Hochberg), "holm" or "bonferroni" adds a column `p_adjusted`. Each
            coefficient's tests across the replicates are one family. One that is NaN does not count.
        progress: as for `fit_many`. The degrees of freedom are computed at the first call, which reads the
            replicates' data again.
        """
        return self._tests.coef_table(ddf, adjust, progress)

    def anova(
        self, type: int = 3, ddf: str = "satterthwaite", *, adjust: str = "none", progress: bool | None = None
    ) -> pd.DataFrame:
        """`Fit.anova` for every replicate, indexed by the replicate and the term. `adjust` and `progress` are
        those of `coef_table`."""
        return self._tests.anova(type, ddf, adjust, progress)

    def test(
        self,
        contrast: Any,
        *,
        rhs: Any = None,
        ddf: str = "satterthwaite",
        joint: bool = True,
        adjust: str = "none",
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """`Fit.test` for every replicate, indexed by the replicate and the contrast. It is NaN for a
        replicate that cannot estimate it. `adjust` and `progress` are those of `coef_table`."""
        return self._tests.test(contrast, rhs, joint, ddf, adjust, progress)


def warn_of_failures(
    fits: Replicates,
    consequence: str = "`status` says which",
    responses: Responses | None = None,
    remark: str = "",
) -> None:
    """One warning for the whole batch. `responses` are the user's, which may have gaps."""
    messages = identification.messages(fits.model, linearised=fits.method.name in LINEARISED)
    outcome, count = fits.outcome, len(fits.labels)
    if responses is not None and not messages:
        messages = undetermined_by_gaps(fits)
    if failed := np.count_nonzero(fits.status):
        causes = [
            f"{len(labels):,} with {cause} ({listing(labels, 3)})"
            for status, cause in _CAUSES.items()
            if len(labels := fits.labels[fits.status == status])
        ]
        messages.append(f"{failed:,} of {count:,} replicates failed; {consequence}. {'. '.join(causes)}.")
    if isinstance(fits.source, RotatedDesign) and len(at := fits.source.vanished(fits)):
        messages.append(
            f"In {len(at):,} of {count:,} replicates ({listing(fits.labels[at], 3)}) the residual variance "
            "runs to zero, so the heritability is 1, and standard errors and tests may be far off."
        )
    messages += [*fits.doubts, *[remark] * bool(remark)]
    if fits.method.name == "gar" and (far := outside_range(fits.model, outcome.beta, outcome.root)).any():
        messages.append(
            f"In {far.sum():,} of {count:,} replicates ({listing(fits.labels[far], 3)}) the effects' "
            "variance is outside the range of validity of method='gar', so their estimates may be far off. "
            "Use method='pql', or 'laplace' if the family has a likelihood."
        )
    if messages:
        warn(" ".join(messages), ConvergenceWarning)
