"""Each member of a fit and each entry point, with each model that has further predictors or shapes.

The responses are drawn in NumPy from the model that is fitted, and every result is held to what that implies.
"""

import functools

import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jax_stats
from numpy.testing import assert_allclose
from scipy import special, stats

import jglmm

pytestmark = pytest.mark.exhaustive
GROUPS, SIZE = 40, 12
FORMULA = "y ~ x + f + (1 | g)"
LOCATION_SCALE = jglmm.Family(
    lambda y, mu, sd: jax_stats.norm.logpdf(y, mu, sd),
    parameters={"mu": "identity", "sd": "log"},
    mean_function=lambda mu, sd: mu,
    variance_function=lambda mu, sd: sd**2,
    cumulative_function=stats.norm.cdf,
)


def _truncated(distribution, r):
    return distribution.ppf(r.uniform(distribution.cdf(0), 1))


def _kept(r, eta):
    return r.random(len(eta)) > 0.3


def _by_group(r, sd):
    return np.repeat(r.normal(0, sd, GROUPS), SIZE)


# For each model: its responses from a generator, η and x; and the options of its fit.
CASES = {
    "inflated negbin": (
        lambda r, eta, x: r.poisson(np.exp(eta + 1) * r.gamma(4, 1 / 4, len(x))) * _kept(r, x),
        {"family": "negbin", "zero_inflation": "~ f"},
    ),
    "gamma hurdle": (
        lambda r, eta, x: r.gamma(3, np.exp(eta) / 3) * (r.logistic(size=len(x)) > _by_group(r, 1) - 0.5),
        {"family": "gamma", "zero_inflation": "~ 1 + (1 | g)"},
    ),
    "random dispersion": (
        lambda r, eta, x: r.normal(eta, 0.5 * np.exp(_by_group(r, 0.4) + 0.2 * x)),
        {"dispersion": "~ x + (1 | g)"},
    ),
    "truncated_poisson": (lambda r, eta, x: _truncated(stats.poisson(np.exp(eta)), r), {}),
    "truncated_negbin": (lambda r, eta, x: _truncated(stats.nbinom(3, 3 / (3 + np.exp(eta))), r), {}),
    "nbinom1": (lambda r, eta, x: r.negative_binomial(np.exp(eta), 0.5), {}),
    "betabinomial": (
        lambda r, eta, x: r.binomial(10, r.beta(6 * special.expit(eta), 6 * special.expit(-eta))) / 10,
        {"weights": "n"},
    ),
    "tweedie": (lambda r, eta, x: r.gamma(r.poisson(np.exp(eta / 2)), np.exp(eta / 2)), {}),
    "student": (lambda r, eta, x: eta + 0.5 * r.standard_t(5, len(x)), {}),
    "lognormal": (
        lambda r, eta, x: r.lognormal(eta - (v := np.log1p(0.25 * np.exp(-2 * eta))) / 2, np.sqrt(v)),
        {},
    ),
    "inverse_gaussian": (lambda r, eta, x: r.wald(np.exp(eta), 10), {}),
    "ordinal": (lambda r, eta, x: np.digitize(2 * eta + r.logistic(size=len(x)), [0, 1.5, 3]), {}),
    "nonlinear": (
        lambda r, eta, x: r.normal(3 + eta - 0.4 * x + np.exp(0.7 * x), 0.5),
        {
            "formula": "y ~ a + exp(b * x)",
            "parameters": {"a": "~ f + (1 | g)", "b": "~ 1"},
            "start": {"coef": {"a:Intercept": 3, "b:Intercept": 0.5}},
        },
    ),
    "own family": (
        lambda r, eta, x: r.normal(eta, 0.5 * np.exp(0.3 * x)),
        {"family": LOCATION_SCALE, "parameters": {"sd": "~ x"}},
    ),
}
PLAIN = {"nbinom1", "betabinomial", "lognormal", "inverse_gaussian"}
COUNTS = {"inflated negbin", "nbinom1", "betabinomial", "tweedie"}
WITH_R2 = PLAIN | {"tweedie", "student", "ordinal"}
each_case = pytest.mark.parametrize("name", CASES)


