"""The Gaussian likelihood of a covariance that is written out in full."""

import numpy as np
from numpy.testing import assert_allclose

from tests import oracles


def same(labels):
    return np.equal.outer(*[np.asarray(labels)] * 2)


def gls(V, X, y, reml=True):
    """The log-likelihood at the GLS estimate, that estimate, its covariance, and V⁻¹ times the residuals."""
    inverse, y = np.linalg.inv(V), np.asarray(y)
    vcov = np.linalg.inv(X.T @ inverse @ X)
    beta = vcov @ X.T @ inverse @ y
    residual, count = y - X @ beta, len(y) - reml * X.shape[1]
    logs = np.linalg.slogdet(V)[1] - reml * np.linalg.slogdet(vcov)[1] + count * np.log(2 * np.pi)
    return -0.5 * (logs + residual @ inverse @ residual), beta, vcov, inverse @ residual


def check_maximum(fit, covariance, at, X, y):
    """The fit has the dense likelihood of `covariance(at)`, which is level there."""
    loglik, beta, vcov, _ = gls(covariance(at), X, y, fit.reml)
    assert fit.converged
    assert_allclose(fit.loglik, loglik, 1e-9)
    assert_allclose(fit.coef, beta, 1e-5)
    assert_allclose(fit.vcov, vcov, 1e-4, 1e-6 * vcov.max())
    slope = oracles.gradient(lambda step: gls(covariance(at * (1 + step)), X, y, fit.reml)[0], 0 * at)
    assert_allclose(slope, 0, atol=3e-4)


def small_sample(covariance, at, X, y):
    """By REML: Satterthwaite's df of each coefficient, and Kenward and Roger's covariance of them all, from
    the observed information and without second derivatives of V."""
    spread = np.linalg.inv(-oracles.hessian(lambda t: gls(covariance(at * (1 + t)), X, y)[0], 0 * at))
    steps = 1e-5 * np.eye(len(at))
    slopes = [(covariance(at * (1 + t)) - covariance(at * (1 - t))) / 2e-5 for t in steps]
    inverse, vcov = np.linalg.inv(covariance(at)), gls(covariance(at), X, y)[2]
    weights = inverse @ X @ vcov
    moved, projection = np.array([slope @ weights for slope in slopes]), inverse - weights @ X.T @ inverse
    gradient = np.einsum("np,inp->ip", weights, moved)
    df = 2 * np.diag(vcov) ** 2 / np.einsum("ip,ij,jp->p", gradient, spread, gradient)
    return df, vcov + 2 * np.einsum("ij,inp,jnq->pq", spread, moved, projection @ moved)
