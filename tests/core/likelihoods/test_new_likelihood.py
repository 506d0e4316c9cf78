"""A likelihood that supplies only its value gets a fit, standard errors, profiles and derivatives.

It is Poisson regression with one gamma-distributed frailty a group, which no built-in likelihood gives. The
random intercept's variance stands for the frailty's.
"""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jglmm
from jglmm.core import solvers
from jglmm.core.families.discrete.poisson import Poisson
from jglmm.core.likelihoods import registry
from jglmm.core.likelihoods.base import Likelihood

FRAIL = Poisson(name="frail")


class GammaFrailty(Likelihood):
    @staticmethod
    def serves(problem):
        return problem.distribution == FRAIL

    def value(self, point):
        problem, shape = self.problem, 1 / point.covariance[0, 0]
        y, eta = problem.y, problem.with_offset(point.beta @ problem.X)
        count, mean = solvers.sum_by_level(problem.layout, problem.weights * jnp.stack([y, jnp.exp(eta)]))
        groups = gammaln(shape + count) - gammaln(shape) - count * jnp.log(shape)
        groups -= (shape + count) * jnp.log1p(mean / shape)
        return groups.sum() + problem.weights @ (y * eta - gammaln(y + 1))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "LIKELIHOODS", [GammaFrailty, *registry.LIKELIHOODS])


def counts():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(25), 4)
    x = rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": rng.poisson(np.exp(1 + 0.4 * x) * rng.gamma(3, 1 / 3, 25)[g])})


def objective(values, data, offset=0.0):
    """A group's total is negative binomial, and its counts are multinomial given that total."""
    y, mean = data["y"].to_numpy().reshape(-1, 4), np.exp(values[0] + values[1] * data["x"] + offset)
    mean, shape = mean.to_numpy().reshape(-1, 4), values[2] ** -2
    totals = stats.nbinom.logpmf(y.sum(1), shape, shape / (shape + mean.sum(1)))
    return -(totals + stats.multinomial.logpmf(y, y.sum(1), mean / mean.sum(1, keepdims=True))).sum()


def least(function, start):
    return optimize.minimize(function, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})


def test_fit_standard_errors_and_profile():
    data = counts()
    fit, best = jglmm.fit("y ~ x + (1 | g)", data, FRAIL), least(lambda v: objective(v, data), [1, 0.4, 0.5])
    sd = fit.varcorr["g"].iloc[0, 0] ** 0.5
    assert fit.converged
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-8)
    assert_allclose([*fit.coef, sd], best.x, atol=1e-5)

    errors = np.sqrt(np.diag(np.linalg.inv(oracles.hessian(lambda v: objective(v, data), best.x, 1e-3))))
    assert_allclose(fit.se, errors[:2], rtol=1e-4)
    assert_allclose(fit.varcorr_se()["se"].iloc[0], errors[2], rtol=1e-4)

    limits = fit.confint(method="profile")[["lower", "upper"]].to_numpy()
    for index in (1, 2):
        for limit in limits[index]:
            rest = least(
                lambda v, at=index, t=limit: objective(np.insert(v, at, t), data), np.delete(best.x, index)
            )
            assert 2 * (rest.fun - best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)


def test_the_estimate_has_derivatives():
    data = counts()
    design, change = jglmm.design("y ~ x + (1 | g)", data, FRAIL), np.cos(np.arange(len(data)))

    def slope(amount):
        return jglmm.core.estimate(design.replace(offset=amount * change)).params.beta[1]

    with jax.enable_x64(True):
        found = jax.jacfwd(slope)(0.0)
    low, high = (
        least(lambda v, h=h: objective(v, data, h * change), [1, 0.4, 0.5]).x[1] for h in (-0.01, 0.01)
    )
    assert float(found) == pytest.approx((high - low) / 0.02, abs=1e-4)
