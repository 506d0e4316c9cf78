"""Laplace's approximation for `family_problems`, in dense NumPy, with derivatives by differences."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from benchmarks.hard_fits.problems import COLUMNS, Problem
from benchmarks.hard_fits.referee import in_log_mean, spherical_columns
from benchmarks.hard_fits.worker import Answer

Density = Callable[[np.ndarray], np.ndarray]
_STEP = 2e-3


def _rising(a: np.ndarray, k: np.ndarray) -> np.ndarray:
    """log Γ(a + k) - log Γ(a), by Stirling's series where that would cancel."""
    far = (a + k - 0.5) * np.log1p(k / a) - k - k / (12 * a * (a + k)) + k * np.log(a)
    return np.where(a > 1e3, far, special.gammaln(a + k) - special.gammaln(a))


def _tweedie(y: np.ndarray, phi: float, power: float) -> Density:
    """The Poisson mixture of gammas is summed once, at the mean y; the rest is half the deviance."""
    # Nearer to 2 the terms lose their digits, and the density of a positive response no longer changes.
    power = min(power, 2 - 1e-7) if (y > 0).all() else power
    positive, shape = np.where(y > 0, y, 1.0), (2 - power) / (power - 1)
    rate, scale = positive ** (2 - power) / (phi * (2 - power)), phi * (power - 1) * positive ** (power - 1)
    # Terms that vary slowly are summed over a coarser grid.
    stride = np.maximum(np.floor(np.sqrt(rate * (power - 1)) / 4), 1)
    count = np.rint(rate) + stride * np.arange(-150, 151)[:, None]
    terms = stats.poisson.logpmf(count, rate) + stats.gamma.logpdf(positive, count * shape, scale=scale)
    saturated = special.logsumexp(np.where(count > 0, terms, -np.inf), axis=0) + np.log(stride)

    def density(eta: np.ndarray) -> np.ndarray:
        gap = eta - np.log(positive)
        fall = rate * (shape * np.expm1((1 - power) * gap) + np.expm1((2 - power) * gap))
        return np.where(y > 0, saturated - fall, -np.exp((2 - power) * eta) / (phi * (2 - power)))

    return density


def _ordinal(y: np.ndarray, link: str, thresholds: list[float]) -> Density:
    cuts, category = np.array([-np.inf, *thresholds, np.inf]), np.unique(y, return_inverse=True)[1]
    log_cdf = special.log_expit if link == "logit" else special.log_ndtr

    def density(eta: np.ndarray) -> np.ndarray:
        low, high = cuts[category] - eta, cuts[category + 1] - eta
        low, high = np.where(low > 0, [-high, -low], [low, high])
        return log_cdf(high) + np.log(-np.expm1(log_cdf(low) - log_cdf(high)))

    return density


def _conditional(task: Problem, answer: Answer) -> Density:
    """The rows' log-densities without inflation, as a function of the mean's predictor."""
    y, family, phi = task.data["y"].to_numpy(), task.kind.family, np.float64(answer["dispersion"])
    if family == "ordinal":
        return _ordinal(y, task.kind.link, answer["shapes"])
    if family == "tweedie":
        return _tweedie(y, phi, *answer["shapes"])
    if family == "student":
        return lambda eta: stats.t.logpdf(y, min(*answer["shapes"], 1e12), eta, np.sqrt(phi))
    if family == "betabinomial":
        rest = task.data["failures"].to_numpy()
        constant = -np.log1p(y + rest) - special.betaln(y + 1, rest + 1) - _rising(phi, y + rest)
        return lambda eta: (
            constant + _rising(phi * special.expit(eta), y) + _rising(phi * special.expit(-eta), rest)
        )
    if family == "nbinom1":
        constant = y * np.log(phi / (1 + phi)) - special.gammaln(y + 1)
        return lambda eta: constant + _rising(np.exp(eta) / phi, y) - np.exp(eta) / phi * np.log1p(phi)
    base = family.removeprefix("truncated_")

    def density(eta: np.ndarray) -> np.ndarray:
        value, zero = (in_log_mean(base, own, np.exp(eta), phi)[0] for own in (y, 0 * y))
        return value if base == family else np.where(y > 0, value - np.log(-np.expm1(zero)), -np.inf)

    return density


