"""Intervals of predictions, against the inverse of Henderson's matrix, quadrature and R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import jglmm
from jglmm.inference.uncertainty import new_rows

Z95 = stats.norm.ppf(0.975)
SLEEP, CBPP = jglmm.datasets.load("sleepstudy"), jglmm.datasets.load("cbpp")
NEW_DAYS = pd.DataFrame({"Days": [0, 4.5, 12], "Subject": ["308", "335", "372"]})
NEW_HERDS = pd.DataFrame({"period": ["1", "4"], "herd": ["1", "7"]})


@pytest.fixture(scope="module")
def sleep():
    return jglmm.fit("Reaction ~ Days + (Days | Subject)", SLEEP)


@pytest.fixture(scope="module")
def cbpp():
    return jglmm.fit("cbind(incidence, size - incidence) ~ period + (1 | herd)", CBPP, "binomial")


def dense_variance(fit, data, new, weights, used=None, fixed=lambda t: np.c_[np.ones(len(t)), t["Days"]]):
    """The quadratic form of each new row in the inverse of Henderson's whole matrix. The groups of
    both tables have effects there, so a new group needs no rule of its own."""
    both, blocks = pd.concat([data, new]).assign(Intercept=1.0), []
    for factor, covariance in fit.varcorr.items():
        indicators = pd.get_dummies(both[factor].astype(str)).to_numpy(float)
        values, vectors = np.linalg.eigh(covariance)
        Z = both[covariance.columns].to_numpy() @ vectors * np.sqrt(values.clip(0))
        blocks.append((indicators[:, :, None] * Z[:, None]).reshape(len(both), -1))
        if used is not None and factor not in used:
            blocks[-1][len(data) :] = 0
    X = fixed(both)
    old, rows = np.split(np.hstack([X, *blocks]), [len(data)])
    penalty = np.diag(np.arange(old.shape[1]) >= X.shape[1])
    return np.einsum("ni,in->n", rows, linalg.solve(old.T * weights @ old + penalty, rows.T))


def test_known_and_new_groups_match_the_dense_formula(sleep):
    new = pd.DataFrame({"Days": [0, 4.5, 12, 3], "Subject": ["372", "nobody", "308", "372"]}, list("abcd"))
    variance = dense_variance(sleep, SLEEP, new, 1 / sleep.dispersion)
    for interval, extra in (("confidence", 0), ("prediction", sleep.dispersion)):
        found = sleep.predict(new, interval=interval)
        assert list(found) == ["estimate", "se", "lower", "upper"]
        assert list(found.index) == list("abcd")
        assert_allclose(found.estimate, sleep.predict(new))
        assert_allclose(found.se**2, variance + extra, rtol=1e-6)
        assert_allclose([found.upper - found.estimate, found.estimate - found.lower], [Z95 * found.se] * 2)


def test_fitted_rows_in_several_passes(sleep, monkeypatch):
    expected = dense_variance(sleep, SLEEP, SLEEP, 1 / sleep.dispersion)
    assert_allclose(sleep.predict(interval="confidence").se ** 2, expected, rtol=1e-6)
    monkeypatch.setattr(new_rows, "_PASS", 1)
    longer = pd.concat([SLEEP, SLEEP[:7]])
    assert_allclose(
        sleep.predict(longer, interval="confidence").se ** 2, [*expected, *expected[:7]], rtol=1e-6
    )


def test_effects_at_zero_and_averaged_out(sleep):
    X = np.c_[np.ones(3), NEW_DAYS.Days]
    own, between = (np.diag(X @ matrix.to_numpy() @ X.T) for matrix in (sleep.vcov, sleep.varcorr["Subject"]))
    expected = {
        (False, "confidence"): own,
        ("marginal", "confidence"): own,
        (False, "prediction"): own + sleep.dispersion,
        ("marginal", "prediction"): own + between + sleep.dispersion,
    }
    for (random, interval), variance in expected.items():
        assert_allclose(sleep.predict(NEW_DAYS, random, interval=interval).se ** 2, variance)


def test_weights_of_fitted_and_new_rows():
    data, new = SLEEP.assign(w=1 + SLEEP.Days % 3), NEW_DAYS.assign(w=[0.5, 4, None])
    fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", data, weights="w")
    variance = dense_variance(fit, data, new, data.w.to_numpy() / fit.dispersion) + fit.dispersion / new.w
    assert_allclose(fit.predict(new, interval="prediction", weights="w").se ** 2, variance, rtol=1e-6)
    own = fit.predict(data, interval="prediction", weights="w")
    assert_allclose(fit.predict(interval="prediction"), own)
    with pytest.raises(jglmm.InputError, match="Pass weights="):
        fit.predict(new, interval="prediction")


def test_a_singular_fit_and_a_shifted_covariate(sleep):
    level = SLEEP.Reaction - SLEEP.groupby("Subject", observed=True).Reaction.transform("mean")
    fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", SLEEP.assign(Reaction=level))
    assert fit.singular
    expected = dense_variance(fit, SLEEP, NEW_DAYS, 1 / fit.dispersion)
    assert_allclose(fit.predict(NEW_DAYS, interval="confidence").se ** 2, expected, rtol=1e-5)
    dated = jglmm.fit("Reaction ~ Days + (Days | Subject)", SLEEP.assign(Days=SLEEP.Days + 2020))
    found = dated.predict(NEW_DAYS.assign(Days=NEW_DAYS.Days + 2020), interval="confidence")
    assert_allclose(found, sleep.predict(NEW_DAYS, interval="confidence"), rtol=1e-5)


def test_crossed_factors_match_mgcv():
    fit = jglmm.fit("diameter ~ (1 | plate) + (1 | sample)", jglmm.datasets.load("Penicillin"))
    new = {"plate": ["a", "g"], "sample": ["A", "F"]}
    # mgcv 1.8-41: gam with s(plate, bs="re") + s(sample, bs="re") by REML; then with exclude="s(plate)".
    both, one = (fit.predict(new, random, interval="confidence") for random in (True, ["sample"]))
    assert_allclose(
        both[["estimate", "se"]], [[25.96382721, 0.24019765], [18.59296217, 0.24019765]], rtol=1e-5
    )
    assert_allclose(
        one[["estimate", "se"]], [[25.15928017, 0.20600115], [19.96847808, 0.20600115]], rtol=1e-5
    )


def test_crossed_pairs_that_were_never_seen_together():
    data = jglmm.datasets.load("Penicillin").sample(frac=0.6, random_state=1)
    fit = jglmm.fit("diameter ~ (1 | plate) + (1 | sample)", data, tol=1e-18)
    grid = pd.MultiIndex.from_product([[*"abcdefgh", "new"], [*"ABCDEF", "new"]], names=["plate", "sample"])
    new, options = grid.to_frame(index=False), {"fixed": lambda t: np.ones((len(t), 1))}
    for used in (["plate", "sample"], ["plate"], ["sample"]):
        expected = dense_variance(fit, data, new, 1 / fit.dispersion, used, **options)
        assert_allclose(fit.predict(new, used, interval="confidence").se ** 2, expected, rtol=1e-6)


def test_nested_factors_new_at_either_depth(monkeypatch):
    data = jglmm.datasets.load("Pastes").drop([0, 7, 8, 31])
    fit = jglmm.fit("strength ~ (1 | batch) + (1 | sample)", data)
    layouts, run = [], new_rows.run
    monkeypatch.setattr(new_rows, "run", lambda *given: layouts.append(given[1].layout) or run(*given))
    new = pd.DataFrame(
        {"batch": ["A", "C", "new", "new", "J"], "sample": ["A:b", "new", "new", "D:a", "new"]}
    )
    options = {"fixed": lambda t: np.ones((len(t), 1))}
    for used in (["batch", "sample"], ["batch"], ["sample"]):
        expected = dense_variance(fit, data, new, 1 / fit.dispersion, used, **options)
        assert_allclose(fit.predict(new, used, interval="confidence").se ** 2, expected, rtol=1e-6)
    assert [layout.complement for layout in layouts] == [None] * 3

    moved = pd.DataFrame({"batch": ["B"], "sample": ["A:b"]})
    expected = dense_variance(fit, data, moved, 1 / fit.dispersion, **options)
    assert_allclose(fit.predict(moved, interval="confidence").se ** 2, expected, rtol=1e-6)


def test_a_plain_linear_model_matches_lm():
    fit = jglmm.fit("Reaction ~ Days", SLEEP)
    # R 4.2.2: predict(lm(...), interval=, level=0.9).
    expected = {
        "confidence": [[240.4754853, 262.3347244], [292.6274548, 304.3883285], [360.5702400, 393.4548327]],
        "prediction": [[171.7572971, 331.0529126], [219.3947054, 377.6210779], [296.4230469, 457.6020258]],
    }
    for interval, limits in expected.items():
        assert_allclose(fit.predict(NEW_DAYS, interval=interval, level=0.9)[["lower", "upper"]], limits)


def test_rounding_never_decides_an_interval():
    fit = jglmm.fit("Reaction ~ Days", SLEEP.assign(Days=SLEEP.Days + 1e9))
    with pytest.raises(jglmm.InputError, match="Centre the predictors"):
        fit.predict(interval="confidence")


def test_a_failed_fit_has_no_intervals():
    with pytest.warns(jglmm.ConvergenceWarning):
        fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", SLEEP, max_iter=1)
    with pytest.raises(jglmm.InputError, match="did not converge"):
        fit.predict(interval="confidence")


def test_binomial_means_match_glmmTMB(cbpp):
    # glmmTMB 1.1.5: predict(re.form=NA, se.fit=TRUE, type="response").
    found = cbpp.predict(NEW_HERDS, False, interval="confidence")
    assert_allclose(
        found[["estimate", "se"]], [[0.19804909, 0.03692252], [0.04839073, 0.01980441]], rtol=1e-4
    )
    link = cbpp.predict(NEW_HERDS, False, "link", "confidence")
    assert_allclose(found[["lower", "upper"]], special.expit(link[["lower", "upper"]]))


def test_binomial_groups_match_the_dense_formula(cbpp):
    X, Z = (
        np.c_[np.ones(56), pd.get_dummies(CBPP.period).iloc[:, 1:]],
        pd.get_dummies(CBPP.herd).to_numpy(float),
    )
    weights = (CBPP["size"] * cbpp.fitted * (1 - cbpp.fitted)).to_numpy()
    C = np.linalg.inv(Z.T * weights @ Z + np.eye(15) / cbpp.varcorr["herd"].iloc[0, 0])
    moved = X - Z @ C @ (Z.T * weights @ X)
    expected = np.diag(Z @ C @ Z.T + moved @ cbpp.vcov.to_numpy() @ moved.T)
    assert_allclose(cbpp.predict(scale="link", interval="confidence").se ** 2, expected)


def test_population_means_carry_the_error_of_the_variance(cbpp):
    # glmmTMB 1.1.5: the intercept, the log SD, and their part of vcov(full=TRUE).
    beta, log_sd = -1.3985324664, -0.4427594692
    covariance = np.array([[0.05404325434, -0.010926665948], [-0.010926665948, 0.077295698643]])
    sd = np.exp(log_sd)
    mean = stats.norm.expect(lambda z: special.expit(beta + sd * z))
    gradient = [
        stats.norm.expect(lambda z, k=k: stats.logistic.pdf(beta + sd * z) * (sd * z) ** k) for k in (0, 1)
    ]
    se = np.sqrt(gradient @ covariance @ gradient)
    limits = special.expit(special.logit(mean) + np.array([-1, 1]) * Z95 * se / (mean * (1 - mean)))
    assert_allclose(
        cbpp.predict(NEW_HERDS, "marginal", interval="confidence").iloc[0], [mean, se, *limits], 1e-4
    )


def test_new_proportions_come_from_the_binomial_mixture(cbpp):
    new = pd.DataFrame(
        {"period": ["1", "2", "1", "3"], "herd": ["1", "new", "new", "7"], "n": [40, 25, 500, 1]}
    )
    link, z = cbpp.predict(new, scale="link", interval="confidence"), np.linspace(-8, 8, 801)
    found = cbpp.predict(new, interval="prediction", level=0.9, trials="n")
    for row, eta, spread, n in zip(found.itertuples(), link.estimate, link.se, new.n, strict=True):
        y = np.arange(n + 1)
        mass = stats.binom.pmf(y[:, None], n, special.expit(eta + spread * z)) @ stats.norm.pdf(z) * 0.02
        assert_allclose([row.lower, row.upper], np.searchsorted(mass.cumsum(), [0.05, 0.95]) / n)
        assert_allclose(row.se**2, np.cov(y / n, aweights=mass, ddof=0), rtol=1e-6)
    averaged = cbpp.predict(new[1:3], "marginal", interval="prediction", level=0.9, trials="n")
    assert_allclose(averaged.iloc[:, 1:], found.iloc[1:3, 1:])


@pytest.mark.parametrize("random", [True, False, "marginal"])
@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_missing_and_empty_rows(cbpp, random, interval):
    new = NEW_HERDS.assign(period=["1", None])
    options = {"interval": interval} | ({"trials": 9} if interval == "prediction" else {})
    found = cbpp.predict(new, random, **options)
    assert_allclose(found[:1], cbpp.predict(new[:1], random, **options))
    assert found[1:].isna().all(axis=None)
    assert cbpp.predict(new[1:], random, **options).isna().all(axis=None)
    assert cbpp.predict(new[:0], random, **options).shape == (0, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "credible"}, "interval must be"),
        ({"interval": "confidence", "level": 95}, "between 0 and 1"),
        ({"level": 0.9}, "belongs to an interval"),
        ({"interval": "prediction", "scale": "link"}, "no link scale"),
        ({"interval": "confidence", "trials": 3}, "only a prediction interval"),
        ({"interval": "prediction", "weights": 3}, "trials= in a binomial"),
        ({"interval": "prediction"}, "Pass trials="),
        ({"interval": "prediction", "trials": [3, 2.5]}, "2.5 in row 1"),
        ({"interval": "prediction", "trials": 0}, "above zero"),
        ({"interval": "prediction", "trials": "herd"}, "must hold numbers"),
        ({"interval": "prediction", "trials": [1, 2, 3]}, "3 values"),
    ],
)
def test_bad_options(cbpp, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        cbpp.predict(NEW_HERDS, **options)


def test_one_factor_needs_no_list(sleep):
    for options in ({}, {"interval": "confidence"}):
        assert sleep.predict(NEW_DAYS, "Subject", **options).equals(sleep.predict(NEW_DAYS, **options))


@pytest.mark.parametrize(("reml", "df"), [(True, 6), (False, 8)])
def test_least_squares_has_one_interval_for_its_intercept(reml, df):
    fit = jglmm.fit("Reaction ~ Days", SLEEP.head(8), reml=reml)
    expected = stats.t.interval(0.95, df, fit.coef["Intercept"], fit.se["Intercept"])
    tables = fit.predict({"Days": [0]}, interval="confidence"), fit.emmeans("Days", at={"Days": 0})
    for table in (*tables, fit.confint()):
        assert_allclose(table[["lower", "upper"]].iloc[0], expected)
