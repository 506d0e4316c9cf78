"""A batch equals a loop of single fits, and a replicate that fails or is slow affects no other."""

import warnings

import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jglmm
from jglmm.core.runtime import devices
from jglmm.models.batches import replicates
from jglmm.models.batches.entry import refit_simulated

SLOPES = "Reaction ~ Days + (Days | Subject)"
HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
SHARES = "share ~ factor(period) + (1 | herd)"
SLEEP, CBPP = jglmm.datasets.load("sleepstudy"), jglmm.datasets.load("cbpp")


def reactions(count):
    rng, subject = np.random.default_rng(count), pd.factorize(SLEEP["Subject"])[0]
    intercepts, slopes = rng.normal(size=(2, count, 18))[..., subject]
    return (
        250 + 25 * intercepts + (10 + 3 * slopes) * SLEEP["Days"].to_numpy() + rng.normal(0, 25, (count, 180))
    )


def incidences(count):
    rng = np.random.default_rng(count)
    eta = -1 + 0.7 * rng.normal(size=(count, 15))[:, pd.factorize(CBPP["herd"])[0]]
    return rng.binomial(CBPP["size"].to_numpy(int), 1 / (1 + np.exp(-eta))).astype(float)


def assert_matches(fits, at, fit):
    assert fits.converged.iloc[at]
    assert (fits.singular.iloc[at], fits.nobs.iloc[at]) == (fit.singular, fit.nobs)
    assert fits.loglik.iloc[at] == pytest.approx(fit.loglik, abs=1e-6)
    assert fits.dispersion.iloc[at] == pytest.approx(fit.dispersion, rel=1e-4)
    assert list(fits.coef) == list(fit.coef.index)
    np.testing.assert_allclose(fits.coef.iloc[at], fit.coef, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(fits.se.iloc[at], fit.se, rtol=1e-4)
    np.testing.assert_allclose(fits.vcov[at], fit.vcov, atol=1e-4 * fit.se.max() ** 2)
    for factor, matrix in fit.varcorr.items():
        assert fits.effects[factor] == list(matrix)
        np.testing.assert_allclose(fits.varcorr[factor][at], matrix, atol=1e-4 * matrix.max(axis=None))


def assert_matches_loop(formula, data, name, responses, family="gaussian", **options):
    fits = jglmm.fit_many(formula, data.drop(columns=name, errors="ignore"), responses, family, **options)
    assert len(fits) == len(responses)
    for at, y in enumerate(responses):
        assert_matches(fits, at, jglmm.fit(formula, data.assign(**{name: y}), family, **options))
    return fits


@pytest.mark.parametrize("reml", [True, False])
def test_a_linear_batch_equals_a_loop(reml):
    fits = assert_matches_loop(SLOPES, SLEEP, "Reaction", reactions(40), reml=reml)
    assert 0 < fits.singular.sum() < 40
    np.testing.assert_allclose(fits.sigma**2, fits.dispersion)
    assert f"40 replicates: 40 converged, {fits.singular.sum()} singular" in repr(fits)


def test_rows_may_come_in_any_order_and_with_weights():
    order = np.random.default_rng(0).permutation(180)
    data = SLEEP.assign(w=np.linspace(0.5, 2, 180)).iloc[order]
    assert_matches_loop(SLOPES, data, "Reaction", reactions(4)[:, order], weights="w")


def test_a_binomial_batch_equals_a_loop_as_counts_and_as_shares():
    counts = incidences(6)
    fits = assert_matches_loop(HERDS, CBPP, "incidence", counts, "binomial")
    shares = jglmm.fit_many(SHARES, CBPP, counts / CBPP["size"].to_numpy(), "binomial", weights="size")
    pd.testing.assert_frame_equal(shares.coef, fits.coef)


@pytest.mark.exhaustive
def test_quadrature_with_an_offset_and_missing_values_equals_a_loop():
    counts = incidences(3)
    counts[0, :5] = counts[1, 7] = np.nan
    formula = "count ~ offset(log(size)) + (1 | herd)"
    assert_matches_loop(formula, CBPP, "count", counts, "poisson", method="agq", nodes=5)


@pytest.mark.exhaustive
def test_fractional_weights_weigh_binary_outcomes():
    data, outcomes = CBPP.assign(w=np.linspace(0.5, 2, 56)), incidences(3) % 2
    assert_matches_loop("y ~ size", data, "y", outcomes, "binomial", weights="w")
    fit = jglmm.fit("y ~ size", data.assign(y=outcomes[0]), "binomial", weights="w")
    for method in (fit.simulate, fit.bootstrap):
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises(jglmm.DataWarning, match="repeat the rows"),
        ):
            method()


