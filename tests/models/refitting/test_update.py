"""`fit.update` gives what `jglmm.fit` gives for the changed call."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import jglmm
from jglmm import DataWarning, InputError
from jglmm.specification.arguments import DEFAULTS

FORMULA = "Reaction ~ Days + (1 | Subject)"
WIDER = "Reaction ~ Days + z + (1 | Subject)"


def table():
    rng = np.random.default_rng(0)
    return jglmm.datasets.load("sleepstudy").assign(z=rng.normal(size=180), w=rng.uniform(1, 2, 180))


def loaded(fit, folder, **options):
    fit.save(folder / "fit.jglmm")
    return jglmm.load(folder / "fit.jglmm", **options)


def assert_same(fit, expected):
    assert (type(fit), fit.nobs, fit.method, fit.reml) == (
        type(expected),
        expected.nobs,
        expected.method,
        expected.reml,
    )
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    pd.testing.assert_series_equal(fit.coef, expected.coef, rtol=1e-4)


def test_the_defaults_are_those_of_fit():
    _, _, *options = inspect.signature(jglmm.fit).parameters.values()
    assert {"formula": None, "data": None} | {own.name: own.default for own in options} == DEFAULTS


def test_options_are_kept_changed_and_reset():
    data = table()
    fit = jglmm.fit(FORMULA, data, reml=False, weights="w")
    assert_same(fit.update(". ~ . + z"), jglmm.fit(WIDER, data, reml=False, weights="w"))
    assert_same(fit.update(reml=None, weights=None), jglmm.fit(FORMULA, data))
    assert_same(fit.update(data=data[5:]), jglmm.fit(FORMULA, data[5:], reml=False, weights="w"))
    with pytest.raises(InputError, match="Write reml="):
        fit.update(REML=True)
    with pytest.raises(InputError, match="In update, that is reml=None"):
        jglmm.fit(FORMULA, data, reml=True).update(family="gamma")
    assert fit.update(". ~ . \N{MINUS SIGN} Days").formula == "Reaction ~ 1 + (1 | Subject)"


def test_a_column_added_since_can_be_used():
    data = table().drop(columns="z")
    fit = jglmm.fit(FORMULA, data)
    data["z"] = table().z
    assert_same(fit.update(". ~ . + z"), jglmm.fit(WIDER, table()))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.update(data[::-1].reset_index(drop=True)),
        lambda data: data.insert(0, "y", data.pop("Days")),
    ],
)
@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="needs copy-on-write")
def test_a_table_changed_in_place_gives_the_values_as_fitted(change):
    data = table()
    fit = jglmm.fit(FORMULA, data)
    change(data)
    with pytest.warns(DataWarning, match="changed in place"):
        assert_same(fit.update(". ~ . + z"), jglmm.fit(WIDER, table()))


def test_arrays_changed_in_place_do_not_reach_an_update():
    data = {name: np.array(column) for name, column in table().items()}
    weights = data["w"].copy()
    fit = jglmm.fit(FORMULA, data, weights=weights)
    data["Reaction"][0], weights[0] = 0.0, 100.0
    with pytest.warns(DataWarning, match="changed in place"):
        assert_same(fit.update(), fit)
    with pytest.warns(DataWarning), pytest.raises(InputError, match="pass the table as data="):
        fit.update(". ~ . + z")


def test_rows_follow_the_missing_values_with_a_warning(tmp_path):
    data = table()
    data.loc[[3, 50], "z"] = np.nan
    with pytest.warns(DataWarning, match="loses 2 of the 180 and gains 0"):
        wider = jglmm.fit(FORMULA, data).update(". ~ . + z")
    with pytest.warns(DataWarning, match="loses 0 of the 178 and gains 2"):
        assert_same(wider.update(". ~ . - z"), jglmm.fit(FORMULA, data))
    with pytest.warns(DataWarning, match="stay out"):
        fewer = loaded(wider, tmp_path).update(". ~ . - z")
    assert_same(fewer, jglmm.fit(FORMULA, data.dropna()))
    assert fewer.diagnostics["missing_rows"] == 2
    data.loc[3, "z"] = 0.0
    with pytest.warns(DataWarning, match="changed in place"):
        assert wider.update().nobs == 178


@pytest.mark.parametrize("restore", [loaded, lambda fit, _: pickle.loads(pickle.dumps(fit))])
def test_a_stored_fit_updates_from_its_own_columns(restore, tmp_path):
    data = table()
    data.loc[7, "Days"] = np.nan
    options = {"weights": data.w.to_numpy(), "offset": data.z.to_numpy(), "reml": False}
    fit = restore(jglmm.fit(f"{FORMULA} + offset(Days / 2)", data, **options), tmp_path)
    assert_same(fit.update(". ~ . - offset(Days / 2)"), jglmm.fit(FORMULA, data, **options))
    with pytest.raises(InputError, match="pass the table as data="):
        fit.update(". ~ . + z")
    with pytest.raises(InputError, match="Pass weights= for the new data"):
        fit.update(WIDER, data)
    named = restore(jglmm.fit(FORMULA, data, weights="w"), tmp_path)
    assert_same(named.update(". ~ . + z", data[5:]), jglmm.fit(WIDER, data[5:], weights="w"))


def test_an_array_of_weights_is_kept_only_for_the_same_rows():
    data = table()
    fit = jglmm.fit(FORMULA, data.drop(columns="z"), weights=data.w.to_numpy())
    assert_same(fit.update(WIDER, data), jglmm.fit(WIDER, data, weights="w"))
    with pytest.raises(InputError, match="Pass weights= for the new data"):
        fit.update(data=data[::-1])


@pytest.mark.exhaustive
def test_a_replicate_keeps_its_own_response():
    data = table()
    responses = data.Reaction.to_numpy() + np.outer([10.0, 20.0], data.z)
    replicate = jglmm.fit_many(FORMULA, data, responses)[1]
    expected = jglmm.fit(FORMULA, data.assign(Reaction=responses[1]), reml=False)
    assert_same(replicate.update(reml=False), expected)
    assert_same(replicate.update(data=data.assign(Reaction=responses[1]), reml=False), expected)
    with pytest.warns(DataWarning, match="fits the column Reaction of data= instead"):
        replicate.update(data=data, reml=False)


@pytest.mark.exhaustive
def test_several_responses_keep_their_own_options_and_rows(tmp_path):
    data = table()
    data.loc[4, "z"], data.loc[9, "Reaction"] = np.nan, np.nan
    formulas = [FORMULA, "z ~ Days + (1 | Subject)"]
    fit = jglmm.fit(formulas, data, weights={"z": "w"})
    expected = jglmm.fit([f"{text} + I(Days^2)" for text in formulas], data, weights={"z": "w"})
    for own in (fit, loaded(fit, tmp_path)):
        assert_same(own.update(". ~ . + I(Days^2)"), expected)
        assert_same(own.update("z ~ ."), jglmm.fit(formulas[1], data, weights="w"))
        assert own.update(["z ~ . - 1", "Reaction ~ ."]).formula == ["z ~ 0 + Days + (1 | Subject)", FORMULA]


@pytest.mark.exhaustive
def test_a_known_covariance_stays_while_its_factor_does(tmp_path):
    data = table()
    levels = data.Subject.unique()
    related = pd.DataFrame(np.eye(18) + np.kron(np.eye(6), np.ones((3, 3))), levels, levels)
    fit = jglmm.fit(FORMULA, data, covariance={"Subject": related})
    expected = jglmm.fit(WIDER, data, covariance={"Subject": related})
    related.iloc[0, 0] = 50.0
    assert_same(fit.update(". ~ . + z"), expected)
    assert_same(loaded(expected, tmp_path).update(". ~ . - z"), fit)
    assert_same(fit.update(". ~ . - (1 | Subject)"), jglmm.fit("Reaction ~ Days", data))


@pytest.mark.exhaustive
def test_a_nonlinear_mean_needs_no_new_start(tmp_path):
    data = jglmm.datasets.load("Orange").assign(late=lambda own: own.index >= 14)
    formula, start = "circumference ~ A / (1 + exp((m - age) / s))", {"coef": {"A": 200, "m": 700, "s": 350}}
    plain = {"A": "~ 1 + (1 | Tree)", "m": "~ 1", "s": "~ 1"}
    wider = jglmm.fit(formula, data, parameters=plain | {"A": "~ late + (1 | Tree)"}, start=start)
    expected = jglmm.fit(formula, data, parameters=plain, start=start)
    assert_same(loaded(wider, tmp_path).update(parameters={"A": plain["A"]}), expected)
    assert wider.drop1().aic["A:late"] == pytest.approx(expected.aic, abs=1e-6)


@pytest.mark.exhaustive
def test_rounded_proportions_are_not_taken_for_a_replicate():
    data = pd.DataFrame({"p": np.round(np.array([1, 2, 3, 5, 4, 6]) / 7, 5), "n": 7, "x": np.arange(6)})
    options = {"family": "binomial", "weights": "n"}
    found = jglmm.fit("p ~ x", data, **options).update(data=data[:5])
    assert_same(found, jglmm.fit("p ~ x", data[:5], **options))
