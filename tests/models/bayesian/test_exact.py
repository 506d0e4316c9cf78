"""The exact posterior, against brute force and closed forms."""

import jax.scipy.stats
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jglmm
from jglmm.core.bayesian.importance import pareto_shape
from tests.models.bayesian.brute_force import SMALL, Grid, columns, poisson, with_normal_prior

# Under a flat prior each level's mean has a gamma posterior, so any dimension has a closed form.
TOTALS = np.array([3, 9, 4, 20, 6, 2, 12, 5])
LEVELS = pd.DataFrame({"y": np.r_[TOTALS, 0 * TOTALS], "level": [*"abcdefgh"] * 2})


@pytest.mark.parametrize("names", [("x",), ("x", "z")])
def test_moments_under_a_flat_prior_equal_brute_force(names):
    X, offset = columns(SMALL, *names), np.log(SMALL.time.to_numpy())
    grid = Grid(poisson(SMALL.y, X, offset), np.zeros(X.shape[1]), reach=24, step=0.45)
    found = jglmm.bayes(f"y ~ {' + '.join(names)} + offset(log(time))", SMALL)
    assert found.converged
    assert found.mean.to_numpy() == pytest.approx(grid.mean, abs=1e-6)
    assert found.cov.to_numpy() == pytest.approx(grid.cov, abs=1e-6)
    mean, sd = grid.moments(np.exp(grid.x @ X.T + offset))
    assert found.fitted.to_numpy() == pytest.approx(mean, rel=1e-6)
    assert found.fitted_sd.to_numpy() == pytest.approx(sd, rel=1e-6)
    mean, sd = grid.moments(np.exp(grid.x[:, 1:2]))
    loss = (sd / mean)[0] ** 2
    assert found.pseudo_bayes.loc["x"].tolist() == pytest.approx([np.log(mean[0]) - loss / 2, loss], abs=1e-5)


@pytest.mark.parametrize("names", [("x",), ("x", "z")])
def test_bayes_factors_under_a_normal_prior_equal_brute_force(names):
    X, weights = columns(SMALL, *names), SMALL.time.to_numpy()
    sd, mean = np.array([3.0, 1.0, 2.0])[: X.shape[1]], np.array([0.5, 0.0, -1.0])[: X.shape[1]]

    def grid(kept):
        density = with_normal_prior(poisson(SMALL.y, X[:, kept], weights=weights), sd[kept], mean[kept])
        return Grid(density, np.zeros(len(kept)), reach=14, step=0.5)

    everything = list(range(X.shape[1]))
    full, prior = grid(everything), {"kind": "normal", "mean": mean, "sd": sd}
    found = jglmm.bayes(f"y ~ {' + '.join(names)}", SMALL, prior=prior, weights="time")
    assert found.mean.to_numpy() == pytest.approx(full.mean, abs=1e-7)
    assert found.cov.to_numpy() == pytest.approx(full.cov, abs=1e-7)
    assert found.log_marginal_likelihood == pytest.approx(full.log_integral, abs=1e-7)
    for place, name in enumerate(found.mean.index):
        without = grid([other for other in everything if other != place])
        assert found.bayes_factor(name) == pytest.approx(full.log_integral - without.log_integral, abs=1e-7)
    nothing = poisson(SMALL.y, X, weights=weights)(np.zeros((1, X.shape[1])))[0]
    assert found.bayes_factor(["Intercept", *names]) == pytest.approx(full.log_integral - nothing, abs=1e-7)


def test_the_conjugate_prior_for_two_covariates_equals_brute_force():
    guess = pd.DataFrame({"x": [-1.0, 1.0, 0.0, 0.0], "z": [0.0, 0.0, 1.0, 0.0]})
    means, sizes = np.array([0.5, 2.0, 1.5, 1.0]), np.array([4.0, 1.0, 2.0, 1.5])

    def evidence(*names):
        prior = poisson(means, columns(guess, *names), weights=sizes)
        loglik, start = poisson(SMALL.y, columns(SMALL, *names)), np.zeros(len(names) + 1)
        posterior = Grid(lambda x: prior(x) + loglik(x), start, reach=14, step=0.5)
        return posterior, posterior.log_integral - Grid(prior, start, reach=20, step=0.4).log_integral

    full, value = evidence("x", "z")
    prior = {"kind": "conjugate", "data": guess, "mean": means, "size": sizes}
    found = jglmm.bayes("y ~ x + z", SMALL, prior=prior)
    assert found.mean.to_numpy() == pytest.approx(full.mean, abs=1e-7)
    assert found.log_marginal_likelihood == pytest.approx(value, abs=1e-6)
    assert found.bayes_factor("z") == pytest.approx(value - evidence("x")[1], abs=1e-6)


