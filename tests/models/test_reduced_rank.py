"""rr() terms, against probabilistic PCA, factor analysis and a dense Laplace approximation."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jglmm
from jglmm.core.conversion import to_problem
from jglmm.core.likelihoods.generalised import Laplace
from jglmm.core.likelihoods.latent.likelihood import LatentLaplace
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.runtime.programs import run

FORMULA = "y ~ 0 + f + rr(0 + f | g, d=2)"
LOADINGS = np.array([[0, 0], [0, 0], [0.9, 0.3], [-0.7, 0.5], [0.6, -0.6], [0.3, 0.7]])


def long(Y):
    g, f = np.divmod(np.arange(Y.size), Y.shape[1])
    return pd.DataFrame({"y": Y.ravel(), "g": g, "f": [f"s{i:02}" for i in f]})


def latent(generator, levels=40, loadings=LOADINGS):
    return 1 + generator.normal(size=(levels, loadings.shape[1])) @ loadings.T


def dense_laplace(Y, beta, loadings):
    """The Poisson log-likelihood and the scores' modes."""
    u, eye = np.zeros((len(Y), loadings.shape[1])), np.eye(loadings.shape[1])
    for _ in range(40):
        mean = np.exp(beta + u @ loadings.T)
        curvature = np.einsum("ij,ja,jb->iab", mean, loadings, loadings) + eye
        step = np.linalg.solve(curvature, ((Y - mean) @ loadings - u)[..., None])[..., 0]
        if np.abs(step).max() < 1e-12:
            break
        u = u + step.clip(-0.5, 0.5)
    penalty = (u**2).sum() + np.linalg.slogdet(curvature)[1].sum()
    return stats.poisson.logpmf(Y, mean).sum() - penalty / 2, u


def principal(loadings):
    turned = loadings @ np.linalg.svd(loadings)[2].T
    return turned * np.sign((turned**3).sum(0))


def differences(function, x, step=1e-3):
    return np.array([function(x + move) - function(x - move) for move in step * np.eye(len(x))]) / (2 * step)


def test_a_gaussian_fit_is_probabilistic_pca():
    generator = np.random.default_rng(0)
    Y = generator.normal(latent(generator, loadings=2 * LOADINGS))
    fit = jglmm.fit(FORMULA, long(Y), reml=False)
    values, vectors = np.linalg.eigh(np.cov(Y.T, bias=True))
    residual = values[:-2].mean()
    loadings = principal(vectors[:, -2:] * np.sqrt(values[-2:] - residual))
    normal = stats.multivariate_normal(Y.mean(0), loadings @ loadings.T + residual * np.eye(6))
    assert fit.loglik == pytest.approx(normal.logpdf(Y).sum(), abs=1e-7)
    assert (fit.n_params, fit.singular) == (6 + 11 + 1, False)
    np.testing.assert_allclose(fit.loadings["g"], loadings, atol=1e-5)
    np.testing.assert_allclose(fit.scores["g"], (Y - Y.mean(0)) @ loadings / values[:-3:-1], atol=1e-4)


def test_a_poisson_fit_whose_first_columns_have_no_loadings():
    generator = np.random.default_rng(1)
    Y = generator.poisson(np.exp(latent(generator)))
    fit = jglmm.fit(FORMULA, long(Y), "poisson")
    loadings = fit.loadings["g"].to_numpy()
    loglik, scores = dense_laplace(Y, fit.coef.to_numpy(), loadings)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    np.testing.assert_allclose(fit.scores["g"], scores, atol=1e-4)

    # The oracle fixes the rotation by one zero, in a row that has loadings.
    def unpacked(x):
        return x[:6], np.insert(x[6:], 5, 0).reshape(6, 2)

    def slope(x):
        return differences(lambda x: dense_laplace(Y, *unpacked(x))[0], x, 1e-4)

    turned = loadings @ np.linalg.qr(loadings[2:3].T, mode="complete")[0]
    x = np.append(fit.coef, np.delete(turned, 5))
    np.testing.assert_allclose(slope(x), 0, atol=1e-3)
    vcov = np.linalg.inv(-differences(slope, x))
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(vcov)[:6]), rtol=1e-3)
    slopes = differences(lambda x: principal(unpacked(x)[1]).T.ravel(), x, 1e-6)
    np.testing.assert_allclose(fit.varcorr_se()["se"], np.sqrt(np.diag(slopes.T @ vcov @ slopes)), rtol=1e-3)
    assert "loading(f[s02], 2 | g)" in str(fit.summary())


