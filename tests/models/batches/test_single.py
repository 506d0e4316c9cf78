"""A replicate as a whole fit, and the further searches of a batch."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jglmm

SLEEP = jglmm.datasets.load("sleepstudy")
FORMULA = "Reaction ~ Days + (1 | Subject)"
RESPONSES = SLEEP["Reaction"].to_numpy() + np.random.default_rng(0).normal(0, 20, (4, 180))
RESPONSES[1, :13], RESPONSES[2] = np.nan, 1.0


def batch(responses):
    with pytest.warns(jglmm.ConvergenceWarning, match="constant"):
        return jglmm.fit_many(FORMULA, SLEEP, responses)


@pytest.fixture(scope="module")
def fits():
    return batch(pd.DataFrame(RESPONSES.T, columns=list("abcd")))


def test_a_replicate_is_the_single_fit_on_its_rows(fits, tmp_path):
    ours, one = fits["b"], jglmm.fit(FORMULA, SLEEP.assign(Reaction=RESPONSES[1]))
    np.testing.assert_array_equal(ours.coef, fits.coef.loc["b"])
    assert (ours.loglik, ours.nobs, len(ours.ranef["Subject"])) == (fits.loglik["b"], 167, 17)
    assert str(ours.summary()).splitlines()[:3] == str(one.summary()).splitlines()[:3]
    ours.save(tmp_path / "fit")
    for fit in (ours, jglmm.load(tmp_path / "fit")):
        pd.testing.assert_frame_equal(fit.anova(), one.anova(), rtol=1e-4)
        pd.testing.assert_series_equal(fit.residuals(), one.residuals(), atol=1e-3)
        np.testing.assert_allclose(fit.predict(SLEEP[20:]), one.predict(SLEEP[20:]), rtol=1e-6)


def test_positions_labels_and_failures(fits):
    assert fits[-1].loglik == fits[np.int64(3)].loglik == fits["d"].loglik == next(reversed(fits)).loglik
    assert next(iter(fits)).loglik == fits.loglik["a"]
    for key, error, message in [
        (2, jglmm.InputError, "'c' has no estimates; its status is 'constant'"),
        (-5, IndexError, "no position -5"),
        ("aa", KeyError, "Did you mean 'a'"),
        (slice(2), jglmm.InputError, "one position or label"),
        ([0, 1], jglmm.InputError, "one position or label"),
    ]:
        with pytest.raises(error, match=message):
            fits[key]


def test_whole_numbers_as_labels_are_not_taken_for_positions():
    fits = batch(pd.DataFrame(RESPONSES.T, columns=[3, 7157, 9, 0]))
    assert (fits[0].loglik, fits[7157].nobs) == (fits.loglik[0], 167)
    with pytest.raises(KeyError, match="7157"):
        fits[1]


def test_a_pickled_batch_keeps_its_data_and_a_changed_array_is_noticed():
    responses = RESPONSES.copy()
    fits = batch(responses)
    again = pickle.loads(pickle.dumps(fits))
    responses[0] *= -1
    with pytest.raises(jglmm.InputError, match="responses was changed after the fit, in the replicate 0"):
        fits[0]
    assert again[0].loglik == fits.loglik[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["laplace", "pql"])
def test_a_replicate_of_the_bootstrap_is_drawn_again(method):
    cbpp = jglmm.datasets.load("cbpp")
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    fit = jglmm.fit(formula, cbpp, "binomial", method=method)
    fits = pickle.loads(pickle.dumps(fit.bootstrap(3, seed=4)))
    one = jglmm.fit(formula, cbpp.assign(incidence=fit.simulate(3, seed=4)[2]), "binomial", method=method)
    np.testing.assert_allclose(fits[2].coef, fits.coef.iloc[2], rtol=1e-12)
    np.testing.assert_allclose(fits[2].residuals(), one.residuals(), atol=1e-3)
    np.testing.assert_allclose(fits[2].confint(method="wald"), one.confint(method="wald"), atol=2e-3)


@pytest.mark.exhaustive
def test_a_replicate_with_its_own_columns_predicts_and_is_saved(tmp_path):
    dose = np.random.default_rng(1).uniform(1, 2, (2, 180)) * np.array([[1], [50]])
    formula, new = "Reaction ~ Days + poly(dose, 2) + (1 | Subject)", SLEEP.assign(dose=70.0)
    jglmm.fit_many(formula, SLEEP, columns={"dose": dose})[1].save(tmp_path / "fit")
    one = jglmm.fit(formula, SLEEP.assign(dose=dose[1]))
    np.testing.assert_allclose(jglmm.load(tmp_path / "fit").predict(new), one.predict(new), rtol=1e-6)


@pytest.mark.exhaustive
def test_a_replicate_of_a_list_of_tables():
    tables = [SLEEP, SLEEP[25:].iloc[::2]]
    ours, one = jglmm.fit_many(FORMULA, tables)[1], jglmm.fit(FORMULA, tables[1])
    pd.testing.assert_frame_equal(ours.ranef["Subject"], one.ranef["Subject"], atol=1e-3)


@pytest.mark.exhaustive
def test_replicates_reach_the_maximum_that_one_search_misses():
    formula, data = "Reaction ~ year + (year || Subject)", SLEEP.assign(year=SLEEP["Days"] + 100)
    random = np.random.default_rng(2)
    slopes = random.normal(0, 15, (6, 18))[:, pd.factorize(SLEEP["Subject"])[0]]
    responses = slopes * SLEEP["Days"].to_numpy() + random.normal(0, 10, (6, 180))
    fits = jglmm.fit_many(formula, data, responses)
    once = jglmm.fit_many(formula, data, responses, start={"coef": [0, 0]})
    assert (fits.loglik - once.loglik).max() > 10
    singles = [jglmm.fit(formula, data.assign(Reaction=y)).loglik for y in responses]
    np.testing.assert_allclose(fits.loglik, singles, atol=1e-3)


def test_a_replicate_without_the_reference_level_says_that_its_coefficients_differ():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.repeat(range(12), 4), "x": rng.normal(size=48), "f": [*"abc"] * 16})
    responses = rng.normal(size=(4, 12))[:, table["g"]] + rng.normal(size=(4, 48))
    responses[3, table["f"] == "a"] = np.nan
    fits = jglmm.fit_many("y ~ f + x + (1 | g)", table, responses)
    with pytest.warns(jglmm.DataWarning, match=r"f\[T.b\]'? do not mean"):
        assert fits[3].coef["x"] == pytest.approx(fits.coef.loc[3, "x"])
