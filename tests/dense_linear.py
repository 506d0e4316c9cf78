"""Any linear mixed model from its n × n covariance, for the tests of structured and stacked models."""

import dataclasses
from collections.abc import Callable

import numpy as np
import oracles
import pandas as pd
from numpy.testing import assert_allclose


def indicators(labels, levels=None):
    codes = pd.Categorical(labels, levels).codes
    return np.eye(codes.max() + 1 if levels is None else len(levels))[codes]


def covariance_of(sds, correlations=()):
    """From SDs, and correlations in the order (1, 0), (2, 0), (2, 1), ..."""
    matrix = np.zeros((len(sds), len(sds)))
    matrix[np.triu_indices(len(sds), 1)] = correlations
    return (matrix + matrix.T + np.eye(len(sds))) * np.outer(sds, sds)


@dataclasses.dataclass
class Dense:
    """y ~ N(Xβ, Z G Z' + R). `parts` gives G and R from the values in the rows of `varcorr_se`."""

    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    parts: Callable
    reml: bool

    def V(self, values):
        G, R = self.parts(values)
        return self.Z @ G @ self.Z.T + R

    def gls(self, values):
        solved = np.linalg.solve(self.V(values), self.X)
        vcov = np.linalg.inv(self.X.T @ solved)
        return vcov @ solved.T @ self.y, vcov

    def loglik(self, values, beta=None):
        V, (estimate, vcov) = self.V(values), self.gls(values)
        residual = self.y - self.X @ (estimate if beta is None else beta)
        total = np.linalg.slogdet(2 * np.pi * V)[1] + residual @ np.linalg.solve(V, residual)
        return -0.5 * (total - self.reml * np.linalg.slogdet(2 * np.pi * vcov)[1])

    def effects(self, values):
        """The modes, and their covariance given the data and all parameters."""
        G = self.parts(values)[0]
        gain = np.linalg.solve(self.V(values), self.Z @ G).T
        return gain @ (self.y - self.X @ self.gls(values)[0]), G - gain @ self.Z @ G

    def prediction(self, values, X, Z):
        """The BLUP of Xβ + Zb, and the SD of its error."""
        (beta, vcov), (modes, conditional) = self.gls(values), self.effects(values)
        left = X - Z @ self.parts(values)[0] @ self.Z.T @ np.linalg.solve(self.V(values), self.X)
        return X @ beta + Z @ modes, np.sqrt(np.diag(Z @ conditional @ Z.T + left @ vcov @ left.T))

    def draws_error(self, fit, values):
        """How far 4,000 draws, whitened by the dense covariance, are from having unit covariance."""
        root = np.linalg.cholesky(self.V(values))
        white = np.linalg.solve(root, (fit.simulate(4000, seed=1) - self.X @ fit.coef.to_numpy()).T)
        return np.abs(white @ white.T / 4000 - np.eye(len(white))).max()

    def check_maximum(self, fit, values):
        """The fit's value is the dense one, and is a maximum: a Newton step would gain nothing."""
        assert fit.converged
        assert_allclose(fit.loglik, self.loglik(values), rtol=1e-10)
        assert_allclose(fit.coef, self.gls(values)[0], rtol=1e-5)
        assert_allclose(fit.vcov, self.gls(values)[1], rtol=1e-4, atol=1e-8 * fit.se.min() ** 2)
        size = np.maximum(np.abs(values), 0.05)

        def moved(t):
            return self.loglik(values + size * t)

        slope, curvature = oracles.gradient(moved, 0 * values), -oracles.hessian(moved, 0 * values)
        assert np.linalg.eigvalsh(curvature)[0] > 0
        assert slope @ np.linalg.solve(curvature, slope) < 1e-8
        return size, np.linalg.inv(curvature)

    def check_kenward_roger(self, fit, values):
        """Equation (2) of Kenward and Roger (1997) without its R, on the observed information."""
        size, spread = self.check_maximum(fit, values)
        vcov, inverse = self.gls(values)[1], np.linalg.inv(self.V(values))
        moves = oracles.gradient(lambda t: self.V(values + size * t), 0 * values) @ inverse @ self.X
        projection = inverse - inverse @ self.X @ vcov @ self.X.T @ inverse
        added = vcov @ np.einsum("ij,inp,jnq->pq", spread, moves, projection @ moves, optimize=True) @ vcov
        assert_allclose(
            fit.coef_table("kenward_roger")["se"] ** 2 - np.diag(vcov), 2 * np.diag(added), rtol=5e-3
        )

    def check_inference(self, fit):
        """The maximum, the errors of the variance parameters, and Satterthwaite's df."""
        table = fit.varcorr_se()
        values = table["estimate"].to_numpy()
        size, spread = self.check_maximum(fit, values)
        assert_allclose(table["se"], size * np.sqrt(np.diag(spread)), rtol=1e-3)
        slopes = oracles.gradient(lambda t: np.diag(self.gls(values + size * t)[1]), 0 * values)
        df = 2 * fit.se.to_numpy() ** 4 / np.einsum("ip,ij,jp->p", slopes, spread, slopes)
        assert_allclose(fit.coef_table()["df"], df, rtol=2e-3)
        return values
