"""Simulations and batches with several predictors or with shapes, against formulas and single fits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jglmm

ROWS, COUNT = 192, 4
RANDOM = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "g": np.arange(ROWS) % 12,
        "x": RANDOM.normal(size=ROWS),
        "f": RANDOM.choice(["a", "b", "c"], ROWS),
        "t": RANDOM.uniform(0.2, 8, ROWS),
    }
)
DOSE, WEIGHTS = RANDOM.uniform(0.5, 2, (2, COUNT, ROWS))
ETA = RANDOM.normal(0, 0.6, (COUNT, 12))[:, DATA["g"]] + 0.4 * DATA["x"].to_numpy()
KEPT = RANDOM.logistic(size=ETA.shape) > RANDOM.normal(-1, 1, (COUNT, 12))[:, DATA["g"]]
COUNTS = 1.0 * RANDOM.poisson(np.exp(1.5 + ETA)) * KEPT
RATINGS = 1.0 * np.digitize(ETA + RANDOM.logistic(size=ETA.shape), [-1, 0, 1.2])
FORMULA = "y ~ x + f + (1 | g)"
exhaustive = pytest.mark.exhaustive


def assert_same(fits, at, fit):
    assert fits.status.iloc[at] == "converged"
    assert fits.loglik.iloc[at] == pytest.approx(fit.loglik, abs=1e-6)
    for name in ("coef", "se", "zero_coef", "zero_se", "family_parameters", "thresholds"):
        found = getattr(fits, name).iloc[at].dropna().to_dict()
        assert found == pytest.approx(getattr(fit, name).to_dict(), rel=1e-3, abs=1e-4), name
    for factor, matrix in fit.varcorr.items():
        assert fits.varcorr[factor][at] == pytest.approx(matrix.to_numpy(), rel=1e-3, abs=1e-4)


def assert_same_tests(fits, at, fit):
    for name, arguments in (("coef_table", ()), ("anova", (2,)), ("anova", (3,))):
        found, expected = getattr(fits, name)(*arguments).loc[at], getattr(fit, name)(*arguments)
        found = found["p_value"].dropna().to_dict()
        assert found == pytest.approx(expected["p_value"].to_dict(), rel=5e-3, abs=1e-9)


@exhaustive
def test_each_predictor_has_its_own_coefficients_offset_and_effects():
    """With a mean of 100 every zero is structural, and the others show the mean and its effects."""
    truth = {"coef": [4.6, 0.1], "zero_coef": {"x": 1, "Intercept": -1}, "varcorr": {"g": 0.04, "zero:g": 2}}
    zero = "~ x + offset(log(t)) + (1 | g)"
    y = jglmm.simulate("y ~ x + (1 | g)", DATA[:24], "poisson", zero_inflation=zero, **truth, n=4000)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    x, t = DATA[:24][["x", "t"]].to_numpy().T
    chances, weights = expit((x - 1 + np.log(t))[:, None] + np.sqrt(2) * nodes), weights / weights.sum()
    assert (y == 0).mean(0) == pytest.approx(chances @ weights, abs=0.03)
    both = ((y[:, :12] == 0) & (y[:, 12:] == 0)).mean(0)
    assert both == pytest.approx((chances[:12] * chances[12:]) @ weights, abs=0.03)
    assert y.sum(0) / (y > 0).sum(0) == pytest.approx(np.exp(4.6 + 0.1 * x + 0.02), rel=0.03)


@exhaustive
def test_ratings_follow_the_thresholds():
    cuts = np.array([-1, 0.5, 3])
    y = jglmm.simulate("y ~ x", DATA[:8], "ordinal", coef=[0.8], thresholds=cuts, n=4000)
    expected = expit(cuts - 0.8 * DATA["x"].to_numpy()[:8, None])
    assert (y[..., None] <= [1, 2, 3]).mean(0) == pytest.approx(expected, abs=0.03)


@exhaustive
def test_a_random_dispersion_and_a_power_are_simulated():
    truth = {"coef": [0.5], "varcorr": {"dispersion:g": 0.3}, "family_parameters": {"power": 1.3}}
    dispersion = {"~ x + (1 | g)": [-0.5, 0.2]}
    y = jglmm.simulate("y ~ 1", DATA[:24], "tweedie", dispersion=dispersion, **truth, n=4000)
    expected = np.exp(-0.5 + 0.2 * DATA["x"][:24] + 0.15 + 1.3 * 0.5)
    assert (y.var(0) / expected).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("poisson", {"zero_inflation": "~ x"}, "zero_coef has no value for 'Intercept'"),
        ("poisson", {"zero_coef": [1]}, "needs the formula"),
        ("poisson", {"thresholds": [1]}, "belong to the ordinal family"),
        ("poisson", {"family_parameters": {"df": 3}}, "has no family_parameters"),
        ("tweedie", {"dispersion": 1}, "needs family_parameters= with power"),
        ("tweedie", {"dispersion": 1, "family_parameters": {"power": 2}}, "power must lie between 1"),
        ("negbin", {"dispersion": "~ x"}, "needs its coefficients"),
        ("ordinal", {}, "needs thresholds="),
        ("ordinal", {"thresholds": [1, 0]}, "increase"),
    ],
)
def test_a_truth_that_is_incomplete_or_out_of_range_is_refused(family, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.simulate("y ~ 0 + x", DATA, family, coef=[1], **options)


def test_inflated_replicates_with_gaps_are_single_fits_and_need_no_zeros():
    responses, options = COUNTS.copy(), {"family": "poisson", "zero_inflation": "~ 1"}
    responses[1, ::7], responses[2], responses[3, 5] = np.nan, COUNTS[2] + 1, -1
    with pytest.warns(jglmm.ConvergenceWarning, match="1 of 4 replicates failed"):
        fits = jglmm.fit_many(FORMULA, DATA, responses, **options)
    assert fits.status.tolist() == ["converged"] * 3 + ["invalid"]
    fit = jglmm.fit(FORMULA, DATA.assign(y=responses[1]), **options)
    assert_same(fits, 1, fit)
    assert_same_tests(fits, 1, fit)
    assert fits.test("zero:Intercept = -1").iloc[1].tolist() == pytest.approx(
        fit.test("zero:Intercept = -1").iloc[0].tolist(), rel=1e-3
    )
    assert fits[1].zero_coef.tolist() == fits.zero_coef.iloc[1].tolist()
    assert fits.zero_coef.iloc[2, 0] < -12


@exhaustive
def test_columns_weights_and_offsets_vary_in_every_predictor():
    formula, zero = "y ~ x + dose + (1 | g)", "~ f + dose + offset(log(dose)) + (0 + dose | g)"
    responses, offset = COUNTS.copy(), np.log(WEIGHTS[::-1]) / 4
    responses[1, DATA["f"] == "c"], responses[2, ::9] = np.nan, np.nan
    given = {"columns": {"dose": DOSE}, "weights": WEIGHTS, "offset": offset}
    fits = jglmm.fit_many(formula, DATA, responses, "poisson", zero_inflation=zero, **given)
    for at in (1, 2):
        table, own = (
            DATA.assign(y=responses[at], dose=DOSE[at]),
            {"weights": WEIGHTS[at], "offset": offset[at]},
        )
        fit = jglmm.fit(formula, table, "poisson", zero_inflation=zero, **own)
        assert_same(fits, at, fit)
        assert_same_tests(fits, at, fit)
        assert fits[at].predict(table[:5], offset=0).tolist() == pytest.approx(
            fit.predict(table[:5], offset=0).tolist(), rel=1e-3
        )
    assert fits.zero_coef.iloc[1].isna().tolist() == [False, False, True, False]


@exhaustive
def test_tables_of_a_hurdle_model_may_lack_a_level():
    tables = [DATA.assign(y=COUNTS[at])[10 * at :] for at in range(3)]
    tables[2], options = tables[2].query("f != 'b'"), {"family": "truncated_poisson", "zero_inflation": "~ f"}
    fits = jglmm.fit_many(FORMULA, tables, **options)
    for at in (1, 2):
        assert_same(fits, at, fit := jglmm.fit(FORMULA, tables[at], **options))
        assert_same_tests(fits, at, fit)


@exhaustive
def test_ratings_may_lack_a_category():
    responses = RATINGS.copy()
    responses[1], responses[2, RATINGS[2] == 1], responses[3, 0] = np.minimum(RATINGS[1], 2), 0, 0.5
    with pytest.warns(jglmm.ConvergenceWarning, match="1 of 4 replicates failed"):
        fits = jglmm.fit_many(FORMULA, DATA, responses, "ordinal")
    assert fits.status.tolist() == ["converged"] * 3 + ["invalid"]
    assert_same(fits, 0, jglmm.fit(FORMULA, DATA.assign(y=responses[0]), "ordinal"))
    for at, places in ((1, [0, 1]), (2, [0, 0, 1])):
        fit = jglmm.fit(FORMULA, DATA.assign(y=responses[at]), "ordinal")
        assert fits.coef.iloc[at].tolist() == pytest.approx(fit.coef.tolist(), abs=1e-3)
        assert fits.se.iloc[at].tolist() == pytest.approx(fit.se.tolist(), rel=1e-2)
        found = fits.thresholds.iloc[at].tolist()[: len(places)]
        assert found == pytest.approx(fit.thresholds.iloc[places].tolist(), abs=1e-3)
        assert_same_tests(fits, at, fit)
        assert fits[at].loglik == pytest.approx(fit.loglik, abs=1e-4)


@exhaustive
def test_a_bootstrap_refits_the_shapes_and_the_zeros():
    y = KEPT[0] * np.exp(ETA[0]) * np.random.default_rng(0).gamma(3, size=ROWS)
    fit = jglmm.fit(FORMULA, DATA.assign(y=y), "tweedie")
    assert_same(fit.bootstrap(2), 1, jglmm.fit(FORMULA, DATA.assign(y=fit.simulate(2)[1]), "tweedie"))


@exhaustive
def test_power_has_the_terms_of_the_zeros_too():
    model = {"family": "poisson", "zero_inflation": "~ x"}
    truth = {"coef": [1.5, 0.05, 0, 0], "zero_coef": [-1, 0.4], "varcorr": {"g": 0.2}}
    found = jglmm.power(FORMULA, DATA, **model, **truth, n=40)
    fits = jglmm.fit_many(FORMULA, DATA, jglmm.simulate(FORMULA, DATA, **model, **truth, n=40), **model)
    rejected = (fits.anova()["p_value"] < 0.05).groupby(level="term").mean()
    assert found["power"].to_dict() == rejected.to_dict()
    assert 0.2 < found.loc["zero:x", "power"] < 0.95


@exhaustive
def test_a_nonlinear_mean_is_simulated_and_fitted_with_varying_times():
    formula, start = "y ~ a * (1 - exp(-k * t))", {"coef": {"a:Intercept": 150, "k:Intercept": 0.3}}
    model = {"parameters": {"a": "~ 1 + (1 | g)", "k": "~ 1 + (1 | g)"}}
    truth = {"coef": [200, 0.5], "varcorr": {"g": [[400, 0.5], [0.5, 0.005]]}, "dispersion": 25}
    y = jglmm.simulate(formula, DATA, **model, **truth, n=COUNT)
    assert (y / (200 * -np.expm1(-0.5 * DATA["t"].to_numpy()))).mean() == pytest.approx(1, abs=0.07)
    times, y[0] = DATA["t"].to_numpy() * (0.9 + DOSE / 10), 1.0
    with warnings.catch_warnings(action="ignore", category=jglmm.ConvergenceWarning):
        fits = jglmm.fit_many(formula, DATA, y, columns={"t": times}, **model, start=start)
    assert fits.status.iloc[0] == "constant"
    tables = [DATA.assign(y=y[at], t=times[at]) for at in (1, 2)]
    assert_same(fits, 2, fit := jglmm.fit(formula, tables[1], **model, start=start))
    assert_same(jglmm.fit_many(formula, tables, **model, start=start), 1, fit)
    assert fits[2].loglik == pytest.approx(fit.loglik)
    assert fit.bootstrap(3).converged.all()
