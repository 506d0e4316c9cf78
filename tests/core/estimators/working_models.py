"""The equations of the linearised methods with dense matrices, and a table to fit them to."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

# The inverse link and its derivative.
LINKS = {
    "identity": (lambda eta: eta, np.ones_like),
    "log": (np.exp, np.exp),
    "logit": (special.expit, stats.logistic.pdf),
    "probit": (special.ndtr, stats.norm.pdf),
    "cloglog": (stats.gumbel_l.cdf, stats.gumbel_l.pdf),
    "inverse": (np.reciprocal, lambda eta: -(eta**-2.0)),
    "sqrt": (np.square, lambda eta: 2 * eta),
}
VARIANCES = {
    "gaussian": lambda mean, phi: phi + 0 * mean,
    "binomial": lambda mean, phi: phi * mean * (1 - mean),
    "poisson": lambda mean, phi: phi * mean,
    "gamma": lambda mean, phi: phi * mean**2,
    "exponential": lambda mean, phi: mean**2,
    "negbin": lambda mean, theta: mean + mean**2 / theta,
    "beta": lambda mean, precision: mean * (1 - mean) / (1 + precision),
}


@functools.cache
def table():
    """15 levels of g with 8 times each, crossed with 6 levels of h, and a response for each family."""
    rng, g, t = np.random.default_rng(3), np.repeat(np.arange(15), 8), np.tile(np.arange(8), 15)
    h, x, n = rng.integers(0, 6, 120), rng.normal(size=120), rng.integers(8, 20, 120)
    eta = 0.3 * x + rng.normal(0, 0.5, 15)[g] + rng.normal(0, 0.4, 6)[h] + rng.normal(0, 0.3, 15)[g] * x
    columns = {
        "count": rng.poisson(np.exp(1.5 + eta)),
        "large": rng.poisson(20 + 3 * eta),
        "s": rng.binomial(n, special.expit(eta)),
        "wait": rng.exponential(np.exp(eta)),
        "size": rng.gamma(30, 1 / (30 * (5 + eta))),
        "share": rng.beta(20 * special.expit(eta), 20 * special.expit(-eta)),
        "w": rng.uniform(0.5, 2, 120),
        "o": rng.normal(0, 0.1, 120),
    }
    return pd.DataFrame({"g": g, "h": h, "t": t, "x": x, "n": n, "late": 1.0 * (t > 3), **columns})


def _normal_mean(function, centre, variance):
    nodes, weights = special.roots_hermitenorm(40)
    return weights @ function(centre + np.sqrt(variance) * nodes[:, None]) / weights.sum()


def working_rows(method, family, link, y, phi, fixed, random, spread):
    """z and its residual variance for one trial, as the papers define them."""
    (h, slope), variance = LINKS[link], VARIANCES[family.removeprefix("quasi")]
    if method == "gumbel":
        return np.log(y) - special.digamma(1), np.full(len(y), special.polygamma(1, 1))
    if method == "gar":
        squared = {"probit": 1, "logit": 768 / (15 * np.pi) ** 2}.get(link, 0)
        M = 1 / (1 + spread / fixed**2) if link == "inverse" else (1 + squared * spread) ** -0.5
        star = M * fixed + (link == "log") * spread / 2
        L = slope(star) * M
        return fixed + (y - h(star)) / L, _normal_mean(
            lambda m: variance(m, phi), h(star), L**2 * spread
        ) / L**2

    def conditional(eta):
        return variance(h(eta), phi) / slope(eta) ** 2

    eta = fixed if method == "mql" else fixed + random
    average = _normal_mean(conditional, fixed, spread) if method == "engel_keen" else conditional(eta)
    return eta + (y - h(eta)) / slope(eta), average


class Working(NamedTuple):
    """z (less the offset) = Xβ + Zb + e, with the covariances G of b and R of e. `changes` are the
    derivatives of the covariance of z in each variance and covariance of the effects."""

    z: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    G: np.ndarray
    R: np.ndarray
    beta: np.ndarray
    b: np.ndarray
    changes: list

    @property
    def V(self):
        return self.Z @ self.G @ self.Z.T + self.R

    @property
    def loglik(self):
        return stats.multivariate_normal.logpdf(self.z, self.X @ self.beta, self.V)


def working_model(fit, y, sizes=1.0, offset=0.0, known=None, correlation=None, data=None):
    """At the estimates of a fit to `table()`. `sizes` are trials times weights."""
    data = table() if data is None else data
    X, beta = np.asarray(fit.design.X)[:, fit.coef.notna()], fit.coef.dropna().to_numpy()
    Zs, Gs, b, changes = [np.zeros((len(X), 0))], [np.zeros((0, 0))], [[]], []
    for factor, matrix in fit.varcorr.items():
        modes, member = (
            fit.ranef[factor],
            data[factor].to_numpy()[:, None] == fit.ranef[factor].index.to_numpy(),
        )
        A = (known or {}).get(factor, np.eye(len(modes)))
        own = [member * (1.0 if name == "Intercept" else data[[name]].to_numpy()) for name in matrix]
        for i, j in zip(*np.tril_indices(len(own)), strict=True):
            changes.append((own[i] @ A @ own[j].T + own[j] @ A @ own[i].T) / (1 + (i == j)))
        Zs += own
        Gs.append(np.kron(matrix, A))
        b.append(modes.to_numpy().T.ravel())
    Z, G, b = np.hstack(Zs), linalg.block_diag(*Gs), np.concatenate(b)
    z, variance = working_rows(
        fit.method,
        fit.family,
        fit.link,
        np.asarray(y, float),
        np.asarray(fit.dispersion),
        X @ beta + np.asarray(offset),
        Z @ b,
        np.diag(Z @ G @ Z.T),
    )
    sd = np.sqrt(variance / np.asarray(sizes))
    R = np.outer(sd, sd) * (np.eye(len(sd)) if correlation is None else correlation)
    return Working(z - np.asarray(offset), X, Z, G, R, beta, b, changes)


def check_fixed_point(fit, model, residual_changes=()):
    """Henderson's equations hold, and the working model's score is zero in every variance parameter.
    Returns the average information of those parameters."""
    assert fit.converged
    assert not fit.singular
    C, inverse = np.hstack([model.X, model.Z]), np.linalg.inv(model.R)
    matrix = C.T @ inverse @ C + linalg.block_diag(0 * model.X.T @ model.X, np.linalg.inv(model.G))
    assert_allclose(
        np.append(model.beta, model.b), np.linalg.solve(matrix, C.T @ inverse @ model.z), atol=2e-5
    )
    vcov, kept = np.linalg.inv(matrix)[: len(model.beta), : len(model.beta)], fit.coef.notna()
    assert_allclose(fit.vcov.loc[kept, kept], vcov, rtol=1e-4, atol=1e-8)

    precision = np.linalg.inv(model.V)
    projection = precision - precision @ model.X @ vcov @ model.X.T @ precision
    changes, dual = [*model.changes, *residual_changes], projection @ model.z
    moves = np.reshape([change @ dual for change in changes], (len(changes), len(dual)))
    score = moves @ dual - [np.vdot(projection if fit.reml else precision, change) for change in changes]
    information = 0.5 * moves @ projection @ moves.T
    assert_allclose(score / np.sqrt(np.diag(information)), 0, atol=1e-4)
    return information
