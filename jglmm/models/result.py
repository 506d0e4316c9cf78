"""`Fit`, the result of `jglmm.fit`."""

import importlib
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jglmm.core.design import Design
from jglmm.dialects import result_type
from jglmm.inference import ordination
from jglmm.inference.clustered import sandwich
from jglmm.inference.diagnosis import residuals
from jglmm.inference.fitted import Fitted
from jglmm.inference.means import marginal_means
from jglmm.inference.prediction import explained, forecasts, visits
from jglmm.inference.testing import criteria, hypotheses
from jglmm.inference.uncertainty import effects, information, thresholds
from jglmm.models import simulation
from jglmm.models.batches import entry
from jglmm.models.outliers import influence, path
from jglmm.models.refitting import dropping, intervals, plotting, ratio_tests, updating, zeros
from jglmm.models.wrapper import ModelResult, as_method, as_property
from jglmm.report.summary import summary
from jglmm.storage import writing


@result_type
class Fit(ModelResult[Fitted]):
    """A fitted mixed model, as `jglmm.fit` returns it.

    Every table is a fresh copy, in the units of the data. A fit of several responses has the same members.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.varcorr["Subject"].round(1)
                   Intercept  Days
        Intercept      612.1   9.6
        Days             9.6  35.1
        >>> fit.ranef["Subject"].head(2).round(1)
             Intercept  Days
        308        2.3   9.2
        309      -40.4  -8.6
    """

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        formula = textwrap.shorten(repr(self.formula), 200)
        outcome = f"by {self.method}" if math.isnan(self.loglik) else f"loglik {self.loglik:.4f}"
        return f"<Fit {formula}, {self.family}, {self.nobs} rows, {outcome}{state}>"

    @property
    def method(self) -> str:
        """How the likelihood was computed ("exact", "laplace" or "agq"), or the name of another method."""
        return self._record.method.name

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `coef`: that of generalised least squares for a linear or linearised
        model, and otherwise from the observed information in all parameters."""
        fit = self._record
        at = fit.model.shown_columns
        return pd.DataFrame(fit.estimates.vcov, fit.names, fit.names).iloc[at, at].copy()

    @property
    def coef(self) -> pd.Series:
        """The fixed effects (under zero inflation, the conditional model's); NaN for an aliased column."""
        return self._record.coef.take(self._record.model.shown_columns)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return self._record.se.take(self._record.model.shown_columns)

    @property
    def design(self) -> Design:
        """The model and its data, for `jglmm.core`."""
        return self._record.model.design

    def update(self, formula: str | Sequence[str] | None = None, data: Any = None, **options: Any) -> "Fit":
        """Fit again with another formula, other data or other options, as R's `update` does.

        formula: a `.` stands for the same side of the old formula, as in `". ~ . - x + (1 | g)"` or
            `"log(.) ~ ."`. In a product such as `. * z` it is the fixed terms, and the others stay. With
            several responses, one formula with `.` on its left changes them all. Otherwise each formula
            changes the response that it names, or else the one in its place, and any others are left out.
        data: by default the fit's table, with any columns added since. If the model's own columns were
            changed in place, the values as fitted are used, with a warning. A loaded or unpickled fit has
            only the rows and columns that it used, and needs `data` for others.
        options: those of `jglmm.fit`, with the same meanings; None resets one to its default. The others are
            kept, except `start`, the `link` of another family, and the `nodes` or `draws` of another method.
            `env` and `parameters` add to the old ones. A nonlinear mean starts from the old estimates. A
            file does not keep `max_iter`, `tol`, `optimizer` or `missing`.

        Rows with missing values are dropped anew, so adding or removing a variable may change the rows. A
        `DataWarning` then says so, since the two likelihoods cannot be compared. `drop1` keeps the rows.

        Examples:
            >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
            >>> fit.update(". ~ . - Days", reml=False).formula
            'Reaction ~ 1 + (Days | Subject)'
        """
        # Its subclass imports this module.
        make_fit = importlib.import_module("jglmm.models.multivariate").make_fit
        return make_fit(updating.update(self._record, formula, data, options))

    # Each of these is documented where it is defined.
    reml = as_property(Fitted.reml)
    zero_coef = as_property(Fitted.zero_coef)
    zero_se = as_property(Fitted.zero_se)
    family_parameters = as_property(Fitted.family_parameters)
    threshold_se = as_property(thresholds.threshold_se)
    thresholds = as_property(thresholds.thresholds)
    varcorr = as_property(Fitted.varcorr)
    ranef = as_property(Fitted.ranef)
    loadings = as_property(ordination.loadings)
    scores = as_property(ordination.scores)
    group_coef = as_property(Fitted.group_coef)
    dispersion = as_property(Fitted.dispersion)
    sigma = as_property(Fitted.sigma)
    dispersion_coef = as_property(Fitted.dispersion_coef)
    dispersion_se = as_property(information.dispersion_se)
    correlation = as_property(Fitted.correlation)
    correlation_lag = as_property(Fitted.correlation_lag)
    ranges = as_property(Fitted.ranges)
    loglik = as_property(Fitted.loglik)
    n_params = as_property(Fitted.n_params)
    converged = as_property(Fitted.converged)
    singular = as_property(Fitted.singular)
    diagnostics = as_property(Fitted.diagnostics)
    fitted = as_property(Fitted.fitted)
    params = as_property(Fitted.params)
    ranef_sd = as_property(effects.ranef_sd)
    summary = as_method(summary)
    predict = as_method(forecasts.predict)
    residuals = as_method(residuals.residuals)
    residual_covariance = as_method(visits.residual_covariance)
    coef_table = as_method(hypotheses.coef_table)
    anova = as_method(hypotheses.anova)
    test = as_method(hypotheses.test)
    emmeans = as_method(marginal_means.emmeans)
    emtrends = as_method(marginal_means.emtrends)
    varcorr_se = as_method(information.varcorr_se)
    confint = as_method(intervals.confint)
    r2 = as_method(explained.r2)
    icc = as_method(explained.icc)
    robust_vcov = as_method(sandwich.robust_vcov)
    criterion = as_method(criteria.criterion)
    drop1 = as_method(dropping.drop1)
    dispersion_test = as_method(ratio_tests.dispersion_test)
    zero_test = as_method(zeros.zero_test)
    simulate = as_method(simulation.simulate_fit)
    bootstrap = as_method(entry.bootstrap)
    influence = as_method(influence.influence)
    outlier_path = as_method(path.outlier_path)
    plot = as_method(plotting.plot)
    save = as_method(writing.save)
