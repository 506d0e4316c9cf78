"""Mixed models the slow, plain way, in dense NumPy and SciPy. Nothing here comes from jglmm."""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, special, stats

STUDENT_DF = 4


def _logit(eta):
    mean, rate = special.expit(eta), special.expit(eta) * special.expit(-eta)
    return mean, rate, rate * (1 - 2 * mean)


def _cloglog(eta):
    rate = np.exp(eta - np.exp(eta))
    return -np.expm1(-np.exp(eta)), rate, rate * (1 - np.exp(eta))


# The mean and its first two derivatives in the linear predictor.
LINKS = {
    "identity": lambda eta: (eta, 1.0, 0.0),
    "log": lambda eta: (np.exp(eta),) * 3,
    "logit": _logit,
    "probit": lambda eta: (special.ndtr(eta), stats.norm.pdf(eta), -eta * stats.norm.pdf(eta)),
    "cloglog": _cloglog,
    "inverse": lambda eta: (1 / eta, -1 / eta**2, 2 / eta**3),
    "sqrt": lambda eta: (eta**2, 2 * eta, 2.0),
}


def log_density(family, y, mean, dispersion=1.0, trials=1.0):
    """Counts go through the gamma and beta densities, which extend them smoothly to any y."""
    match family:
        case "gaussian":
            return stats.norm.logpdf(y, mean, np.sqrt(dispersion))
        case "student":
            return stats.t.logpdf(y, STUDENT_DF, mean, dispersion)
        case "binomial":
            return stats.beta.logpdf(mean, y + 1, trials - y + 1) - np.log(trials + 1)
        case "poisson":
            return stats.gamma.logpdf(mean, y + 1)
        case "gamma" | "exponential":
            return stats.gamma.logpdf(y, 1 / dispersion, scale=mean * dispersion)
        case "negbin":
            return stats.nbinom.logpmf(y, dispersion, dispersion / (dispersion + mean))
        case "genpoisson":
            # Consul's probability is a Poisson one at the rate a + by, times a / (a + by).
            rate = (mean + (dispersion - 1) * y) / dispersion
            return stats.poisson.logpmf(y, rate) + np.log(mean / dispersion / rate)
        case "beta":
            return stats.beta.logpdf(y, mean * dispersion, (1 - mean) * dispersion)
    raise ValueError(family)


def _slopes_in_mean(family, y, mean, phi, trials):
    match family:
        case "gaussian":
            return (y - mean) / phi, 0 * mean - 1 / phi
        case "student":
            square, spread = (y - mean) ** 2, STUDENT_DF * phi**2
            share = (STUDENT_DF + 1) / (spread + square)
            return share * (y - mean), share * (square - spread) / (spread + square)
        case "binomial":
            return y / mean - (trials - y) / (1 - mean), -y / mean**2 - (trials - y) / (1 - mean) ** 2
        case "poisson":
            return y / mean - 1, -y / mean**2
        case "gamma" | "exponential":
            return (y - mean) / (phi * mean**2), (mean - 2 * y) / (phi * mean**3)
        case "negbin":
            return y / mean - (y + phi) / (mean + phi), (y + phi) / (mean + phi) ** 2 - y / mean**2
        case "genpoisson":
            rate = mean + (phi - 1) * y
            return 1 / mean + (y - 1) / rate - 1 / phi, -1 / mean**2 - (y - 1) / rate**2
        case "beta":
            a, b = mean * phi, (1 - mean) * phi
            first = special.logit(y) - special.digamma(a) + special.digamma(b)
            return phi * first, -(phi**2) * (special.polygamma(1, a) + special.polygamma(1, b))
    raise ValueError(family)


def slopes(family, link, y, eta, dispersion=1.0, trials=1.0):
    """The score in the linear predictor, and minus its derivative."""
    mean, rate, bend = LINKS[link](eta)
    first, second = _slopes_in_mean(family, y, mean, dispersion, trials)
    return first * rate, -second * rate**2 - first * bend


def derivative(function, step=1e-3):
    """Of a function of one number, at zero, by a five-point rule."""
    far, near = (np.subtract(function(h), function(-h)) for h in (2 * step, step))
    return (8 * near - far) / (12 * step)


def second_derivative(function, step=1e-2):
    far, near = (np.add(function(h), function(-h)) for h in (2 * step, step))
    return (16 * near - far - 30 * np.asarray(function(0.0))) / (12 * step**2)


