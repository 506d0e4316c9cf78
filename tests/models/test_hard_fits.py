"""Covariances whose variances differ by many orders of magnitude, on few and unbalanced levels."""

import numpy as np
import pandas as pd
import pytest

import jglmm


def table(seed):
    rng = np.random.default_rng(seed)
    rows, levels = rng.choice([60, 120, 250]), rng.choice([3, 5, 10, 20])
    share = rng.lognormal(0, 1.2, levels)
    g = np.append(np.arange(levels), rng.choice(levels, rows - levels, p=share / share.sum()))
    x, effects = rng.normal(size=rows), rng.normal(size=(levels, 2)) * rng.choice([0, 0.3, 2, 100, 2000], 2)
    y = effects[g, 0] + (0.4 + effects[g, 1]) * x + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "x": x, "g": g})


def restricted_loglik(data, covariance, dispersion):
    """By least squares on the augmented system, which keeps its digits when the variances are huge."""
    X = np.column_stack([np.ones(len(data)), data["x"]])
    values, vectors = np.linalg.eigh(covariance / dispersion)
    scaled = X @ (vectors * np.sqrt(np.maximum(values, 0)))
    Z = (pd.get_dummies(data["g"]).to_numpy(float)[:, :, None] * scaled[:, None]).reshape(len(data), -1)
    top = np.column_stack([Z, X, data["y"]])
    pivots = np.abs(np.diag(np.linalg.qr(np.vstack([top, np.eye(Z.shape[1], top.shape[1])]), mode="r")))
    constant = (len(data) - 2) * np.log(2 * np.pi * dispersion)
    return -np.log(pivots[:-1]).sum() - 0.5 * (constant + pivots[-1] ** 2 / dispersion)


@pytest.mark.parametrize("seed", range(60))
def test_the_fit_converges_to_a_maximum(seed):
    data = table(seed)
    fit = jglmm.fit("y ~ x + (x | g)", data)
    assert fit.converged
    covariance = fit.varcorr["g"].to_numpy()
    best = restricted_loglik(data, covariance, fit.dispersion)
    assert fit.loglik == pytest.approx(best, abs=1e-4)
    values, vectors = np.linalg.eigh(covariance)
    root, rng = vectors * np.sqrt(np.maximum(values, 0)), np.random.default_rng(seed)
    for _ in range(10):
        near = root @ (np.eye(2) + 0.02 * rng.normal(size=(2, 2))) + 0.02 * rng.normal(size=(2, 2))
        assert restricted_loglik(data, near @ near.T, fit.dispersion) < best + 1e-6
