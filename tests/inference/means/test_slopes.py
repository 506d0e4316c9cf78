"""Marginal slopes, against emmeans, derivatives by hand and differences of means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jglmm
from tests.inference.means.recorded import DATA, check, logistic, mixed


@pytest.mark.parametrize(
    ("name", "fit", "arguments", "options"),
    [
        ("slopes", mixed, ("a", "x"), {}),
        ("slope pairs", mixed, ("c", "x", True), {"by": "x", "at": {"x": [2, 7]}, "ddf": "kenward_roger"}),
        ("slopes in log", mixed, ("c", "log(x)"), {"weights": "proportional"}),
        ("response slopes", mixed, ("a", "x"), {"scale": "response"}),
        ("spline", logistic, ("a", "x"), {}),
        ("probability slopes", logistic, ("a", "x"), {"scale": "response"}),
    ],
)
def test_slopes_agree_with_emmeans(name, fit, arguments, options):
    check(fit().emtrends(*arguments, **options), name)


def test_a_slope_as_a_ratio_is_the_odds_ratio_per_unit():
    link, ratio = (logistic().emtrends([], "x", scale=scale) for scale in ("link", "ratio"))
    assert_allclose(ratio[["estimate", "lower", "upper"]], np.exp(link[["estimate", "lower", "upper"]]))


@pytest.mark.parametrize(
    ("terms", "at", "derivative"),
    [
        ("log(x) + sqrt(x)", [1e-7, 1, 1e4], lambda x: [1 / x, 0.5 / np.sqrt(x)]),
        ("I(x ^ 2) + I(x ^ 3)", [0, -2], lambda x: [2 * x, 3 * x**2]),
        ("x + I(x > 4):x", [3.99999, 4, 4.00001], lambda x: [x**0, x > 4]),
        ("x + abs(x - 4)", [3.99999, 4.00001], lambda x: [x**0, np.sign(x - 4)]),
    ],
)
def test_slopes_stay_exact_near_poles_and_knots(terms, at, derivative):
    fit = jglmm.fit(f"y ~ {terms}", DATA)
    found, rows = fit.emtrends([], "x", at={"x": at}), np.array(derivative(np.array(at, float)))
    se = np.sqrt(np.diag(rows.T @ fit.vcov.to_numpy()[1:, 1:] @ rows))
    assert_allclose(found[["estimate", "se"]].T, [fit.coef.to_numpy()[1:] @ rows, se], rtol=1e-6, atol=1e-12)


@pytest.mark.exhaustive
def test_slopes_depend_on_no_origin_and_include_offsets():
    data = DATA.assign(time=1e9 + DATA["x"], shifted=DATA["y"] - 2 * DATA["x"])
    found = jglmm.fit("y ~ poly(time, 2) + offset(2 * time)", data).emtrends([], "time")
    expected = jglmm.fit("shifted ~ poly(x, 2)", data).emtrends([], "x")
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]] + [2, 0], rtol=1e-5)


def test_a_slope_that_the_data_do_not_give_is_nan():
    fit = jglmm.fit("log(y) ~ a * x", DATA.assign(x=DATA["x"].where(DATA["a"] != "q", 5.0)))
    for scale in ("link", "response"):
        found = fit.emtrends("a", "x", at={"x": 5}, scale=scale)
        assert found["estimate"].isna().tolist() == [False, True, False]


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{"scale": "response"}, {"scale": "response", "parameter": "zero"}])
def test_slopes_under_zero_inflation_are_those_of_the_means(options):
    data = DATA.assign(count=DATA["y"].round() * (np.arange(200) % 9 > DATA["x"] / 3))
    fit = jglmm.fit("count ~ a * x", data, "poisson", zero_inflation="~ x + a")
    step = {"slope": [-500, 500]}
    expected = fit.emmeans("x", by="a", at={"x": [2.999, 3.001]}, contrasts=step, **options)
    assert_allclose(fit.emtrends("a", "x", at={"x": 3}, **options), expected.iloc[:, :5], rtol=1e-4)


@pytest.mark.exhaustive
def test_each_response_with_the_covariate_has_its_slopes():
    found = jglmm.fit(["y ~ a * x", "g ~ a"], DATA).emtrends("a", "x")["estimate"]
    lines = DATA.groupby("a")[["x", "y"]].apply(lambda own: np.polyfit(own["x"], own["y"], 1)[0])
    pd.testing.assert_series_equal(found, pd.concat({"y": lines}), check_names=False)


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("c", {}, "is a factor"),
        ("z", {}, "not a variable"),
        (["x"], {}, "one covariate"),
        ("poly(x, 2)", {}, "several columns"),
    ],
)
def test_bad_variables_are_refused(variable, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        mixed().emtrends("a", variable, **options)


@pytest.mark.parametrize("term", ["floor(x)", "sqrt(x)"])
@pytest.mark.exhaustive
def test_a_jump_or_the_end_of_a_domain_has_no_slope(term):
    with pytest.raises(jglmm.InputError, match="jumps there"):
        jglmm.fit(f"y ~ x + {term}", DATA).emtrends([], "x", at={"x": 0})