@pytest.mark.exhaustive
def test_a_start_and_an_optimiser_are_used():
    responses, data = reactions(3), SLEEP.assign(twice=2 * SLEEP["Days"])
    formula, start = "Reaction ~ Days + twice + (1 | Subject)", {"varcorr": {"Subject": 1e4}}
    fits = jglmm.fit_many(formula, data, responses, start=start, optimizer=optax.sgd(1.0))
    for at, y in enumerate(responses):
        assert_matches(fits, at, jglmm.fit(formula, data.assign(Reaction=y)))
    assert fits.coef["twice"].isna().all()


def test_a_missing_value_drops_its_row_for_that_response_alone():
    responses = reactions(4)
    responses[0, [0, 17, 99]] = np.nan
    responses[2, :10] = np.nan
    assert list(assert_matches_loop(SLOPES, SLEEP, "Reaction", responses).nobs) == [177, 180, 170, 180]
    masked = np.ma.array(np.nan_to_num(responses), mask=np.isnan(responses))
    assert list(jglmm.fit_many(SLOPES, SLEEP, masked).nobs) == [177, 180, 170, 180]
    with pytest.raises(jglmm.InputError, match="response 0 is missing in row 0"):
        jglmm.fit_many(SLOPES, SLEEP, responses, missing="raise")


def test_a_level_that_loses_its_rows_is_nan_and_so_is_what_it_would_redefine():
    counts, period = incidences(3), pd.factorize(CBPP["period"], sort=True)[0]
    counts[0, period == 2] = counts[1, period == 0] = np.nan
    fits = jglmm.fit_many(HERDS, CBPP, counts, "binomial")
    singles = [jglmm.fit(HERDS, CBPP.assign(incidence=y), "binomial") for y in counts]
    assert list(fits.loglik) == pytest.approx([fit.loglik for fit in singles], abs=1e-6)
    np.testing.assert_allclose(fits.coef.iloc[0], singles[0].coef.reindex(fits.coef.columns), atol=1e-5)
    np.testing.assert_allclose(fits.se.iloc[0], singles[0].se.reindex(fits.coef.columns), atol=1e-5)
    # Every coefficient compares with the first period, which the second response lacks.
    assert fits.coef.iloc[1].isna().all()
    assert fits.se.iloc[1].isna().all()
    assert_matches(fits, 2, singles[2])


def test_failures_are_flagged_once_and_change_no_other_replicate():
    clean = reactions(9)
    spoilt = clean.copy()
    spoilt[0], spoilt[2, 5], spoilt[3], spoilt[5, 10:] = 7.0, np.inf, np.nan, np.nan
    spoilt[6] *= 1e200
    with pytest.warns(jglmm.ConvergenceWarning, match="5 of 9 replicates failed") as caught:
        fits = jglmm.fit_many(SLOPES, SLEEP, spoilt)
    assert [warning.filename for warning in caught] == [__file__]
    good = [1, 4, 7, 8]
    failures = ["constant", "invalid", "too few rows", "too few rows", "not converged"]
    assert list(fits.status.drop(good)) == failures
    assert list(np.flatnonzero(fits.converged)) == good
    for values in (fits.coef, fits.se, fits.vcov, fits.varcorr["Subject"], fits.loglik, fits.dispersion):
        assert np.isnan(np.delete(np.asarray(values), good, 0)).all()
    np.testing.assert_array_equal(fits.coef.iloc[good], jglmm.fit_many(SLOPES, SLEEP, clean).coef.iloc[good])


def test_binomial_responses_are_checked_against_their_trials():
    counts = incidences(7)
    counts[0, 0], counts[1, 0], counts[2, 0], counts[3], counts[4] = -1, 0.5, 1000, 0, CBPP["size"]
    counts[5, CBPP["period"] == CBPP["period"].iloc[1]] = 0
    with pytest.warns(jglmm.ConvergenceWarning, match=r"separation.*\(5\)"):
        fits = jglmm.fit_many(HERDS, CBPP, counts, "binomial")
    assert list(fits.status) == [*["invalid"] * 3, *["constant"] * 2, "separated", "converged"]


@pytest.mark.parametrize(("family", "value"), [("gamma", 0.0), ("beta", 1.0), ("poisson", 0.5)])
def test_a_batch_may_fail_entirely(family, value):
    with pytest.warns(jglmm.ConvergenceWarning, match="does not admit"):
        fits = jglmm.fit_many(SLOPES, SLEEP, np.full((2, 180), value), family)
    assert list(fits.status) == ["invalid"] * 2


@pytest.fixture
def launches(monkeypatch):
    """The cap on the steps and the number of replicates, for each chunk that is fitted."""
    seen, run_chunk = [], devices.run_chunk

    def record(function, mesh, size, shared, batch):
        seen.append((int(shared[1].max_iter), len(batch[0]["y"])))
        return run_chunk(function, mesh, size, shared, batch)

    monkeypatch.setattr(devices, "run_chunk", record)
    return seen


