"""Every call on a negative binomial fit and on a user's family, against a Laplace fit written out here."""

import jax.scipy.stats
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jglmm
from jglmm.datasets import load

OWN = jglmm.Family(lambda y, mean: jax.scipy.stats.poisson.logpmf(y, mean), link="log", support="count")
# The formula, data, family and grouping factor; then the predictor with two levels, and the covariate.
CASES = {
    "negbin": (
        "count ~ factor(mined == 'yes') + cover + (1 | site)",
        "Salamanders",
        "negbin",
        "site",
        "mined",
        "cover",
    ),
    "own": ("y ~ lbase + trt + (1 | subject)", "epil", OWN, "subject", "trt", "lbase"),
}


class Counts:
    """Counts with a random intercept. The vector is β, the SD, and θ unless they are Poisson."""

    def __init__(self, fit, groups):
        self.y, self.X, self.groups = np.asarray(fit.design.y), np.asarray(fit.design.X), groups
        sd = np.sqrt(next(iter(fit.varcorr.values())).iloc[0, 0])
        self.vector = np.array([*fit.coef, sd, *[fit.dispersion] * (fit.family == "negbin")])
        self.covariance = np.linalg.inv(-oracles.hessian(lambda v: self.logliks(v).sum(), self.vector))

    def given(self, mean, vector):
        return stats.nbinom(vector[4], 1 / (1 + mean / vector[4])) if len(vector) > 4 else stats.poisson(mean)

    def modes(self, vector):
        """The modes and their precisions; each row's mean and curvature."""
        effects, excess = np.zeros(self.groups.max() + 1), 1 / vector[4] if len(vector) > 4 else 0
        for _ in range(40):
            mean = np.exp(self.X @ vector[:3] + effects[self.groups])
            weights = mean * (1 + excess * self.y) / (1 + excess * mean) ** 2
            precision = np.bincount(self.groups, weights) + vector[3] ** -2
            score = np.bincount(self.groups, (self.y - mean) / (1 + excess * mean)) - effects / vector[3] ** 2
            effects += np.clip(score / precision, -1, 1)
        return effects, precision, mean, weights

    def logliks(self, vector):
        effects, precision, mean, _ = self.modes(vector)
        rows = np.bincount(self.groups, self.given(mean, vector).logpmf(self.y))
        return rows - 0.5 * (effects / vector[3]) ** 2 - 0.5 * np.log(precision * vector[3] ** 2)


def check_tests(fit, data, model, labels, covariate):
    se = np.sqrt(np.diag(model.covariance))
    z = model.vector[:3] / se[:3]
    assert_allclose(fit.coef_table()[["statistic", "df"]].T, [z, [np.inf] * 3], rtol=1e-3)
    assert_allclose(fit.anova()["statistic"], z[1:] ** 2, rtol=2e-3)
    assert_allclose(fit.varcorr_se().T, [model.vector[3:], se[3:]], rtol=1e-3)
    fixed = stats.norm.interval(0.95, model.vector[:3], se[:3])
    others = np.exp(stats.norm.interval(0.95, np.log(model.vector[3:]), se[3:] / model.vector[3:]))
    assert_allclose(fit.confint().T, np.hstack([fixed, others]), atol=1e-3)
    summary = str(fit.summary())
    assert f"{model.logliks(model.vector).sum():.2f}" in summary
    assert "overdispersion" not in summary

    means = fit.emmeans(labels, scale="response")
    rows = np.array([model.X[data[labels] == level][0] for level in means.index])
    rows[:, fit.coef.index.get_loc(covariate)] = data[covariate].mean()
    mean, spread = np.exp(rows @ model.vector[:3]), np.sqrt(np.diag(rows @ model.covariance[:3, :3] @ rows.T))
    assert_allclose(means[["estimate", "se"]].T, [mean, mean * spread], rtol=1e-3)


