"""Residuals: those of lme4, normalised ones, and randomised quantile residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jglmm.core.estimators.interface import whole_number
from jglmm.core.runtime.programs import engine_settings
from jglmm.errors import InputError
from jglmm.inference.fitted import Fitted
from jglmm.inference.prediction import host_families
from jglmm.inference.prediction.predictors import is_marginal, random_matrix

KINDS = ("response", "pearson", "deviance", "quantile", "normalised")
_REPLICATES = 1000


def _in_units(fit: Fitted) -> bool:
    """Whether the variance is the fixed dispersion times a function of the mean."""
    family = fit.model.distribution
    return family.dispersion.proportional and not any(part.separate for part in fit.model.predictors.values())


def _classical(fit: Fitted, kind: str) -> np.ndarray:
    """A dispersion that multiplies the variance is left out, so the residuals are in its units."""
    frame, family, dispersion, mean = fit.model.frame, fit.distribution, fit.row_dispersion, fit.mean
    expected = family.expectation(mean, dispersion)
    assert frame.y is not None
    trials = 1.0 if frame.trials is None else frame.trials
    y, weights = frame.y / trials, trials * (1.0 if fit.model.precisions is None else fit.model.precisions)
    if kind == "response":
        return y - expected
    if kind == "deviance":
        half = family.half_deviance(y, mean, dispersion)
        return np.sign(y - expected) * np.sqrt(2 * weights * np.maximum(half, 0))
    with engine_settings():
        variance = family.row_variance(mean, np.asarray(dispersion), trials)
    if variance is None:
        raise InputError(
            f"Pearson residuals need the variance of {family.name!r}: Family(..., variance_function=)."
        )
    variance = np.asarray(variance) * trials / weights / (dispersion if _in_units(fit) else 1.0)
    if np.isinf(variance[np.isfinite(expected)]).all():
        raise InputError(
            f"At these estimates the {family.name} family has no finite variance, and so no Pearson "
            "residuals. Use kind='quantile'."
        )
    return np.divide(y - expected, np.sqrt(variance), out=np.zeros(len(y)), where=y != expected)


def _new_predictors(fit: Fitted, generator: np.random.Generator, count: int) -> np.ndarray:
    """(predictors, count, rows): the linear predictors with new effects for every level."""
    model = fit.model
    rows = model.own_rows(model.effect_names)
    roots = np.split(fit.estimates.root, np.cumsum(model.widths))
    eta = np.tile(np.stack([*fit.on_rows(rows, ())[0].values()])[:, None], (1, count, 1))
    for (factor, grouping), root in zip(model.frame.groups.items(), roots, strict=False):
        effects = generator.standard_normal((count, len(grouping.levels), root.shape[1])) @ root.T
        # Each row is ranked alone, so only the levels' own variances matter.
        Z = random_matrix(rows, factor) * np.sqrt(model.level_variances(factor, grouping.codes[:, None]))
        for owner in np.unique(owners := model.effect_owners[factor]):
            eta[owner] += np.einsum("rnk,nk->rn", effects[:, grouping.codes], Z * (owners == owner))
    return eta


def _simulated_share(
    fit: Fitted, generator: np.random.Generator, replicates: int, new_effects: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The range of each response's rank among its replicates, as shares. Only counts are kept."""
    model, family, y = fit.model, fit.distribution, fit.model.frame.y
    below, tied, size = np.zeros(model.rows), np.zeros(model.rows), host_families.fitted_sizes(model)
    step = max(1, 8 * host_families.BLOCK // model.rows)
    for start in range(0, replicates, step):
        count = min(step, replicates - start)
        eta = np.tile(fit.eta, (count, 1))
        if new_effects:
            eta, *further = _new_predictors(fit, generator, count)
            family = family.given(**dict(zip(list(model.predictors)[1:], further, strict=True)))
        mean = host_families.possible_mean(family, eta)
        drawn = host_families.draw(family, generator, mean, fit.row_dispersion, size)
        below += np.where(np.isnan(drawn), np.nan, drawn < y).sum(axis=0)
        tied += (drawn == y).sum(axis=0)
    return below / (replicates + 1), (below + tied + 1) / (replicates + 1)


def _quantile(fit: Fitted, n: int | None, seed: int | None, random: Any) -> np.ndarray:
    model, family, y = fit.model, fit.distribution, fit.model.frame.y
    assert y is not None
    marginal = is_marginal(random)
    if not marginal and random is not True:
        raise InputError(
            f"random must be True (given the modes) or 'marginal' (new effects), not {random!r}."
        )
    generator = np.random.default_rng(0 if seed is None else whole_number(seed, "seed", 0))
    if n is None and not marginal and family.has_cumulative:
        mean = host_families.possible_mean(family, fit.eta)
        given = mean, fit.row_dispersion, host_families.fitted_sizes(model)
        high = host_families.cumulative(family, y, *given)
        low = host_families.below(family, y, *given) if family.discrete or family.has_zeros else high
    else:
        replicates = _REPLICATES if n is None else whole_number(n, "n", 1)
        low, high = _simulated_share(fit, generator, replicates, marginal)
    return ndtri(np.clip(low + generator.random(model.rows) * (high - low), 2**-53, 1 - 2**-53))


def scaled_residuals(fit: Fitted) -> np.ndarray:
    """Pearson residuals in units of their SD."""
    with np.errstate(all="ignore"):
        pearson = _classical(fit, "pearson")
        return pearson / np.sqrt(fit.row_dispersion if _in_units(fit) else 1)


def normalised_residuals(fit: Fitted) -> np.ndarray:
    """Scaled residuals without their fitted correlation, which may be one among several responses."""
    whole, index = fit.whole or (fit, None)
    if (series := whole.model.series) is None:
        return np.concatenate([scaled_residuals(own) for own in fit.responses])
    scaled = np.concatenate([scaled_residuals(own) for own in whole.responses])
    kappa = whole.estimates.delta[whole.model.kappa_span]
    try:
        with np.errstate(all="ignore"):
            values = series.decorrelate(kappa, scaled)
    except (np.linalg.LinAlgError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise InputError(
            "The fitted covariance of the residuals is singular, so they cannot be normalised. Fit a simpler "
            "correlation, or use kind='pearson'."
        )
    return values if index is None else values[whole.model.row_spans[index]]


def residuals(
    fit: Fitted, kind: str = "response", *, random: Any = True, n: int | None = None, seed: int | None = None
) -> pd.Series:
    """Residuals for the rows used; a binomial response counts as a proportion.

    kind: "response", "pearson" or "deviance", given the modes and as lme4 defines them; or "quantile":
        Φ⁻¹(F(y)), with F the row's fitted distribution and ties broken at random. Those are near to
        standard normal under a true model of any family. Or "normalised" (also "normalized"), as in nlme:
        Pearson residuals in units of their SD, with the correlation of `correlation=` removed, so that they
        are near to uncorrelated with variance 1 if that is right. Each is then the innovation given the
        earlier times, visits or responses of its series, or the earlier rows of a known matrix. Under `cs`
        a group's first row stands for its mean, and the others for its Helmert contrasts.

    The other options are for quantile residuals.

    random: True for F given the modes, or "marginal" for F over new random effects.
    n: estimate F from this many simulated responses. By default F is exact where it has a closed form,
        and otherwise comes from 1,000.
    seed: for the ties and the simulation; 0 by default.

    Examples:
        >>> data = jglmm.datasets.load("sleepstudy")
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", data)
        >>> fit.residuals("normalised").head(3).round(2).tolist()
        [-0.16, -0.57, -1.65]
    """
    kind = "normalised" if isinstance(kind, str) and kind == "normalized" else kind
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"Unknown kind of residual {kind!r}. Choose one of: {', '.join(KINDS)}.")
    if kind == "quantile":
        values = _quantile(fit, n, seed, random)
    elif n is not None or seed is not None or random is not True:
        raise InputError(
            f"random, n and seed apply to quantile residuals, not to {kind} ones. Leave them out."
        )
    elif kind == "normalised":
        values = normalised_residuals(fit)
    else:
        values = _classical(fit, kind)
    return pd.Series(values, fit.model.frame.index.copy(), name="residual")
