"""Simulated responses have their model's distribution, and depend on the seed and the index alone."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jglmm
from jglmm.core.runtime import batching

SLOPES = "Reaction ~ Days + (Days | Subject)"
SLEEP, CBPP = jglmm.datasets.load("sleepstudy"), jglmm.datasets.load("cbpp")
COVARIANCE = np.array([[600.0, 70.0], [70.0, 35.0]])
TRUTH = {"coef": [250, 10], "varcorr": {"Subject": COVARIANCE}, "dispersion": 650}


def test_gaussian_draws_have_the_marginal_distribution_in_the_users_row_order():
    data = SLEEP.assign(w=np.linspace(0.5, 2, 180), o=np.arange(180.0)).sample(frac=1, random_state=0)
    draws = jglmm.simulate(SLOPES, data, **TRUTH, weights="w", offset="o", n=4000)
    X, subject = np.column_stack([np.ones(180), data["Days"]]), data["Subject"].to_numpy()
    V = X @ COVARIANCE @ X.T * (subject[:, None] == subject) + np.diag(650 / data["w"])
    white = np.linalg.solve(np.linalg.cholesky(V), (draws - X @ [250, 10] - data["o"].to_numpy()).T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.01
    assert np.abs(white @ white.T / 4000 - np.eye(180)).max() < 5.5 / np.sqrt(4000)


def generalised_poisson(y, mean, phi):
    """Consul and Jain's probabilities, summed."""
    k, rate, spread = np.arange(y + 1)[:, None], mean / phi, 1 - 1 / phi
    total = rate + spread * k
    return np.exp(np.log(rate) + (k - 1) * np.log(total) - total - special.gammaln(k + 1)).sum(0)


LOGISTIC = jglmm.Family(
    lambda y, mean, scale: jax.scipy.stats.logistic.logpdf(y, mean, scale),
    sample=lambda key, mean, scale: mean + scale * jax.random.logistic(key, mean.shape),
)
FAMILIES = {
    "poisson": (None, lambda y, eta: stats.poisson.cdf(y, np.exp(eta))),
    "gamma": (0.4, lambda y, eta: stats.gamma.cdf(y, 1 / 0.4, scale=0.4 * np.exp(eta))),
    "exponential": (None, lambda y, eta: stats.expon.cdf(y, scale=np.exp(eta))),
    "negbin": (1.5, lambda y, eta: stats.nbinom.cdf(y, 1.5, 1.5 / (1.5 + np.exp(eta)))),
    "genpoisson": (1.6, lambda y, eta: generalised_poisson(y, np.exp(eta), 1.6)),
    "beta": (6.0, lambda y, eta: stats.beta.cdf(y, 6 * special.expit(eta), 6 * special.expit(-eta))),
    LOGISTIC: (0.7, lambda y, eta: stats.logistic.cdf(y, eta, 0.7)),
}


def assert_follows(sample, conditional_cdf, centre, sd):
    """The distribution function, with a normal effect integrated out, within Kolmogorov's 0.1 % bound."""
    nodes, weights = special.roots_hermitenorm(40)
    for y in np.quantile(sample, np.linspace(0.03, 0.97, 15), method="lower"):
        expected = conditional_cdf(y, centre + sd * nodes) @ weights / weights.sum()
        assert np.mean(sample <= y) == pytest.approx(expected, abs=1.95 / np.sqrt(len(sample)))


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: getattr(family, "name", family))
def test_each_family_follows_its_mixture_over_the_effects(family):
    dispersion, cdf = FAMILIES[family]
    data = {"x": [0.0, 1.0, 0.0, 1.0], "g": list("aabb")}
    draws = jglmm.simulate(
        "y ~ x + (1 | g)", data, family, coef=[0.2, 1.0], varcorr={"g": 0.36}, dispersion=dispersion, n=20_000
    )
    assert_follows(draws[:, ::2].ravel(), cdf, 0.2, 0.6)
    assert_follows(draws[:, 1::2].ravel(), cdf, 1.2, 0.6)
    correlations = np.corrcoef(draws.T)
    assert correlations[0, 1] > 0.05
    assert np.abs(correlations[:2, 2:]).max() < 0.03