def test_the_default_conjugate_prior_adds_the_pooled_mean_to_each_level():
    data = pd.DataFrame({"y": [0, 0, 4, 7, 1, 0], "level": [*"aabbcc"]})
    found = jglmm.bayes("y ~ level", data, prior="conjugate")
    shape, rate = np.array([0, 11, 1]) + 2.0, 2 + 1.0
    assert found.fitted.to_numpy()[::2] == pytest.approx(shape / rate, rel=1e-6)
    expected = (special.gammaln(shape) - shape * np.log(rate)).sum() - special.gammaln(data.y + 1).sum()
    assert found.log_marginal_likelihood == pytest.approx(expected, abs=1e-5)


def test_intervals_are_quantiles_of_the_skewed_posterior():
    data = LEVELS[LEVELS.level.isin([*"af"])]
    found, shape = jglmm.bayes("y ~ level", data), np.array([3, 2])
    limits = stats.gamma.ppf([0.05, 0.95], shape[:, None], scale=0.5)
    assert found.interval(0.9, of="fitted").to_numpy()[:2] == pytest.approx(limits, rel=3e-3)
    ratio = np.log(stats.betaprime.ppf([0.05, 0.95], 2, 3))
    assert found.interval(0.9).to_numpy() == pytest.approx(np.array([np.log(limits[0]), ratio]), abs=3e-3)
    new = found.predict(pd.DataFrame({"level": ["f", None]}), level=0.9)
    assert new.iloc[0].tolist() == pytest.approx([1.0, 0.5**0.5, *limits[1]], rel=3e-3)
    assert new.iloc[1].isna().all()
    pd.testing.assert_frame_equal(found.predict(level=0.9), found.predict(data, level=0.9))


def test_importance_sampling_is_right_within_its_stated_error():
    found = jglmm.bayes("y ~ 0 + level", LEVELS, prior={"kind": "conjugate", "mean": 2.0, "size": 8})
    notes, shape = found.diagnostics, TOTALS + 2.0
    assert notes["integration"] == "importance"
    assert notes["error"] < 0.01
    assert notes["effective_draws"] > 0.5 * notes["draws"]
    gaps = (found.mean - (special.digamma(shape) - np.log(3))) / notes["mean_error"]
    assert 0.2 < np.sqrt((gaps**2).mean()) < 2.5
    assert found.sd.to_numpy() == pytest.approx(special.polygamma(1, shape) ** 0.5, rel=0.01)
    expected = (special.gammaln(shape) - shape * np.log(3) - special.gammaln(TOTALS + 1)).sum()
    assert found.log_marginal_likelihood == pytest.approx(expected, abs=0.01)
    assert "importance sampling" in found.summary()