def gradient(function, x, step=1e-3):
    return np.array([derivative(lambda t, e=e: function(x + t * e), step) for e in np.eye(len(x))])


def hessian(function, x, step=5e-3):
    def along(direction):
        return second_derivative(lambda t: function(x + t * direction), step)

    axes = np.eye(len(x))
    matrix = np.diag([along(axis) for axis in axes])
    for i, j in zip(*np.tril_indices(len(x), -1), strict=True):
        matrix[i, j] = matrix[j, i] = (along(axes[i] + axes[j]) - matrix[i, i] - matrix[j, j]) / 2
    return matrix


def polish(function, x, curvature=None, steps=6):
    """Newton's method from near a maximum; a known Hessian from nearby will do."""
    curvature = hessian(function, x) if curvature is None else curvature
    for _ in range(steps):
        x = x - np.linalg.solve(curvature, gradient(function, x))
    return x


def maximise(function, x):
    """The highest point that BFGS reaches from x."""
    with np.errstate(all="ignore"):
        return optimize.minimize(lambda x: np.nan_to_num(-function(x), nan=1e10), x, jac="3-point").x


def dense_z(codes, levels, columns):
    """A factor's part of Z: for each of its columns in turn, one column a level."""
    return np.hstack([np.eye(levels)[codes] * column[:, None] for column in columns.T])


def _root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