@pytest.mark.timeout(240)
def test_thousands_finish_and_only_the_slow_ones_are_fitted_again(launches, monkeypatch):
    responses = reactions(5000)
    fits = jglmm.fit_many(SLOPES, SLEEP, responses)
    assert fits.converged.all()
    assert 5000 < sum(count for _, count in launches) < 7500
    assert sum(count for cap, count in launches if cap <= 12) >= 5000
    # In this balanced design the estimates are those of least squares.
    np.testing.assert_allclose(fits.coef, np.polyfit(SLEEP["Days"], responses.T, 1)[::-1].T, rtol=1e-8)
    monkeypatch.setattr(replicates, "_FIRST_CAP", 200)
    uncapped = jglmm.fit_many(SLOPES, SLEEP, responses[::-1])
    np.testing.assert_allclose(uncapped.varcorr["Subject"][::-1], fits.varcorr["Subject"], rtol=1e-10)


def test_max_iter_limits_every_pass(launches):
    with pytest.warns(jglmm.ConvergenceWarning, match="raise max_iter"):
        fits = jglmm.fit_many(SLOPES, SLEEP, reactions(600), max_iter=5)
    assert 0 < fits.converged.sum() < 600
    assert {cap for cap, _ in launches} == {5}


def test_a_table_gives_its_labels_and_must_share_the_index():
    responses = reactions(2)
    table = pd.DataFrame(responses.T, columns=["left", "right"])
    expected = jglmm.fit_many(SLOPES, SLEEP, responses).coef.set_axis(["left", "right"])
    for given in (table, table.astype("Float64"), dict(table)):
        pd.testing.assert_frame_equal(jglmm.fit_many(SLOPES, SLEEP, given).coef, expected)
    with pytest.raises(jglmm.InputError, match="index differs"):
        jglmm.fit_many(SLOPES, SLEEP, table[::-1])


@pytest.mark.parametrize("column", ["Days", "Reaction"])
def test_simulations_of_a_fit_that_dropped_rows_can_be_refitted(column):
    data = pd.concat([SLEEP[:2].assign(**{column: np.nan}), SLEEP], ignore_index=True)
    fit = jglmm.fit(SLOPES, data)
    responses = fit.simulate(3)
    expected = jglmm.fit_many(SLOPES, SLEEP, responses).coef
    pd.testing.assert_frame_equal(jglmm.fit_many(SLOPES, data, responses).coef, expected)
    pd.testing.assert_frame_equal(fit.bootstrap(3).coef, expected)
    if column == "Days":
        pd.testing.assert_frame_equal(
            jglmm.fit_many(SLOPES, data, np.pad(responses, [(0, 0), (2, 0)])).coef, expected
        )


def test_the_bootstrap_refits_the_simulations_and_recovers_the_sampling_distribution():
    fit = jglmm.fit(SLOPES, SLEEP)
    fits = fit.bootstrap(2000, seed=4)
    pd.testing.assert_frame_equal(fits.coef, jglmm.fit_many(SLOPES, SLEEP, fit.simulate(2000, 4)).coef)
    for name in fit.coef.index:
        assert stats.kstest(fits.coef[name], stats.norm(fit.coef[name], fit.se[name]).cdf).pvalue > 0.01
    assert fits.dispersion.mean() == pytest.approx(fit.dispersion, rel=0.01)


@pytest.mark.exhaustive
def test_one_fits_simulations_can_be_refitted_by_another_in_other_units():
    counts = jglmm.fit(HERDS, CBPP, "binomial")
    data = CBPP.assign(share=CBPP["incidence"] / CBPP["size"])
    shares = jglmm.fit(SHARES, data, "binomial", weights="size")
    expected = [jglmm.fit(HERDS, CBPP.assign(incidence=y), "binomial").loglik for y in counts.simulate(3, 1)]
    for fit, source in [(counts, counts), (shares, counts), (counts, shares)]:
        assert list(refit_simulated(fit._record, source._record, 3, 1).outcome.loglik) == pytest.approx(
            expected, abs=1e-6
        )


def test_the_bar_counts_replicates_and_is_off_outside_a_terminal(capsys):
    jglmm.fit_many(SLOPES, SLEEP, reactions(600))
    assert capsys.readouterr().err == ""
    jglmm.fit_many(SLOPES, SLEEP, reactions(600), progress=True)
    assert "600/600" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"responses": np.ones(180)}, "single response"),
        ({"responses": np.ones((0, 180))}, "at least one"),
        ({"responses": np.ones((180, 3))}, "Transpose"),
        ({"responses": [[1.0, 2.0], [1.0]]}, "as many"),
        ({"responses": np.full((2, 180), "a")}, "real numbers"),
        ({"responses": SLEEP[["Reaction"]].assign(label="a")}, "numbers"),
        ({"formula": "log(Reaction) ~ Days"}, "Transform them"),
        ({"nodes": 3}, "quadrature only"),
        ({"devices": "gpu"}, "jax.devices"),
        ({"devices": []}, "jax.devices"),
        ({"progress": "yes"}, "True, False"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit_many(**{"formula": SLOPES, "data": SLEEP, "responses": reactions(2)} | change)
