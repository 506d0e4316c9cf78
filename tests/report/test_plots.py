"""What each plot draws, and that it renders."""

import io
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm.inference.intervals import profiles

mpl.use("agg")
SLEEP = jglmm.datasets.load("sleepstudy")
# Each of these is an error when it is read as mathematics.
RESPONSE, SLOPE, GROUP = "$_y^$", "$_$ a day", "$^$"


@pytest.fixture(scope="module")
def linear():
    data = {RESPONSE: SLEEP.Reaction, SLOPE: SLEEP.Days, GROUP: "$" + SLEEP.Subject.astype(str) + "_$"}
    return jglmm.fit(f"`{RESPONSE}` ~ `{SLOPE}` + (`{SLOPE}` | `{GROUP}`)", data)


@pytest.fixture(scope="module")
def binomial():
    formula = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
    return jglmm.fit(formula, jglmm.datasets.load("cbpp"), "binomial")


@pytest.fixture(autouse=True)
def rendered():
    """Text is parsed only when a figure is drawn, so each one is."""
    yield
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    for figure in figures:
        figure.savefig(io.BytesIO(), dpi=30)


def intervals(axes):
    return np.array(axes.collections[0].get_segments())[:, :, 0]


def labels(axes):
    return [label.get_text().replace(r"\$", "$") for label in axes.get_yticklabels()]


def test_residuals(linear, binomial):
    assert_allclose(linear.plot().lines[0].get_data(), [linear.fitted, linear.residuals() / linear.sigma])
    drawn = binomial.plot("residuals", seed=4).lines[0].get_data()
    assert_allclose(drawn, [binomial.fitted, binomial.residuals("quantile", seed=4)])


def test_qq(binomial):
    axes = binomial.plot("qq", level=0.8)
    expected = [stats.norm.ppf(np.arange(0.5, 56) / 56), np.sort(binomial.residuals("quantile"))]
    assert_allclose(axes.lines[0].get_data(), expected)
    assert_allclose(stats.norm.cdf(axes.collections[0].get_paths()[0].vertices[:, 1].max()) ** 56, 0.9)


def test_ranef(linear):
    panels = linear.plot("ranef", factor=GROUP, level=0.9)
    assert panels.shape == (2,)
    for axes, effect in zip(panels, ["Intercept", SLOPE], strict=True):
        modes, sd = (table[GROUP].loc[labels(axes), effect] for table in (linear.ranef, linear.ranef_sd))
        assert_allclose(intervals(axes).T, stats.norm.interval(0.9, modes, sd))
    assert pd.Series(panels[0].lines[0].get_xdata()).is_monotonic_decreasing


def test_many_levels_go_unlabelled():
    fit = jglmm.fit("Reaction ~ Days + (Days | g)", SLEEP.assign(g=SLEEP.index % 61))
    axes = fit.plot("ranef")[0]
    assert (labels(axes), axes.get_ylabel(), len(intervals(axes))) == ([], "61 levels", 61)


def test_coef_on_the_users_axes(linear, binomial):
    for fit, own in zip((linear, binomial), plt.subplots(1, 2)[1], strict=True):
        assert fit.plot("coef", ax=own) is own
        assert labels(own) == list(fit.coef.index[1:])
        assert_allclose(intervals(own), fit.confint().loc[labels(own)])
    assert len(plt.get_fignums()) == 1


def test_profile(linear):
    names = [SLOPE, f"sd({SLOPE} | {GROUP})"]
    traces = profiles.traces(linear._record, names).set_index("parameter")
    for axes, name in zip(linear.plot("profile", parameters=names), names, strict=True):
        assert_allclose(axes.lines[0].get_xydata(), traces.loc[name, ["value", "signed_root"]])
        assert axes.get_xlabel().replace(r"\$", "$") == name


def test_the_trace_climbs_to_the_fit(linear, binomial):
    for fit in (linear, binomial):
        steps, gaps = fit.plot("trace").lines[0].get_data()
        assert list(steps) == list(range(fit.diagnostics["iterations"] + 1))
        assert gaps[0] > 0.01
        assert (np.diff(gaps) < 1e-6).all()
        assert gaps[-1] < 1e-6


def test_a_failed_fit_is_marked_and_its_trace_stops_with_it():
    with pytest.warns(jglmm.ConvergenceWarning):
        fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", SLEEP, max_iter=1)
    axes = fit.plot("trace")
    assert list(axes.lines[0].get_xdata()) == [0, 1]
    assert axes.texts[0].get_text() == "NOT CONVERGED"


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("scatter", {}, "Unknown kind"),
        ("coef", {"factor": GROUP}, "factor does not apply"),
        ("qq", {"level": 95}, "between 0 and 1"),
        ("qq", {"seed": 1}, "not random"),
        ("ranef", {"factor": "herd"}, "no grouping factor"),
        ("ranef", {"ax": [None]}, "must hold 2"),
    ],
)
def test_bad_options_leave_no_figure(linear, kind, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        linear.plot(kind, **options)
    assert not plt.get_fignums()


def test_nothing_to_plot():
    with pytest.raises(jglmm.InputError, match="no random effects"):
        jglmm.fit("Reaction ~ Days", SLEEP).plot("ranef")
    with pytest.raises(jglmm.InputError, match="no fixed effects"):
        jglmm.fit("Reaction ~ 0 + (Days | Subject)", SLEEP).plot("coef")


def test_without_matplotlib(linear, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match=r"jglmm\[plot\]"):
            linear.plot()
