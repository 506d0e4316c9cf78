"""The record that `Mixture` wraps, and the tables that it shares with the reports."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.covariances import covariance
from jglmm.core.design import Params
from jglmm.core.mixtures.likelihood import STATUSES
from jglmm.core.runtime.programs import run
from jglmm.inference.fitted import Described
from jglmm.inference.mixtures.estimates import Estimates
from jglmm.inference.mixtures.setting import Setting
from jglmm.specification.model import Model


@dataclass(frozen=True, eq=False)
class FittedMixture(Described):
    """The estimates for each number of components that was fitted, and the number that was chosen."""

    setting: Setting
    candidates: Mapping[int, Estimates]
    components: int
    criterion: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies of the dataclasses have their fields, and none of their cached properties.
        setting = replace(self.setting, model=replace(self.model, frame=replace(self.model.frame)))
        return type(self), (setting, self.candidates, self.components, self.criterion)

    @cached_property
    def model(self) -> Model:  # type: ignore[override]
        return self.setting.model

    @property
    def estimates(self) -> Estimates:
        return self.candidates[self.components]

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood at the estimates, exact or by quadrature whatever the method."""
        return self.estimates.loglik

    @property
    def n_params(self) -> int:
        """The number of free parameters, in all components and their proportions."""
        return self.setting.n_params(self.components)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of rows as the sample size."""
        return self.estimates.bic(self.setting)

    @property
    def index(self) -> pd.Index:
        return pd.RangeIndex(self.components, name="component")

    @property
    def log_dispersion(self) -> np.ndarray:
        return np.log(self.estimates.dispersion)[:, None][:, : self.model.distribution.has_dispersion]


def params(mixture: FittedMixture) -> Params:
    """The estimates for `jglmm.core`, with the components on the first axis."""
    model, estimates = mixture.model, mixture.estimates
    theta = [run(covariance.to_cholesky, root, fixed=(model.term_covariances,)) for root in estimates.root]
    return Params(np.where(model.frame.aliased, 0.0, estimates.coef), np.array(theta), mixture.log_dispersion)


def parameters(mixture: FittedMixture) -> pd.DataFrame:
    """Every parameter's `estimate` and `se`, by component, kind and name.

    The kinds are coef, varcorr (variances and covariances), dispersion and proportion.
    """
    estimates, (rows, columns) = mixture.estimates, covariance.triangle(mixture.model.term_widths)
    dispersion = [estimates.dispersion] * mixture.model.distribution.has_dispersion
    parts = [estimates.coef, estimates.covariances[:, rows, columns], *dispersion, estimates.proportions]
    values = {"estimate": np.column_stack(parts).ravel(), "se": estimates.errors.ravel()}
    names = [(k, *name) for k in range(mixture.components) for name in mixture.setting.parameter_names]
    return pd.DataFrame(values, pd.MultiIndex.from_tuples(names, names=["component", "kind", "name"]))


def criteria(mixture: FittedMixture) -> pd.DataFrame:
    """A row for each number of components that was fitted."""
    setting, rows = mixture.setting, []
    for count, each in mixture.candidates.items():
        size, status = setting.n_params(count), STATUSES[each.status]
        rows += [
            (each.loglik, size, 2 * size - 2 * each.loglik, each.bic(setting), each.icl(setting), status)
        ]
    columns = ["loglik", "n_params", "aic", "bic", "icl", "status"]
    table = pd.DataFrame(rows, pd.Index(list(mixture.candidates), name="components"), columns)
    if mixture.criterion == "survival":
        table["survival"] = [each.survival for each in mixture.candidates.values()]
    return table
