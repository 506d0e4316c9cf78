"""Posteriors by the trapezoid rule on a wide, even grid, from densities written with SciPy."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

SMALL = pd.DataFrame(
    {
        "y": [0, 1, 0, 0, 2, 1, 0, 3, 1, 5],
        "x": [-1.5, -1.2, -0.8, -0.4, 0.0, 0.3, 0.5, 0.9, 1.3, 1.6],
        "z": [0.0, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0, 1.0, 0.0, 1.0],
        "time": [1.0, 2.0, 0.5, 1.0, 1.5, 1.0, 0.7, 2.0, 1.0, 1.2],
    }
)


class Grid:
    """`log_density` takes points as (count, size). The grid reaches `reach` SDs from the mode."""

    def __init__(self, log_density, start, reach=18.0, step=0.35):
        with np.errstate(all="ignore"):
            best = optimize.minimize(lambda x: -log_density(x[None])[0], np.array(start, float))
            root, axis = np.linalg.cholesky(best.hess_inv), np.arange(-reach, reach, step)
            z = np.stack(np.meshgrid(*[axis] * len(root)), -1).reshape(-1, len(root))
            x = best.x + z[(z**2).sum(1) < reach**2] @ root.T
            values = np.nan_to_num(log_density(x), nan=-np.inf)
        total = special.logsumexp(values)
        self.x, self.weights = x[values > total - 60], np.exp(values[values > total - 60] - total)
        self.log_integral = total + len(root) * np.log(step) + np.linalg.slogdet(root)[1]
        self.mean = self.weights @ self.x
        self.cov = np.cov(self.x.T, aweights=self.weights, ddof=0)
        self.sd = np.sqrt(np.diag(np.atleast_2d(self.cov)))

    def moments(self, values):
        """The mean and SD of each column of `values`, which has a row for each point."""
        mean = self.weights @ values
        return mean, np.sqrt(self.weights @ (values - mean) ** 2)


def columns(data, *names):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)])


def poisson(y, X, offset=0.0, weights=1.0):
    y = np.asarray(y, float)

    def loglik(beta):
        eta = beta @ X.T + np.asarray(offset)
        return (np.asarray(weights) * (y * eta - np.exp(eta) - special.gammaln(y + 1))).sum(1)

    return loglik


def with_normal_prior(loglik, sd, mean=0.0):
    return lambda x: loglik(x) + stats.norm.logpdf(x, mean, sd).sum(1)
