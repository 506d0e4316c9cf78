"""The distribution of a new response: the family, mixed over a normal linear predictor."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jglmm.core.families.distribution import Distribution
from jglmm.inference.prediction import host_families
from jglmm.inference.prediction.predictors import normal_rule

_NODES, _REACH, _ROWS = 96, 8.0, 2048


class _Rows(NamedTuple):
    """For each row its dispersion, the mean and SD of its predictor, and its trials or precision."""

    dispersion: np.ndarray
    eta: np.ndarray
    spread: np.ndarray
    size: np.ndarray


def _variance(family: Distribution, mean: Any, dispersion: Any, size: np.ndarray) -> np.ndarray:
    return np.asarray(family.row_variance(mean, dispersion, size))


def _deviation(family: Distribution, rows: _Rows) -> np.ndarray:
    """The SD of the new response. Under the inverse link it has none, and the link is linearised."""
    dispersion, eta, spread, size = rows
    centre = host_families.possible_mean(family, eta)
    if family.transform.pole:
        return np.sqrt(_variance(family, centre, dispersion, size) + (centre**2 * spread) ** 2)
    shift, square = np.zeros((2, len(eta)))
    for z, weight in normal_rule(spread):
        mean = host_families.possible_mean(family, eta + spread * z)
        shift += weight * (mean - centre)
        square += weight * ((mean - centre) ** 2 + _variance(family, mean, dispersion, size))
    return np.sqrt(square - shift**2)


def _mixed_cumulative(family: Distribution, y: np.ndarray, rows: _Rows) -> np.ndarray:
    """P(Y ≤ y), by the trapezoid rule.

    A precise response makes the integrand a step, at the η whose mean is y. The substitution
    z = step + width·sinh(t) gathers the nodes there, however narrow it is.
    """
    dispersion, eta, spread, size = rows
    mean = np.maximum(y + 0.5, 0.5) if family.discrete else y
    if family.support == "binomial":
        mean = np.minimum(mean, size - 0.5) / size
    at = family.transform.host_predictor(mean)
    width = np.sqrt(_variance(family, mean, dispersion, size)) / np.abs(family.transform.host_slope(at))
    step = np.clip(np.nan_to_num((at - eta) / spread), -_REACH, _REACH)
    width = np.clip(np.nan_to_num(width / spread, nan=1.0), 1e-5, 1.0)
    t = np.linspace(np.arcsinh((-_REACH - step) / width), np.arcsinh((_REACH - step) / width), _NODES)
    z = step + width * np.sinh(t)
    weights = np.cosh(t) * np.exp(-0.5 * z**2)
    means = host_families.possible_mean(family, eta + spread * z)
    given = host_families.cumulative(family, y, means, dispersion, size)
    return (weights * given).sum(axis=0) / weights.sum(axis=0)


def _quantile(family: Distribution, share: float, rows: _Rows) -> np.ndarray:
    """The least y with P(Y ≤ y) ≥ share."""
    from scipy.optimize import elementwise

    def excess(u: np.ndarray, centre: np.ndarray, unit: np.ndarray, *unsettled: np.ndarray) -> np.ndarray:
        own = _Rows(*unsettled)
        found = _mixed_cumulative(family, host_families.response_at(family, u, centre, unit, own.size), own)
        # On the normal scale the function is nearly straight, so few steps find its root.
        return ndtri(np.clip(found, 1e-300, 1 - 2**-53)) - ndtri(share)

    dispersion, eta, spread, size = rows
    centre = host_families.possible_mean(family, eta)
    if family.transform.pole and family.support != "real":
        # A median without bound would be no place to start from.
        centre = np.minimum(centre, 1 / spread)
    unit = np.sqrt(_variance(family, centre, dispersion, size))
    args, tolerances = (centre, unit, *rows), {"xatol": 1e-11, "fatol": 1e-10}
    bracket = elementwise.bracket_root(excess, -0.5, 0.5, args=args, maxiter=11)
    root = elementwise.find_root(excess, bracket.bracket, args=args, tolerances=tolerances)
    y = host_families.response_at(family, root.x, centre, unit, size)
    # A link that lets the mean pass through infinity can leave more than the tail's share out there.
    y = np.where((bracket.f_bracket[1] < 0) | (y > np.sqrt(host_families.HUGE)), np.inf, y)
    if family.support == "binomial":
        return np.clip(np.ceil(y), 0, size) / size
    return np.maximum(np.ceil(y), 0) + 0.0 if family.support == "count" else y


def _sampled(
    family: Distribution, dispersion: Any, tail: float, eta: float, spread: float
) -> tuple[float, float, float]:
    """The SD and limits from one block of draws, stratified in η. Every row has the same seed, so its
    result does not depend on the others."""
    z = ndtri((np.arange(host_families.BLOCK) + 0.5) / host_families.BLOCK)
    mean = host_families.possible_mean(family, eta + spread * z)
    drawn = host_families.draw(family, np.random.default_rng(0), mean, dispersion, 1.0)
    return drawn.std(), *np.quantile(drawn, [tail, 1 - tail], method="inverted_cdf")


def new_response(
    family: Distribution,
    dispersion: Any,
    level: float,
    eta: np.ndarray,
    spread: np.ndarray,
    size: np.ndarray,
) -> np.ndarray:
    """(3, rows): the SD and the equal-tailed limits of a response whose predictor is N(η, spread²).

    `size` holds trials or Gaussian precisions. A binomial response is a proportion of its trials.
    """
    rows, tail = np.column_stack([np.broadcast_to(dispersion, eta.shape), eta, spread, size]), (1 - level) / 2
    complete = np.isfinite(rows).all(axis=1)
    distinct, place = np.unique(rows[complete], axis=0, return_inverse=True)
    found = np.empty((len(distinct), 3))
    if family.has_cumulative:
        for start in range(0, len(distinct), _ROWS):
            part = _Rows(*distinct[start : start + _ROWS].T)
            with np.errstate(all="ignore"):
                limits = [_quantile(family, share, part) for share in (tail, 1 - tail)]
                found[start : start + _ROWS] = np.column_stack([_deviation(family, part), *limits])
    else:
        for position, (own, centre, deviation, _) in enumerate(distinct):
            found[position] = _sampled(family, own, tail, centre, deviation)
    result = np.full((3, len(rows)), np.nan)
    result[:, complete] = found[place.ravel()].T
    return result


def mean_limits(family: Distribution, eta: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest possible mean for a predictor within `reach` of η."""
    with np.errstate(over="ignore", divide="ignore"):
        ends = family.transform.host_mean(np.stack([eta - reach, eta + reach]))
    lower, upper, across = ends.min(axis=0), ends.max(axis=0), np.abs(eta) < reach
    if family.transform.mirrored:
        lower[across] = 0.0
    if family.transform.pole:
        lower[across], upper[across] = -np.inf if family.support == "real" else upper[across], np.inf
    if family.support == "real":
        return lower, upper
    most = np.inf if family.support in ("count", "positive") else 1.0
    return np.clip(lower, 0, most), np.clip(upper, 0, most)
