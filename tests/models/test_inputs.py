"""Ordinary but awkward data, and the fit that it should give."""

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jglmm
from jglmm.datasets import load

SLOPES, INTERCEPT = "Reaction ~ Days + (Days | Subject)", "Reaction ~ Days + (1 | Subject)"
COUNTS = "y ~ lbase + (1 | subject)"


@pytest.fixture
def sleep():
    return load("sleepstudy").sample(150, random_state=1)


def assert_same_fit(fit, other):
    assert (fit.nobs, fit.n_params) == (other.nobs, other.n_params)
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-7)
    pd.testing.assert_series_equal(fit.coef.dropna(), other.coef, rtol=1e-6)
    pd.testing.assert_series_equal(fit.se.dropna(), other.se, rtol=1e-4)
    pd.testing.assert_series_equal(fit.fitted.sort_index(), other.fitted.sort_index(), rtol=1e-5)


@pytest.mark.parametrize(
    ("scale", "origin", "unit", "level"),
    [
        (1e6, 0, 1, 0),
        (1e-6, 0, 1, 0),
        (1, 2020, 1, 0),
        (1, 0, 1, 1e6),
        (1, 0, 1e-9, 0),
        (86400, 1.7e9, 1e9, 1e12),
    ],
)
def test_units_and_origins_only_rescale_a_linear_fit(scale, origin, unit, level, sleep):
    moved = sleep.assign(Days=sleep.Days * scale + origin, Reaction=sleep.Reaction * unit + level)
    fit, other = (jglmm.fit(SLOPES, data, reml=False) for data in (sleep, moved))
    back = np.array([[1, origin], [0, scale]]) / unit
    assert (other.converged, other.singular) == (True, False)
    assert other.loglik + fit.nobs * np.log(unit) == pytest.approx(fit.loglik, abs=1e-6)
    assert back @ (other.coef - [level, 0]) == pytest.approx(fit.coef.to_numpy(), rel=1e-6)
    assert back @ other.vcov.to_numpy() @ back.T == pytest.approx(fit.vcov.to_numpy(), rel=1e-4)
    matrix = other.varcorr["Subject"].to_numpy()
    assert back @ matrix @ back.T == pytest.approx(fit.varcorr["Subject"].to_numpy(), rel=1e-4)


@pytest.mark.parametrize(("scale", "origin"), [(1e6, 0), (1e-6, 0), (1, 2020)])
def test_units_and_origins_only_rescale_a_generalised_fit(scale, origin):
    data = load("epil")
    fit, other = (
        jglmm.fit(COUNTS, d, "poisson") for d in (data, data.assign(lbase=data.lbase * scale + origin))
    )
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-7)
    assert [other.coef.lbase * scale, other.se.lbase * scale] == pytest.approx(
        [fit.coef.lbase, fit.se.lbase], 1e-5
    )


def test_the_order_of_rows_and_the_labels_of_levels_do_not_matter(sleep):
    other = sleep.iloc[::-1].assign(Subject=lambda d: [f"s{-int(label) % 97}" for label in d.Subject])
    assert_same_fit(jglmm.fit(SLOPES, other), jglmm.fit(SLOPES, sleep))


@pytest.mark.parametrize(
    ("name", "formula", "family", "x", "group"),
    [("sleepstudy", SLOPES, "gaussian", "Days", "Subject"), ("epil", COUNTS, "poisson", "lbase", "subject")],
)
@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1), st.floats(-12, 12), st.sampled_from([-1, 1]), st.floats(-1e4, 1e4))
def test_order_labels_units_and_origins_together(name, formula, family, x, group, seed, power, sign, origin):
    data, rng, scale = load(name), np.random.default_rng(seed), sign * 10**power
    labels = np.char.add("id", rng.permutation(100).astype(str))[pd.factorize(data[group])[0]]
    moved = data.assign(**{x: (data[x] + origin) * scale, group: labels}).sample(frac=1, random_state=seed)
    fit, other = (jglmm.fit(formula, table, family, reml=False) for table in (data, moved))
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert other.coef[x] * scale == pytest.approx(fit.coef[x], rel=1e-5)
    assert other.se[x] * abs(scale) == pytest.approx(fit.se[x], rel=1e-4)
    pd.testing.assert_series_equal(
        other.predict(moved).sort_index(), fit.fitted, check_names=False, rtol=1e-4
    )


