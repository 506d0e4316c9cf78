"""A coded table as a target with a flat prior, and the coordinates that it uses."""

from typing import Any

import numpy as np
from scipy import special

from jglmm.core.bayesian.target import Target
from jglmm.core.families.distribution import Distribution
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.specification.dispersion import is_number


def _held(family: Distribution, dispersion: Any) -> float:
    if dispersion is None:
        return 1.0
    if not family.has_dispersion:
        raise InputError(f"The {family.name} family has no dispersion. Leave `dispersion` out.")
    if not is_number(dispersion) or dispersion <= 0 or dispersion < family.least_dispersion:
        raise InputError(
            f"dispersion must be a number above {family.least_dispersion:g}, at which it is held, not "
            f"{dispersion!r}. Leave it out to have it integrated with the coefficients."
        )
    return float(dispersion)


def typical_predictor(target: Target) -> float:
    """The intercept that gives the rows about their pooled mean."""
    family, weights, y = target.distribution, target.weights, target.y
    mean = weights @ y / (weights.sum() if target.trials is None else weights @ target.trials)
    if family.transform.reach == "unit":
        mean = np.clip(mean, 1e-9, 1 - 1e-9)
    elif family.link != "identity" and (mean == 0 or (mean < 0 and not family.transform.pole)):
        mean = np.abs(y).mean()
    if family.link == "log":
        return float(np.log(mean) - special.logsumexp(target.offset, b=weights / weights.sum()))
    return float(family.transform.host_predictor(mean) - np.average(target.offset, weights=weights))


def predictor_unit(target: Target) -> float:
    """The size of a large change of η: 1 on the scale of a log or a probability."""
    family, y = target.distribution, target.y / (1 if target.trials is None else target.trials)
    if family.link == "identity":
        return float(y.std())
    return 1.0 if family.steep else float(family.transform.host_predictor(np.abs(y).mean()))


def whitened(frame: Frame, X: np.ndarray, free: bool) -> np.ndarray:
    """Coded rows (m, columns) as (m, size) rows whose products with a target's x are their predictors."""
    return np.pad(X[:, ~frame.aliased] @ frame.basis, ((0, 0), (int(free), 0)))


def likelihood(frame: Frame, family: Distribution, dispersion: Any) -> Target:
    """It starts from the coefficients that come nearest to the pooled mean in every row."""
    held, free = np.float64(_held(family, dispersion)), family.has_dispersion and dispersion is None
    X, count = whitened(frame, frame.X, free).T, len(frame.index)
    if not (size := len(X)):
        raise InputError("The model has no parameter, so it has no posterior. Add a term to the formula.")
    weights = np.ones(count) if frame.weights is None else frame.weights
    offset = np.zeros(count) if frame.offset is None else frame.offset
    start, scale = np.zeros(size), np.ones(size)
    target = Target(
        y=frame.y,
        weights=weights,
        observed=weights,
        offset=offset,
        trials=frame.trials,
        X=X,
        root=np.zeros((size, size)),
        centre=np.zeros(size),
        start=start,
        scale=scale,
        held=held,
        distribution=family,
        free=free,
    )
    start += typical_predictor(target) * X.mean(axis=1)
    scale[int(free) :] = predictor_unit(target)
    return target
