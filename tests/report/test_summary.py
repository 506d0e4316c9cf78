"""The summary shows what lme4's does. Its figures here are those of lme4 1.1-31 and lmerTest."""

import numpy as np
import pytest

import jglmm
from jglmm.datasets import load
from jglmm.report.summary import aligned_numbers

SLOPES = "Reaction ~ Days + (Days | Subject)"
CBPP = "cbind(incidence, size - incidence) ~ period + (1 | herd)"


def table(summary, title):
    """The words of each line under a title, header first."""
    return [line.split() for line in str(summary).split(f"\n\n{title}")[1].split("\n\n")[0].splitlines()[1:]]


def numbers(words):
    return [float(word) for word in words]


def test_a_linear_summary():
    summary = jglmm.fit(SLOPES, load("sleepstudy")).summary()
    assert str(summary).splitlines()[:3] == [
        "Linear mixed model fitted by REML",
        f"Formula: {SLOPES}",
        "Rows: 180; groups: Subject 18",
    ]
    assert table(summary, "Fit")[1] == ["-871.81", "1743.63", "1755.63", "1774.79"]
    assert table(summary, "Scaled residuals")[1] == ["-3.954", "-0.463", "0.023", "0.463", "5.179"]
    assert table(summary, "Random effects")[1:] == [
        ["Subject", "Intercept", "612.09", "24.740"],
        ["Days", "35.07", "5.922", "0.07"],
        ["Residual", "654.94", "25.592"],
    ]
    name, *figures = table(summary, "Fixed effects")[2]
    assert name == "Days"
    assert numbers(figures) == pytest.approx([10.467, 1.546, 17, 6.771, 3.26e-6], rel=1e-3)
    assert "WARNING" not in summary
    assert "singular" not in summary


def test_a_generalised_summary():
    summary = jglmm.fit(CBPP, load("cbpp"), "binomial").summary()
    assert "fitted by maximum likelihood (Laplace)" in summary
    assert "Family: binomial (logit link)" in summary
    assert table(summary, "Random effects")[1:] == [["herd", "Intercept", "0.4125", "0.6423"]]
    header, _, (name, *figures), *_ = table(summary, "Fixed effects")
    assert (header[-1], name) == ("Pr(>|z|)", "period[T.2]")
    assert numbers(figures) == pytest.approx([-0.9923, 0.3066, -3.236, 0.0012], rel=1e-3)


def test_the_dispersion_is_named_with_its_variance():
    summary = jglmm.fit("Reaction ~ Days + (1 | Subject)", load("sleepstudy"), "gamma").summary()
    assert "Dispersion (phi, with variance phi mu^2): 0.00933" in summary


def test_dispersion_coefficients_have_the_tests_of_glmmtmb():
    fit = jglmm.fit("Reaction ~ Days + (1 | Subject)", load("sleepstudy"), dispersion="~ Days", reml=False)
    assert fit.dispersion_se.tolist() == pytest.approx([0.2536934, 0.05095308], rel=1e-4)
    name, *figures = table(fit.summary(), "Log residual variance")[2]
    assert name == "Days"
    assert numbers(figures) == pytest.approx([0.16638, 0.050953, 3.26537, 0.0011], rel=1e-3)


def test_each_response_has_the_errors_of_its_own_dispersion():
    """A log variance on k df has the variance 2 / k."""
    data = load("sleepstudy").assign(Other=np.random.default_rng(0).normal(size=180))
    data["late"] = data["Days"] > 6
    fit = jglmm.fit(["Reaction ~ 1", "Other ~ late"], data, dispersion=[None, "~ 0 + factor(late)"])
    expected = np.sqrt(2 / np.array([179, 125, 53]))
    assert fit.dispersion_se.to_numpy() == pytest.approx(expected, rel=1e-4)
    shown = [row[2] for row in table(fit.summary(), "Other: Log residual variance")[1:]]
    assert numbers(shown) == pytest.approx(expected[1:], rel=1e-3)
    assert jglmm.fit("Reaction ~ 1", data).dispersion_se.item() == pytest.approx(expected[0])
    assert jglmm.fit("Days ~ 1", data, "poisson").dispersion_se.empty


@pytest.mark.parametrize(
    ("term", "groups", "reml", "advice"),
    [
        ("(x | g)", 12, True, "Use Kenward-Roger's"),
        ("(x || g)", 12, False, "Refit with reml=True and use Kenward-Roger's"),
        ("(1 | g)", 12, True, None),
        ("(x | g)", 60, True, None),
    ],
)
def test_a_singular_fit_with_slopes_on_few_groups_gets_advice(term, groups, reml, advice):
    same = {"y": [1.0, 3, 2, 5], "x": [0, 1, 2, 3]}
    data = {name: np.tile(values, groups) for name, values in same.items()}
    fit = jglmm.fit(f"y ~ x + {term}", {**data, "g": np.repeat(range(groups), 4)}, reml=reml)
    text = " ".join(str(fit.summary()).split())
    assert fit.singular
    assert advice in text if advice else "Kenward" not in text


def test_the_successful_label_is_named():
    assert "success is y = y" in jglmm.fit("y ~ week + (1 | ID)", load("bacteria"), "binomial").summary()


def test_what_was_left_out_is_reported():
    data = load("Dyestuff2").assign(one=1.0, w=(np.arange(30) > 0) * 1.0)
    data.loc[[7, 8], "Yield"] = np.nan
    summary = jglmm.fit("Yield ~ one + (1 | Batch)", data, weights="w").summary()
    assert "Rows: 27 (2 dropped for missing values, 1 dropped for zero weight)" in summary
    assert "not estimated: one." in summary
    assert "The fit is singular" in summary


def test_a_warning_comes_before_any_estimate():
    with pytest.warns(jglmm.ConvergenceWarning):
        fit = jglmm.fit(CBPP, load("cbpp"), "binomial", max_iter=1)
    for text in (str(fit.summary()), fit.summary()._repr_html_()):
        assert text.index("WARNING: The fit did not converge") < text.index("logLik")


def test_names_stay_text_in_html():
    data = load("sleepstudy").rename(columns={"Subject": "<i>id"})
    data["late"] = np.where(data.Days > 4, "<script>", "0 early")
    page = jglmm.fit("Reaction ~ late + (1 | `<i>id`)", data).summary()._repr_html_()
    assert "late[T.&lt;script&gt;]" in page
    assert "<script>" not in page
    assert "<i>" not in page


@pytest.mark.parametrize(
    "values", [[251.405, 10.4673], [1e-12, 3.0], [2.5e11, 7.1e9], [0.0, 0.00123], [1e6, 12.345]]
)
def test_no_number_loses_its_leading_digits(values):
    assert numbers(aligned_numbers(values)) == pytest.approx(values, rel=5e-3, abs=0)
