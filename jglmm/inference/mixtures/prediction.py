"""A mixture's means, for the fitted rows and for new ones."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import whole_number
from jglmm.errors import InputError
from jglmm.formula import NewRows
from jglmm.formula.tables.levels import find_levels, match_groups
from jglmm.formula.tables.table import Table, missing_rows
from jglmm.inference.mixtures.fitted import FittedMixture
from jglmm.inference.mixtures.setting import Setting
from jglmm.inference.prediction import forecasts, predictors

_NEW, _MISSING = -1, -2


def _units(setting: Setting, data: Any, rows: NewRows) -> np.ndarray:
    """Each new row's place among the fitted units."""
    if setting.group is None:
        return np.full(len(rows.index), _NEW)
    if setting.group == setting.factor:
        return rows.codes[setting.group]
    column = Table(data).column(setting.group)
    gaps = missing_rows(column)
    known, codes = np.ones(len(column), bool) if gaps is None else ~gaps, np.full(len(column), _MISSING)
    if known.any():
        codes[known] = match_groups(setting.units.levels, [find_levels(column[known], setting.group)])
    return codes


def predict(
    mixture: FittedMixture,
    data: Any = None,
    random: bool | str = True,
    scale: str = "response",
    *,
    component: int | None = None,
    offset: Any = None,
) -> pd.Series:
    """Predictions for the rows of `data`, or for the fitted rows, averaged over the components.

    random: True to use what the fit has learnt of each group: its posterior probabilities and its modes.
        A new group, like a new row in a mixture of rows, gets the proportions and effects of zero. False
        gives those to every row. "marginal" uses the proportions and averages over the effects.
    scale: "response" or "link".
    component: one component's own prediction, in place of the average.
    offset: the new rows' offset, if the mixture was given one as an array.

    A row with a missing predictor gets NaN. The response in `data` is not read: see `classify`.
    """
    setting, model, estimates = mixture.setting, mixture.model, mixture.estimates
    marginal = predictors.is_marginal(random)
    if not marginal and not isinstance(random, bool | np.bool_):
        raise InputError(f"random must be True, False or 'marginal', not {random!r}.")
    forecasts.check_scale(scale)
    if component is not None and whole_number(component, "component", 0) >= mixture.components:
        raise InputError(f"component must be from 0 to {mixture.components - 1}, not {component}.")
    factors, conditional = predictors.chosen_factors(model, random), bool(random) and not marginal
    rows, _ = forecasts.rows_to_predict(model, data, factors, offset, grouped=not marginal)

    def own(k: int) -> np.ndarray:
        modes = dict.fromkeys(factors if conditional else (), estimates.modes[k])
        eta = predictors.linear_predictor(model, estimates.coef[k], modes, rows)
        if scale == "link":
            return eta
        if marginal:
            variance = predictors.effects_variance(model, estimates.root[k], rows)
            return predictors.marginal_mean(mixture.link, eta, variance)
        return model.distribution.transform.host_mean(eta)

    if component is not None:
        return pd.Series(own(component), rows.index.copy(), name=model.frame.response_name)
    shares = estimates.proportions
    if conditional:
        table = np.vstack([estimates.posterior, np.nan * shares, shares])
        shares = table[setting.units.codes if data is None else _units(setting, data, rows)]
    means = np.column_stack([own(k) for k in range(mixture.components)])
    return pd.Series((means * shares).sum(axis=1), rows.index.copy(), name=model.frame.response_name)
