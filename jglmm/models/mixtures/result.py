"""`Mixture`, the result of `jglmm.mixture`."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.design import Design
from jglmm.core.mixtures import starts
from jglmm.core.mixtures.likelihood import STATUSES
from jglmm.dialects import result_type
from jglmm.inference.mixtures import classification, prediction
from jglmm.inference.mixtures.fitted import FittedMixture, criteria, parameters, params
from jglmm.models.mixtures import simulation
from jglmm.models.wrapper import ModelResult, as_method, as_property
from jglmm.report import mixture_plots, mixture_summary
from jglmm.storage import writing


@result_type
class Mixture(ModelResult[FittedMixture]):
    """A fitted mixture. Its components are numbered from 0, in order of their mean linear predictor.

    `coef[k]`, `se[k]`, `varcorr[k]`, `ranef[k]` and `dispersion[k]` are what a `Fit` has by those names.
    """

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        model = f"{self.components} x {textwrap.shorten(self.formula, 80)!r}"
        return f"<Mixture of {model}, {self.family}, loglik {self.loglik:.4f}{state}>"

    @property
    def method(self) -> str:
        """The name of the method of estimation."""
        return self._record.setting.method

    @property
    def group(self) -> str | None:
        """The name of the column whose groups each belong to one component; None for single rows."""
        return self._record.setting.group

    @property
    def components(self) -> int:
        """The number of components."""
        return self._record.components

    @property
    def proportions(self) -> pd.Series:
        """The probability that a group belongs to each component."""
        return pd.Series(self._record.estimates.proportions, self._record.index, name="proportion", copy=True)

    def _by_column(self, values: np.ndarray) -> pd.DataFrame:
        columns = self._record.model.frame.columns
        return pd.DataFrame(values[:, : len(columns)].T, pd.Index(columns), self._record.index, copy=True)

    @property
    def coef(self) -> pd.DataFrame:
        """The fixed effects, a column a component; NaN for an aliased column."""
        return self._by_column(self._record.estimates.coef)

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors of `coef`, from the observed information in all parameters."""
        return self._by_column(self._record.estimates.errors)

    @property
    def varcorr(self) -> dict[int, dict[str, pd.DataFrame]]:
        """For each component, `{factor: covariance of its effects}`."""
        effects = self._record.model.effect_names.items()
        return {
            k: {factor: pd.DataFrame(matrix, names, names) for factor, names in effects}
            for k, matrix in enumerate(self._record.estimates.covariances)
        }

    @property
    def ranef(self) -> dict[int, dict[str, pd.DataFrame]]:
        """For each component, `{factor: the modes of its levels}` if they belonged to that component."""
        groups, effects = self._record.model.frame.groups, self._record.model.effect_names.items()
        return {
            k: {f: pd.DataFrame(modes, groups[f].levels.copy(), names, copy=True) for f, names in effects}
            for k, modes in enumerate(self._record.estimates.modes)
        }

    @property
    def dispersion(self) -> pd.Series:
        """Each component's, in the sense of `Fit.dispersion`."""
        return pd.Series(self._record.estimates.dispersion, self._record.index, name="dispersion", copy=True)

    @property
    def sigma(self) -> pd.Series:
        """Each Gaussian component's residual SD, the root of `dispersion`; NaN for other families."""
        unit = 1.0 if self._record.model.distribution.has_sigma else np.nan
        return (self.dispersion**0.5 * unit).rename("sigma")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of all `parameters`."""
        index, vcov = self.parameters.index, self._record.estimates.vcov
        return pd.DataFrame(vcov.reshape(len(index), -1), index, index.copy(), copy=True)

    @property
    def posterior(self) -> pd.DataFrame:
        """The probability of each component given the data: a row for each group, or else for each row."""
        units = self._record.setting.units.levels.copy()
        return pd.DataFrame(self._record.estimates.posterior, units, self._record.index, copy=True)

    @property
    def labels(self) -> pd.Series:
        """The most probable component, indexed as `posterior`."""
        labels = self._record.estimates.posterior.argmax(axis=1)
        return pd.Series(labels, self._record.setting.units.levels.copy(), name="component")

    @property
    def fitted(self) -> pd.Series:
        """Each row's mean, averaged over the components by its group's posterior probabilities."""
        return self.predict().rename("fitted")

    @property
    def icl(self) -> float:
        """BIC less twice the log posterior probability of `labels`."""
        return self._record.estimates.icl(self._record.setting)

    @property
    def converged(self) -> bool:
        """Whether the best start ended at a maximum, with distinct components, none empty or collapsed."""
        return self._record.estimates.converged

    @property
    def singular(self) -> bool:
        """Whether some component's covariance is on its boundary."""
        return bool(self._record.estimates.singular.any())

    @property
    def candidates(self) -> dict[int, "Mixture"]:
        """The mixture for each number of components that was fitted."""
        setting, candidates = self._record.setting, self._record.candidates
        return {k: Mixture(FittedMixture(setting, {k: each}, k)) for k, each in candidates.items()}

    @property
    def starts(self) -> pd.DataFrame:
        """How each start was made and how it ended; for "gumbel", with the working model's likelihood."""
        estimates = self._record.estimates
        index = pd.RangeIndex(len(estimates.start_status), name="start")
        columns = {
            "kind": [starts.kind(number) for number in index],
            "loglik": estimates.start_loglik,
            "iterations": estimates.start_iterations,
            "status": [STATUSES[status] for status in estimates.start_status],
        }
        return pd.DataFrame(columns, index, copy=True)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """How the best start went, what was left out, and the warnings."""
        frame, estimates = self._record.model.frame, self._record.estimates
        return {
            "status": STATUSES[estimates.status],
            "start": estimates.best_start,
            "iterations": int(estimates.start_iterations[estimates.best_start]),
            "trace": estimates.trace.copy(),
            "shortfall": estimates.shortfall,
            "acceptance": estimates.acceptance,
            "aliased": [name for name, aliased in zip(frame.columns, frame.aliased, strict=True) if aliased],
            "missing_rows": frame.n_missing,
            "zero_weight_rows": frame.n_zero_weight,
            "messages": list(estimates.messages),
        }

    @property
    def design(self) -> Design:
        """One component's model with the data, for `jglmm.core`."""
        return self._record.model.design

    # Each of these is documented where it is defined.
    loglik = as_property(FittedMixture.loglik)
    n_params = as_property(FittedMixture.n_params)
    bic = as_property(FittedMixture.bic)
    parameters = as_property(parameters)
    criteria = as_property(criteria)
    params = as_property(params)
    predict = as_method(prediction.predict)
    classify = as_method(classification.classify)
    simulate = as_method(simulation.simulate)
    summary = as_method(mixture_summary.summarise)
    plot = as_method(mixture_plots.plot)
    save = as_method(writing.save_mixture)