def test_the_users_arrays_and_the_fit_do_not_affect_each_other(sleep):
    arrays = {name: np.array(column, float) for name, column in sleep.items()}
    arrays |= {"w": 1 + arrays["Days"]}
    data = pd.DataFrame(arrays, copy=False)
    original = data.copy()
    fit, other = (jglmm.fit(SLOPES, d, weights=d.w.to_numpy()) for d in (data, original))
    predicted = fit.predict(data)
    pd.testing.assert_frame_equal(pd.DataFrame(arrays), original)
    pd.testing.assert_frame_equal(data, original)
    for array in arrays.values():
        array[:] = 1
    data.index.name = "renamed"
    assert_same_fit(fit, other)
    pd.testing.assert_series_equal(fit.residuals(), other.residuals())
    pd.testing.assert_series_equal(fit.predict(original), predicted)


def test_a_fit_with_a_dot_is_saved_written_out(sleep, tmp_path):
    jglmm.fit("Reaction ~ . + (Days | Subject)", sleep).save(tmp_path / "fit")
    fit, other = jglmm.load(tmp_path / "fit"), jglmm.fit(SLOPES, sleep)
    assert fit.formula == SLOPES
    pd.testing.assert_series_equal(fit.predict(sleep.assign(later=1.0)), other.predict(sleep))


def test_missing_values_drop_their_rows(sleep):
    gaps = sleep.assign(w=1.0)
    for row, column in enumerate(["Reaction", "Days", "Subject", "w"]):
        gaps[column] = gaps[column].mask(np.arange(len(gaps)) == row)
    fit = jglmm.fit(SLOPES, gaps, weights="w")
    assert fit.diagnostics["missing_rows"] == 4
    assert_same_fit(fit, jglmm.fit(SLOPES, sleep.iloc[4:]))
    with pytest.raises(jglmm.InputError, match="missing"):
        jglmm.fit(SLOPES, gaps, missing="raise")


def test_zero_weights_drop_their_rows(sleep):
    kept = (sleep.Subject != 308) & (sleep.Days != 3)
    assert_same_fit(jglmm.fit(SLOPES, sleep, weights=kept * 1.0), jglmm.fit(SLOPES, sleep[kept]))


def test_the_scale_of_gaussian_weights_moves_only_the_dispersion(sleep):
    fit, other = jglmm.fit(SLOPES, sleep), jglmm.fit(SLOPES, sleep, weights=np.full(len(sleep), 1e8))
    assert_same_fit(other, fit)
    assert other.dispersion == pytest.approx(1e8 * fit.dispersion)


def test_a_weight_of_two_counts_a_poisson_row_twice():
    data = load("epil").iloc[:160]
    twice = pd.concat([data, data[data.V4 == 1]])
    fit, other = jglmm.fit(COUNTS, data, "poisson", weights=1 + data.V4), jglmm.fit(COUNTS, twice, "poisson")
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-7)
    pd.testing.assert_frame_equal(fit.vcov, other.vcov, rtol=1e-4)


def test_offsets_add_up_and_shift_a_coefficient(sleep):
    fit = jglmm.fit(INTERCEPT, sleep)
    other = jglmm.fit(INTERCEPT + " + offset(2 * Days)", sleep, offset="Days")
    assert (fit.coef - other.coef).to_numpy() == pytest.approx([0, 3], abs=1e-6)
    pd.testing.assert_series_equal(other.fitted, fit.fitted)


def test_an_aliased_column_is_nan_and_changes_nothing(sleep):
    fit = jglmm.fit("Reaction ~ Days + hours + (Days | Subject)", sleep.assign(hours=24 * sleep.Days + 8))
    assert fit.diagnostics["aliased"] == ["hours"]
    assert fit.vcov["hours"].isna().all()
    assert_same_fit(fit, jglmm.fit(SLOPES, sleep))


def test_a_model_without_fixed_terms(sleep):
    fit = jglmm.fit("Reaction ~ 0 + (1 | Subject)", sleep)
    ones, codes = np.ones((len(sleep), 1)), sleep.Subject.cat.codes.to_numpy()
    model = oracles.Model(sleep.Reaction.to_numpy(), ones[:, :0], {"g": codes}, {"g": [ones]})
    assert fit.coef.empty
    assert fit.loglik == pytest.approx(model.at(oracles.maximise(model.at, [300.0, 8])), abs=1e-6)


