"""`compare` and `dispersion_test`, against lme4 1.1-31, MASS 7.3-58.2 and exact null distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jglmm
from jglmm.datasets import load
from tests.records import altered

FORMULAS = [
    "Reaction ~ (1 | Subject)",
    "Reaction ~ Days + (1 | Subject)",
    "Reaction ~ Days + (Days | Subject)",
]
# Lindley (1965), as printed in table 1.4.2 of Vachon (1998).
TRIPLETS = {"period": [1, 2, 3, 4, 5, 6], "triplets": [52, 52, 40, 30, 24, 20]}


@pytest.fixture(scope="module")
def sleep():
    return [jglmm.fit(formula, load("sleepstudy")) for formula in FORMULAS]


def test_reml_fits_with_other_fixed_effects_are_refitted_and_sorted(sleep):
    table = jglmm.compare(*sleep[::-1])
    assert list(table.index) == FORMULAS
    assert table.n_params.tolist() == [3, 4, 6]
    assert set(table.likelihood) == {"ML (refitted)"}
    assert_allclose(table.loglik, [-955.27053, -897.03932, -875.96967], atol=1e-5)
    assert_allclose(table.aic, [1916.5411, 1802.0786, 1763.9393], atol=1e-4)
    assert_allclose(table.bic, [1926.1199, 1814.8505, 1783.0971], atol=1e-4)
    assert_allclose(table.statistic, [np.nan, 116.462415, 42.139299], atol=1e-5)
    assert_allclose(table.df, [np.nan, 1, 2])
    assert_allclose(
        table.p_value, [np.nan, 3.7644615e-27, stats.chi2.sf(42.139299, [1, 2]).mean()], rtol=1e-5
    )
    assert table.reference.tolist() == ["", "chi2(1)", "chibar2(1, 2)"]


def test_reml_is_kept_only_where_the_restricted_likelihoods_compare(sleep):
    table = jglmm.compare(*sleep[1:])
    assert set(table.likelihood) == {"REML"}
    assert table.statistic.iloc[1] == pytest.approx(42.836813, abs=1e-5)
    data = load("sleepstudy")
    mixed = jglmm.compare(jglmm.fit(FORMULAS[1], data, reml=False), sleep[2])
    assert mixed.likelihood.tolist() == ["ML", "ML (refitted)"]
    recoded = jglmm.compare(jglmm.fit("Reaction ~ scale(Days) + (1 | Subject)", data), sleep[2])
    assert_allclose([mixed.statistic.iloc[1], recoded.statistic.iloc[1]], 42.139299, atol=1e-5)


def test_a_variance_at_zero_has_the_p_value_one():
    fits = [jglmm.fit(formula, load("Dyestuff2")) for formula in ("Yield ~ 1", "Yield ~ (1 | Batch)")]
    assert jglmm.compare(*fits).iloc[1][["statistic", "p_value"]].tolist() == [0, 1]


def test_the_bootstrap_finds_the_exact_p_value_of_a_balanced_design():
    """The statistic rises with the F ratio of the one-way analysis of variance."""
    data = load("Dyestuff2")
    data = data.assign(Yield=data.Yield + 2.0 * data.Batch.isin(["A", "C"]))
    fits = [jglmm.fit(formula, data) for formula in ("Yield ~ 1", "Yield ~ (1 | Batch)")]
    exact = stats.f_oneway(*(batch.Yield for _, batch in data.groupby("Batch"))).pvalue
    table = jglmm.compare(*fits, bootstrap=4000, seed=1)
    assert 0.02 < exact < 0.3
    assert table.p_bootstrap.iloc[1] == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 4000))
    assert table.equals(jglmm.compare(*fits, bootstrap=4000, seed=1))


def test_models_that_are_not_nested_or_not_different_get_criteria_only(sleep):
    other = jglmm.fit("Reaction ~ I(Days^2) + (Days | Subject)", load("sleepstudy"))
    for pair, reason in [((sleep[1], other), "not nested"), ((other, other), "same model")]:
        table = jglmm.compare(*pair, bootstrap=10)
        assert table.reference.iloc[1] == reason
        assert table[["statistic", "df", "p_value", "p_bootstrap"]].isna().all(axis=None)
        assert table.aic.notna().all()
        assert table.index.is_unique


def test_laplace_is_not_tested_against_quadrature():
    data, left = load("cbpp"), "cbind(incidence, size - incidence) ~ "
    plain, laplace = (jglmm.fit(left + terms, data, "binomial") for terms in ("period", "(1 | herd)"))
    quadrature = jglmm.fit(left + "period + (1 | herd)", data, "binomial", method="agq")
    assert jglmm.compare(laplace, quadrature).reference.iloc[1] == "different approximations"
    assert jglmm.compare(plain, quadrature).reference.iloc[1] == "chibar2(0, 1)"


def test_a_larger_model_below_a_smaller_one_is_not_tested(sleep):
    large = sleep[2]
    stuck = altered(large, loglik=-900.0)
    with pytest.warns(jglmm.ConvergenceWarning, match="lower likelihood") as caught:
        assert np.isnan(jglmm.compare(sleep[1], stuck).p_value.iloc[1])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(Days=d.Days.where(d.index != 3)), {}, r"different rows \(180 and 179"),
        (lambda d: d.iloc[::-1], {}, "another order"),
        (lambda d: d.assign(Reaction=np.log(d.Reaction)), {}, "different responses"),
        (lambda d: d.assign(w=d.Days + 1), {"weights": "w"}, "different weights"),
    ],
)
def test_fits_to_other_data_are_refused(sleep, change, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.compare(sleep[0], jglmm.fit(FORMULAS[1], change(load("sleepstudy")), **options))


def test_a_monte_carlo_error_is_shown(sleep):
    noisy = [
        altered(f, error=error, solver="iterative") for f, error in zip(sleep[1:], (0.3, 0.4), strict=True)
    ]
    table = jglmm.compare(*noisy)
    assert_allclose(table.statistic_error, [np.nan, 1.0])
    assert_allclose(table.criteria_error, [0.6, 0.8])
    assert_allclose(table.p_value.iloc[1], stats.chi2.sf(table.statistic.iloc[1] - 2, [1, 2]).mean())
    assert "statistic_error" not in jglmm.compare(*sleep[1:])


def test_case_weights_have_no_bootstrap():
    formulas, weights = ("triplets ~ 1", "triplets ~ period"), [1, 2, 1, 3, 1, 2]
    fits = [jglmm.fit(formula, TRIPLETS, "poisson", weights=weights) for formula in formulas]
    assert jglmm.compare(*fits).reference.iloc[1] == "chi2(1)"
    for call in (lambda: jglmm.compare(*fits, bootstrap=10), lambda: fits[1].dispersion_test(bootstrap=10)):
        with pytest.raises(jglmm.InputError, match="cannot be simulated"):
            call()


def test_bad_calls(sleep):
    with pytest.warns(jglmm.ConvergenceWarning):
        unfinished = jglmm.fit(FORMULAS[2], load("sleepstudy"), max_iter=0)
    counts = [jglmm.fit("triplets ~ period", TRIPLETS, family) for family in ("poisson", "gaussian")]
    for call, message in [
        (lambda: jglmm.compare(sleep[0], unfinished), "did not converge"),
        (lambda: jglmm.compare(sleep[0]), "at least two"),
        (lambda: jglmm.compare(sleep), "not a list"),
        (lambda: jglmm.compare(*sleep, bootstrap=True), "whole number"),
        (lambda: jglmm.compare(*sleep, seed=1), "apply to the bootstrap"),
        (lambda: jglmm.compare(*counts), "discrete and a continuous"),
        (lambda: sleep[0].dispersion_test(), "poisson family"),
        (lambda: counts[0].dispersion_test("gamma"), "negbin, genpoisson"),
    ]:
        with pytest.raises(jglmm.InputError, match=message):
            call()


def test_poisson_lies_on_the_boundary_of_the_negative_binomial():
    fits = [jglmm.fit("Days ~ Eth + Sex", load("quine"), family) for family in ("poisson", "negbin")]
    table, test = jglmm.compare(*fits), fits[0].dispersion_test()
    assert table.index[1] == "Days ~ Eth + Sex, negbin"
    assert_allclose([table.statistic.iloc[1], test.statistic], 1358.7135, atol=1e-4)
    assert_allclose([table.p_value.iloc[1], test.p_value], stats.chi2.sf(1358.7135, 1) / 2, rtol=1e-4)
    assert test.dispersion == pytest.approx(fits[1].dispersion)


def test_only_the_generalised_poisson_finds_underdispersion():
    """The statistic is that of Vachon (1998), section 1.3.3."""
    fit = jglmm.fit("triplets ~ period", TRIPLETS, "poisson")
    assert_allclose(fit.dispersion_test("genpoisson"), [0.5, 4.3472, 1, stats.chi2.sf(4.3472, 1)], rtol=1e-4)
    assert fit.dispersion_test("negbin")[["statistic", "p_value"]].tolist() == [0, 1]
    summary = jglmm.fit("triplets ~ period", TRIPLETS, "negbin").summary()
    assert "no overdispersion" in str(summary)


def test_long_labels_are_shown_whole():
    formulas = [
        f"Reaction ~ Days + I(Days^2) + I(Days^3) + log(Days + 1) + ({z} | Subject)" for z in ["1", "Days"]
    ]
    table = jglmm.compare(*(jglmm.fit(formula, load("sleepstudy")) for formula in formulas))
    assert list(table.index) == formulas
    for text in (str(table), repr(table[["aic", "p_value"]].round(2)), table._repr_html_()):
        assert all(formula in text for formula in formulas)


def test_labels_name_an_offset():
    fits = [jglmm.fit("Reaction ~ 1", load("sleepstudy"), offset=offset) for offset in (None, "Days")]
    assert list(jglmm.compare(*fits).index) == ["Reaction ~ 1", "Reaction ~ 1, offset Days"]


@pytest.mark.exhaustive
def test_labels_name_the_options_that_differ(sleep):
    options = [{"dispersion": "~ Days"}, {"correlation": "ar1(Days | Subject)"}]
    fits = [jglmm.fit(FORMULAS[1], load("sleepstudy"), **own) for own in options]
    table = jglmm.compare(sleep[1], *fits)
    assert list(table.index) == [
        FORMULAS[1] + end for end in ("", ", dispersion ~ Days", ", ar1(Days | Subject)")
    ]
    assert table.reference.tolist() == ["", "chi2(1)", "not nested"]


@pytest.mark.exhaustive
def test_a_fixed_point_of_the_likelihood_is_tested_like_any_fit(sleep):
    table = jglmm.compare(sleep[0], jglmm.fit(FORMULAS[1], load("sleepstudy"), method="henderson"))
    assert table.statistic.iloc[1] == pytest.approx(116.462415, abs=1e-4)
    assert table.index[1] == f"{FORMULAS[1]}, henderson"


@pytest.mark.exhaustive
def test_multivariate_fits_are_compared_response_by_response(sleep):
    data = load("sleepstudy").assign(Other=np.random.default_rng(0).normal(size=180))
    small, large = (jglmm.fit([f"Reaction ~ {terms}", "Other ~ 1"], data) for terms in ("1", "Days"))
    table = jglmm.compare(large, small)
    assert list(table.index) == ["Reaction ~ 1; Other ~ 1", "Reaction ~ Days; Other ~ 1"]
    explained = stats.pearsonr(data.Days, data.Reaction).statistic ** 2
    assert table.statistic.iloc[1] == pytest.approx(-180 * np.log(1 - explained))
    with pytest.raises(jglmm.InputError, match="different responses"):
        jglmm.compare(small, sleep[0])


def test_sampled_likelihoods_are_tested_with_their_error_but_not_against_laplace():
    data, left = load("cbpp"), "cbind(incidence, size - incidence) ~ "
    plain, laplace = (jglmm.fit(left + terms, data, "binomial") for terms in ("1", "(1 | herd)"))
    large = jglmm.fit(left + "period + (1 | herd)", data, "binomial")
    sampled = altered(large, method=large._record.method._replace(name="mcem"), error=0.25)
    assert jglmm.compare(plain, sampled).statistic_error.iloc[1] == 0.5
    assert jglmm.compare(laplace, sampled).reference.iloc[1] == "different approximations"
    assert plain.criterion("bic", "monte_carlo") == pytest.approx(plain.bic)
