"""Wald and percentile limits, and the table that any limits go into."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.runtime.batching import Outcome
from jglmm.core.solvers import LevelPrior
from jglmm.errors import ConvergenceWarning, InputError, warn
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.requests import all_parameters, all_values, choose_parameters, signed_like
from jglmm.inference.testing.hypotheses import all_coefficients
from jglmm.inference.testing.reference import t_limit
from jglmm.inference.uncertainty.information import (
    Parameter,
    prior_of,
    shape_of,
    varcorr_se,
    variance_parameters,
)
from jglmm.inference.uncertainty.term_parameters import term_parameters
from jglmm.inference.uncertainty.thresholds import threshold_se, thresholds

_SIDES = np.array([-1.0, 1.0])


def _wald_variance(kind: str, estimate: float, reach: float, least: float) -> np.ndarray:
    """The interval ± `reach`, taken to the scale of the log or of Fisher's z. On a boundary there is no
    standard error, so the boundary is one limit and the other is NaN."""
    if kind in ("log", "loading"):
        return estimate + _SIDES * reach
    if np.isclose(estimate, least, rtol=1e-9, atol=0):
        return np.array([least, np.nan])
    if kind != "cor":
        with np.errstate(over="ignore"):
            return np.maximum(estimate * np.exp(_SIDES * reach / estimate), least)
    if np.isclose(estimate, 1, rtol=1e-9, atol=0):
        return np.array([np.nan, 1.0])
    middle, half = (1 + least) / 2, (1 - least) / 2
    share = (estimate - middle) / half
    return middle + half * np.tanh(np.arctanh(share) + _SIDES * reach / half / (1 - share**2))


def wald(fit: Fitted, chosen: list[Parameter], level: float, ddf: str | None = None) -> np.ndarray:
    """The lower and upper limits, a row a parameter."""
    limits: dict[Parameter, np.ndarray] = {}
    kinds, tail = {parameter.kind for parameter in chosen}, 1 - level
    if "coef" in kinds or ddf is not None:
        table = all_coefficients(fit) if ddf is None else all_coefficients(fit, ddf)
        reach = t_limit(tail, table["df"].to_numpy()) * table["se"].to_numpy()
        fixed = table["estimate"].to_numpy()[:, None] + _SIDES * reach[:, None]
        limits |= {each: fixed[each.row] for each in chosen if each.kind == "coef"}
    normal = float(t_limit(tail, np.array(np.inf)))
    if "threshold" in kinds:
        cuts = thresholds(fit).to_numpy()[:, None] + _SIDES * normal * threshold_se(fit).to_numpy()[:, None]
        limits |= {each: cuts[each.row] for each in chosen if each.kind == "threshold"}
    if kinds - {"coef", "threshold"}:
        others, least = variance_parameters(fit.model), fit.model.distribution.least_dispersion
        floors = {each.label: each.least for each in term_parameters(fit.model)}
        for parameter, (estimate, se) in zip(others, varcorr_se(fit).to_numpy(), strict=True):
            if parameter.kind == "rho" and (series := fit.model.series) is not None:
                span = fit.model.kappa_span
                kappa, reach = fit.estimates.delta[span], _SIDES * normal * se
                limits[parameter] = series.wald(parameter.row - span.start, kappa, reach)
            elif parameter.kind == "level":
                limits[parameter] = prior_of(fit.model, parameter).limits(estimate, normal * se)
            elif parameter.kind == "shape":
                shape, free = shape_of(fit.model, parameter), fit.estimates.delta[parameter.row]
                with np.errstate(all="ignore"):
                    limits[parameter] = shape.value(free + _SIDES * normal * se / shape.slope(free))
            else:
                floor = {"cor": floors.get(parameter.label, -1.0), "dispersion": least}.get(
                    parameter.kind, 0.0
                )
                limits[parameter] = _wald_variance(parameter.kind, estimate, normal * se, floor)
    return np.array([limits[parameter] for parameter in chosen])


def percentiles(fit: Fitted, chosen: list[Parameter], level: float, outcome: Outcome) -> np.ndarray:
    """The same from the outcome of a bootstrap."""
    good = outcome.converged
    if not good.all():
        warn(
            f"{np.count_nonzero(~good):,} of {len(good):,} bootstrap replicates could not be fitted, and the "
            "intervals rest on the others. fit.bootstrap(n, seed).status says why.",
            ConvergenceWarning,
        )
    if not good.any():
        return np.full((len(chosen), 2), np.nan)
    known = all_parameters(fit.model)
    draws = signed_like(fit, all_values(fit.model, outcome.beta, outcome.root, outcome.delta))
    draws = draws[good][:, [known.index(parameter) for parameter in chosen]]
    # Where an SD is zero any correlation fits as well as another, so such a replicate counts in both tails.
    undefined = np.isnan(draws) & np.array([parameter.kind == "cor" for parameter in chosen], bool)
    floors = {each.label: each.least for each in term_parameters(fit.model)}
    ends = {-1: np.array([floors.get(parameter.label, -1.0) for parameter in chosen]), 1: np.ones(1)}
    limits = [np.quantile(np.where(undefined, ends[side], draws), 0.5 + side * level / 2, 0) for side in ends]
    table = np.column_stack(limits)
    for own, values, parameter in zip(table, draws.T, chosen, strict=True):
        if parameter.kind == "level":
            own[:] = _of_prior(prior_of(fit.model, parameter), values, level)
    return table


def _of_prior(prior: LevelPrior, draws: np.ndarray, level: float) -> list[float]:
    """A replicate without variance counts in both tails, whose ends may be infinite."""
    largest = np.finfo(float).max / 4
    ends = zip(_SIDES, np.minimum(prior.ends, largest), strict=True)
    found = [np.quantile(np.where(np.isnan(draws), end, draws), 0.5 + side * level / 2) for side, end in ends]
    return [np.inf if limit > largest**0.5 else limit for limit in found]


def limit_table(
    fit: Fitted, limits: Callable[..., np.ndarray], parameters: Any, level: float, **options: Any
) -> pd.DataFrame:
    """`limits(fit, chosen, level, **options)` for the parameters that a user names."""
    chosen = choose_parameters(fit.model, parameters)
    if not fit.converged:
        raise InputError("The fit did not converge, so it has no intervals. Its `diagnostics` say why.")
    values = limits(fit, chosen, level, **options).reshape(-1, 2)
    return pd.DataFrame(values, [parameter.label for parameter in chosen], ["lower", "upper"])
