"""The iterative solver's noise is no finding. The design is weakly connected, where that noise is largest."""

import dataclasses
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm.inference.uncertainty import new_rows, probes
from jglmm.models.refitting import settling

SMALL, LARGE = (f"y ~ {fixed} + (1 | worker) + (1 | firm)" for fixed in ("x", "x + idle"))
WIDE = pytest.mark.exhaustive


def employees(seed=0, firms=60):
    """Workers seldom move, and then to a nearby firm. `idle` has no effect."""
    rng, workers = np.random.default_rng(0), 6 * firms
    steps = (rng.random((workers, 4)) < 0.08) * rng.integers(-2, 3, (workers, 4))
    firm, worker = (
        ((np.arange(workers)[:, None] + steps.cumsum(1)) % firms).ravel(),
        np.arange(workers).repeat(4),
    )
    rng = np.random.default_rng(seed)
    x, idle, noise = rng.normal(size=(3, len(firm)))
    y = x + rng.normal(size=workers)[worker] + 0.6 * rng.normal(size=firms)[firm] + 0.3 * noise
    return pd.DataFrame({"y": y, "x": x, "idle": idle, "worker": worker, "firm": firm})


DATA = employees()


def probed(formula, seed=0, data=DATA):
    return jglmm.fit(formula, data, reml=False, solver="iterative", seed=seed)


def pairs(count):
    """Workers with firms that are mostly far from their own; some of either are new."""
    rng = np.random.default_rng(count)
    return pd.DataFrame(
        {"x": 1.0, "worker": rng.integers(400, size=count), "firm": rng.integers(66, size=count)}
    )


def dense_errors(fit, new):
    """The SDs of the effects and the predictions' standard errors, from Henderson's whole matrix."""

    def design(rows):
        levels = [
            np.equal.outer(rows[name].to_numpy(), range(n)) for name, n in (("worker", 360), ("firm", 60))
        ]
        return np.column_stack([np.ones(len(rows)), rows.x, *levels])

    worker, firm = (fit.varcorr[name].iloc[0, 0] for name in ("worker", "firm"))
    prior = np.diag(np.repeat([0, 1 / worker, 1 / firm], [2, 360, 60]))
    matrix = design(DATA).T @ design(DATA) / fit.dispersion + prior
    variance = (design(new) @ np.linalg.inv(matrix) * design(new)).sum(axis=1)
    variance += worker * (new.worker >= 360) + firm * (new.firm >= 60)
    return np.sqrt(np.diag(np.linalg.inv(matrix[2:, 2:]))), np.sqrt(variance)


def effect_sds(fit):
    return np.vstack([fit.ranef_sd[name] for name in ("worker", "firm")])[:, 0]


@pytest.fixture
def huge(monkeypatch):
    """As if no exact solver were affordable."""
    monkeypatch.setattr(probes, "exact_twin", lambda fit: None)


@pytest.fixture(scope="module")
def exact():
    return [jglmm.fit(formula, DATA, reml=False) for formula in (SMALL, LARGE)]


def test_an_affordable_exact_solver_leaves_no_noise(exact):
    fits, new = [probed(SMALL, 1), probed(LARGE, 2)], pairs(40)
    table, columns = jglmm.compare(*fits), ["loglik", "aic", "bic", "statistic", "p_value"]
    assert_allclose(table[columns], jglmm.compare(*exact)[columns], rtol=1e-6)
    assert table.statistic_error.iloc[1] == table.criteria_error.max() == 0
    assert set(table.likelihood) == {"ML"}
    assert_allclose(fits[0].predict(new, interval="confidence").se, dense_errors(fits[0], new)[1], rtol=1e-5)


@WIDE
def test_nor_in_intervals_and_the_conditional_criterion(exact):
    fit = probed(SMALL)
    assert_allclose(effect_sds(fit), dense_errors(fit, pairs(1))[0], rtol=1e-6)
    assert_allclose(fit.confint(), exact[0].confint(), rtol=1e-6)
    assert fit.criterion(scale="conditional") == pytest.approx(
        exact[0].criterion(scale="conditional"), abs=0.5
    )


def test_common_probes_cancel(huge, exact):
    fits = [probed(SMALL, 1), probed(LARGE, 2)]
    table, expected = jglmm.compare(*fits), jglmm.compare(*exact)
    assert table.statistic_error.iloc[1] < 0.1 * fits[0].diagnostics["loglik_error"]
    assert table.statistic.iloc[1] == pytest.approx(expected.statistic.iloc[1], abs=0.02)
    assert (np.abs(table.aic - expected.aic) < 5 * table.criteria_error).all()
    assert set(table.likelihood) == {"ML"}


def stub_refits(monkeypatch, converge):
    """A refit is then the fit with a log-likelihood that is 1 higher, if `converge` says so in its turn."""

    def refit(fit):
        changed = dataclasses.replace(fit.estimates, loglik=fit.loglik + 1, converged=next(converge))
        return dataclasses.replace(fit, estimates=changed)

    monkeypatch.setattr(settling, "_refit", refit)


