"""Unbalanced designs, and the textbook formulas of small-sample inference with dense n × n matrices."""

import functools

import numpy as np
import pandas as pd
from scipy import linalg

import jglmm

FORMULAS = {
    "one factor": "y ~ f + x + (x | a)",
    "nested": "y ~ f + x + (1 | c) + (1 | a)",
    "crossed": "y ~ f + x + (1 | a) + (x | b)",
}


def table(seed=0, spread=1.0):
    """130 rows. 24 levels of a lie within 8 of c and cross 9 of b; `spread` scales the effects of b."""
    rng, n = np.random.default_rng(seed), 130
    a = np.append(np.arange(24), rng.choice(24, n - 24, p=rng.dirichlet(np.full(24, 2.0))))
    b, x, w = rng.integers(9, size=n), rng.normal(1, 1, n), rng.uniform(0.5, 2, n)
    f = np.where(rng.random(n) < 0.9, a // 3 % 3, rng.integers(3, size=n))
    of_a, of_b, of_c = rng.normal(size=(2, 24)), spread * rng.normal(size=(2, 9)), rng.normal(size=8)
    y = 0.5 * f + x + of_a[0, a] + 0.6 * x * of_a[1, a] + of_b[0, b] + 0.7 * x * of_b[1, b] + 2 * of_c[a // 3]
    columns = {"a": a, "b": b, "c": a // 3, "f": np.array(list("pqr"))[f], "x": x, "w": w}
    return pd.DataFrame({"y": y + rng.normal(size=n) / np.sqrt(w), **columns})


@functools.cache
def fitted(design, reml=True, seed=0, spread=1.0):
    return jglmm.fit(FORMULAS[design], table(seed, spread), weights="w", reml=reml, tol=1e-16)


@functools.cache
def cbpp():
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    return jglmm.fit(formula, jglmm.datasets.load("cbpp"), "binomial")


def cakes(empty_cell=False):
    """An unbalanced part of the cake data, with three levels of heat and a covariate."""
    data, row = jglmm.datasets.load("cake"), np.arange(270)
    data["x"] = data["replicate"].astype(int)
    data["heat"] = np.array(list("aabbcc"))[(data["temp"] - 175) // 10]
    lost = empty_cell & (data["recipe"] == "B") & (data["heat"] == "a")
    return data[(row % 7 != 0) & (row % 11 != 3) & (data["x"] <= 8) & ~lost]


class Dense:
    """V = Σ φᵢ Gᵢ, where φ holds each factor's lower triangle of covariances, and then σ²."""

    def __init__(self, fit, data):
        self.y, self.reml = data["y"].to_numpy(), fit.reml
        self.X = np.column_stack([np.ones(len(data)), data["f"] == "q", data["f"] == "r", data["x"]])
        self.G, estimates = [], []
        for factor, matrix in fit.varcorr.items():
            same = np.equal.outer(*[data[factor].to_numpy()] * 2)
            Z = [self.X[:, 0 if name == "Intercept" else 3] for name in matrix]
            for i, j in zip(*np.tril_indices(len(Z)), strict=True):
                half = same * np.outer(Z[i], Z[j])
                self.G.append(half if i == j else half + half.T)
                estimates.append(matrix.iloc[i, j])
        self.G.append(np.diag(1 / data["w"]))
        self.phi = np.array([*estimates, fit.dispersion])
        self.inverse = np.linalg.inv(self.V(self.phi))
        self.vcov = self.covariance(self.phi)
        self.beta = self.vcov @ self.X.T @ self.inverse @ self.y
        self.projection = self.inverse - self.inverse @ self.X @ self.vcov @ self.X.T @ self.inverse
        self.P = [-self.X.T @ self.inverse @ G @ self.inverse @ self.X for G in self.G]

    def V(self, phi):
        return np.tensordot(phi, self.G, 1)

    def covariance(self, phi):
        return np.linalg.inv(self.X.T @ np.linalg.solve(self.V(phi), self.X))

    def loglik(self, phi):
        """With β profiled out, and without constants."""
        V, vcov = self.V(phi), self.covariance(phi)
        residual = self.y - self.X @ vcov @ self.X.T @ np.linalg.solve(V, self.y)
        determinants = np.linalg.slogdet(V)[1] - self.reml * np.linalg.slogdet(vcov)[1]
        return -0.5 * (determinants + residual @ np.linalg.solve(V, residual))

    def _traces(self, matrix):
        return 0.5 * np.array([[np.trace(matrix @ G @ matrix @ H) for G in self.G] for H in self.G])

    def satterthwaite(self, row):
        moved = np.array(self.G) @ self.projection @ self.y
        information = moved @ self.projection @ moved.T
        information -= self._traces(self.projection if self.reml else self.inverse)
        gradient = np.array([row @ self.vcov @ P @ self.vcov @ row for P in self.P])
        return 2 * (row @ self.vcov @ row) ** 2 / (gradient @ np.linalg.solve(information, gradient))

    def kenward_roger(self, L):
        """The adjusted covariance, the scaled F and its df, in the notation of Kenward and Roger (1997)."""
        W, vcov, q = linalg.inv(self._traces(self.projection)), self.vcov, len(L)
        theta, outer = L.T @ linalg.inv(L @ vcov @ L.T) @ L, self.inverse @ self.X
        adjusted, A1, A2 = vcov.copy(), 0.0, 0.0
        for i, j in np.ndindex(W.shape):
            Q = outer.T @ self.G[i] @ self.inverse @ self.G[j] @ outer
            adjusted += 2 * W[i, j] * vcov @ (Q - self.P[i] @ vcov @ self.P[j]) @ vcov
            first, second = (theta @ vcov @ self.P[k] @ vcov for k in (i, j))
            A1 += W[i, j] * np.trace(first) * np.trace(second)
            A2 += W[i, j] * np.trace(first @ second)
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = (top / (3 * q + 2 * (1 - g)) for top in (g, q - g, q + 2 - g))
        mean, variance = 1 / (1 - A2 / q), 2 / q * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
        df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
        F = L @ self.beta @ linalg.solve(L @ adjusted @ L.T, L @ self.beta) / q
        return adjusted, F * df / (mean * (df - 2)), df
