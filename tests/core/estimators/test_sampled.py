"""MCEM and SAEM on binary pairs, against Gauss-Hermite quadrature written out here."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, log_expit, logsumexp

import jglmm
from jglmm import core
from jglmm.datasets import load
from jglmm.models import sampling
from tests import oracles
from tests.records import altered

FORMULA, LEVELS = "y ~ x + (1 | g)", 60
# A seed whose pairs without effects have the estimate zero.
ZERO = 4
METHODS = pytest.mark.parametrize("method", ["mcem", "saem"])


def pairs(seed=0, sd=2.0):
    rng, level = np.random.default_rng(seed), np.repeat(np.arange(LEVELS), 2)
    x = np.random.default_rng(100).normal(size=2 * LEVELS)
    y = rng.binomial(1, expit(x - 0.5 + sd * rng.normal(size=LEVELS)[level]))
    return pd.DataFrame({"y": y, "x": x, "g": level})


def sampled(data=None, method="mcem", **options):
    return jglmm.fit(FORMULA, pairs() if data is None else data, "binomial", method=method, **options)


@functools.cache
def quadrature(seed=0, sd=2.0):
    """The intercept, slope and SD that maximise the likelihood, their standard errors, and the maximum."""
    data, (nodes, weights) = pairs(seed, sd), np.polynomial.hermite_e.hermegauss(100)
    x, sign = data["x"].to_numpy()[:, None], 2 * data["y"].to_numpy()[:, None] - 1

    def loglik(point):
        rows = log_expit(sign * (point[0] + point[1] * x + point[2] * nodes))
        return logsumexp(rows[::2] + rows[1::2], b=weights / weights.sum(), axis=1).sum()

    best = oracles.maximise(loglik, np.ones(3))
    best[2] = abs(best[2])
    return best, np.sqrt(np.diag(np.linalg.inv(-oracles.hessian(loglik, best)))), loglik(best)


def estimates(fit):
    return np.append(fit.coef, fit.varcorr["g"].iloc[0, 0] ** 0.5)


def check(fit, tol=0.02):
    """Hold a fit to five times its goal for the Monte Carlo error."""
    best, errors, loglik = quadrature()
    assert fit.converged
    assert_allclose(estimates(fit) / errors, best / errors, atol=5 * tol, rtol=0)
    assert_allclose(np.append(fit.se, fit.varcorr_se()["se"]), errors, rtol=4 * tol)
    assert fit.loglik == pytest.approx(loglik, abs=5 * fit.diagnostics["loglik_error"])
    assert fit.diagnostics["loglik_error"] < 0.05


@METHODS
def test_binary_pairs_agree_with_quadrature(method):
    fit = sampled(method=method)
    check(fit)
    notes = fit.diagnostics
    assert notes["acceptance_rate"] > 0.8
    assert 1 <= notes["r_hat"] <= 1.1
    assert notes["monte_carlo_error"] <= 0.02


def test_laplace_is_biased_on_the_same_pairs():
    data, (best, errors, _) = pairs(), quadrature()
    X, terms = np.column_stack([np.ones(len(data)), data["x"]]), {"g": [np.ones((len(data), 1))]}
    model = oracles.Model(data["y"].to_numpy(), X, {"g": data["g"].to_numpy()}, terms, "binomial", "logit")
    assert (best[2] - oracles.maximise(model.at, best)[2]) / errors[2] > 0.4


@METHODS
def test_a_variance_of_zero_is_exactly_zero(method):
    best, _, loglik = quadrature(ZERO, 0.0)
    fit = sampled(pairs(ZERO, 0.0), method)
    assert best[2] < 1e-3
    assert fit.converged
    assert fit.singular
    assert fit.varcorr["g"].iloc[0, 0] == 0
    assert_allclose(fit.coef, best[:2], atol=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)


@METHODS
@pytest.mark.parametrize("start", [{"varcorr": {"g": 0.0}}, {"coef": [6.0, -4.0], "varcorr": {"g": 80.0}}])
def test_a_poor_start_is_left(method, start):
    """Plain EM never leaves a variance of zero."""
    fit = sampled(method=method, start=start, tol=0.05)
    check(fit, 0.05)
    first = fit._record.estimates.details["trace_root"][0, 0, 0]
    assert first**2 == pytest.approx(start["varcorr"]["g"], abs=1e-6)


@pytest.mark.parametrize("method", ["mcem", pytest.param("saem", marks=pytest.mark.exhaustive)])
def test_the_reported_error_is_the_spread_over_seeds(method):
    best, errors, _ = quadrature()
    fits = [sampled(method=method, seed=seed, tol=0.1) for seed in range(12)]
    misses = np.array([estimates(fit)[2] - best[2] for fit in fits]) / errors[2]
    reported = np.mean([fit.diagnostics["monte_carlo_error"] for fit in fits])
    assert 0.5 < np.sqrt(np.mean(misses**2)) / reported < 1.7


def test_the_sample_grows_to_suit_tol():
    loose, tight = sampled(tol=0.1), sampled(tol=0.025)
    assert tight.diagnostics["monte_carlo_error"] <= 0.025
    assert tight.diagnostics["draws"] > 2 * loose.diagnostics["draws"]
    assert sampled(tol=0.1, draws=1000).diagnostics["draws"] >= 1000


def test_the_seed_alone_decides_the_draws(monkeypatch):
    first = estimates(sampled(seed=5, tol=0.1))
    assert_array_equal(estimates(sampled(seed=5, tol=0.1)), first)
    assert (estimates(sampled(seed=6, tol=0.1)) != first).all()
    monkeypatch.setattr(sampling, "_WORK", 0)
    assert_allclose(estimates(sampled(seed=5, tol=0.1)), first, rtol=1e-7)


@METHODS
def test_running_out_of_iterations_is_a_warning(method):
    with pytest.warns(jglmm.ConvergenceWarning, match="max_iter=1"):
        fit = sampled(method=method, max_iter=1)
    assert not fit.converged
    assert fit.diagnostics["iterations"] == 1


@METHODS
def test_a_variance_without_a_finite_estimate_ends_the_fit(method):
    alike = pairs().assign(y=lambda data: data["g"] % 2)
    with pytest.warns(jglmm.ConvergenceWarning, match="passed 50 on the link scale"):
        fit = sampled(alike, method)
    assert not fit.converged
    assert fit._record.estimates.details["trace_draws"][-1] < 20_000


def test_separation_is_named():
    data = pairs().assign(sure=lambda data: 1.0 * (data["y"] == 1) * (data.index < 16))
    with pytest.warns(jglmm.ConvergenceWarning, match="Separation in sure"):
        jglmm.fit("y ~ x + sure + (1 | g)", data, "binomial", method="mcem", tol=0.1)


def test_the_criterion_summary_plot_and_file(tmp_path, capsys):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    fit = sampled(progress=True, tol=0.05)
    assert "Sampling" in capsys.readouterr().err
    deviance = -2 * quadrature()[2]
    assert fit.criterion("aic", "monte_carlo") == pytest.approx(deviance + 6, abs=0.2)
    assert fit.criterion("bic", "monte_carlo") == pytest.approx(deviance + 3 * np.log(2 * LEVELS), abs=0.2)
    assert "R-hat" in str(fit.summary())
    fit.save(tmp_path / "fit.zip")
    loaded = jglmm.load(tmp_path / "fit.zip")
    assert loaded.diagnostics == fit.diagnostics
    panels = loaded.plot("trace")
    assert [axes.get_ylabel() for axes in panels] == ["Intercept", "x", "sd(Intercept | g)", "Draws so far"]
    paths = np.array([axes.lines[0].get_ydata() for axes in panels])
    assert paths.shape[1] == fit.diagnostics["iterations"] + 1
    assert_allclose(paths[:3, -1], estimates(fit))
    pyplot.close("all")


def test_sampled_fits_are_compared_unless_a_likelihood_is_unknown():
    small, large = jglmm.fit("y ~ (1 | g)", pairs(), "binomial", method="saem", tol=0.1), sampled(tol=0.1)
    found = jglmm.compare(small, large).iloc[1]
    assert found["statistic"] == pytest.approx(2 * (large.loglik - small.loglik))
    assert 0 < found["statistic_error"] < 0.1
    unknown = altered(large, loglik=np.nan, error=np.nan)
    with pytest.warns(jglmm.ConvergenceWarning, match="draws are too few"):
        assert jglmm.compare(small, unknown)["reference"].iloc[1] == "no likelihood"
    with pytest.raises(jglmm.InputError, match="draws are too few"):
        unknown.criterion("aic", "monte_carlo")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reml": True}, "no REML form"),
        ({"chains": 1}, "chains must be a whole number"),
        ({"chains": 10**6}, "chains must be at most"),
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"proposal": "gibbs"}, "Unknown proposal"),
        ({"proposal": "prior", "covariance": {"g": pd.DataFrame(np.eye(LEVELS))}}, "relates them"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jglmm.InputError, match=message):
        sampled(**options)


def test_models_that_sampling_does_not_serve_are_refused():
    with pytest.raises(jglmm.InputError, match="no likelihood"):
        jglmm.fit(FORMULA, pairs(), "quasibinomial", method="saem")
    with pytest.raises(jglmm.InputError, match="independent given the effects"):
        jglmm.fit("Reaction ~ Days", load("sleepstudy"), method="mcem", correlation="cs(Subject)")


@pytest.mark.exhaustive
def test_replicates_agree_with_quadrature_whatever_their_neighbours():
    cases = [(0, 2.0), (3, 0.0), (ZERO, 0.0)]
    responses = np.array([pairs(*case)["y"] for case in cases])
    fit_many = functools.partial(jglmm.fit_many, FORMULA, pairs(), family="binomial", method="mcem", tol=0.1)
    fits = fit_many(responses)
    found = np.column_stack([fits.coef, np.sqrt(fits.varcorr["g"][:, 0])])
    best, errors, loglik = map(np.array, zip(*(quadrature(*case) for case in cases), strict=True))
    assert_allclose(found / errors, best / errors, atol=0.25, rtol=0)
    assert_allclose(fits.criterion("aic", "monte_carlo"), 6 - 2 * loglik, atol=0.3)
    assert fits.singular.tolist() == [False, False, True]
    assert_allclose(fit_many(responses[:0:-1]).coef, fits.coef[:0:-1], rtol=1e-9)


@pytest.mark.exhaustive
def test_the_pure_estimate_agrees_with_quadrature():
    design, (best, errors, loglik) = jglmm.design(FORMULA, pairs(), "binomial"), quadrature()
    with jax.enable_x64(True):
        found = jax.device_get(core.estimate(design, method="mcem", tol=0.05, seed=3))
        with pytest.raises(jglmm.InputError, match="seed must be one whole number"):
            core.estimate(design, method="mcem", seed=jax.random.key(0))
    assert found.converged
    assert_allclose(
        np.append(found.params.beta, found.params.theta) / errors, best / errors, atol=0.25, rtol=0
    )
    assert found.loglik == pytest.approx(loglik, abs=0.1)


@pytest.mark.exhaustive
def test_the_pure_estimate_has_no_derivative():
    design = jglmm.design(FORMULA, pairs(), "binomial")

    def coef(offset):
        return core.estimate(design.replace(offset=offset), method="saem").params.beta

    with jax.enable_x64(True), pytest.raises(jglmm.InputError, match="no derivative"):
        jax.jacrev(coef)(np.zeros(2 * LEVELS))


@pytest.mark.exhaustive
def test_proposals_from_the_prior_work_on_pairs_and_fail_on_large_levels():
    fit = sampled(proposal="prior")
    check(fit)
    assert 0.3 < fit.diagnostics["acceptance_rate"] < 0.8
    rng, level = np.random.default_rng(0), np.arange(2 * LEVELS) % 4
    large = pairs().assign(g=level, y=rng.binomial(10**5, expit(level - 1.5)) / 10**5)
    with pytest.warns(jglmm.ConvergenceWarning) as caught:
        sampled(large, proposal="prior", weights=np.full(len(large), 10**5))
    assert any("Leave proposal out" in str(warning.message) for warning in caught)
