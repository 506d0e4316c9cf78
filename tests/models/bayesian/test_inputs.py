"""Awkward and wrong input to `bayes`."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jglmm
from tests.models.bayesian.brute_force import SMALL, Grid, columns, poisson

EMPTY_LEVEL = SMALL.assign(level=[*"abaabbabbb"], won=(SMALL.x > 0.1).astype(int), more=SMALL.y + 1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | level)", {}, "examples/nuts.py"),
        ("y ~ x + level", {}, "improper under a flat prior.* of level run off"),
        ("won ~ x", {"family": "binomial"}, "improper under a flat prior.* of x run off"),
        ("time ~ x", {"family": "gaussian", "link": "log"}, "improper under a flat prior"),
        ("y ~ 0", {}, "no parameter"),
        ("y ~ x", {"family": "quasipoisson"}, "no likelihood"),
        ("y ~ x", {"method": "normal"}, "count is 0 in row 0.*quadrature"),
        ("y ~ x", {"method": "hierarchical"}, "count is 0"),
        ("y ~ x", {"method": "normal", "family": "negbin"}, "for the poisson family"),
        ("y ~ x", {"method": "gibbs"}, "not available"),
        ("y ~ x", {"form": "standard"}, "applies to method='laplace'"),
        ("y ~ x", {"method": "laplace", "form": "full"}, "Unknown form"),
        ("y ~ x", {"method": "laplace", "draws": 5000}, "applies to method='quadrature'"),
        ("y ~ x", {"draws": 10}, "at least 1024"),
        ("y ~ x", {"draws": 10**13}, "fewer draws"),
        ("y ~ x", {"power": 2}, "applies to method='hierarchical'"),
        ("more ~ x", {"method": "hierarchical", "power": 0.5}, "above 0.5"),
        ("more ~ x", {"method": "hierarchical", "prior": "normal"}, "its own prior"),
        ("y ~ x", {"dispersion": 2}, "has no dispersion"),
        ("y ~ x", {"family": "negbin", "dispersion": "~ x"}, "must be a number"),
        ("y ~ x", {"prior": "cauchy"}, "prior must be"),
        ("y ~ x", {"prior": {"sd": 1}}, "prior must be"),
        ("y ~ x", {"prior": {"kind": "normal", "sds": 1}}, "Did you mean 'sd'"),
        ("y ~ x", {"prior": {"kind": "normal", "mean": 1}}, "either 'sd' or 'cov'"),
        ("y ~ x", {"prior": {"kind": "normal", "sd": 0}}, "must be positive"),
        ("y ~ x", {"prior": {"kind": "normal", "sd": np.inf}}, "missing or infinite"),
        ("y ~ x", {"prior": {"kind": "normal", "sd": [1, 2, 3]}}, "each of the 2"),
        ("y ~ x", {"prior": {"kind": "normal", "sd": {"x": 1}}}, "lacks 'Intercept'"),
        ("y ~ x", {"prior": {"kind": "normal", "sd": {"w": 1}}}, "no coefficient 'w'"),
        ("y ~ x", {"prior": {"kind": "normal", "cov": [[1, 2], [2, 1]]}}, "positive definite"),
        ("y ~ x", {"prior": {"kind": "flat", "log_dispersion": (0, 1)}}, "no free dispersion"),
        ("y ~ x", {"prior": "conjugate"}, "takes log y"),
        ("y ~ x", {"prior": "conjugate", "family": "negbin"}, "known dispersion"),
        ("y ~ x", {"prior": {"kind": "conjugate", "mean": 0}}, "strictly between"),
        ("y ~ x", {"prior": {"kind": "conjugate", "size": -1}}, "Make it positive"),
        ("y ~ x", {"prior": {"kind": "conjugate", "data": {"x": [1.0]}}}, "conjugate prior is improper"),
    ],
)
def test_refusals_name_the_cause(formula, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.bayes(formula, EMPTY_LEVEL, **options)


def test_one_positive_count_is_enough_only_between_the_zeros():
    x = [0.0, 1.0, 2.0, 3.0]
    found = jglmm.bayes("y ~ x", {"y": [0, 6, 0, 0], "x": x})
    grid = Grid(poisson([0, 6, 0, 0], columns(pd.DataFrame({"x": x}), "x")), [0, 0], reach=30, step=0.3)
    assert found.mean.to_numpy() == pytest.approx(grid.mean, abs=1e-6)
    with pytest.raises(jglmm.InputError, match="improper"):
        jglmm.bayes("y ~ x", {"y": [0, 0, 0, 6], "x": x})


def test_a_proper_prior_serves_a_level_of_zeros():
    found = jglmm.bayes("y ~ level", EMPTY_LEVEL, prior="normal")
    assert found.converged
    assert found.interval().loc["level[T.b]", "lower"] > 0
    assert found.bayes_factor("level") == found.bayes_factor("level[T.b]") > 0


def test_results_that_need_a_proper_prior_are_refused():
    for found, cause in (
        (jglmm.bayes("y ~ x", SMALL), "flat prior"),
        (jglmm.bayes("more ~ x", EMPTY_LEVEL, method="hierarchical"), "hierarchical"),
    ):
        with pytest.raises(jglmm.InputError, match=f"no Bayes factor under .*{cause}"):
            found.bayes_factor("x")
        with pytest.raises(jglmm.InputError, match="no marginal likelihood"):
            _ = found.log_marginal_likelihood
        assert "marginal" not in found.summary()


def test_aliased_columns_and_missing_rows_are_left_out():
    data = pd.concat([SMALL, pd.DataFrame({"y": [4], "z": [1.0]}, index=[99])]).assign(
        twice=lambda d: 2 * d.x
    )
    found, plain = (
        jglmm.bayes("y ~ x + twice", data, prior="normal"),
        jglmm.bayes("y ~ x", SMALL, prior="normal"),
    )
    assert found.diagnostics["aliased"] == ["twice"]
    assert found.mean.dropna().to_dict() == pytest.approx(plain.mean.to_dict())
    for table in (found.cov, found.interval(), found.pseudo_bayes):
        assert table.loc["twice"].isna().all()
    assert found.fitted.to_dict() == pytest.approx(plain.fitted.to_dict())
    assert found.bayes_factor("x") == pytest.approx(plain.bayes_factor("x"))
    assert "1 dropped for missing values" in found.summary()
    with pytest.warns(jglmm.DataWarning, match="aliased twice"):
        predicted = found.predict({"x": [0.5, 0.5], "twice": [1, 7]})
    assert predicted["sd"].isna().tolist() == [False, True]
    with pytest.raises(jglmm.InputError, match="aliased"):
        found.bayes_factor("twice")
    with pytest.raises(jglmm.InputError, match="Did you mean 'twice'"):
        found.bayes_factor("twise")
    assert pickle.loads(pickle.dumps(found)).interval().equals(found.interval())


@pytest.mark.parametrize("prior", ["normal", {"kind": "conjugate", "size": 4}])
@pytest.mark.parametrize("method", ["quadrature", "laplace"])
def test_default_priors_do_not_depend_on_units(prior, method):
    formula, options = "y ~ x + offset(log(time))", {"prior": prior, "method": method}
    plain = jglmm.bayes(formula, SMALL, **options)
    moved = jglmm.bayes(formula, SMALL.assign(x=1e6 * (SMALL.x + 2020), time=1e9 * SMALL.time), **options)
    assert 1e6 * moved.mean.x == pytest.approx(plain.mean.x, rel=1e-7)
    assert moved.fitted.to_numpy() == pytest.approx(plain.fitted.to_numpy(), rel=1e-6)
    assert moved.bayes_factor("x") == pytest.approx(plain.bayes_factor("x"), abs=1e-6)
    assert moved.pseudo_bayes.loc["Intercept"].isna().all()


@pytest.mark.parametrize("method", ["quadrature", "laplace"])
def test_huge_counts_give_the_normal_limit(method):
    data = SMALL.assign(y=np.rint(1e9 * np.exp(0.3 * SMALL.x) + 3e4 * np.cos(np.arange(10))))
    found, limit = jglmm.bayes("y ~ x", data, method=method), jglmm.bayes("y ~ x", data, method="normal")
    assert np.abs((found.mean - limit.mean) / limit.sd).max() < 1e-3
    assert found.fitted_sd.to_numpy() == pytest.approx(limit.fitted_sd.to_numpy(), rel=1e-3)


def test_names_stay_text_in_html():
    data = SMALL.assign(level=["<script>", "<a>"] * 5)
    assert "<script>" not in jglmm.bayes("y ~ level", data).summary()._repr_html_()