def test_draws_are_reproducible():
    first, again, other = (jglmm.bayes("y ~ x", SMALL, draws=4096, seed=seed).mean for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize("shape", [-0.5, 0.3, 0.9])
def test_the_pareto_diagnostic_finds_the_tail(shape):
    weights = stats.genpareto.ppf((np.arange(50_000) + 0.5) / 50_000, shape)
    assert pareto_shape(weights) == pytest.approx(shape, abs=0.02)


def test_a_free_dispersion_is_integrated_with_the_coefficients():
    y, X = np.array([1.2, 0.3, 2.2, 1.9, 3.5, 2.4, 4.1, 3.3, 5.6, 4.9]), columns(SMALL, "x")
    sd, prior = np.array([5.0, 2.0]), stats.norm(-1.0, 1.5)

    def given(t, X=X, sd=sd):
        """p(y, log σ² = t), with the coefficients integrated in closed form."""
        return stats.multivariate_normal.pdf(y, cov=X * sd**2 @ X.T + np.exp(t) * np.eye(10)) * prior.pdf(t)

    def total(function, top=8.0):
        return integrate.quad_vec(function, -8, top, epsabs=0, epsrel=1e-9)[0]

    def coefficients(t):
        return given(t) * np.linalg.solve(X.T @ X + np.exp(t) * np.diag(sd**-2), X.T @ y)

    options = {"kind": "normal", "sd": sd, "log_dispersion": (-1.0, 1.5)}
    found, evidence = jglmm.bayes("y ~ x", SMALL.assign(y=y), "gaussian", prior=options), total(given)
    assert found.log_marginal_likelihood == pytest.approx(np.log(evidence), abs=1e-5)
    assert found.mean.to_numpy() == pytest.approx(total(coefficients) / evidence, abs=1e-5)
    assert found.dispersion == pytest.approx(total(lambda t: np.exp(t) * given(t)) / evidence, rel=1e-3)
    without = total(lambda t: given(t, X[:, :1], sd[:1]))
    assert found.bayes_factor("x") == pytest.approx(np.log(evidence / without), abs=1e-4)
    upper = found.interval().loc["dispersion", "upper"]
    assert total(given, np.log(upper)) / evidence == pytest.approx(0.975, abs=5e-4)


def _generalised_poisson(y, mean, phi):
    rate = mean + (phi - 1) * y
    return np.log(mean) + (y - 1) * np.log(rate) - y * np.log(phi) - rate / phi - special.gammaln(y + 1)


def _cloglog(eta):
    return -np.expm1(-np.exp(eta))


STUDENT = jglmm.Family(lambda y, mean: jax.scipy.stats.t.logpdf(y, 6.0, mean), name="student")
COUNTS = np.array([2, 9, 4, 3, 14, 6, 11, 25, 8, 19])
SHARES = (COUNTS + 1) / 30
# The family and its options, the response, the inverse link, and the log-density of (y, mean, dispersion).
FAMILIES = {
    "logit": ("binomial", {}, SMALL.y, special.expit, lambda y, m, _: stats.binom.logpmf(y, 5, m)),
    "probit": (
        "binomial",
        {"link": "probit"},
        SMALL.y,
        special.ndtr,
        lambda y, m, _: stats.binom.logpmf(y, 5, m),
    ),
    "cloglog": (
        "binomial",
        {"link": "cloglog"},
        SMALL.y,
        _cloglog,
        lambda y, m, _: stats.binom.logpmf(y, 5, m),
    ),
    "sqrt": ("poisson", {"link": "sqrt"}, COUNTS, np.square, lambda y, m, _: stats.poisson.logpmf(y, m)),
    "gamma": ("gamma", {}, COUNTS, np.exp, lambda y, m, d: stats.gamma.logpdf(y, 1 / d, scale=m * d)),
    "held": (
        "negbin",
        {"dispersion": 4},
        COUNTS,
        np.exp,
        lambda y, m, _: stats.nbinom.logpmf(y, 4, 4 / (4 + m)),
    ),
    "negbin": ("negbin", {}, COUNTS, np.exp, lambda y, m, d: stats.nbinom.logpmf(y, d, d / (d + m))),
    "genpoisson": ("genpoisson", {}, COUNTS, np.exp, lambda y, m, d: _generalised_poisson(y, m, 0.5 + d)),
    "beta": ("beta", {}, SHARES, special.expit, lambda y, m, d: stats.beta.logpdf(y, m * d, (1 - m) * d)),
    "own": (STUDENT, {}, COUNTS / 8, np.positive, lambda y, m, _: stats.t.logpdf(y, 6, m)),
}


@pytest.mark.parametrize(
    "name", ["logit", *(pytest.param(name, marks=pytest.mark.exhaustive) for name in list(FAMILIES)[1:])]
)
def test_other_families_equal_brute_force(name):
    family, options, y, inverse_link, log_density = FAMILIES[name]
    free, X = name in ("gamma", "negbin", "genpoisson", "beta"), columns(SMALL, "x")

    def loglik(x):
        return 3 * log_density(np.asarray(y), inverse_link(x[:, :2] @ X.T), np.exp(x[:, 2:])).sum(1)

    start = [3.0 if name == "sqrt" else 0.5, 0.3, 0.5][: 2 + free]
    grid = Grid(with_normal_prior(loglik, np.array([3, 3, 0.7])[: 2 + free]), start, reach=12, step=0.6)
    prior = {"kind": "normal", "sd": 3.0} | ({"log_dispersion": (0, 0.7)} if free else {})
    formula = "cbind(y, 5 - y) ~ x" if family == "binomial" else "y ~ x"
    fitted, fitted_sd = grid.moments(inverse_link(grid.x[:, :2] @ X.T))
    # The expansion's error is of order 1/n², for ten rows of weight 3.
    for method, error in (("quadrature", 2e-5), ("laplace", 0.03)):
        found = jglmm.bayes(
            formula, SMALL.assign(y=y, w=3), family, weights="w", prior=prior, method=method, **options
        )
        assert np.abs((found.mean - grid.mean[:2]) / grid.sd[:2]).max() < error
        assert found.sd.to_numpy() == pytest.approx(grid.sd[:2], rel=error)
        assert found.log_marginal_likelihood == pytest.approx(grid.log_integral, abs=error)
        assert np.abs((found.fitted - fitted) / fitted_sd).max() < error
        if free:
            expected = grid.weights @ np.exp(grid.x[:, 2]) + 0.5 * (name == "genpoisson")
            assert found.dispersion == pytest.approx(expected, rel=error)
