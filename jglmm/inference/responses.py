"""The members of a multivariate fit that work a response at a time, and join the results."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.estimators.interface import whole_number
from jglmm.errors import InputError
from jglmm.inference.diagnosis.residuals import residuals as residuals_of_one
from jglmm.inference.fitted import Fitted, joined
from jglmm.inference.means import marginal_means
from jglmm.inference.means.grid import Variables
from jglmm.inference.prediction import explained, forecasts, predictors
from jglmm.inference.testing import hypotheses
from jglmm.specification.responses import for_each


def _where_possible(fit: Fitted, applies: Callable[[Fitted], bool]) -> dict[str, Fitted]:
    """The responses that something applies to; if there is none, all, so that the first one says why."""
    return {name: view for name, view in fit.views.items() if applies(view)} or fit.views


def predict(
    fit: Fitted,
    data: Any = None,
    random: Any = True,
    scale: str = "response",
    interval: str | None = None,
    level: float = 0.95,
    *,
    parameter: str | None = None,
    offset: Any = None,
    weights: Any = None,
    trials: Any = None,
) -> Any:
    """As for one response, with an index of the response and the row: `fit.predict(data)["y"]` is y's.

    A group's effects on one response are informed by its rows of all of them, so a group can be predicted
    on a response that it was never observed on. `offset`, `weights` and `trials` may be lists or dicts with
    an entry a response.
    """
    names, results = list(fit.views), {}
    factors = predictors.chosen_factors(fit.model, random)
    takers: dict[str, Callable[[Any], bool]] = {
        "offset": lambda model: model.frame.coding.offset_argument is not False,
        "weights": lambda model: model.distribution.has_precisions,
        "trials": lambda model: model.distribution.support == "binomial",
    }
    options = {"parameter": [parameter] * len(names)}
    for option, value in {"offset": offset, "weights": weights, "trials": trials}.items():
        own, takes = for_each(value, names, option), [takers[option](part) for part in fit.model.parts]
        shared = all(entry is value for entry in own) and any(takes)
        options[option] = [
            entry if taken or not shared else None for entry, taken in zip(own, takes, strict=True)
        ]
    for index, (name, view) in enumerate(fit.views.items()):
        used = (
            random if predictors.is_marginal(random) else [f for f in factors if f in view.model.effect_names]
        )
        results[name] = forecasts.predict(
            view, data, used, scale, interval, level, **{key: own[index] for key, own in options.items()}
        )
    return joined(results)


def residuals(
    fit: Fitted,
    kind: str = "response",
    *,
    random: Any = True,
    n: int | None = None,
    seed: int | None = None,
) -> pd.Series:
    """As for one response, indexed by the response and the row."""
    seeds: Any = [seed] * len(fit.views)
    if isinstance(kind, str) and kind == "quantile":
        # With one seed, the responses of a row would have their ties broken alike, and look correlated.
        first = len(seeds) * whole_number(0 if seed is None else seed, "seed", 0)
        seeds = range(first, first + len(seeds))
    views = zip(fit.views.items(), seeds, strict=True)
    return joined(
        {name: residuals_of_one(view, kind, random=random, n=n, seed=own) for (name, view), own in views}
    )


def anova(fit: Fitted, type: int = 3, ddf: str = "satterthwaite", *, cluster: Any = None) -> pd.DataFrame:
    """As for one response, with a row for each response and term."""
    tables = [
        hypotheses.anova(view, type, ddf, cluster=cluster).add_prefix(f"{name}:", axis=0)
        for name, view in fit.views.items()
    ]
    return pd.concat([table for table in tables if len(table)] or tables)


def _with_variables(fit: Fitted, factors: Any, *others: Any) -> dict[str, Fitted]:
    wanted = {str(name) for name in (*(factors if isinstance(factors, list | tuple) else [factors]), *others)}
    return _where_possible(fit, lambda view: all(map(Variables(view.model.frame).find, wanted)))


def emmeans(
    fit: Fitted, factors: str | Sequence[str], pairwise: bool = False, **options: Any
) -> pd.DataFrame:
    """As for one response, for each response whose formula has these factors."""
    views = _with_variables(fit, factors).items()
    return joined({name: marginal_means.emmeans(view, factors, pairwise, **options) for name, view in views})


def emtrends(
    fit: Fitted, factors: str | Sequence[str], variable: str, pairwise: bool = False, **options: Any
) -> pd.DataFrame:
    """As for one response, for each response whose formula has these factors and this variable."""
    views, arguments = _with_variables(fit, factors, variable).items(), (factors, variable, pairwise)
    return joined({name: marginal_means.emtrends(view, *arguments, **options) for name, view in views})


def r2(fit: Fitted) -> pd.DataFrame:
    """As for one response, with a row a response."""
    found = {name: explained.r2(view) for name, view in fit.views.items()}
    return pd.DataFrame(found).T.rename_axis("response")


def icc(fit: Fitted, factors: str | list[str] | None = None) -> pd.Series:
    """As for one response, for each response that has these factors."""
    wanted = set() if factors is None else {str(name) for name in np.ravel(factors)}
    views = _where_possible(fit, lambda view: bool(view.varcorr) and wanted <= view.varcorr.keys())
    found = {name: explained.icc(view, factors) for name, view in views.items()}
    return pd.Series(found, name="icc").rename_axis("response")


def dispersion_test(fit: Fitted, *_: Any, **__: Any) -> pd.Series:
    """Not available for several responses."""
    raise InputError("dispersion_test is for one response. Fit the other family too, and use jglmm.compare.")