def check_criteria_and_sandwich(fit, model, factor):
    vector, (_, precision, mean, weights) = model.vector, model.modes(model.vector)
    steps = 1e-5 * np.eye(len(vector))
    scores = np.array([model.logliks(vector + step) - model.logliks(vector - step) for step in steps]) / 2e-5
    influence = (model.covariance @ scores)[:3]
    assert_allclose(fit.robust_vcov(factor, kind="CR0"), influence @ influence.T, rtol=2e-3, atol=1e-6)

    columns = np.hstack([model.X, np.eye(len(precision))[model.groups]])
    information = columns.T * weights @ columns
    penalty = np.diag([0, 0, 0, *[vector[3] ** -2] * len(precision)])
    freedom = np.trace(np.linalg.solve(information + penalty, information)) + len(vector) - 4
    conditional = 2 * freedom - 2 * model.given(mean, vector).logpmf(model.y).sum()
    assert fit.criterion("aic", "conditional") == pytest.approx(conditional, abs=1e-3)
    assert fit.criterion() == pytest.approx(2 * len(vector) - 2 * model.logliks(vector).sum(), abs=1e-5)


def check_predictions(fit, data, model):
    """Returns the SDs of the first rows' linear predictors."""
    _, precision, mean, weights = model.modes(model.vector)
    absorbed = np.column_stack([np.bincount(model.groups, weights * x) / precision for x in model.X.T])
    left = (model.X - absorbed[model.groups])[:5]
    spread = np.sqrt(1 / precision[model.groups[:5]] + np.diag(left @ model.covariance[:3, :3] @ left.T))
    limits = np.exp(stats.norm.interval(0.95, np.log(mean[:5]), spread))
    found = fit.predict(data.head(5), interval="confidence")
    assert_allclose(found.T, [mean[:5], mean[:5] * spread, *limits], rtol=1e-3)
    assert_allclose(fit.residuals(), model.y - mean, atol=1e-4)
    return spread


def check_what_needs_the_family(fit, data, model, spread):
    vector, y, mean = model.vector, model.y, model.modes(model.vector)[2]
    given, fixed = model.given(mean, vector), np.var(model.X @ vector[:3], ddof=1)
    between, within = vector[3] ** 2, np.log1p(1 / y.mean() + 1 / vector[4])
    assert_allclose(fit.r2(), np.array([fixed, fixed + between]) / (fixed + between + within))
    assert fit.icc() == pytest.approx(between / (between + within))
    assert_allclose(fit.residuals("pearson"), (y - mean) / given.std(), atol=1e-4)
    deviance = 2 * (model.given(y, vector).logpmf(y) - given.logpmf(y))
    assert_allclose(fit.residuals("deviance"), np.sign(y - mean) * np.sqrt(deviance), atol=1e-4)
    share = special.ndtr(fit.residuals("quantile"))
    assert ((given.cdf(y - 1) - 1e-5 < share) & (share < given.cdf(y) + 1e-5)).all()
    nodes, weights = special.roots_hermitenorm(40)
    mixed = model.given(mean[:5, None] * np.exp(spread[:, None] * nodes), vector)
    cumulative = mixed.cdf(np.arange(200)[:, None, None]) @ weights / weights.sum()
    limits = [(cumulative < tail).sum(axis=0) for tail in (0.025, 0.975)]
    assert_allclose(fit.predict(data.head(5), interval="prediction")[["lower", "upper"]].T, limits)


@pytest.mark.parametrize("name", CASES)
def test_every_call_gives_the_right_value_or_says_what_it_needs(name):
    formula, source, family, factor, labels, covariate = CASES[name]
    data = load(source)
    fit = jglmm.fit(formula, data, family)
    model = Counts(fit, data[factor].factorize()[0])
    check_tests(fit, data, model, labels, covariate)
    check_criteria_and_sandwich(fit, model, factor)
    spread = check_predictions(fit, data, model)
    if name == "negbin":
        check_what_needs_the_family(fit, data, model, spread)
        return
    for call, cure in [
        (fit.r2, "variance_function="),
        (fit.icc, "variance_function="),
        (lambda: fit.residuals("pearson"), "variance_function="),
        (lambda: fit.residuals("deviance"), "kind='pearson'"),
        (lambda: fit.residuals("quantile"), "sample="),
        (lambda: fit.predict(data.head(5), interval="prediction"), "sample="),
    ]:
        with pytest.raises(jglmm.InputError, match=cure):
            call()
