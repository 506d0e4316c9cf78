"""A linear model with structured terms, by its dense covariance matrix and SciPy's optimiser."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize


def autocorrelations(partial):
    """By Durbin and Levinson's recursion."""
    found, weights, variance = [1.0], np.zeros(0), 1.0
    for value in partial:
        found.append(weights @ found[:0:-1] + value * variance)
        weights, variance = np.append(weights - value * weights[::-1], value), variance * (1 - value**2)
    return np.array(found)


class Term(NamedTuple):
    """Its parameters are SDs and then correlations; those of "us" are a Cholesky factor."""

    kind: str
    Z: np.ndarray
    codes: np.ndarray

    @property
    def bounds(self):
        """Toeplitz's are those of partial autocorrelations."""
        width, sd = self.Z.shape[1], [(0, None)]
        return {
            "us": [(None, None)] * (width * (width + 1) // 2),
            "diag": sd * width,
            "cs": sd * width + [(-1 / max(width - 1, 1), 1)],
            "ar1": [*sd, (-1, 1)],
            "toep": sd * width + [(-1, 1)] * (width - 1),
        }[self.kind]

    def matrix(self, values, partial=False):
        width = self.Z.shape[1]
        if self.kind == "us":
            root = np.zeros((width, width))
            root[np.tril_indices(width)] = values
            return root @ root.T
        if self.kind == "ar1":
            return values[0] ** 2 * linalg.toeplitz(values[1] ** np.arange(width))
        sd, rest = values[:width], values[width:]
        if self.kind == "toep":
            lags = autocorrelations(rest) if partial else np.append(1, rest)
        else:
            lags = np.append(1, np.full(width - 1, rest.sum()))
        return np.outer(sd, sd) * linalg.toeplitz(lags)

    def spread(self, matrix):
        return self.Z @ matrix @ self.Z.T * np.equal.outer(self.codes, self.codes)


class Dense(NamedTuple):
    """The parameters are those of the terms, and then the `extra` ones of the function `residual`."""

    y: np.ndarray
    X: np.ndarray
    terms: list[Term]
    reml: bool
    residual: object = None
    extra: tuple = ((0.05, None),)

    def parts(self, values):
        return np.split(np.asarray(values, float), np.cumsum([len(term.bounds) for term in self.terms]))

    def noise(self, own):
        return own[0] ** 2 * np.eye(len(self.y)) if self.residual is None else self.residual(own)

    def covariance(self, values, partial=False):
        *parts, own = self.parts(values)
        pairs = zip(self.terms, parts, strict=True)
        return self.noise(own) + sum(term.spread(term.matrix(part, partial)) for term, part in pairs)

    def at(self, V):
        """The log-likelihood, its gradient in V, and the covariance of β."""
        factor, (rows, columns) = linalg.cho_factor(V), self.X.shape
        inverse = linalg.cho_solve(factor, np.eye(rows))
        vcov = np.linalg.inv(self.X.T @ inverse @ self.X)
        P = inverse - inverse @ self.X @ vcov @ (self.X.T @ inverse)
        left = P @ self.y
        deviance = 2 * np.log(np.diag(factor[0])).sum() + self.y @ left + rows * np.log(2 * np.pi)
        deviance -= self.reml * (np.linalg.slogdet(vcov)[1] + columns * np.log(2 * np.pi))
        return -deviance / 2, (np.outer(left, left) - (P if self.reml else inverse)) / 2, vcov

    def _objective(self, values):
        value, slope, _ = self.at(self.covariance(values, True))
        *parts, own = self.parts(values)
        gradient = []
        for term, part in zip(self.terms, parts, strict=True):
            inner = term.Z.T @ (slope * np.equal.outer(term.codes, term.codes)) @ term.Z
            gradient += [
                np.vdot(inner, d) for d in differences(lambda p, t=term: t.matrix(p, True), part, 1e-6)
            ]
        gradient += [np.vdot(slope, d) for d in differences(self.noise, own, 1e-6)]
        return -value, -np.array(gradient)

    def maximum(self, starts=3, held=None):
        """The highest log-likelihood from several starts, and its parameters. held: {position: value}."""
        bounds, rng = (
            [bound for term in self.terms for bound in term.bounds] + list(self.extra),
            np.random.default_rng(0),
        )
        for position, value in (held or {}).items():
            bounds[position] = value, value
        found = []
        for _ in range(starts):
            start = [
                rng.uniform(0.2, 1.5) if high is None else rng.uniform(low, high) for low, high in bounds
            ]
            options = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 500, "maxcor": 30}
            found.append(optimize.minimize(self._objective, start, jac=True, bounds=bounds, options=options))
        best = min(found, key=lambda result: result.fun)
        return -best.fun, best.x


def differences(function, at, step):
    """Central ones, along each axis."""
    return np.array(
        [(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))]
    )
