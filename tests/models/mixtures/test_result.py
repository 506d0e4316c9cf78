"""What a fitted mixture offers: predictions, new groups, draws, reports and files."""

import io
import pickle
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import special, stats

import jglmm
from tests.models.mixtures.reference import Reference, growth, lines, normal_growth

mpl.use("Agg")
SAVED = Path(__file__).parents[2] / "storage" / "saved" / "mixture-2.jglmm"


def test_labels_recover_the_kinds(linear, curves):
    assert linear.labels.index.name == "g"
    assert (linear.labels == curves.groupby("g")["upper"].first()).mean() > 0.9


def test_predictions_use_what_is_known_of_each_group(linear):
    new = pd.DataFrame({"x": [1.0, 1.0, np.nan], "g": [3, 99, 3]}, index=list("abc"))
    at_one = linear.coef.sum().to_numpy()
    own = at_one + [linear.ranef[k]["g"].loc[3].sum() for k in (0, 1)]
    average = at_one @ linear.proportions
    assert_allclose(linear.predict(new), [own @ linear.posterior.loc[3], average, np.nan])
    assert_allclose(linear.predict(new, component=1), [own[1], at_one[1], np.nan])
    assert_allclose(linear.predict(new[["x"]], random=False), [average, average, np.nan])
    assert_allclose(linear.predict(new[["x"]], random="marginal"), [average, average, np.nan])
    assert linear.predict(new).index.equals(new.index)


def test_predictions_for_a_group_outside_the_formula(centres, trials):
    new = {"Treatment": ["Control"] * 3, "Center": [22, 99, None]}
    risks = special.expit(centres.coef.loc["Intercept"])
    assert_allclose(
        centres.predict(new), [risks @ centres.posterior.loc[22], risks @ centres.proportions, np.nan]
    )
    assert_allclose(centres.predict(new, scale="link", component=0), centres.coef.iloc[0, 0])
    assert_allclose(centres.predict(trials), centres.fitted)


def test_new_groups_are_classified_by_their_responses(linear):
    new = growth(seed=5, gap=0.6).assign(g=lambda data: data["g"] + 100)
    found, joint = linear.classify(new), Reference(linear, normal_growth(new)).joint()
    assert list(found.labels.index) == list(range(100, 132))
    assert_allclose(found.posterior, special.softmax(joint, axis=0).T, atol=1e-9)
    assert_allclose(found.loglik, special.logsumexp(joint, axis=0))
    assert list(found.labels) == list(joint.argmax(0))


def test_one_new_row_can_be_classified(centres):
    new = {"Deaths": [0, 3], "Total": [40, None], "Treatment": ["Control"] * 2, "Center": ["new", "gap"]}
    joint = stats.binom.pmf(0, 40, special.expit(centres.coef.loc["Intercept"])) * centres.proportions
    assert_allclose(centres.classify(new).posterior.loc[["new"]], [joint / joint.sum()])
    with pytest.raises(jglmm.InputError, match="exceed the trials"):
        centres.classify(new | {"Deaths": [41, 3]})


def test_draws_have_the_moments_of_their_components(linear, curves):
    y, labels = linear.simulate(3000, seed=1, labels=True)
    assert y.shape == (3000, len(curves))
    assert_allclose(labels.mean(), linear.proportions[1], atol=0.006)
    rows = np.flatnonzero(curves["g"] == 1)
    X = lines(curves)[rows]
    for k in (0, 1):
        own = y[labels[:, 1] == k][:, rows] - X @ linear.coef[k].to_numpy()
        V = X @ linear.varcorr[k]["g"].to_numpy() @ X.T + linear.dispersion[k] * np.eye(len(X))
        white = own @ np.linalg.inv(np.linalg.cholesky(V)).T
        assert_allclose(white.T @ white / len(white), np.eye(len(X)), atol=0.15)
    assert_allclose(linear.simulate(2, seed=1), y[:2])


def test_the_summary_shows_the_choice_and_the_estimates(centres, linear):
    for text in ("Mixture of 3 generalised linear models", "chosen by BIC", "-158.31", "22 groups of Center"):
        assert text in centres.summary()
    assert "0.2395" in centres.summary()._repr_html_()
    for text in ("Intercept, x", "Residual", f"{linear.icl:.2f}", "Of 10 starts"):
        assert text in linear.summary()
    assert "Mixture of 3" in repr(centres)


def test_plots_show_the_fit(centres, linear):
    assert_allclose(centres.plot("criteria").lines[0].get_ydata(), centres.criteria["bic"])
    assert_allclose(linear.plot("trace").lines[0].get_ydata(), linear.diagnostics["trace"])
    assert_allclose(linear.plot("coef").containers[1][0].get_xdata(), linear.coef[1])
    assert_allclose(sum(bar.get_height() for bar in linear.plot().patches), linear.nobs)
    assert_allclose(sum(bar.get_height() for bar in centres.plot("posterior").patches), 22)
    axes = centres.plot(x="Treatment")
    assert [len(line.get_xdata()) for line in axes.lines[::2]] == [10, 24, 10]
    axes.figure.savefig(io.BytesIO())
    with pytest.raises(jglmm.InputError, match="does not apply"):
        linear.plot("trace", x="x")
    plt.close("all")


def assert_same(again, mixture):
    assert isinstance(again, jglmm.Mixture)
    assert str(again.summary()) == str(mixture.summary())
    for name in ("parameters", "vcov", "posterior", "criteria", "starts"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(mixture, name))
    pd.testing.assert_series_equal(again.fitted, mixture.fitted)


def test_a_saved_or_pickled_mixture_is_the_same(centres, linear, tmp_path):
    for mixture in (centres, linear):
        mixture.save(tmp_path / "mixture.jglmm")
        assert_same(jglmm.load(tmp_path / "mixture.jglmm"), mixture)
        assert_same(pickle.loads(pickle.dumps(mixture)), mixture)


def test_the_first_saved_mixture_still_opens(curves):
    """The file holds `y ~ x + (x | g)` on these data, for one and two components that differ in β alone."""
    old = jglmm.load(SAVED)
    assert (old.components, old.group, list(old.candidates), old.converged) == (2, "g", [1, 2], True)
    reference = Reference(old, normal_growth(curves), ["varcorr", "dispersion"])
    reference.check_values(1e-5)
    reference.check_maximum(1e-4)
    assert_allclose(old.classify(curves).posterior, old.posterior, atol=1e-5)
    assert_allclose(old.predict(curves), old.fitted)
    assert "Shared by all components: varcorr, dispersion" in old.summary()
