"""`Mixture`, the result of `jglmm.mixture`."""

import dataclasses
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.covariances import covariance
from jglmm.core.design import Design, Params
from jglmm.core.mixtures import starts
from jglmm.core.mixtures.likelihood import CONVERGED, STATUSES
from jglmm.core.runtime.programs import run
from jglmm.inference.mixtures import classification, prediction
from jglmm.inference.mixtures.estimates import Estimates
from jglmm.inference.mixtures.setting import Setting
from jglmm.models.mixtures import simulation
from jglmm.report import mixture_plots, mixture_summary
from jglmm.storage import mixtures

# For each number of components that was fitted: the estimates and their warnings.
Candidates = Mapping[int, tuple[Estimates, tuple[str, ...]]]


class Mixture:
    """A fitted mixture. Its components are numbered from 0, in order of their mean linear predictor.

    `coef[k]`, `se[k]`, `varcorr[k]`, `ranef[k]` and `dispersion[k]` are what a `Fit` has by those names.
    """

    def __init__(self, setting: Setting, candidates: Candidates, chosen: int, criterion: str | None) -> None:
        self._setting, self._model, self._candidates = setting, setting.model, candidates
        self._criterion, (self._estimates, self._messages) = criterion, candidates[chosen]

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies of the dataclasses have their fields, and none of their cached properties.
        model = dataclasses.replace(self._model, frame=dataclasses.replace(self._model.frame))
        setting = dataclasses.replace(self._setting, model=model)
        return type(self), (setting, self._candidates, self.components, self._criterion)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        model = f"{self.components} × {textwrap.shorten(self.formula, 80)!r}"
        return f"<Mixture of {model}, {self.family}, loglik {self.loglik:.4f}{state}>"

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
        return self._setting.method

    @property
    def group(self) -> str | None:
        """What belongs to a component as a whole; None for single rows."""
        return self._setting.group

    @property
    def components(self) -> int:
        """The number of components."""
        return len(self._estimates.proportions)

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(self.components, name="component")

    @property
    def proportions(self) -> pd.Series:
        """The probability that a group belongs to each component."""
        return pd.Series(self._estimates.proportions, self._index, name="proportion", copy=True)

    def _by_column(self, values: np.ndarray) -> pd.DataFrame:
        columns = self._model.frame.columns
        return pd.DataFrame(values[:, : len(columns)].T, pd.Index(columns), self._index, copy=True)

    @property
    def coef(self) -> pd.DataFrame:
        """The fixed effects, a column a component; NaN for an aliased column."""
        return self._by_column(self._estimates.coef)

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.einsum("kjkj->kj", self._estimates.vcov))

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors of `coef`, from the observed information in all parameters."""
        return self._by_column(self._errors)

    @property
    def _covariances(self) -> np.ndarray:
        return self._estimates.root @ self._estimates.root.transpose(0, 2, 1)

    @property
    def varcorr(self) -> dict[int, dict[str, pd.DataFrame]]:
        """For each component, `{factor: covariance of its effects}`."""
        effects = self._model.effect_names.items()
        return {
            k: {factor: pd.DataFrame(matrix, names, names) for factor, names in effects}
            for k, matrix in enumerate(self._covariances)
        }

    @property
    def ranef(self) -> dict[int, dict[str, pd.DataFrame]]:
        """For each component, `{factor: the modes of its levels}` if they belonged to that component."""
        groups, effects = self._model.frame.groups, self._model.effect_names.items()
        return {
            k: {f: pd.DataFrame(modes, groups[f].levels.copy(), names, copy=True) for f, names in effects}
            for k, modes in enumerate(self._estimates.modes)
        }

    @property
    def dispersion(self) -> pd.Series:
        """Each component's, in the sense of `Fit.dispersion`."""
        return pd.Series(self._estimates.dispersion, self._index, name="dispersion", copy=True)

    @property
    def sigma(self) -> pd.Series:
        """Each Gaussian component's residual SD, the root of `dispersion`; NaN for other families."""
        return (self.dispersion**0.5 * (1.0 if self.family == "gaussian" else np.nan)).rename("sigma")

    @property
    def _parameter_index(self) -> pd.MultiIndex:
        names = [(k, *name) for k in range(self.components) for name in self._setting.parameter_names]
        return pd.MultiIndex.from_tuples(names, names=["component", "kind", "name"])

    @property
    def parameters(self) -> pd.DataFrame:
        """Every parameter's `estimate` and `se`, by component, kind and name.

        The kinds are coef, varcorr (variances and covariances), dispersion and proportion.
        """
        estimates, (rows, columns) = self._estimates, covariance.triangle(self._model.term_widths)
        dispersion = [estimates.dispersion] * self._model.distribution.has_dispersion
        parts = [estimates.coef, self._covariances[:, rows, columns], *dispersion, estimates.proportions]
        values = {"estimate": np.column_stack(parts).ravel(), "se": self._errors.ravel()}
        return pd.DataFrame(values, self._parameter_index)

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of all `parameters`."""
        index = self._parameter_index
        return pd.DataFrame(self._estimates.vcov.reshape(len(index), -1), index, index.copy(), copy=True)

    @property
    def posterior(self) -> pd.DataFrame:
        """The probability of each component given the data: a row for each group, or else for each row."""
        return pd.DataFrame(
            self._estimates.posterior, self._setting.units.levels.copy(), self._index, copy=True
        )

    @property
    def labels(self) -> pd.Series:
        """The most probable component, indexed as `posterior`."""
        labels = self._estimates.posterior.argmax(axis=1)
        return pd.Series(labels, self._setting.units.levels.copy(), name="component")

    @property
    def fitted(self) -> pd.Series:
        """Each row's mean, averaged over the components by its group's posterior probabilities."""
        return self.predict().rename("fitted")

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood at the estimates, exact or by quadrature whatever the method."""
        return self._estimates.loglik

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._model.rows

    @property
    def n_params(self) -> int:
        return self._setting.n_params(self.components)

    @property
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """With the number of rows as the sample size."""
        return self._estimates.bic(self._setting)

    @property
    def icl(self) -> float:
        """BIC less twice the log posterior probability of `labels`."""
        return self._estimates.icl(self._setting)

    @property
    def converged(self) -> bool:
        """Whether the best start ended at a maximum, with distinct components, none empty or collapsed."""
        return self._estimates.status == CONVERGED

    @property
    def singular(self) -> bool:
        """Whether some component's covariance is on its boundary."""
        return bool(self._estimates.singular.any())

    @property
    def candidates(self) -> dict[int, "Mixture"]:
        """The mixture for each number of components that was fitted."""
        return {k: Mixture(self._setting, {k: each}, k, None) for k, each in self._candidates.items()}

    @property
    def criteria(self) -> pd.DataFrame:
        """A row for each number of components that was fitted."""
        rows = {
            count: (m.loglik, m.n_params, m.aic, m.bic, m.icl, STATUSES[m._estimates.status])
            for count, m in self.candidates.items()
        }
        columns = ["loglik", "n_params", "aic", "bic", "icl", "status"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="components"), columns)

    @property
    def starts(self) -> pd.DataFrame:
        """How each start was made and how it ended; for "gumbel", with the working model's likelihood."""
        estimates = self._estimates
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
        frame, estimates = self._model.frame, self._estimates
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
            "messages": list(self._messages),
        }

    @property
    def design(self) -> Design:
        """One component's model with the data, for `jglmm.core`."""
        return self._model.design

    @property
    def params(self) -> Params:
        """The estimates for `jglmm.core`, with the components on the first axis."""
        estimates, widths = self._estimates, self._model.term_widths
        theta = np.array([run(covariance.to_cholesky, root, fixed=(widths,)) for root in estimates.root])
        log_dispersion = np.log(estimates.dispersion)[:, None][:, : self._model.distribution.has_dispersion]
        return Params(np.where(self._model.frame.aliased, 0.0, estimates.coef), theta, log_dispersion)

    # Each of these takes the mixture as its first argument, and is documented where it is defined.
    predict = prediction.predict
    classify = classification.classify
    simulate = simulation.simulate
    summary = mixture_summary.summarise
    plot = mixture_plots.plot
    save = mixtures.save
