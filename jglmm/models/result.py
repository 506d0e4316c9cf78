"""`Fit`, the result of `jglmm.fit`."""

import dataclasses
import math
import textwrap
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.covariances import covariance
from jglmm.core.design import Design, Params
from jglmm.core.estimators.methods import Method
from jglmm.core.families.links import HOST_MEANS
from jglmm.core.runtime.programs import run
from jglmm.inference.diagnosis import residuals
from jglmm.inference.estimates import Estimates, covariances
from jglmm.inference.intervals import confint
from jglmm.inference.prediction import explained, forecasts, predictors
from jglmm.inference.testing import criteria, hypotheses, marginal_means
from jglmm.inference.uncertainty import effects, information, robust
from jglmm.models import comparison, outliers, simulation
from jglmm.models.batches import entry
from jglmm.report import plots
from jglmm.report.summary import Summary, summarise
from jglmm.specification.model import Model
from jglmm.storage import writing


class Fit:
    """A fitted model, as `jglmm.fit` returns it. Every table is a fresh copy, in the user's units."""

    # For one response's share of a multivariate fit: that fit, and the response's position.
    _whole: tuple[Any, int] | None = None

    def __init__(self, model: Model, method: Method, estimates: Estimates, messages: Sequence[str]) -> None:
        self._model, self._method, self._estimates, self._messages = model, method, estimates, tuple(messages)

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies of the dataclasses have their fields, and none of their cached properties.
        model = dataclasses.replace(self._model, frame=dataclasses.replace(self._model.frame))
        return type(self), (model, self._method, self._estimates, self._messages)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        formula = textwrap.shorten(repr(self.formula), 200)
        outcome = f"by {self.method}" if math.isnan(self.loglik) else f"loglik {self.loglik:.4f}"
        return f"<Fit {formula}, {self.family}, {self.nobs} rows, {outcome}{state}>"

    @property
    def formula(self) -> str:
        return self._model.frame.coding.formula

    @property
    def family(self) -> str:
        return self._model.distribution.name

    @property
    def link(self) -> str:
        return self._model.distribution.link

    @property
    def method(self) -> str:
        """How the likelihood was computed ("exact", "laplace" or "agq"), or the name of another method."""
        return self._method.name

    @property
    def reml(self) -> bool:
        return self._method.reml

    @property
    def _responses(self) -> list["Fit"]:
        """Each response's share of the fit."""
        return [self]

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self._model.frame.columns)

    @property
    def coef(self) -> pd.Series:
        """The fixed effects; NaN for an aliased column."""
        return pd.Series(self._estimates.beta, self._names.copy(), name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(np.sqrt(np.diag(self._estimates.vcov)), self._names.copy(), name="se")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of `coef`: that of GLS for a linear model, else from the exact Hessian."""
        return pd.DataFrame(self._estimates.vcov, self._names.copy(), self._names.copy(), copy=True)

    @property
    def varcorr(self) -> dict[str, pd.DataFrame]:
        """For each factor, the covariance of its effects."""
        names, matrices = self._model.effect_names, covariances(self._model, self._estimates.root)
        return {
            factor: pd.DataFrame(matrix, names[factor], names[factor]) for factor, matrix in matrices.items()
        }

    def _by_level(self, values: dict[str, np.ndarray]) -> dict[str, pd.DataFrame]:
        groups, names = self._model.frame.groups, self._model.effect_names
        return {f: pd.DataFrame(v, groups[f].levels.copy(), names[f], copy=True) for f, v in values.items()}

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each factor, the conditional modes: a row a level."""
        return self._by_level(self._estimates.modes)

    @cached_property
    def _mode_covariances(self) -> dict[str, np.ndarray]:
        return effects.conditional_covariances(self)

    @property
    def ranef_sd(self) -> dict[str, pd.DataFrame]:
        """The conditional SDs of `ranef`, with the parameters taken as known."""
        variances = {
            factor: np.diagonal(blocks, 0, 1, 2) for factor, blocks in self._mode_covariances.items()
        }
        return self._by_level(
            {factor: np.sqrt(np.maximum(values, 0)) for factor, values in variances.items()}
        )

    @cached_property
    def _dispersion(self) -> Any:
        """A number, or an array with one for each row."""
        model, estimates = self._model, self._estimates
        return (
            model.dispersion_at(estimates.delta) if model.log_dispersion is not None else estimates.dispersion
        )

    @property
    def dispersion(self) -> Any:
        """Gaussian σ², gamma or quasi φ, negbin θ, genpoisson φ or beta's precision; 1 for a family without
        one. Under a dispersion formula it is a Series, with a value for each row used."""
        given = self._model.dispersion
        if given is None or isinstance(given, float):
            return self._estimates.dispersion if given is None else given
        return pd.Series(self._dispersion, self._model.frame.index.copy(), name="dispersion", copy=True)

    @property
    def sigma(self) -> Any:
        """The residual SD of a Gaussian model, the root of `dispersion`; NaN for other families."""
        sigma = self.dispersion**0.5 if self.family == "gaussian" else math.nan
        return sigma.rename("sigma") if isinstance(sigma, pd.Series) else sigma

    @property
    def dispersion_coef(self) -> pd.Series:
        """The coefficients of the log dispersion, without aliased ones; empty if it is not estimated."""
        return pd.Series(
            self._estimates.delta[: self._model.dispersions],
            self._model.dispersion_names,
            name="dispersion_coef",
            copy=True,
        )

    @property
    def correlation(self) -> float:
        """The residuals' correlation, for AR(1) at a lag of 1; NaN without `correlation=`."""
        series = self._model.series
        return math.nan if series is None else float(series.rho(self._estimates.delta[-1]))

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood with all constants; the restricted one if `reml`. NaN for a
        method that has no likelihood."""
        return self._estimates.loglik

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._model.rows

    @property
    def n_params(self) -> int:
        """The number of coefficients that are not aliased, and of variance parameters of all kinds."""
        model = self._model
        return len(model.frame.basis) + covariance.count(model.term_widths) + model.delta_size

    @property
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * self.n_params - 2 * self.loglik

    @property
    def converged(self) -> bool:
        """Whether the Newton decrement reached its goal."""
        return self._estimates.converged

    @property
    def singular(self) -> bool:
        """Whether a covariance is on its boundary: a variance of zero, or perfectly correlated effects."""
        return self._estimates.singular

    @property
    def diagnostics(self) -> dict[str, Any]:
        """How the fit went: its solver, steps, squared Newton decrement, left-out parts and warnings;
        then whatever figures its method adds."""
        frame, estimates = self._model.frame, self._estimates
        return {
            "solver": estimates.solver,
            "iterations": estimates.iterations,
            "decrement": estimates.decrement,
            "loglik_error": estimates.error,
            "aliased": [name for name, aliased in zip(frame.columns, frame.aliased, strict=True) if aliased],
            "missing_rows": frame.n_missing,
            "zero_weight_rows": frame.n_zero_weight,
            "messages": list(self._messages),
            **{name: value.item() for name, value in estimates.details.items() if not value.ndim},
        }

    @cached_property
    def _eta(self) -> np.ndarray:
        rows = predictors.fitted_rows(self._model, self._model.effect_names)
        return predictors.linear_predictor(self._model, self._estimates.beta, self._estimates.modes, rows)

    @property
    def fitted(self) -> pd.Series:
        """The means given the modes, for the rows used; probabilities for a binomial model."""
        return pd.Series(HOST_MEANS[self.link](self._eta), self._model.frame.index.copy(), name="fitted")

    @cached_property
    def _path(self) -> pd.Series:
        from jglmm.models.retracing import optimiser_path  # That module makes fits, so it imports this one.

        return optimiser_path(self)

    def summary(self) -> Summary:
        """The fit as a page of text; a notebook shows it as HTML."""
        return summarise(self)

    @property
    def design(self) -> Design:
        """The model and its data, for `jglmm.core`."""
        return self._model.design

    @property
    def params(self) -> Params:
        """The estimates, for `jglmm.core`."""
        estimates = self._estimates
        theta = run(covariance.to_cholesky, estimates.root, fixed=(self._model.term_widths,))
        gamma, kappa = np.split(estimates.delta.copy(), [self._model.dispersions])
        return Params(
            np.where(self._model.frame.aliased, 0.0, estimates.beta), np.append(theta, kappa), gamma
        )

    # Each of these takes the fit as its first argument, and is documented where it is defined.
    predict = forecasts.predict
    residuals = residuals.residuals
    coef_table = hypotheses.coef_table
    anova = hypotheses.anova
    test = hypotheses.test
    emmeans = marginal_means.emmeans
    varcorr_se = information.varcorr_se
    confint = confint.confint
    r2 = explained.r2
    icc = explained.icc
    robust_vcov = robust.robust_vcov
    criterion = criteria.criterion
    dispersion_test = comparison.dispersion_test
    simulate = simulation.simulate_fit
    bootstrap = entry.bootstrap
    influence = outliers.influence
    outlier_path = outliers.outlier_path
    plot = plots.plot
    save = writing.save