def test_failed_refits_are_skipped_and_too_many_leave_the_own_errors(huge, monkeypatch):
    fits = [probed(SMALL, 1), probed(LARGE, 2)]
    stub_refits(monkeypatch, itertools.cycle([False, True, True]))
    assert_allclose(jglmm.compare(*fits).loglik, [fit.loglik + 1 for fit in fits], rtol=1e-12)
    stub_refits(monkeypatch, itertools.chain([True] * 6, itertools.repeat(False)))
    with pytest.warns(jglmm.ConvergenceWarning, match="Fewer than 4 of 16 refits.*could change"):
        table = jglmm.compare(*fits)
    own = np.array([fit.diagnostics["loglik_error"] for fit in fits])
    assert_allclose(table.criteria_error, 2 * own)
    assert table.statistic_error.iloc[1] == pytest.approx(2 * np.hypot(*own))


def mean_limits(draws):
    draws = itertools.cycle(draws)
    return settling.settled_limits(
        probed(SMALL)._record, lambda _: pd.DataFrame([next(draws)], ["sd"], ["lower", "upper"])
    ).loc["sd"]


def test_infinite_and_missing_limits(huge, monkeypatch):
    stub_refits(monkeypatch, itertools.repeat(True))
    lower = [1.0, 1.01, 0.98, 1.03]
    found = mean_limits([(lower[0], np.inf), (np.nan, 5.0), *((value, np.inf) for value in lower[1:])])
    assert_allclose(found, [np.mean(lower), np.inf, stats.sem(lower)])
    with pytest.warns(jglmm.ConvergenceWarning, match="limits of sd"):
        found = mean_limits([(1.0, np.inf), (3.0, np.inf)])
    assert_allclose(found, [2, np.inf, stats.sem([1, 3] * 8)])
    with pytest.warns(jglmm.ConvergenceWarning, match="limits of sd"):
        assert_allclose(mean_limits([(1.0, 9.0), (1.0, np.inf)]), [1, np.inf, np.inf])
    assert_allclose(mean_limits([(np.nan, 2.0), (1.0, 2.0)]), [np.nan, 2, 0])
    stub_refits(monkeypatch, itertools.repeat(False))
    with pytest.warns(jglmm.ConvergenceWarning, match="the fit's own limits"):
        assert_allclose(mean_limits([(1.0, 2.0)]), [1, 2, np.nan])


@WIDE
@pytest.mark.parametrize("large", [LARGE, SMALL + " + (1 | year)"])
def test_the_test_keeps_its_size(huge, large):
    """No rejection that the exact likelihoods would not make, and none missed without a warning."""
    rejections = 0
    for seed in range(20):
        data = employees(seed).assign(year=np.arange(len(DATA)) % 4)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = jglmm.compare(probed(SMALL, 2 * seed, data), probed(large, 2 * seed + 1, data))
        expected = jglmm.compare(*(jglmm.fit(formula, data, reml=False) for formula in (SMALL, large)))
        found, expected = (each.p_value.iloc[1] < np.array([0.1, 0.05, 0.01]) for each in (table, expected))
        assert (found <= expected).all() if caught else (found == expected).all()
        rejections += found[1]
    assert rejections <= stats.binom.ppf(0.99, 20, 0.05)


@WIDE
def test_a_decision_that_stays_unclear_warns(huge):
    """The same model with its firms in another order has other probes, and the same AIC."""
    other = probed(SMALL.replace("firm", "shop"), data=DATA.assign(shop=7 * DATA.firm % 60))
    with pytest.warns(jglmm.ConvergenceWarning, match="could change AIC and BIC"):
        jglmm.compare(probed(SMALL), other)


@WIDE
def test_limits_show_their_error(huge, exact):
    fit = probed(SMALL)
    for method in ("wald", "profile"):
        found, expected = fit.confint(method), exact[0].confint(method)
        assert (found.error > 0).all()
        assert (
            np.abs(found[["lower", "upper"]] - expected).max(axis=1) < 0.05 * np.diff(expected)[:, 0]
        ).all()


@WIDE
def test_standard_errors_are_exact_or_refined_or_come_with_a_warning(huge, monkeypatch):
    fit, few, many = probed(SMALL), pairs(40), pairs(600)
    assert_allclose(fit.predict(few, interval="confidence").se, dense_errors(fit, few)[1], rtol=1e-5)
    sds, errors = dense_errors(fit, many)
    assert_allclose(effect_sds(fit), sds, rtol=0.1)
    assert_allclose(fit.predict(many, interval="confidence").se, errors, rtol=0.15)
    monkeypatch.setattr(probes, "TOLERANCE", 1e-4)
    with pytest.warns(jglmm.ConvergenceWarning, match="predictions a Monte Carlo error"):
        fit.predict(many, interval="confidence")


@WIDE
@pytest.mark.parametrize("saving", [0.0, np.inf])
def test_a_sparse_fit_predicts_distant_pairs_exactly_in_either_way(monkeypatch, saving):
    monkeypatch.setattr(new_rows, "_NEW_LAYOUT", saving)
    fit, new = jglmm.fit(SMALL, DATA, solver="sparse"), pairs(1501)
    assert_allclose(fit.predict(new, interval="confidence").se, dense_errors(fit, new)[1], rtol=1e-5)
