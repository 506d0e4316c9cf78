"""The options of `jglmm.fit`, and what a fit leaves untouched."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jglmm
from jglmm.datasets import load

SLOPES, INTERCEPT = "Reaction ~ Days + (Days | Subject)", "Reaction ~ Days + (1 | Subject)"
CBPP = "cbind(incidence, size - incidence) ~ period + (1 | herd)"


@pytest.mark.parametrize(
    ("formula", "data", "family"), [(SLOPES, "sleepstudy", "gaussian"), (CBPP, "cbpp", "binomial")]
)
def test_any_start_leads_to_the_same_fit_and_a_good_one_saves_steps(formula, data, family):
    fit = jglmm.fit(formula, load(data), family)
    zero = {factor: 0 * matrix for factor, matrix in fit.varcorr.items()}
    huge = {factor: 1e3 * matrix for factor, matrix in fit.varcorr.items()}
    for start in (fit, fit.params, {"varcorr": zero}, {"varcorr": huge}, {"coef": {"Intercept": 5.0}}):
        again = jglmm.fit(formula, load(data), family, start=start)
        assert again.loglik == pytest.approx(fit.loglik, abs=1e-7)
        assert isinstance(start, dict) or again.diagnostics["iterations"] < fit.diagnostics["iterations"]


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_an_optax_optimiser_reaches_the_same_fit(optimizer):
    # Unbalanced, so that the first guess is not already the answer.
    data = load("sleepstudy").sample(110, random_state=0)
    fit, other = jglmm.fit(SLOPES, data), jglmm.fit(SLOPES, data, optimizer=optimizer)
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-8)
    pd.testing.assert_frame_equal(other.varcorr["Subject"], fit.varcorr["Subject"], rtol=1e-4)


def test_a_fits_method_can_be_asked_for_again():
    fit = jglmm.fit(SLOPES, load("sleepstudy"))
    assert jglmm.fit(SLOPES, load("sleepstudy"), method=fit.method).loglik == fit.loglik
    with pytest.raises(jglmm.InputError, match="Use 'laplace'"):
        jglmm.fit(CBPP, load("cbpp"), "binomial", method="exact")


def test_a_looser_tolerance_takes_fewer_steps():
    tight, loose = (jglmm.fit(CBPP, load("cbpp"), "binomial", tol=tol) for tol in (None, 1e-4))
    assert loose.diagnostics["iterations"] < tight.diagnostics["iterations"]
    assert loose.loglik == pytest.approx(tight.loglik, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gausian"}, "Unknown family"),
        ({"link": "logarithm"}, "Unknown link"),
        ({"method": "newton"}, "'newton'"),
        ({"solver": "cholmod"}, "Unknown solver"),
        ({"solver": "iterative"}, "two or more grouping factors"),
        ({"nodes": 5}, "quadrature only"),
        ({"method": "agq", "nodes": 5}, "needs no nodes"),
        ({"progress": "yes"}, "progress must be"),
        ({"start": {"varcorr": {"Subject": {"(Intercept)": 600, "Days": 35}}}}, "Did you mean 'Intercept'"),
        ({"family": "gamma", "method": "agq", "nodes": 0}, "nodes must be a whole number"),
        ({"family": "gamma", "reml": True}, "REML applies"),
        ({"link": "log", "reml": True}, "REML applies"),
        ({"reml": "yes"}, "True or False"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"tol": 0}, "tol must be"),
        ({"tol": float("nan")}, "tol must be"),
        ({"seed": -1}, "seed must be"),
        ({"optimizer": "lbfgs"}, "optax optimiser"),
        ({"start": [1.0, 2.0]}, "start must be"),
        ({"start": {"coef": {"Dayz": 1}}}, "Did you mean 'Days'"),
        ({"start": {"coef": [1.0]}}, "2 finite numbers"),
        ({"start": {"varcorr": {"Subject": [[1, 2], [2, 1]]}}}, "positive semi-definite"),
        ({"start": {"dispersion": -1}}, "dispersion must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit(SLOPES, load("sleepstudy"), **options)


def test_quadrature_needs_exactly_one_factor():
    with pytest.raises(jglmm.InputError, match="exactly one factor"):
        jglmm.fit("diameter ~ (1 | plate) + (1 | sample)", load("Penicillin"), "poisson", method="agq")


def test_a_fit_ignores_and_keeps_the_callers_jax_settings():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        before = dict(jax.config.values)
        fit = jglmm.fit(SLOPES, load("sleepstudy"))
        assert dict(jax.config.values) == before
    assert fit.loglik == pytest.approx(-871.814136, abs=1e-6)
    assert jax.numpy.ones(1).dtype == np.float32


def test_a_fit_and_its_table_are_independent():
    data = load("sleepstudy")
    fit = jglmm.fit(SLOPES, data)
    pd.testing.assert_frame_equal(data, load("sleepstudy"))
    data.loc[:, ["Reaction", "Days"]] = 0
    for table in (fit.coef, fit.vcov, fit.fitted, fit.ranef["Subject"], fit.varcorr["Subject"]):
        table.iloc[:] = 0.0
    fresh = jglmm.fit(SLOPES, load("sleepstudy"))
    assert str(fit.summary()) == str(fresh.summary())
    pd.testing.assert_series_equal(fit.fitted, fresh.fitted)


def test_two_threads_get_the_fits_of_one():
    def loglik(index):
        data = load("sleepstudy").iloc[index:]
        return jglmm.fit(SLOPES if index % 2 else INTERCEPT, data).loglik

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(loglik, range(12)))
    assert together == [loglik(index) for index in range(12)]


def test_labelled_variances_are_matched_by_label():
    start = {"varcorr": {"Subject": pd.Series({"Days": 35.0, "Intercept": 600.0})}, "dispersion": 650.0}
    with pytest.warns(jglmm.ConvergenceWarning):
        fit = jglmm.fit(SLOPES, load("sleepstudy"), start=start, max_iter=0)
    relative = fit.varcorr["Subject"].to_numpy() / fit.dispersion
    assert relative == pytest.approx(np.diag([600, 35]) / 650, abs=1e-8)


def test_a_larger_fit_can_be_the_start():
    larger = jglmm.fit("Reaction ~ Days + I(Days^2) + (Days | Subject)", load("sleepstudy"))
    assert jglmm.fit(SLOPES, load("sleepstudy"), start=larger).loglik == pytest.approx(-871.814136, abs=1e-6)


@pytest.mark.parametrize("progress", [True, False, None])
def test_progress_shows_only_when_asked_for(progress, capsys):
    jglmm.fit(SLOPES, load("sleepstudy"), progress=progress)
    assert ("Fitting" in capsys.readouterr().err) == bool(progress)