@pytest.mark.exhaustive
def test_a_rank_that_falls_short_is_singular():
    # The sample covariance has one large eigenvalue, and five equal ones.
    noise = np.linalg.qr(np.column_stack([np.ones(40), np.random.default_rng(0).normal(size=(40, 7))]))[0]
    Y = 40**0.5 * (noise[:, 1:7] + 2 * noise[:, 7:] * LOADINGS[:, 0])
    # A second reading of each cell, whose difference shows a larger residual variance.
    fit = jglmm.fit(FORMULA, pd.concat([long(Y + 2), long(Y - 2)], ignore_index=True), reml=False)
    assert (fit.singular, fit.converged) == (True, True)
    assert fit.loadings["g"].any().tolist() == fit.scores["g"].any().tolist() == [True, False]
    assert fit.varcorr_se()["se"].isna().tolist() == [False] * 6 + [True] * 6 + [False]


@pytest.mark.exhaustive
def test_beside_diag_it_is_factor_analysis():
    generator = np.random.default_rng(2)
    Y = generator.normal(latent(generator, 150, LOADINGS[2:, :1] * 2), [1, 1.5, 0.8, 1.2])
    fit = jglmm.fit("y ~ 0 + f + rr(0 + f | g, d=1) + diag(0 + f | g)", long(Y), dispersion=0.1, reml=False)
    sample, loadings, unique = np.cov(Y.T, bias=True), np.ones(4), np.ones(4)
    for _ in range(5000):  # Rubin and Thayer's EM
        weights = np.linalg.solve(np.outer(loadings, loadings) + np.diag(unique), loadings)
        loadings = sample @ weights / (1 - weights @ loadings + weights @ sample @ weights)
        unique = np.diag(sample) - loadings * (sample @ weights)
    np.testing.assert_allclose(fit.loadings["g"], principal(loadings[:, None]), atol=1e-4)
    np.testing.assert_allclose(np.diag(fit.varcorr["g"])[4:] + 0.1, unique, atol=1e-4)


@pytest.mark.exhaustive
def test_any_order_gives_the_highest_of_several_maxima():
    generator = np.random.default_rng(2)
    mean = np.exp(
        generator.normal(0.5, 0.8, 14) + generator.normal(size=(60, 2)) @ generator.normal(0, 0.6, (2, 14))
    )
    data = long(generator.negative_binomial(2, 2 / (2 + mean)))
    fit = jglmm.fit(FORMULA, data, "poisson")
    assert fit.loglik > jglmm.fit(FORMULA, data, "poisson", start={"dispersion": 1}).loglik + 7
    shuffled = data.sample(frac=1, random_state=0).assign(g=lambda d: -d.g)
    shuffled["f"] = pd.Categorical(shuffled["f"], generator.permutation(data["f"].unique()))
    other = jglmm.fit(FORMULA, shuffled, "poisson", seed=5)
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    np.testing.assert_allclose(other.loadings["g"].sort_index(), fit.loadings["g"], atol=1e-4)


def at_a_point(kind, problem, move):
    likelihood = kind(problem)
    x, units, extra = likelihood.begin()
    x += move[: len(x)]
    at = likelihood.evaluate(units, x, extra, 1e-16)
    return at.value, at.gradient, likelihood.by_products(x, at.extra)[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("rr(0 + f | g, d=2) + (1 | f) + (1 | g)", {"family": "negbin"}),
        ("rr(0 + f | h, d=1) + rr(0 + f | g, d=2)", {"family": "poisson", "zero_inflation": "~ (1 | g)"}),
    ],
)
def test_the_narrow_problem_has_the_wide_ones_likelihood(terms, options):
    generator = np.random.default_rng(3)
    data = long(generator.poisson(np.exp(latent(generator)))).assign(h=lambda d: d.g // 4)
    with jax.enable_x64(True):
        problem = to_problem(jglmm.design(f"y ~ {terms}", data, **options))
        assert isinstance(likelihood_of(problem), LatentLaplace)
    move = generator.normal(0, 0.05, 50)
    narrow, wide = (run(at_a_point, problem, move, fixed=(kind,)) for kind in (LatentLaplace, Laplace))
    for own, theirs in zip(narrow, wide, strict=True):
        np.testing.assert_allclose(own, theirs, atol=1e-6)