@dataclasses.dataclass(frozen=True)
class Model:
    """groups: each factor's codes from zero. terms: its matrices, whose effects are independent.

    A *point* is β, the block-diagonal covariance of one level of every factor, and the dispersion.
    A *vector* is β, the terms' Cholesky factors row by row, and the log of any dispersion.
    """

    y: np.ndarray
    X: np.ndarray
    groups: dict
    terms: dict
    family: str = "gaussian"
    link: str = "identity"
    weights: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    trials: np.ndarray | float = 1.0

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    @cached_property
    def _shapes(self):
        return {f: (np.hstack(self.terms[f]).shape[1], codes.max() + 1) for f, codes in self.groups.items()}

    @cached_property
    def Z(self):
        return np.hstack([dense_z(g, g.max() + 1, np.hstack(self.terms[f])) for f, g in self.groups.items()])

    def point(self, vector):
        widths = [term.shape[1] for terms in self.terms.values() for term in terms]
        pattern = linalg.block_diag(*(np.tri(width) for width in widths)) > 0
        beta, theta, log_dispersion = np.split(vector, np.cumsum([self.X.shape[1], pattern.sum()]))
        root = np.zeros(pattern.shape)
        root[pattern] = theta
        return beta, root @ root.T, np.exp(log_dispersion.sum())

    def _spread(self, covariance):
        """Λ, for all effects."""
        blocks, at = [], 0
        for width, levels in self._shapes.values():
            blocks.append(np.kron(_root(covariance[at : at + width, at : at + width]), np.eye(levels)))
            at += width
        return linalg.block_diag(*blocks)

    def by_factor(self, effects):
        parts = np.split(effects, np.cumsum([width * levels for width, levels in self._shapes.values()]))
        return {f: part.reshape(s).T for (f, s), part in zip(self._shapes.items(), parts, strict=False)}

    def marginal_covariance(self, covariance, dispersion):
        scaled = self.Z @ self._spread(covariance)
        return scaled @ scaled.T + np.eye(len(self.y)) * dispersion / self.weights

    def gls(self, covariance, dispersion):
        """β, its covariance and the BLUPs of a linear model."""
        inverse = np.linalg.inv(self.marginal_covariance(covariance, dispersion))
        vcov, spread = np.linalg.inv(self.X.T @ inverse @ self.X), self._spread(covariance)
        beta = vcov @ self.X.T @ inverse @ (self.y - self.offset)
        duals = self.Z.T @ inverse @ (self.y - self.offset - self.X @ beta)
        return beta, vcov, self.by_factor(spread @ spread.T @ duals)

    def _normal(self, beta, covariance, dispersion):
        V, residual = self.marginal_covariance(covariance, dispersion), self.y - self.offset - self.X @ beta
        return -0.5 * (np.linalg.slogdet(2 * np.pi * V)[1] + residual @ np.linalg.solve(V, residual))

    def restricted(self, covariance, dispersion):
        """The REML log-likelihood: β integrated out under a flat prior."""
        beta, vcov, _ = self.gls(covariance, dispersion)
        return self._normal(beta, covariance, dispersion) + 0.5 * np.linalg.slogdet(2 * np.pi * vcov)[1]

    def profiled(self, relative, reml):
        """A linear model's log-likelihood, at its best over β and σ² for this covariance over σ²."""
        beta = self.gls(relative, 1.0)[0]
        residual = self.y - self.offset - self.X @ beta
        squares = residual @ np.linalg.solve(self.marginal_covariance(relative, 1.0), residual)
        dispersion = squares / (len(self.y) - reml * len(beta))
        point = (relative * dispersion, dispersion)
        return self.restricted(*point) if reml else self._normal(beta, *point)

    def rows(self, eta, dispersion):
        """Each row's weighted log-density."""
        mean = LINKS[self.link](eta)[0]
        if self.family == "gaussian":
            return log_density("gaussian", self.y, mean, dispersion / self.weights)
        return self.weights * log_density(self.family, self.y, mean, dispersion, self.trials)

    def slopes(self, eta, dispersion):
        score, curvature = slopes(self.family, self.link, self.y, eta, dispersion, self.trials)
        return self.weights * score, self.weights * curvature

    def _spherical_mode(self, beta, covariance, dispersion):
        """The mode u of the log joint density with b = Λu, that density, and minus its Hessian."""
        scaled, fixed = self.Z @ self._spread(covariance), self.X @ beta + self.offset

        def joint(u):
            with np.errstate(all="ignore"):
                return self.rows(fixed + scaled @ u, dispersion).sum() - 0.5 * u @ u

        u, eye = np.zeros(scaled.shape[1]), np.eye(scaled.shape[1])
        for _ in range(200):
            score, curvature = self.slopes(fixed + scaled @ u, dispersion)
            matrix, slope = eye + (scaled.T * curvature) @ scaled, scaled.T @ score - u
            convex = curvature.min() >= 0 or np.linalg.eigvalsh(matrix)[0] > 0
            step = np.linalg.solve(matrix if convex else eye + (scaled.T * abs(curvature)) @ scaled, slope)
            if not step @ slope > 1e-23:
                break
            while step @ slope > 1e-3 and not joint(u + step) > joint(u):
                step /= 2
            u = u + step
        return u, joint(u), matrix

    def modes(self, beta, covariance, dispersion):
        """The conditional modes and their standard deviations, by factor."""
        u, _, matrix = self._spherical_mode(beta, covariance, dispersion)
        spread = self._spread(covariance)
        variances = np.diag(spread @ np.linalg.solve(matrix, spread.T))
        return self.by_factor(spread @ u), self.by_factor(np.sqrt(variances))

    def loglik(self, beta, covariance, dispersion):
        """Exact for a linear model, else Laplace's approximation with the observed curvature."""
        if (self.family, self.link) == ("gaussian", "identity"):
            return self._normal(beta, covariance, dispersion)
        _, joint, matrix = self._spherical_mode(beta, covariance, dispersion)
        return joint - 0.5 * np.linalg.slogdet(matrix)[1]

    def at(self, vector):
        return self.loglik(*self.point(vector))

    def integral(self, beta, covariance, dispersion):
        """The log-likelihood of a model with one factor, by the trapezium rule around each level's mode."""
        (codes,), (terms,) = self.groups.values(), self.terms.values()
        mode, _, matrix = self._spherical_mode(beta, covariance, dispersion)
        axis, levels, total = np.arange(-12, 12.1, 0.6), codes.max() + 1, 0.0
        grid = np.stack(np.meshgrid(*[axis] * len(covariance)), -1).reshape(-1, len(covariance))
        fixed, scaled = self.X @ beta + self.offset, np.hstack(terms) @ _root(covariance)
        for level in range(levels):
            spread, own = (
                np.linalg.cholesky(np.linalg.inv(matrix[level::levels, level::levels])),
                codes == level,
            )
            points = mode[level::levels] + grid @ spread.T
            y, weights, trials = (
                np.broadcast_to(a, own.shape)[own] for a in (self.y, self.weights, self.trials)
            )
            part = self.replace(y=y, weights=weights, trials=trials)
            joint = part.rows(fixed[own] + points @ scaled[own].T, dispersion).sum(1)
            total += special.logsumexp(joint + stats.norm.logpdf(points).sum(1))
            total += np.linalg.slogdet(0.6 * spread)[1]
        return total
