"""One log-likelihood for every package's estimates, in dense NumPy that shares no code with any of them.

It is exact for a linear model, restricted if that was asked for; otherwise it is Laplace's approximation
with the observed curvature.
"""

import numpy as np
import pandas as pd
from scipy import linalg, special

from benchmarks.hard_fits.problems import COLUMNS, Kind, Problem
from benchmarks.hard_fits.worker import Answer

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


def _binomial(link: str, y: np.ndarray, failures: np.ndarray, eta: np.ndarray) -> Rows:
    def success(eta: np.ndarray) -> np.ndarray:
        if link == "logit":
            tail = special.expit(-eta)
            return np.array([special.log_expit(eta), tail, tail * special.expit(eta)])
        if link == "probit":
            ratio = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
            return np.array([special.log_ndtr(eta), ratio, ratio * (ratio + eta)])
        rate = np.exp(np.clip(eta, -600, 6))
        ratio = rate / np.expm1(rate)
        return np.array([np.log(-np.expm1(-rate)), ratio, ratio * (ratio + rate - 1)])

    failure = np.exp(np.minimum(eta, 600)) * [[-1], [-1], [1]]
    if link != "cloglog":
        failure = success(-eta) * [[1], [-1], [1]]
    value, score, curvature = y * success(eta) + failures * failure
    return value - np.log1p(y + failures) - special.betaln(y + 1, failures + 1), score, curvature


def _beta(y: np.ndarray, eta: np.ndarray, phi: float) -> Rows:
    a, b = phi * special.expit(eta), phi * special.expit(-eta)
    rate = a * b / phi
    score = rate * (special.logit(y) - special.digamma(a) + special.digamma(b))
    curvature = rate**2 * (special.zeta(2, a) + special.zeta(2, b)) - score * (b - a) / phi
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b), score, curvature


