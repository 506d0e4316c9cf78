"""Shares of the variance of the linear predictor: R² and the intraclass correlation.

The definitions are those of Nakagawa, Johnson and Schielzeth (2017). A factor's variance is the mean
over the rows of z'Σz, which covers random slopes (Johnson 2014).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jglmm.core.estimators.interface import check_plain
from jglmm.core.families.distribution import Distribution
from jglmm.core.runtime.programs import run
from jglmm.errors import InputError
from jglmm.inference.fitted import Fitted
from jglmm.inference.prediction.predictors import chosen_factors
from jglmm.inference.prediction.quantities import expects_mean
from jglmm.inference.prediction.spread import factor_variances
from jglmm.inference.testing.reference import check_estimates


def _on_link_scale(family: Distribution, mean: Array, dispersion: Array, shapes: dict[str, Array]) -> Array:
    variance = family.given(**shapes).variance(mean, dispersion)
    if variance is None:
        raise InputError(
            f"R2 and the ICC need the variance of {family.name!r}: Family(..., variance_function=)."
        )
    return variance * jax.jvp(family.transform.predictor, (mean,), (jnp.ones_like(mean),))[1] ** 2


def _residual_variance(fit: Fitted) -> float:
    """The variance of one observation, or one trial, on the scale of the link."""
    frame, family = fit.model.frame, fit.model.family_given({}, fit.estimates.delta)
    precisions = 1.0 if fit.model.precisions is None or not family.has_precisions else fit.model.precisions
    dispersion = float(np.mean(fit.row_dispersion / precisions))
    if family.support in ("binomial", "ordinal") and family.transform.latent_variance:
        return family.variance_factor(dispersion) * family.transform.latent_variance
    if family.linear:
        return dispersion
    assert frame.y is not None
    trials = 1.0 if frame.trials is None else np.average(frame.trials, weights=frame.weights)
    mean = np.average(frame.y, weights=frame.weights) / trials
    arguments = np.full(1, mean), np.float64(dispersion), family.values or {}
    variance = float(run(_on_link_scale, *arguments, fixed=(family.unbound,))[0])
    if not math.isfinite(variance):
        raise InputError(
            f"At these estimates the {family.name} family has no finite variance to take shares of. Report "
            "`varcorr` and `family_parameters` instead."
        )
    return math.log1p(variance) if family.link == "log" else variance


def _check_definition(fit: Fitted) -> None:
    """The shares are those of one linear predictor, which must be the link of the expected response or a
    latent variable."""
    family = fit.model.distribution
    if len(family.predictors) > 1 or not (family.support == "ordinal" or expects_mean(family)):
        check_plain(
            family,
            "Nakagawa's partition of variance, behind r2 and icc,",
            "Report `varcorr`, or the squared correlation of `fitted` with the response.",
        )
    check_estimates(fit)


def _random_variances(fit: Fitted) -> tuple[dict[str, float], float]:
    """Each factor's variance, and the residual one. An intercept for each row is part of the latter."""
    model = fit.model
    residual, variances = _residual_variance(fit), {}
    for factor, variance in factor_variances(model, fit.estimates.root).items():
        variances[factor] = float(variance)
        # A binomial row of several trials is a group of them.
        single = model.frame.trials is None or (model.frame.trials == 1).all()
        if single and factor not in model.known and np.bincount(model.frame.groups[factor].codes).max() == 1:
            residual, variances[factor] = residual + variances[factor], 0.0
    return variances, residual


def r2(fit: Fitted) -> pd.Series:
    """Nakagawa's R²: `marginal` is the share of the variance that the fixed effects explain, and
    `conditional` the share that the fixed and random effects explain together.

    Shares are on the scale of the link, and leave the offset out.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.r2().round(3).to_dict()
        {'marginal': 0.279, 'conditional': 0.799}
    """
    _check_definition(fit)
    fixed = np.var(fit.model.frame.X @ np.nan_to_num(fit.estimates.beta), ddof=1)
    variances, residual = _random_variances(fit)
    explained = fixed + sum(variances.values())
    return pd.Series({"marginal": fixed, "conditional": explained}, name="r2") / (explained + residual)


def icc(fit: Fitted, factors: str | list[str] | None = None) -> float:
    """The intraclass correlation (ICC): the random effects' share of the variance that the fixed ones leave.

    factors: the grouping factors whose share is wanted; by default all.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> round(fit.icc(), 3)
        0.722
    """
    if not fit.model.effect_names:
        raise InputError(
            "A model without random terms has no intraclass correlation. Add one such as (1 | g)."
        )
    if not isinstance(factors, str | list | tuple | None):
        raise InputError(f"factors must be the name of a grouping factor or a list of them, not {factors!r}.")
    names = [factors] if isinstance(factors, str) else factors
    chosen = chosen_factors(fit.model, True if names is None else [str(name) for name in names])
    _check_definition(fit)
    variances, residual = _random_variances(fit)
    return sum(variances[factor] for factor in chosen) / (sum(variances.values()) + residual)
