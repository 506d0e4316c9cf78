"""Each family's log-density, with each of its links, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import special, stats

import jglmm
from jglmm.core.families import registry
from jglmm.core.families.links import LINKS
from jglmm.core.runtime.programs import run

POSITIVE, UNIT = ("log", "identity", "inverse", "sqrt"), ("logit", "probit", "cloglog", "log", "identity")
COUNTS, AMOUNTS = np.array([0.0, 1, 2, 7, 30, 250]), np.array([0.02, 0.7, 1, 4, 30, 250])
MEANS, SHARES = np.array([0.8, 2, 0.9, 5, 40, 200]), np.array([0.1, 0.3, 0.5, 0.55, 0.8, 0.9])
TRIALS, WEIGHTS = np.array([1.0, 1, 5, 7, 100, 300]), np.array([1.0, 2, 0.5, 1, 3, 1])

# The links, responses, means and dispersions to try.
CASES = {
    "gaussian": ((*POSITIVE, "logit"), SHARES[::-1] - 0.2, SHARES, (0.3, 40.0)),
    "binomial": (UNIT, COUNTS, SHARES, (1.0,)),
    "poisson": (POSITIVE, COUNTS, MEANS, (1.0,)),
    "gamma": (POSITIVE, AMOUNTS, MEANS, (0.01, 3.0)),
    "exponential": (POSITIVE, AMOUNTS, MEANS, (1.0,)),
    "negbin": (POSITIVE, COUNTS, MEANS, (0.05, 3.0, 99.9, 5000.0)),
    "genpoisson": (POSITIVE, COUNTS, MEANS, (0.8, 1.0, 4.0)),
    "beta": (UNIT, np.array([1e-4, 0.2, 0.5, 0.9, 0.6, 0.999]), SHARES, (0.5, 300.0)),
}


def by_scipy(name, y, mean, dispersion):
    if name == "gaussian":
        return stats.norm.logpdf(y, mean, np.sqrt(dispersion / WEIGHTS))
    if name == "binomial":
        return WEIGHTS * stats.binom.logpmf(y, TRIALS, mean)
    if name == "poisson":
        return WEIGHTS * stats.poisson.logpmf(y, mean)
    return WEIGHTS * oracles.log_density(name, y, mean, dispersion)


def by_package(name, y, mean, dispersion):
    """For each link: η, the log-density and its first three derivatives in η, and that in log dispersion."""
    trials, ones = TRIALS if name == "binomial" else None, jnp.ones_like(y)

    def of_link(family):
        def density(eta, dispersion=dispersion):
            rest = family.normaliser(y, dispersion, trials, WEIGHTS)
            return WEIGHTS * family.kernel(y, eta, dispersion, trials) + rest

        eta, functions = family.transform.predictor(mean), [density]
        for _ in range(3):
            functions.append(lambda eta, lower=functions[-1]: jax.jvp(lower, (eta,), (ones,))[1])
        by_dispersion = jax.jvp(lambda value: density(eta, value), (dispersion,), (dispersion,))[1]
        return eta, *(function(eta) for function in functions), by_dispersion

    return {link: of_link(registry.resolve(name, link)) for link in CASES[name][0]}


@pytest.mark.parametrize(
    ("name", "link", "dispersion"),
    [(name, link, value) for name, case in CASES.items() for link in case[0] for value in case[3]],
)
def test_log_density_and_its_derivatives(name, link, dispersion):
    _, y, mean, _ = CASES[name]
    eta, *got = run(by_package, y, mean, np.float64(dispersion), fixed=(name,))[link]
    np.testing.assert_allclose(oracles.LINKS[link](eta)[0], mean, rtol=1e-12)
    np.testing.assert_allclose(LINKS[link].host_mean(eta), mean, rtol=1e-12)
    unit = mean / oracles.LINKS[link](eta)[1]

    def density(t):
        return by_scipy(name, y, oracles.LINKS[link](eta + t * unit)[0], dispersion)

    def slopes(t):
        return WEIGHTS * oracles.slopes(name, link, y, eta + t * unit, dispersion, TRIALS)

    np.testing.assert_allclose(got[0], density(0.0), rtol=1e-10, atol=1e-10)
    in_dispersion = oracles.derivative(lambda t: by_scipy(name, y, mean, dispersion * np.exp(t)))
    pairs = [
        (got[1] * unit, oracles.derivative(density, 2e-4)),
        (got[2] * unit**2, oracles.second_derivative(density, 1e-3)),
        (got[1] * unit, slopes(0.0)[0] * unit),
        (got[2] * unit**2, -slopes(0.0)[1] * unit**2),
        (got[3] * unit**3, -oracles.derivative(slopes, 2e-4)[1] * unit**2),
        *[(got[4], in_dispersion)] * registry.FAMILIES[name].has_dispersion,
    ]
    for own, expected in pairs:
        np.testing.assert_allclose(own, expected, rtol=1e-5, atol=2e-5)


@pytest.mark.parametrize("dispersion", [1.0, 1.3, 2.5])
def test_the_generalised_poisson_has_the_documented_moments(dispersion):
    counts = np.arange(1500.0)
    mass = np.exp(oracles.log_density("genpoisson", counts, 6.0, dispersion))
    assert [mass.sum(), mass @ counts, mass @ (counts - 6) ** 2] == pytest.approx([1, 6, 6 * dispersion**2])


def draws(name, mean, dispersion):
    family, size = registry.FAMILIES[name], 40_000
    trials = jnp.full(size, 12.0) if name == "binomial" else None
    sample = family.draw(jax.random.key(1), jnp.full(size, mean), dispersion, trials, jnp.ones(size))
    return sample, family.variance(mean, dispersion)


def generalised_poisson(mean, dispersion):
    counts = np.arange(300 if dispersion > 1 else int(mean / (1 - dispersion)))
    mass = np.exp(oracles.log_density("genpoisson", counts, mean, dispersion))
    return stats.rv_discrete(values=(counts, mass / mass.sum()))


@pytest.mark.parametrize(
    ("name", "mean", "dispersion", "distribution"),
    [
        ("gaussian", 2.0, 9.0, stats.norm(2, 3)),
        ("binomial", 0.3, 1.0, stats.binom(12, 0.3)),
        ("poisson", 0.7, 1.0, stats.poisson(0.7)),
        ("poisson", 9000.0, 1.0, stats.poisson(9000)),
        ("poisson", 1e9, 1.0, stats.poisson(1e9)),
        ("gamma", 3.0, 0.5, stats.gamma(2, scale=1.5)),
        ("negbin", 6.0, 2.0, stats.nbinom(2, 0.25)),
        ("genpoisson", 5.0, 1.8, generalised_poisson(5.0, 1.8)),
        ("genpoisson", 8.0, 0.7, generalised_poisson(8.0, 0.7)),
        ("beta", 0.25, 8.0, stats.beta(2, 6)),
    ],
)
def test_draws_follow_the_distribution(name, mean, dispersion, distribution):
    sample, variance = run(draws, np.float64(mean), np.float64(dispersion), fixed=(name,))
    assert variance * (12 if name == "binomial" else 1) == pytest.approx(distribution.var(), rel=1e-6)
    places = distribution.ppf(special.ndtr(np.linspace(-2.5, 2.5, 21)))
    # 1.95 / √n is Kolmogorov's limit at the level 0.001.
    assert (
        abs((sample[:, None] <= places).mean(0) - distribution.cdf(places)).max() < 1.95 / len(sample) ** 0.5
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: registry.resolve("poison"), "Unknown family 'poison'"),
        (lambda: registry.resolve("poisson", "cauchit"), "Unknown link 'cauchit'"),
        (lambda: registry.resolve("gamma", "logit"), "does not suit the gamma"),
        (lambda: jglmm.Family(lambda y: y), r"function of \(y, mean\)"),
        (lambda: jglmm.Family("normal"), r"function of \(y, mean\)"),
        (lambda: jglmm.Family(lambda y, mean: y, support="circle"), "Unknown support"),
        (lambda: jglmm.Family(lambda y, mean: y, link="cauchit"), "Unknown link"),
    ],
)
def test_bad_families_are_refused(make, message):
    with pytest.raises(jglmm.InputError, match=message):
        make()