def _slopes(density: Density, eta: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """For (predictors, rows): each row's gradient, and minus its Hessian."""
    moves = step * np.eye(len(eta))[:, :, None]

    def gradient(eta: np.ndarray) -> np.ndarray:
        return np.array([density(eta + move) - density(eta - move) for move in moves]) / (2 * step)

    return gradient(eta), np.array([gradient(eta - move) - gradient(eta + move) for move in moves]) / (
        2 * step
    )


def _laplace(density: Density, fixed: np.ndarray, Z: np.ndarray, start: np.ndarray, step: float) -> float:
    """Z is (predictors, rows, effects)."""

    def joint(u: np.ndarray) -> float:
        return np.nan_to_num(density(fixed + Z @ u).sum() - 0.5 * u @ u, nan=-np.inf, neginf=-np.inf)

    u, settled = start, 0
    for _ in range(300 if np.isfinite(joint(u)) else 0):
        score, curvature = _slopes(density, fixed + Z @ u, step)
        slope = np.einsum("pn,pnq->q", score, Z) - u
        hessian = np.einsum("pnq,prn,rns->qs", Z, curvature, Z, optimize=True) + np.eye(len(u))
        values, vectors = linalg.eigh(hessian)
        if settled == 2:
            return joint(u) - 0.5 * np.log(values).sum()
        move, value = vectors @ (slope @ vectors / np.maximum(np.abs(values), 1e-3)), joint(u)
        settled = settled + 1 if move @ slope < 1e-8 else 0
        while not joint(u + move) > value - 1e-7:
            move /= 2
        u = u + move
    return np.nan


def _predictors(task: Problem, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
    """The fixed part of the mean's predictor and of the zeros', and their spherical columns."""
    data, kind = task.data.assign(**{"1": 1.0}), task.kind
    fixed = data[list(COLUMNS[kind.family == "ordinal" :])].to_numpy() @ np.nan_to_num(answer["beta"])
    Z = spherical_columns(task, answer)
    if not kind.zero:
        return fixed[None], Z[None]
    logit = data[["1", "z"][: len(answer["zero"])]].to_numpy() @ answer["zero"]
    own = Z[:, :0]
    if "|" in kind.zero:
        own = pd.get_dummies(data["g"]).to_numpy(float) * np.sqrt(answer["covariances"]["zero:g"])
    return np.array([fixed, logit]), linalg.block_diag(Z, own).reshape(2, len(data), -1)


def _best_mode(task: Problem, answer: Answer) -> float:
    y, conditional = task.data["y"].to_numpy(), _conditional(task, answer)

    def density(eta: np.ndarray) -> np.ndarray:
        if len(eta) == 1:
            return conditional(eta[0])
        structural = np.where(y == 0, special.log_expit(eta[1]), -np.inf)
        return np.logaddexp(structural, special.log_expit(-eta[1]) + conditional(eta[0]))

    (fixed, Z), student = _predictors(task, answer), task.kind.family == "student"
    unit, starts = np.sqrt(answer["dispersion"]) if student else 1.0, [np.zeros(Z.shape[2])]
    if student or task.kind.zero:
        # These densities are not log-concave. The second start has effects that follow the responses.
        target, weighted = (y, Z[0].T / unit**2) if student else (np.log(y + 0.5), Z[0].T * y)
        starts.append(np.linalg.solve(weighted @ Z[0] + np.eye(Z.shape[2]), weighted @ (target - fixed[0])))
    values = np.array([_laplace(density, fixed, Z, start, unit * _STEP) for start in starts])
    # Of several modes, a package is credited with the one that it found.
    gaps = np.abs(values - answer["loglik"])
    return values[0] if np.isnan(gaps).all() else values[np.nanargmin(gaps)]


def loglik(task: Problem, answer: Answer) -> float:
    """NaN if there are no estimates, or no mode is found."""
    if "beta" not in answer:
        return np.nan
    try:
        with np.errstate(all="ignore"):
            return float(_best_mode(task, answer))
    except (ValueError, KeyError, IndexError):  # estimates that are missing or not finite
        return np.nan