def _poisson(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """As the fall from the saturated value, which keeps its digits for huge counts."""
    fall = np.where(y > 0, special.xlog1py(y, (mean - y) / y), 0) - (mean - y)
    fall = np.where(mean < 0.5 * y, special.xlogy(y, mean / y) - (mean - y), fall)
    return fall + (special.xlogy(y, y) - y - special.gammaln(y + 1))


def in_log_mean(family: str, y: np.ndarray, mean: np.ndarray, phi: float) -> Rows:
    if family == "gaussian":
        value = -0.5 * (np.log(2 * np.pi * phi) + (y - mean) ** 2 / phi)
        return value, mean * (y - mean) / phi, mean * (2 * mean - y) / phi
    if family == "poisson":
        return _poisson(y, mean), y - mean, mean
    if family == "negbin":
        # Γ(y + θ) / Γ(θ) comes from Stirling's series where the direct form would cancel.
        rising = special.gammaln(y + phi) - special.gammaln(phi) - y * np.log(phi)
        if phi > 1e3:
            rising = (phi + y - 0.5) * np.log1p(y / phi) - y - y / (12 * phi * (phi + y))
        value = rising - special.gammaln(y + 1) + special.xlogy(y, mean) - (y + phi) * np.log1p(mean / phi)
        share = 1 / (1 + mean / phi)
        return value, (y - mean) * share, mean * (1 + y / phi) * share**2
    if family == "genpoisson":
        rate = np.where(mean + (phi - 1) * y > 0, mean + (phi - 1) * y, np.nan)
        share = mean / rate
        value = _poisson(y, rate / phi) + np.log(share)
        return value, 1 + (y - 1) * share - mean / phi, mean / phi - (y - 1) * share * (1 - share)
    ratio = y / mean / phi
    return np.log(ratio) / phi - ratio - np.log(y) - special.gammaln(1 / phi), ratio - 1 / phi, ratio


def _rows(kind: Kind, y: np.ndarray, failures: np.ndarray, eta: np.ndarray, phi: float) -> Rows:
    """Each row's log-density, its derivative in η, and minus its second derivative."""
    if kind.family == "binomial":
        return _binomial(kind.link, y, failures, eta)
    if kind.family == "beta":
        return _beta(y, eta, phi)
    if kind.link == "log":
        return in_log_mean(kind.family, y, np.exp(eta), phi)
    power = 1 if kind.link == "identity" else -1
    value, score, curvature = in_log_mean(kind.family, y, np.where(eta > 0, eta, np.nan) ** power, phi)
    return value, power * score / eta, (curvature + power * score) / eta**2


def spherical_columns(task: Problem, answer: Answer) -> np.ndarray:
    """ZΛ. A correlation that is ±1 up to rounding is taken as exact."""
    data, parts = task.data.assign(**{"1": 1.0}), []
    for factor in dict(task.terms):
        names = [name for other, own in task.terms if other == factor for name in own]
        matrix = np.reshape(answer["covariances"][factor], (len(names), len(names)))
        spread = np.sqrt(np.diag(matrix)) + 1e-100
        values, vectors = linalg.eigh(matrix / np.outer(spread, spread))
        own = data[names].to_numpy() @ (spread[:, None] * vectors * np.sqrt(values * (values > 2e-15)))
        levels = pd.get_dummies(data[factor]).to_numpy(float)
        parts.append((levels[:, :, None] * own[:, None]).reshape(len(data), -1))
    return np.hstack(parts)


def _linear(task: Problem, X: np.ndarray, Z: np.ndarray, residual: np.ndarray, variance: float) -> float:
    """By least squares on the augmented system, which keeps its digits when the effects are huge."""
    top = np.column_stack([Z / np.sqrt(variance), X[:, : task.reml * X.shape[1]], residual])
    pivots = np.abs(np.diag(np.linalg.qr(np.vstack([top, np.eye(Z.shape[1], top.shape[1])]), mode="r")))
    constant = (len(X) - task.reml * X.shape[1]) * np.log(2 * np.pi * variance)
    return -np.log(pivots[:-1]).sum() - 0.5 * (constant + pivots[-1] ** 2 / variance)


def _laplace(task: Problem, Z: np.ndarray, fixed: np.ndarray, phi: float) -> float:
    kind, y, eye = task.kind, task.data["y"].to_numpy(), np.eye(Z.shape[1])
    failures = np.asarray(task.data.get("failures", 0.0))

    def at(u: np.ndarray) -> Rows:
        value, score, curvature = _rows(kind, y, failures, fixed + Z @ u, phi)
        return np.nan_to_num(value.sum() - 0.5 * u @ u, nan=-np.inf, neginf=-np.inf), score, curvature

    # The search starts from no effects, or from those that follow the responses if these are better.
    starts = [np.zeros(len(eye))]
    if kind.family not in ("binomial", "beta"):
        near = y + 0.5 * (kind.family in ("poisson", "negbin", "genpoisson"))
        target = {"log": np.log(near), "identity": near, "inverse": 1 / near}[kind.link]
        weighted = Z.T * np.abs(_rows(kind, y, failures, target, phi)[2])
        starts += [np.linalg.solve(weighted @ Z + eye, weighted @ (target + lift - fixed)) for lift in (0, 1)]
    u = max(starts, key=lambda u: at(u)[0])
    (value, score, curvature), settled = at(u), 0
    for _ in range(200 if np.isfinite(value) else 0):
        slope = Z.T @ score - u
        try:
            root, definite = linalg.cholesky((Z.T * curvature) @ Z + eye), True
        except linalg.LinAlgError:
            root, definite = linalg.cholesky((Z.T * np.abs(curvature)) @ Z + eye), False
        if settled == 2 and definite:
            return value - np.log(np.diag(root)).sum()
        step = linalg.cho_solve((root, False), slope)
        settled = settled + 1 if step @ slope < 1e-9 else 0
        while not (trial := at(u + step))[0] > value - 1e-4:
            step /= 2
            if not step.any():
                return np.nan
        u, (value, score, curvature) = u + step, trial
    return np.nan


def loglik(task: Problem, answer: Answer) -> float:
    """NaN if there are no estimates, or the effects have no mode inside the family's range."""
    if "beta" not in answer:
        return np.nan
    X = task.data.assign(**{"1": 1.0})[list(COLUMNS)].to_numpy()
    free = task.kind.family not in ("binomial", "poisson", "exponential")
    fixed, phi = X @ np.nan_to_num(answer["beta"]), np.float64(answer["dispersion"] if free else 1)
    try:
        with np.errstate(all="ignore"):
            Z = spherical_columns(task, answer)
            if task.kind[:2] == ("gaussian", "identity"):
                return float(_linear(task, X, Z, task.data["y"].to_numpy() - fixed, phi))
            return float(_laplace(task, Z, fixed, phi))
    except (ValueError, KeyError):  # estimates that are missing or not finite
        return np.nan