def test_binomial_draws_are_counts_with_cbind_and_shares_with_weights():
    data, right = CBPP.drop(columns="incidence"), "~ factor(period) + (1 | herd)"
    truth = {"coef": [-0.5, 0, 0, 0], "varcorr": {"herd": 0.49}, "n": 4000}
    counts = jglmm.simulate(f"cbind(incidence, size - incidence) {right}", data, "binomial", **truth)
    for row in (0, 30):
        size = data["size"][row]
        assert_follows(
            counts[:, row], lambda y, eta, n=size: stats.binom.cdf(y, n, special.expit(eta)), -0.5, 0.7
        )
    shares = jglmm.simulate(f"share {right}", data, "binomial", weights="size", **truth)
    np.testing.assert_allclose(shares * data["size"].to_numpy(), counts)
    binary = jglmm.simulate(f"ill {right}", data, "binomial", **truth)
    assert set(binary.ravel()) == {0, 1}
    assert_follows(binary[:, 0], lambda y, eta: stats.bernoulli.cdf(y, special.expit(eta)), -0.5, 0.7)


def test_draws_depend_on_the_seed_and_the_index_alone(monkeypatch):
    many = jglmm.simulate(SLOPES, SLEEP, **TRUTH, n=600, seed=3)
    assert len(np.unique(many)) == many.size
    np.testing.assert_array_equal(jglmm.simulate(SLOPES, SLEEP, **TRUTH, n=5, seed=3), many[:5])
    for other in (4, 3 + 2**32):
        assert not np.isin(jglmm.simulate(SLOPES, SLEEP, **TRUTH, n=5, seed=other), many).any()
    monkeypatch.setattr(batching, "_CPU_REPLICATES", 8)
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        np.testing.assert_allclose(jglmm.simulate(SLOPES, SLEEP, **TRUTH, n=600, seed=3), many, rtol=1e-12)


def test_a_fit_simulates_from_its_estimates_and_dropped_rows_are_nan():
    data = pd.concat([SLEEP[:1].assign(Days=np.nan), SLEEP], ignore_index=True)
    fit = jglmm.fit(SLOPES, data)
    draws = jglmm.simulate(SLOPES, data, coef=fit.coef, varcorr=fit.varcorr, dispersion=fit.dispersion, n=3)
    assert np.isnan(draws[:, 0]).all()
    np.testing.assert_allclose(fit.simulate(3), draws[:, 1:], rtol=1e-9)


def test_a_singular_covariance_is_kept_exactly():
    truth = {"coef": [0, 0], "varcorr": {"Subject": [[4, -2], [-2, 1]]}, "dispersion": 1e-24}
    draws = jglmm.simulate(SLOPES, SLEEP, **truth, n=50)
    assert np.abs(draws[:, SLEEP["Days"] == 2]).max() < 1e-10
    assert draws[:, SLEEP["Days"] == 0].std() == pytest.approx(2, rel=0.1)


def test_an_impossible_mean_is_reported_and_is_not_a_missing_value():
    model = ("y ~ x", {"x": np.arange(4.0)}, "exponential")
    with pytest.warns(jglmm.DataWarning, match="2 of 2 replicates"):
        draws = jglmm.simulate(*model, link="identity", coef=[2.5, -1], n=2)
    assert np.isnan(draws).tolist() == [[False, False, False, True]] * 2
    with pytest.warns(jglmm.ConvergenceWarning, match="not finite"):
        assert jglmm.power(*model, link="identity", coef=[2.5, -1], n=2).loc["x", "failed"] == 1


def test_a_failed_fit_is_not_simulated():
    with pytest.warns(jglmm.ConvergenceWarning):
        fit = jglmm.fit(SLOPES, SLEEP, max_iter=0)
    with pytest.raises(jglmm.InputError, match="did not converge"):
        fit.simulate()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coef": {"Days": 1}}, "no value for 'Intercept'"),
        ({"varcorr": None}, "no entry for Subject"),
        ({"dispersion": None}, "residual variance"),
        ({"family": "poisson"}, "no dispersion"),
        ({"family": "gamma", "weights": 2}, "cannot be simulated"),
        ({"family": jglmm.Family(lambda y, mean, scale: -scale * (y - mean) ** 2)}, "sample="),
        ({"formula": "y ~ Days + I(2 * Days) + (Days | Subject)", "coef": [1, 1, 1]}, "determine"),
        ({"n": 0}, "at least 1"),
        ({"n": 2**32}, "more than the memory"),
        ({"seed": -1}, "at least 0"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.simulate(**{"formula": SLOPES, "data": SLEEP} | TRUTH | change)
