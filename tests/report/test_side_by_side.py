"""`jglmm.table`: its numbers, its marks and notes, and the escaping of each format."""

import re
import warnings
from xml.etree import ElementTree as ET

import pandas as pd
import pytest

import jglmm
from tests.small_samples import FORMULAS, cbpp, fitted, table

HOSTILE = "[*a_b] <i>&amp; | $x$ 5% #1 {~^}\\ `--\n\x1b"


def cells(found):
    """For each section and label, the texts of its line and of any line beneath, from the HTML."""
    rows = {}
    for body in ET.fromstring(found.to_html().replace("<br>", "<br/>")).iter("tbody"):
        (title,), *lines = ([cell.text or "" for cell in line] for line in body)
        for label, *texts in lines:
            rows.setdefault((title, label) if label else next(reversed(rows)), []).extend(texts)
    return rows


def test_the_numbers_are_those_of_the_fits():
    one, other = fitted("one factor"), fitted("nested")
    rows = cells(jglmm.table(one, other, digits=2))
    coef, se = ([f"{getattr(fit, name)['x']:.2f}" for fit in (one, other)] for name in ("coef", "se"))
    assert rows["Fixed effects", "x"] == [*coef, *(f"({text})" for text in se)]
    assert rows["Random effects", "sd(Intercept | c)"] == ["", f"{other.varcorr['c'].iloc[0, 0] ** 0.5:.2f}"]
    assert rows["Residuals and family", "sigma"] == [f"{fit.sigma:.2f}" for fit in (one, other)]
    assert rows["Fit", "AIC"] == [f"{fit.aic:.2f}" for fit in (one, other)]
    assert (rows["Fit", "Rows"], rows["Fit", "Groups: c"]) == (["130", "130"], ["", "8"])
    lower, upper = one.confint("wald", level=0.9).loc["x"]
    assert cells(jglmm.table(one, level=0.9))["Fixed effects", "x"][1] == f"[{lower:.3f}, {upper:.3f}]"


def test_small_numbers_stay_visible_and_aliased_ones_are_named():
    fit = jglmm.fit("y ~ x + I(2 * x)", table().assign(x=lambda d: 1e6 * d["x"]))
    found = jglmm.table(fit)
    assert cells(found)["Fixed effects", "x"] == [f"{fit.coef['x']:.2e}", f"({fit.se['x']:.2e})"]
    assert cells(found)["Fixed effects", "I(2 * x)"] == ["aliased"]
    assert r"\times 10^{-7})$" in found.to_latex()


def test_notes_say_which_likelihoods_cannot_be_compared():
    one, fewer = fitted("one factor"), jglmm.fit("y ~ x + (x | a)", table(), weights="w")
    assert "compare" not in jglmm.table(one, fitted("nested")).to_text()
    found = jglmm.table(one, fitted("nested"), fewer, names=["a", "b", "c"]).to_markdown()
    assert "AIC of a and b with c: they are by REML with different fixed effects." in found
    assert "one is by REML and the other by ML" in jglmm.table(one, fitted("one factor", False)).to_html()
    assert "different rows (130 and 56" in jglmm.table(one, cbpp()).to_latex()


def test_failed_and_singular_fits_are_marked_in_every_format():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jglmm.JglmmWarning)
        failed = jglmm.fit(FORMULAS["one factor"], table(), weights="w", max_iter=1)
        singular = jglmm.fit(FORMULAS["one factor"], table().assign(a=list(range(26)) * 5), weights="w")
    found = jglmm.table(failed, singular, level=0.95)
    assert cells(found)["Fit", "AIC"][0] == "n/a"
    assert cells(found)["Fixed effects", "x"][2] == ""
    for text in (repr(found), found._repr_html_(), found.to_markdown(), found.to_latex()):
        assert re.search(r"NOT CONVERGED.*singular.*Model 1 did not converge.*2 is singular", text, re.DOTALL)


def test_each_format_escapes_labels():
    data = table().rename(columns={"y": "<y>"}).replace({"f": {"q": "q" + HOSTILE}})
    found = jglmm.table(jglmm.fit("`<y>` ~ f", data), fitted("nested"), names=[HOSTILE, "名前"])
    plain = HOSTILE[:-2] + "  "
    assert ("Fixed effects", f"f[T.q{plain}]") in cells(found)
    assert found.to_text().splitlines()[0].strip().startswith(plain)
    assert "\x1b" not in found.to_text()
    markdown, latex = found.to_markdown(), found.to_latex()
    assert markdown.count(r"\[\*a\_b\] \<i\>\&amp; \| \$x\$ 5% \#1 {\~^}\\ \`--") == 3
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines()[:-2]} == {4}
    escaped = (
        r"{[}{*}a\_b{]} \textless{}i\textgreater{}\&amp; \textbar{} \$x\$ 5\% \#1 "
        r"\{\textasciitilde{}\textasciicircum{}\}\textbackslash{} \textasciigrave{}-{}-"
    )
    assert latex.count(escaped) == 3


@pytest.mark.exhaustive
def test_the_further_parts_of_a_model_have_sections():
    data = table().assign(
        k=lambda d: d["y"].clip(lower=0).round(), r=lambda d: pd.qcut(d["y"], 3, ["l", "m", "h"])
    )
    zeros = jglmm.fit("k ~ x", data, "poisson", zero_inflation="~ x")
    rating, spread = jglmm.fit("r ~ x", data, "ordinal"), jglmm.fit("y ~ x", data, dispersion="~ x")
    rows = cells(jglmm.table(zeros, rating, spread))
    for column, key, value, se in [
        (0, ("Zero model (logit)", "x"), zeros.zero_coef, zeros.zero_se),
        (1, ("Thresholds", "m|h"), rating.thresholds, rating.threshold_se),
        (2, ("Dispersion model (log)", "x"), spread.dispersion_coef, spread.dispersion_se),
    ]:
        assert rows[key][column::3] == [f"{value[key[1]]:.3f}", f"({se[key[1]]:.3f})"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a"]}, "each of the 2 fits"),
        ({"names": ["a", "a"]}, "different name"),
        ({"names": "ab"}, "must be a list"),
        ({"digits": -1}, "whole number"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.table(fitted("nested"), fitted("nested"), **options)


def test_a_list_of_fits_is_refused():
    with pytest.raises(jglmm.InputError, match=r"table\(\*fits\)"):
        jglmm.table([fitted("nested")])