def test_no_group_variance_is_exactly_zero_in_a_linear_model():
    data = load("Dyestuff2")
    fit = jglmm.fit("Yield ~ 1 + (1 | Batch)", data)
    assert (fit.converged, fit.singular) == (True, True)
    assert not any(table["Batch"].to_numpy().any() for table in (fit.varcorr, fit.ranef, fit.ranef_sd))
    assert [fit.coef.Intercept, fit.se.Intercept] == pytest.approx([data.Yield.mean(), data.Yield.sem()])


def test_no_group_variance_gives_the_glm():
    data = pd.DataFrame({"y": [1, 3, 2, 6, 4, 9] * 10, "x": [0, 0, 0, 1, 1, 1] * 10, "g": np.arange(60) // 6})
    fit = jglmm.fit("y ~ x + (1 | g)", data, "poisson")
    assert (fit.converged, fit.singular, fit.varcorr["g"].iloc[0, 0]) == (True, True, 0)
    assert fit.coef.to_numpy() == pytest.approx(np.log([2, 19 / 6]), abs=1e-8)
    assert fit.se.to_numpy() == pytest.approx(np.sqrt([1 / 60, 1 / 60 + 1 / 190]), rel=1e-5)


@pytest.mark.parametrize("variance", [1e-4, 1e-2, 1.0, 1e6])
def test_small_and_large_variances_equal_those_of_a_balanced_anova(variance):
    rng = np.random.default_rng(0)
    within, between = rng.normal(size=(30, 6)), rng.normal(size=30)
    within -= within.mean(1, keepdims=True)
    within /= np.sqrt(within.var(1, ddof=1).mean())
    between *= np.sqrt((variance + 1 / 6) / between.var(ddof=1))
    fit = jglmm.fit("y ~ 1 + (1 | g)", {"y": (within + between[:, None]).ravel(), "g": np.arange(180) // 6})
    assert not fit.singular
    assert fit.varcorr["g"].iloc[0, 0] == pytest.approx(variance, rel=1e-3)
    assert fit.sigma == pytest.approx(1, rel=1e-5)


def test_a_perfect_correlation_is_exact_and_singular():
    rng, g, x = np.random.default_rng(0), np.arange(120) // 6, np.tile(np.arange(6.0), 20)
    not_linear = np.linalg.qr(np.vander(np.arange(6.0), 2), "complete")[0][:, 2:]
    residual = rng.normal(size=(20, 4)) @ not_linear.T
    y = rng.normal(size=20)[g] * (1 - x) + residual.ravel()
    fit = jglmm.fit("y ~ x + (x | g)", {"y": y, "x": x, "g": g}, reml=False)
    matrix, X = fit.varcorr["g"].to_numpy(), np.column_stack([np.ones(120), x])
    model = oracles.Model(y, X, {"g": g}, {"g": [X]})
    assert (fit.converged, fit.singular) == (True, True)
    assert matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1]) == pytest.approx(-1, abs=1e-14)
    assert fit.loglik == pytest.approx(model.at(oracles.maximise(model.at, [0, 0, 1.0, 0, 1, 0])), abs=1e-6)


def test_one_level_a_row_is_an_error_for_a_linear_model_only():
    data = load("epil").iloc[:60].assign(row=np.arange(60))
    with pytest.raises(jglmm.InputError, match="as many levels as there are rows"):
        jglmm.fit("y ~ 1 + (1 | row)", data)
    fit, ones = jglmm.fit("y ~ 1 + (1 | row)", data, "poisson"), np.ones((60, 1))
    model = oracles.Model(
        data.y.to_numpy(float), ones, {"row": np.arange(60)}, {"row": [ones]}, "poisson", "log"
    )
    assert fit.loglik == pytest.approx(model.at(oracles.maximise(model.at, [1.0, 1.0])), abs=1e-6)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: d[d.Subject == 308], INTERCEPT, "Subject"),
        (lambda d: d.assign(Reaction=3.0), INTERCEPT, "constant|same value"),
        (lambda d: d.drop_duplicates("Days").iloc[:2], "Reaction ~ Days", "2 coefficients for 2 rows"),
    ],
)
def test_data_that_cannot_show_a_variance_are_refused(change, formula, message, sleep):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit(formula, change(sleep))


def test_a_huge_quadrature_grid_is_refused():
    with pytest.raises(jglmm.InputError, match=r"390,625 points.*fewer nodes"):
        jglmm.fit("y ~ (factor(period) | subject)", load("epil"), "poisson", method="agq", nodes=25)