@functools.cache
def problem(name):
    generator, (draw, options) = np.random.default_rng(1), CASES[name]
    x, f = generator.normal(size=GROUPS * SIZE), np.tile([0, 1], GROUPS * SIZE // 2)
    y = draw(generator, 0.5 + 0.4 * x + 0.3 * f + _by_group(generator, 0.5), x)
    data = pd.DataFrame({"y": y, "x": x, "f": np.array(["a", "b"])[f], "n": 10})
    data["g"] = np.repeat(np.arange(GROUPS), SIZE)
    family = name if name.isidentifier() and name != "nonlinear" else "gaussian"
    return {"formula": FORMULA, "data": data, "family": family} | options


@functools.cache
def fitted(name):
    return jglmm.fit(**problem(name))


def served(applies, call, cause):
    """The result of a call that applies; any other must be refused for that cause."""
    if applies:
        return call()
    with pytest.raises(jglmm.InputError, match=cause):
        call()
    return None


@each_case
def test_predictions_and_residuals_describe_the_responses(name):
    fit, data = fitted(name), problem(name)["data"]
    y, some, size = data["y"], data[::20], {"trials": 10} if name == "betabinomial" else {}
    assert_allclose(fit.predict(data), fit.fitted, rtol=1e-10)
    assert_allclose(fit.residuals(), y - fit.fitted, atol=1e-10)
    assert abs(fit.residuals().mean()) < 3 * fit.residuals().sem()
    unit = fit.dispersion if name in ("tweedie", "inverse_gaussian", "nonlinear") else 1
    assert 0.75 < fit.residuals("pearson").var() / unit < 1.2
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01
    assert abs(fit.predict(random="marginal").mean() - y.mean()) < 0.3 * y.groupby(data["g"]).mean().std()

    known, new = (fit.predict(rows, interval="confidence") for rows in (some, some.assign(g=-1)))
    assert ((known["lower"] < known["estimate"]) & (known["estimate"] < known["upper"])).all()
    assert (new["se"] / new["estimate"].abs()).median() > (known["se"] / known["estimate"].abs()).median()
    assert (fit.predict(some, "marginal", interval="confidence")["se"] > 0).all()
    limits = fit.predict(some[:12], interval="prediction", level=0.8, **size)
    assert y[limits.index].between(limits["lower"], limits["upper"]).mean() > 0.55
    spread = (fit.residuals() / fit.residuals("pearson")).abs()[limits.index] * unit**0.5
    assert 1 < (limits["se"] / spread).median() < 1.3

    massive = name in COUNTS | {"gamma hurdle", "ordinal"}
    zero = served(massive, lambda: fit.predict(scale="zero"), "a zero has no probability")
    assert zero is None or abs(zero.mean() - (y == 0).mean()) < 0.03


@each_case
def test_tests_and_intervals_agree(name):
    fit, data = fitted(name), problem(name)["data"]
    table, limits, others = fit.coef_table(), fit.confint(), fit.varcorr_se()
    assert_allclose(table.loc[fit.coef.index, ["estimate", "se"]].T, [fit.coef, fit.se], rtol=1e-8)
    assert_allclose(limits.loc[table.index, "upper"], table["estimate"] + 1.959964 * table["se"], rtol=1e-6)
    assert others["estimate"].between(*limits.loc[others.index].T.to_numpy()).all()
    term = next(label for label in table.index if label.endswith("f[T.b]"))
    square = table.loc[term, "statistic"] ** 2
    assert_allclose(fit.anova().loc[term.removesuffix("[T.b]"), "statistic"], square, rtol=1e-8)
    assert_allclose(fit.test({term: 1})["statistic"], square, rtol=1e-8)
    first = {"parameter": term.partition(":")[0]} if ":" in term else {}
    assert_allclose(fit.emmeans("f", True, **first)["statistic"] ** 2, square, rtol=1e-8)

    cells = pd.DataFrame({"f": ["a", "b"], "x": data["x"].mean()})
    means, direct = fit.emmeans("f", scale="response"), fit.predict(cells, False, interval="confidence")
    assert_allclose(means[["estimate", "se"]], direct[["estimate", "se"]], rtol=1e-6)
    assert 0.6 < np.sqrt(fit.robust_vcov("g").loc[term, term]) / fit.se[term] < 1.5
    assert list(fit.robust_vcov("g")) == list(fit.vcov)
    for factor, sd in fit.ranef_sd.items():
        prior = np.diag(fit.varcorr[factor])
        assert_allclose((sd**2 + fit.ranef[factor] ** 2).mean(), prior, rtol=0.15)
    assert fit.criterion(scale="conditional") < fit.criterion() == fit.aic
    assert jglmm.compare(fit, fit)["reference"].iloc[1] == "same model"
    shares = served(name in WITH_R2, fit.r2, "behind r2 and icc, does not serve")
    icc = served(name in WITH_R2, fit.icc, "behind r2 and icc, does not serve")
    assert shares is None or np.isclose(icc, np.diff(shares)[0] / (1 - shares["marginal"]))


@each_case
def test_plots_and_the_other_members(name, tmp_path):
    pyplot, fit = pytest.importorskip("matplotlib.pyplot"), fitted(name)
    for kind in ("residuals", "qq", "ranef", "coef"):
        assert np.ravel(fit.plot(kind))[0].has_data()
        pyplot.close("all")
    for member in dir(jglmm.Fit):
        if not member.startswith("_") and not callable(getattr(jglmm.Fit, member)):
            assert getattr(fit, member) is not None
    assert f"{fit.loglik:.1f}"[:4] in fit.summary()
    fit.save(tmp_path / "fit")
    again = jglmm.load(tmp_path / "fit", **{"family": LOCATION_SCALE} if name == "own family" else {})
    assert_allclose(again.predict(), fit.predict(), rtol=1e-10)
    if name not in PLAIN:
        served(False, fit.influence, "one linear predictor.*refit=True")
    if name not in COUNTS:
        served(False, fit.zero_test, "zero_test does not serve")
    if name == "ordinal":
        served(False, lambda: fit.outlier_path(problem(name)["data"]["y"].idxmax()), "have no multiples")
    test = served(name == "truncated_poisson", fit.dispersion_test, "needs a fit of the poisson family")
    assert test is None or test["p_value"] > 0.01


def test_members_that_refit():
    name = "inflated negbin"
    fit, data = fitted(name), problem(name)["data"]
    wald = fit.confint(parameters=[fit.coef_table().index[-1], fit.varcorr_se().index[-1]])
    for method, options in (("profile", {}), ("bootstrap", {"n": 60})):
        limits = fit.confint(method, parameters=list(wald.index), **options)
        assert_allclose(limits["lower"], wald["lower"], atol=0.3 * np.diff(wald).max())
    assert stats.kstest(fit.residuals("quantile", random="marginal", n=100), "norm").statistic < 0.1
    without = jglmm.fit(**problem(name) | {"data": data[data["g"] >= GROUPS / 2]})
    halves = fit.influence(data["g"] >= GROUPS / 2, refit=True).deleted
    assert_allclose(halves.loc[False, fit.coef.index], without.coef - fit.coef, atol=1e-4)
    path = fit.outlier_path(data["y"].idxmax(), [1, 3])
    assert_allclose(path.estimates.iloc[0][fit.coef.index], fit.coef, atol=1e-4)


@pytest.mark.parametrize(
    "name", [name for name in CASES if name.isidentifier() and name not in {*PLAIN, "nonlinear"}]
)
def test_other_entry_points_refuse_the_family_by_name(name):
    formula, data = FORMULA, problem(name)["data"]
    calls = [
        functools.partial(jglmm.fit, formula, data, name, method=m) for m in ("pql", "mql", "mcem", "saem")
    ]
    calls += [functools.partial(entry, formula, data, name) for entry in (jglmm.select, jglmm.bayes)]
    calls += [lambda: jglmm.mixture("y ~ x", data, name, components=2)]
    pair, both = [formula, "z ~ x + (1 | g)"], data.assign(z=data["y"][::-1].to_numpy())
    calls += [lambda: jglmm.fit(pair, both, name), lambda: jglmm.correlation_test(pair, both, family=name)]
    for call in calls:
        served(False, call, name)
