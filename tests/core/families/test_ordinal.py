"""The ordinal density against integrals of SciPy's latent densities."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jglmm.core.families.discrete.ordinal import Ordinal
from jglmm.core.runtime.programs import engine_settings, run

LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
SCORES, GAPS = np.array([-2.0, -1, 1, 2, 5]), np.array([0.01, 1.0, 3.0])
CUTS = np.cumsum([0, *GAPS]) - np.cumsum([0, *GAPS]).mean()
EDGES = np.array([-np.inf, *CUTS, np.inf])


def bound(link, free=None):
    family, free = (
        Ordinal(name="ordinal", link=link).with_scores(SCORES),
        np.log(np.expm1(GAPS)) if free is None else free,
    )
    return family.given(**{shape.name: free[k] for k, shape in enumerate(family.shapes)})


def derivatives(link, y, eta, free):
    def kernel(eta):
        return bound(link, free).kernel(y, eta, 1.0, None)

    def slope(function):
        return lambda eta: jax.jvp(function, (eta,), (1 + 0 * eta,))[1]

    return kernel(eta), slope(kernel)(eta), slope(slope(kernel))(eta), slope(slope(slope(kernel)))(eta)


def by_integration(link, lower, upper):
    """The log of the mass, and its slope in η."""
    log_density = {
        "logit": lambda x: -abs(x) - 2 * np.log1p(np.exp(-abs(x))),
        "probit": lambda x: -0.5 * x * x - 0.5 * np.log(2 * np.pi),
        "cloglog": lambda x: x - np.exp(x),
    }[link]
    top = np.clip(0, lower, upper)
    reach = 45 / max(1, {"logit": 1, "probit": abs(top), "cloglog": np.exp(top) - 1}[link])
    ends = max(lower, top - reach), min(upper, top + reach)
    mass = integrate.quad(lambda x: np.exp(log_density(x) - log_density(top)), *ends, epsrel=1e-12)[0]
    log_mass = np.log(mass) + log_density(top)
    at_ends = np.exp(
        [LATENT[link].logpdf(x) - log_mass if np.isfinite(x) else -np.inf for x in (lower, upper)]
    )
    return log_mass, at_ends[0] - at_ends[1]


@pytest.mark.parametrize("link", LATENT)
def test_the_density_and_its_slope_keep_their_digits_far_into_the_tails(link):
    far = [-4.0, -2] if link == "cloglog" else [-300.0, -40, -21]
    category, eta = (v.ravel() for v in np.meshgrid(np.arange(5), [*far, -0.3, 0, 2, 7.5, 10, 19, 40, 300]))
    value, slope, second, third = run(
        derivatives, SCORES[category], eta, np.log(np.expm1(GAPS)), fixed=(link,)
    )
    with np.errstate(over="ignore"):
        wanted = np.array(
            [by_integration(link, *EDGES[k : k + 2] - at) for k, at in zip(category, eta, strict=True)]
        )
    np.testing.assert_allclose(value, wanted[:, 0], rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(slope, wanted[:, 1], rtol=1e-8, atol=1e-10)
    assert (second < 1e-10).all()
    assert np.isfinite(third).all()
    by_row = np.tile(np.log(np.expm1(GAPS))[:, None], len(eta))
    np.testing.assert_allclose(
        run(derivatives, SCORES[category], eta, by_row, fixed=(link,))[0], value, 1e-10
    )


@pytest.mark.parametrize("link", LATENT)
def test_probabilities_moments_and_distribution_function(link):
    family, eta, latent = bound(link), np.array([-3.0, -0.5, 0.4, 2, 25]), LATENT[link]
    x = EDGES - eta[:, None]
    wanted = np.where(x[:, :-1] > 0, -np.diff(latent.sf(x)), np.diff(latent.cdf(x)))
    np.testing.assert_allclose(family.probabilities(eta), wanted, rtol=1e-10)
    mean = wanted @ SCORES
    np.testing.assert_allclose(family.expectation(eta, 1.0), mean, rtol=1e-12)
    np.testing.assert_allclose(family.variance(eta, 1.0), wanted @ SCORES**2 - mean**2, atol=1e-12)
    for y in range(-3, 7):
        np.testing.assert_allclose(family.cumulative(y + 0 * eta, eta, 1, 1), wanted @ (y >= SCORES), 1e-10)


def test_draws_have_those_probabilities():
    family, eta = bound("cloglog"), np.full(20_000, 0.3)
    with engine_settings():
        drawn = jax.jit(lambda key, eta: family.draw(key, eta, 1.0, None, 1.0))(jax.random.key(1), eta)
    counts = (np.asarray(drawn) == SCORES[:, None]).sum(axis=1)
    assert stats.chisquare(counts, len(eta) * np.diff(stats.gumbel_l.cdf(EDGES - 0.3))).pvalue > 0.001
