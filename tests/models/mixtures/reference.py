"""Mixture likelihoods by dense formulas and brute-force integration, and data to try them on."""

import itertools

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import logsumexp


def dense_normal(y, X, Z, levels, weights=1.0, offset=0.0):
    """Each level's log-density under a linear mixed model, as a function of a component's parameters."""
    rows = [np.flatnonzero(levels == level) for level in np.unique(levels)]
    weights = np.broadcast_to(weights, y.shape)

    def density(beta, covariance, dispersion):
        residual, values = y - offset - X @ beta, []
        for at in rows:
            V = Z[at] @ covariance @ Z[at].T + np.diag(dispersion / weights[at])
            distance = residual[at] @ np.linalg.solve(V, residual[at])
            values.append(-0.5 * (distance + np.linalg.slogdet(2 * np.pi * V)[1]))
        return np.array(values)

    return density


def on_a_grid(log_density, X, Z, levels, points=41):
    """The same for `log_density(eta, dispersion)`, by the trapezoid rule over the effects."""
    u = np.array(list(itertools.product(np.linspace(-6.5, 6.5, points), repeat=Z.shape[1])))
    log_weights = -0.5 * (u**2).sum(1) - logsumexp(-0.5 * (u**2).sum(1))
    member = levels[:, None] == np.unique(levels)

    def density(beta, covariance, dispersion):
        values, vectors = np.linalg.eigh(covariance)
        eta = X @ beta + u @ (Z @ (vectors * np.sqrt(values.clip(0)))).T
        return logsumexp(log_density(eta, dispersion) @ member + log_weights[:, None], axis=0)

    return density


class Reference:
    """A mixture's likelihood as a function of its table of `parameters`; `units` maps levels to groups."""

    def __init__(self, mixture, density, shared=(), units=None):
        table = mixture.parameters.dropna(subset="estimate")
        self.mixture, self.density, self.units, self.cache = mixture, density, units, {}
        self.table = table["estimate"].to_numpy().reshape(mixture.components, -1)
        self.errors = table["se"].to_numpy()
        self.index, self.kinds = table.index, table.loc[0].index.get_level_values("kind")
        names = table.loc[0].index.get_level_values("name")
        tied = (self.kinds.isin(shared) | (names.isin(shared) & (self.kinds == "coef")))[None]
        # The free directions of the table: shared entries move together, and the proportions sum to one.
        places = np.arange(self.table.size).reshape(self.table.shape)
        source = np.where(tied, places[0], places)
        self.moves = [(source == place) * 1.0 for place in np.unique(source) if place != places[0, -1]]
        for move in self.moves:
            move[0, -1] = -move[:, -1].sum()

    def _component(self, row):
        if row.tobytes() not in self.cache:
            entries = row[self.kinds[:-1] == "varcorr"]
            covariance = np.zeros((int(np.sqrt(2 * len(entries))),) * 2)
            covariance[np.tril_indices(len(covariance))] = entries
            covariance += np.tril(covariance, -1).T
            dispersion = row[self.kinds[:-1] == "dispersion"].prod()
            values = self.density(row[self.kinds[:-1] == "coef"], covariance, dispersion)
            self.cache[row.tobytes()] = values if self.units is None else np.bincount(self.units, values)
        return self.cache[row.tobytes()]

    def joint(self, change=0.0):
        return np.array([self._component(row[:-1]) + np.log(row[-1]) for row in self.table + change])

    def loglik(self, change=0.0):
        return logsumexp(self.joint(change), axis=0).sum()

    def check_values(self, tolerance):
        """The log-likelihood, the posterior probabilities and the criteria at the estimates."""
        mixture, joint = self.mixture, self.joint()
        assert_allclose(mixture.loglik, self.loglik(), atol=tolerance, rtol=0)
        assert_allclose(mixture.posterior, np.exp(joint - logsumexp(joint, axis=0)).T, atol=tolerance)
        penalty = len(self.moves) * np.log(mixture.nobs)
        assert_allclose(mixture.bic, penalty - 2 * self.loglik(), atol=2 * tolerance, rtol=0)
        assert_allclose(mixture.icl, penalty - 2 * joint.max(0).sum(), atol=4 * tolerance, rtol=0)

    def check_maximum(self, tolerance):
        """That the gradient is zero, and `vcov` the inverse of minus the Hessian; by central differences."""
        steps = np.array([1e-3 * self.errors[np.argmax(move)] * move for move in self.moves])
        gradient = np.array([self.loglik(step) - self.loglik(-step) for step in steps]) / 2
        hessian = np.zeros((len(steps),) * 2)
        for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(steps), 2):
            corners = self.loglik(a + b) + self.loglik(-a - b) - self.loglik(a - b) - self.loglik(b - a)
            hessian[i, j] = hessian[j, i] = corners / 4
        inverse, flat = np.linalg.inv(-hessian), steps.reshape(len(steps), -1)
        assert np.sqrt(gradient @ inverse @ gradient) < tolerance
        vcov, scale = self.mixture.vcov.loc[self.index, self.index], np.outer(self.errors, self.errors)
        assert_allclose(vcov / scale, flat.T @ inverse @ flat / scale, atol=tolerance)


def growth(seed=0, gap=1.0):
    """Two kinds of growth curve in 32 groups of 5 to 10 rows; `y` is normal and `time` exponential."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(32), np.resize([10, 5, 9, 8], 32)))
    x, upper = rng.normal(size=len(g)), np.arange(32) >= 18
    effects = rng.multivariate_normal([0, 0], [[0.5, 0.1], [0.1, 0.4]], 32) * np.where(upper, 1.2, 1)[:, None]
    lines = np.where(upper[:, None], gap * np.array([4.0, 1.0]), 0.0) + effects
    eta = lines[g, 0] + lines[g, 1] * x
    y = eta + np.where(upper, 0.8, 0.5)[g] * rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": y, "time": rng.exponential(np.exp(eta)), "upper": upper[g]})


def lines(data):
    """The intercept and x."""
    return np.column_stack([np.ones(len(data)), data["x"]])


def normal_growth(data, **options):
    return dense_normal(data["y"].to_numpy(), lines(data), lines(data), data["g"].to_numpy(), **options)


def exponential_growth(data, effects=1, points=121):
    time, X = data["time"].to_numpy(), lines(data)
    return on_a_grid(
        lambda eta, _: -eta - time * np.exp(-eta), X, X[:, :effects], data["g"].to_numpy(), points
    )
