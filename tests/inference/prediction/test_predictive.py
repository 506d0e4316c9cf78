"""The distribution of a new response, against SciPy's distributions integrated on a fine grid."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jglmm
from jglmm.core.families import registry
from jglmm.inference.prediction.predictive import mean_limits, new_response

Z = np.linspace(-10, 10, 40_001)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()
GIVEN = {
    "gaussian": lambda mean, phi, size: stats.norm(mean, np.sqrt(phi / size)),
    "binomial": lambda mean, phi, size: stats.binom(size, mean),
    "poisson": lambda mean, phi, size: stats.poisson(mean),
    "negbin": lambda mean, phi, size: stats.nbinom(phi, phi / (phi + mean)),
    "gamma": lambda mean, phi, size: stats.gamma(1 / phi, scale=mean * phi),
    "exponential": lambda mean, phi, size: stats.expon(scale=mean),
    "beta": lambda mean, phi, size: stats.beta(mean * phi, (1 - mean) * phi),
}


def interval(family, dispersion, eta, spread, size=1.0):
    return new_response(family, dispersion, 0.95, *np.array([[eta], [spread], [size]], float))[:, 0]


@pytest.mark.parametrize(
    ("name", "link", "phi", "eta", "spread", "size"),
    [
        ("poisson", "log", 1, 1.5, 0.6, 1),
        ("poisson", "log", 1, 9, 1.2, 1),
        ("poisson", "log", 1, -7, 0.5, 1),
        ("poisson", "log", 1, 3, 0, 1),
        ("poisson", "sqrt", 1, 4, 0.5, 1),
        ("poisson", "identity", 1, 30, 2.5, 1),
        ("negbin", "log", 0.4, 2, 1.5, 1),
        ("negbin", "log", 1e7, 2, 0.3, 1),
        ("binomial", "logit", 1, 0.3, 2, 1),
        ("binomial", "logit", 1, 8, 0.5, 1),
        ("binomial", "probit", 1, -1, 0.7, 5000),
        ("binomial", "cloglog", 1, 0, 0.3, 30),
        ("gamma", "log", 3, -20, 0.8, 1),
        ("gamma", "log", 1e-4, 2, 1.5, 1),
        ("exponential", "log", 1, 2, 2.5, 1),
        ("beta", "logit", 4, -2, 0.8, 1),
        ("beta", "probit", 3000, 0.5, 0.5, 1),
        ("gaussian", "log", 2, 0, 0.6, 4),
        ("gaussian", "log", 1e-3, 2, 0.6, 1),
    ],
)
def test_limits_leave_the_right_tails(name, link, phi, eta, spread, size):
    family = registry.resolve(name, link)
    sd, *limits = interval(family, phi, eta, spread, size)
    given = GIVEN[name](family.transform.host_mean(eta + spread * Z), phi, size)
    unit = size if name == "binomial" else 1
    variance = WEIGHTS @ given.var() + np.cov(given.mean(), aweights=WEIGHTS, ddof=0)
    assert_allclose(sd * unit, np.sqrt(variance), rtol=1e-6)
    for limit, share in zip(limits, (0.025, 0.975), strict=True):
        if family.discrete:
            count = round(limit * unit)
            assert WEIGHTS @ given.cdf(count - 1) < share <= WEIGHTS @ given.cdf(count)
        else:
            assert_allclose(WEIGHTS @ given.cdf(limit), share, atol=1e-6)


def test_an_inverse_link_may_leave_no_upper_limit():
    family = registry.resolve("gamma", "inverse")
    _, lower, upper = interval(family, 0.1, 0.5, 0.4)
    positive = 0.5 + 0.4 * Z > 0
    given = GIVEN["gamma"](1 / (0.5 + 0.4 * Z[positive]), 0.1, 1)
    assert_allclose(WEIGHTS[positive] @ given.cdf(lower), 0.025, atol=1e-6)
    assert upper == np.inf
    limits = mean_limits(family, np.array([0.5, 0.5]), np.array([0.3, 0.75]))
    assert_allclose(limits, [[1.25, 0.8], [5, np.inf]])


def test_limits_of_a_mean_stay_in_its_range():
    eta, reach = np.array([0.5]), np.array([1.0])
    assert_allclose(mean_limits(registry.resolve("poisson", "sqrt"), eta, reach), [[0], [2.25]])
    assert_allclose(mean_limits(registry.resolve("binomial", "identity"), eta, reach), [[0], [1]])


def test_the_generalised_poisson_is_sampled():
    phi, y, mean = 1.5, np.arange(200)[:, None], np.exp(2 + 0.3 * Z[::100])
    rate = (mean + (phi - 1) * y) / phi
    mass = (
        np.exp(np.log(mean / phi) + (y - 1) * np.log(rate) - rate - special.gammaln(y + 1))
        @ WEIGHTS[::100]
        * 100
    )
    sd, *limits = interval(registry.resolve("genpoisson"), phi, 2, 0.3)
    assert_allclose(limits, np.searchsorted(mass.cumsum(), [0.025, 0.975]), atol=1)
    assert_allclose(sd**2, np.cov(y[:, 0], aweights=mass, ddof=0), rtol=0.05)


def test_a_users_family_is_sampled_whatever_the_order_of_rows():
    def density(y, mean):
        return -2 * (y - mean) ** 2

    def sample(key, mean):
        return mean + 0.5 * jax.random.normal(key, mean.shape)

    family = jglmm.Family(density, sample=sample)
    found = new_response(family, 1.0, 0.95, np.array([7.0, 1.0]), np.full(2, 1.2), np.ones(2))
    assert_allclose(found[:, 0], [1.3, *stats.norm.interval(0.95, 7, 1.3)], atol=0.07)
    assert_allclose(found[:, 0], interval(family, 1.0, 7, 1.2))
    with pytest.raises(jglmm.InputError, match="sample="):
        interval(jglmm.Family(density), 1.0, 7, 1.2)
