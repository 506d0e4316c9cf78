"""The arithmetic of partial least squares: the components, dense or sparse, and their held-out errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 1000
_ROUNDING = 1e-11


class Components(NamedTuple):
    """A column a component. The scores are `(X - x_mean) @ rotations`, and the fitted values
    `y_mean + scores @ slopes.T`. The first k columns of each are the fit with k components."""

    weights: np.ndarray
    loadings: np.ndarray
    rotations: np.ndarray
    slopes: np.ndarray
    x_mean: np.ndarray
    y_mean: np.ndarray


def _standardise(values: np.ndarray, scale: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    mean, spread = values.mean(axis=0), values.std(axis=0, ddof=1)
    varies = np.ptp(values, axis=0) > 0
    unit = np.where(varies & scale, spread, 1.0)
    return varies * (values - mean) / unit, mean, unit


def _kept(covariances: np.ndarray, weights: np.ndarray, keep: int) -> np.ndarray:
    """A power step, soft-thresholded to `keep` entries."""
    dense = covariances @ (weights @ covariances)
    order = np.argsort(-np.abs(dense), kind="stable")
    sizes, weights = np.abs(dense[order[:keep]]) - abs(dense[order[keep]]), np.zeros(len(dense))
    weights[order[:keep]] = np.sign(dense[order[:keep]]) * (sizes if sizes.any() else 1.0)
    return weights


def _penalised(covariances: np.ndarray, weights: np.ndarray, threshold: float) -> np.ndarray:
    """A step that raises w'Cv - threshold |w|₁ over unit vectors, first in v and then in w. If that v
    leaves no column, the largest row of C stands in for it."""
    side = weights @ covariances
    if np.abs(covariances @ side).max() <= threshold * np.linalg.norm(side):
        side = covariances[np.linalg.norm(covariances, axis=1).argmax()]
    dense = covariances @ side / np.linalg.norm(side)
    return np.sign(dense) * np.maximum(np.abs(dense) - threshold, 0)


def _direction(covariances: np.ndarray, keep: int, threshold: float) -> np.ndarray:
    """The first left singular vector, or the sparse one that thresholded power steps reach from it."""
    weights = np.linalg.svd(covariances, full_matrices=False)[0][:, 0]
    for _ in range(_MOST_STEPS if threshold or keep < len(weights) else 0):
        last = weights
        weights = _penalised(covariances, last, threshold) if threshold else _kept(covariances, last, keep)
        weights /= np.linalg.norm(weights)
        if np.abs(weights - last).max() < 1e-12:
            break
    return weights * np.sign(weights[np.abs(weights).argmax()])


def largest_penalty(X: np.ndarray, Y: np.ndarray, scale: bool) -> float:
    """The penalty from which there is no component."""
    covariances = _standardise(X, scale)[0].T @ _standardise(Y, scale)[0] / (len(X) - 1)
    return float(np.linalg.norm(covariances, axis=1).max())


def extract(
    X: np.ndarray, Y: np.ndarray, keep: Sequence[int], scale: bool, penalty: float = 0.0
) -> Components:
    """A component for each entry of `keep`, or fewer if the rank or the penalty leaves no more."""
    (X, x_mean, x_unit), (Y, y_mean, y_unit) = _standardise(X, scale), _standardise(Y, scale)
    # Centring leaves behind the rounding of a column's mean, which must not pass for another dimension.
    centring = 1e-15 * np.sqrt(len(X)) * np.linalg.norm(X.any(axis=0) * x_mean / x_unit)
    floor, found = _ROUNDING * np.linalg.norm(X) + centring, 0
    W, P, Q = (np.zeros((size, len(keep))) for size in (X.shape[1], X.shape[1], Y.shape[1]))
    while found < len(keep) and np.linalg.norm(X) > floor:
        covariances, threshold = X.T @ Y, penalty * (len(X) - 1)
        if penalty and np.linalg.norm(covariances, axis=1).max() <= threshold * (1 + _ROUNDING):
            break
        if np.linalg.norm(covariances) <= _ROUNDING * np.linalg.norm(X) * np.linalg.norm(Y):
            # Least squares has been reached. Any direction that is left will do, and gets no slope.
            covariances, threshold = X.T @ X[:, [(X * X).sum(axis=0).argmax()]], 0.0
        W[:, found] = _direction(covariances, keep[found], threshold)
        score = X @ W[:, found]
        P[:, found], Q[:, found] = score @ X / (score @ score), score @ Y / (score @ score)
        X -= np.outer(score, P[:, found])
        found += 1
    W, P, Q = W[:, :found], P[:, :found], Q[:, :found]
    rotations = W @ np.linalg.inv(np.triu(P.T @ W))
    return Components(W, P, rotations / x_unit[:, None], Q * y_unit[:, None], x_mean, y_mean)


def held_out_errors(
    X: np.ndarray, Y: np.ndarray, keep: Sequence[int], scale: bool, penalty: float, folds: np.ndarray
) -> np.ndarray:
    """The mean squared error with 1, 2, ... components; several responses count as in the fit."""
    unit, errors = _standardise(Y, scale and Y.shape[1] > 1)[2], np.zeros(len(keep))
    for fold in np.unique(folds):
        out = folds == fold
        part = extract(X[~out], Y[~out], keep, scale, penalty)
        scores, residuals = (X[out] - part.x_mean) @ part.rotations, Y[out] - part.y_mean
        for k in range(len(keep)):
            residuals -= scores[:, k : k + 1] @ part.slopes[:, k : k + 1].T
            errors[k] += ((residuals / unit) ** 2).sum()
    return errors / Y.size
